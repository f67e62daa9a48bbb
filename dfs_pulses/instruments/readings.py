"""Checking what detectors, or a lab's own script, report for a block."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dfs_pulses.arrays import Ints
from dfs_pulses.config.platform import Platform
from dfs_pulses.errors import InputError, InstrumentError

VALID = "valid"  # in a detector's reply, beside its measurements
_LARGEST_READING = 2**32


def by_name(reply: Any, names: list[str], shots: int) -> dict[str, Any]:
    """A detector's reply as arrays by measurement. Raises InstrumentError if it is no mapping."""
    if not isinstance(reply, Mapping):
        shape = f" of shape {reply.shape}" if hasattr(reply, "shape") else ""
        raise InstrumentError(
            f"`read` gave a {type(reply).__name__}{shape}; it must give a dict with an array of "
            f"shape ({shots},) for each of {', '.join(names)}"
        )
    for name, values in reply.items():
        if np.ma.is_masked(values):
            raise InstrumentError(f"{name} has masked readings; each shot needs a real one")
    try:
        return {name: np.asarray(values) for name, values in reply.items()}
    except ValueError:
        raise InstrumentError(f"the readings are ragged; each needs the shape ({shots},)") from None


def valid_shots(marks: Ints, shots: int) -> NDArray[np.bool_]:
    """(shots,) from a detector's `valid`. Raises InstrumentError unless each shot has 1 or 0."""
    if marks.shape != (shots,):
        raise InstrumentError(f"{VALID} has the shape {marks.shape}, for {shots} shots")
    if marks.dtype.kind not in "biuf" or not np.isin(marks, (0, 1)).all():
        raise InstrumentError(f"{VALID} must be 1 or 0 for each shot")
    return marks.astype(bool)


def checked(platform: Platform, readings: Mapping[str, Any], shots: int) -> Ints:
    """(shots, measurements) from arrays by name.

    Raises InstrumentError for what no working detector gives, and InputError for counts where
    the config expects bits.
    """
    most = {f"q{group[0]}": len(group) for group in platform.detector_groups}
    columns = []
    for name in platform.measurements:
        values = readings.get(name, np.zeros(0, dtype=int))
        if values.ndim != 1:
            raise InstrumentError(
                f"{name} has readings of shape {values.shape}; they must have the shape ({shots},)"
            )
        if len(values) != shots:
            raise InstrumentError(
                f"{name} has {len(values)} readings for {shots} shots (missed or extra gate)"
            )
        if values.dtype.kind not in "biuf" or not np.all(
            (values >= 0) & (values < _LARGEST_READING)
        ):
            raise InstrumentError(f"{name} has readings that are no counts")
        if values.dtype.kind == "f" and (values % 1).any():
            raise InstrumentError(f"{name} has readings that are not whole numbers")
        if platform.readout == "bits" and values.max() > most.get(name, _LARGEST_READING):
            raise InputError(
                f'{name} reads {values.max()}, but platform.readout is "bits"; '
                'set it to "counts", with counts_0 and counts_1'
            )
        columns.append(values.astype(np.int64))
    return np.column_stack(columns)
