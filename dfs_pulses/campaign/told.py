"""The arguments of `tell`, in whichever form a lab's script has them."""

from collections.abc import Mapping
from datetime import datetime, timedelta
from typing import Any

import numpy as np

from dfs_pulses.arrays import Bools, Floats, Ints
from dfs_pulses.config.platform import Platform
from dfs_pulses.errors import InputError, InstrumentError, suggest
from dfs_pulses.estimation.readout import look_like_bits
from dfs_pulses.instruments.readings import by_name, checked
from dfs_pulses.tables.sheet import rounded_if_whole


def refusal(why: object) -> InputError:
    return InputError(f"{why}. Nothing was stored")


def valid_of(valid: Any, shots: int) -> Bools:
    """(shots,) from a flag for each shot, one for the whole block, or None."""
    try:
        flags = np.asarray(True if valid is None else valid)
        if flags.shape in ((), (shots,)) and np.isin(flags, (0, 1)).all():
            return np.broadcast_to(flags, shots).astype(bool)
    except (ValueError, TypeError):
        pass
    raise refusal(f"`valid` must be true or false for each of the {shots} shots, or once for all")


def readings_of(readings: Any, platform: Platform, valid: Bools, first: bool) -> Ints:
    """(shots, measurements). The `first` valid shots must also be of the configured kind."""
    names, shots = list(platform.measurements), len(valid)
    try:
        if columns := _named_columns(readings):
            readings = {name: readings[name] for name in columns}
        if not isinstance(readings, Mapping):
            array = readings if np.ma.isMA(readings) else np.asarray(readings)
            array = array[:, None] if array.ndim == 1 == len(names) else array
            if array.shape != (shots, len(names)):
                raise InputError(
                    f"the readings have the shape {array.shape}; this block needs "
                    f"({shots}, {len(names)}), with a column for each of {', '.join(names)}"
                )
            readings = dict(zip(names, array.T, strict=True))
        for name in readings.keys() - names:
            raise InputError(f"no measurement {name!r}; {suggest(str(name), names)}")
        readings = {name: _tidied(values, valid) for name, values in readings.items()}
        table = checked(platform, by_name(readings, names, shots), shots)
    except (InstrumentError, ValueError) as error:
        raise refusal(error) from None
    if first and valid.any() and look_like_bits(platform, table[valid]):
        raise InputError(
            'the readings look like bits, but platform.readout is "counts". Tell photon '
            'counts, or start anew with readout = "bits"'
        )
    return table


def _named_columns(table: Any) -> list[str]:
    """Those of a data frame or of a structured array, unless they are only numbered."""
    columns = (
        table.dtype.names if isinstance(table, np.ndarray) else getattr(table, "columns", None)
    )
    names = [] if columns is None else list(columns)
    return names if any(isinstance(name, str) for name in names) else []


def _tidied(values: Any, valid: Bools) -> Any:
    """A shot that is not valid needs no reading: one that is masked, NaN or negative becomes 0."""
    array, masked = np.asarray(values), np.ma.getmaskarray(values) if np.ma.isMA(values) else False
    if array.shape != valid.shape or array.dtype.kind not in "biuf" or (masked & valid).any():
        return values
    array = np.where(~valid & (masked | ~(array >= 0)), 0, array)
    return (
        rounded_if_whole(array) if array.dtype.kind == "f" and np.isfinite(array).all() else array
    )


def seconds_of(times: Any, shots: int) -> tuple[Floats, bool]:
    """(shots,) in seconds, and whether they were dates and so count from 1970."""
    try:
        seconds, dates = _seconds(times)
        if seconds.shape == (shots,) and np.isfinite(seconds).all():
            return seconds, dates
    except (ValueError, TypeError):  # pint's and astropy's errors of dimension are among these
        pass
    raise refusal(
        f"`times` must be {shots} numbers of seconds, durations, dates or quantities of time"
    )


def _seconds(times: Any) -> tuple[Floats, bool]:
    if isinstance(times, list | tuple) and not all(isinstance(x, int | float) for x in times):
        each, kinds = zip(*map(_seconds, times), strict=True)
        if len(set(kinds)) > 1:
            raise ValueError  # dates among durations
        return np.array(each), kinds[0]
    if isinstance(times, datetime):
        return np.asarray(times.timestamp()), True
    if isinstance(times, timedelta):
        return np.asarray(times.total_seconds()), False
    for method in "m_as", "to_value":  # pint, and astropy
        if hasattr(times, method):
            return np.asarray(getattr(times, method)("s"), dtype=float), False
    array = np.asarray(times)
    if array.dtype.kind in "mM":
        dates = array.dtype.kind == "M"
        durations = array - np.datetime64("1970-01-01") if dates else array
        return np.asarray(durations / np.timedelta64(1, "s")), dates
    if array.dtype == object and array.ndim:
        return _seconds(array.tolist())
    if str(getattr(times, "units", "s")) != "s" or np.ma.is_masked(times):
        raise ValueError  # a unit that the bare numbers would lose
    return array.astype(float), False
