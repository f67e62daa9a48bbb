"""What a script puts into a config, as the values that a TOML file could hold."""

import os
from collections.abc import Mapping
from typing import Any, get_args

from dfs_pulses import units


def plain(value: Any) -> Any:
    """Arrays become lists, NumPy scalars numbers, and paths and pint's quantities text."""
    if isinstance(value, Mapping):
        return {plain(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | range):
        return [plain(item) for item in value]
    if isinstance(value, tuple):
        return tuple(plain(item) for item in value)
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if any(base.__module__.startswith("pint.") for base in type(value).__mro__):
        return _from_pint(value)
    has_unit = hasattr(value, "unit") or hasattr(value, "units")  # which a list would lose
    if hasattr(value, "__array__") and not has_unit:
        array = value.__array__()
        return plain(array.tolist()) if array.dtype == object and array.ndim else array.tolist()
    return value


def _from_pint(value: Any) -> Any:
    if not hasattr(value, "magnitude"):
        return f"{value:~C}"  # a bare unit, in symbols
    if value.unitless:
        return plain(value.m_as(""))
    unit = _from_pint(value.units)

    def written(number: Any) -> Any:
        return list(map(written, number)) if isinstance(number, list) else f"{number} {unit}"

    return written(plain(value.magnitude))


def takes_integers(annotation: Any) -> bool:
    """Whether `int` occurs anywhere in a key's type."""
    return annotation is int or any(map(takes_integers, get_args(annotation)))


def with_integers(value: Any) -> Any:
    """Whole floats, such as 1e4, as integers."""
    if isinstance(value, dict):
        return {key: with_integers(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [with_integers(item) for item in value]
    exact = isinstance(value, float) and value.is_integer() and abs(value) <= 2**53
    return int(value) if exact else value


def in_array_unit(positions: Any, unit: str) -> tuple[Any, str]:
    """Positions such as "5 um" as numbers, and their unit: `unit`, or else the first one's.

    Raises ValueError.
    """
    if isinstance(positions, str):
        unit = unit or units.split(positions, "um")[1]
        return units.quantity(positions, unit), unit
    if not isinstance(positions, list | tuple):
        return positions, unit
    numbers = []
    for position in positions:
        number, unit = in_array_unit(position, unit)
        numbers.append(number)
    return numbers, unit
