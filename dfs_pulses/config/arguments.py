"""Checking the arguments of the public functions."""

from typing import Any

import numpy as np

from dfs_pulses.errors import InputError


def whole_number(name: str, value: Any, least: int = 1) -> Any:
    """An argument as an int, or None."""
    if value is None:
        return None
    number = isinstance(value, int | float | np.integer | np.floating)
    if not number or value % 1 or not least <= value < 2**63:
        raise InputError(f"{name} = {value!r}: give a whole number of at least {least}")
    return int(value)
