"""Fit a lab's own parity scan. docs/files.md says what the fit tests."""

import math
import os
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from dfs_pulses.display import Displayed, Table, measured
from dfs_pulses.errors import InputError
from dfs_pulses.scans.misreading import misread
from dfs_pulses.scans.parities import Parities
from dfs_pulses.tables.shots import ShotTable, read_shots

_UNKNOWN_ANGLE = math.pi / math.sqrt(3)  # the standard deviation of an angle that could be anything
_CLEAR_FRINGE = 3  # standard errors of the contrast
_VAGUE_OFFSET = 0.5  # rad; beyond it the offset's error is far from Gaussian
_WIDEST_SPAN = 8 * math.pi  # of a scan in radians


@dataclass(frozen=True, repr=False)
class FringeFit(Displayed):
    """parity = contrast · cos(qubits · phase + offset), from `shots` complete shots.

    Angles are in rad. With `lower_bound`, the scan had only phases π / qubits apart: `contrast` is
    then the part along that axis, and `offset` is known only to a quarter turn either way.
    `p_value` is that of the test of fit, or None if there are too few phases for one. `reliable`
    is false if the data contradict the model; the `warnings` then say what would fit.
    """

    contrast: float
    contrast_std: float
    offset: float
    offset_std: float
    shots: int
    incomplete: int
    qubits: int
    warnings: tuple[str, ...]
    lower_bound: bool = False
    p_value: float | None = None
    reliable: bool = True

    def to_dict(self) -> dict[str, Any]:
        """What `fringe --json` prints."""
        return asdict(self) | {"warnings": list(self.warnings)}

    def tables(self) -> list[Table]:
        """What `fringe` prints."""
        contrast = measured(self.contrast, self.contrast_std)
        offset = measured(self.offset, self.offset_std, "rad")
        if self.lower_bound:
            contrast, offset = f"at least {contrast}", "not fixed by this scan"
        test = "too few phases or shots" if self.p_value is None else f"p = {self.p_value:.2g}"
        rows = [["contrast", contrast], ["offset", offset], ["test of fit", test]]
        title = f"Fit to {self.shots} shots of {self.qubits} qubit" + "s" * (self.qubits > 1)
        return [Table(title + ": NOT RELIABLE" * (not self.reliable), (), rows)]


def fringe(file: str | os.PathLike[str]) -> FringeFit:
    """Fit a table of shots: the analysis `phase` in radians, and the bits `q0`, `q1`, …

    A row is one shot, or as many as its column `count` says. docs/files.md has the other forms.
    """
    path = Path(file)
    table = read_shots(path, order_matters=False, scan=True)
    by_phase, qubits, failed_heralds = _parities(path, table)
    data = by_phase.times(qubits)
    axis, other_readings = data.only_axis, list(misread(by_phase, qubits, may_miscount=True))
    if axis is not None and np.ptp(np.sign(np.cos(data.theta - axis))) == 0:
        raise InputError(
            f"{path}: the data cannot fix the offset or the contrast, as all phases are the same "
            f"point of the fringe. Scan phases at most π/{qubits} apart"
            + "".join(f". {text}" for text in other_readings)
        )
    contrast, contrast_std = float(data.fit.contrast[0]), float(data.fit.contrast_std[0])
    offset_std, one_axis = math.sqrt(data.fit.variance[0]), axis is not None
    doubts = other_readings or list(_poor_fit(data, table))
    warnings = [*doubts, *table.warnings]
    if table.incomplete:
        warnings.append(f"{table.incomplete} incomplete shots were left out.")
    if failed_heralds:
        warnings.append(f"{failed_heralds} shots with a failed herald were left out.")
    if one_axis:
        offset_std = _UNKNOWN_ANGLE / 2  # the sign of the parity leaves half of the circle
        warnings.append(
            f"The data cannot fix the offset, as all phases are multiples of π/{qubits} apart. The "
            "contrast is that along their axis, and so a lower bound. Add phases halfway between."
        )
    if contrast < _CLEAR_FRINGE * contrast_std or (offset_std > _VAGUE_OFFSET and not one_axis):
        offset_std = _UNKNOWN_ANGLE
        warnings.append(
            "The data cannot fix the offset: no fringe stands out from the noise. "
            "Take more shots, or scan a wider span of phases."
        )
    if np.ptp(by_phase.theta) > _WIDEST_SPAN and not doubts:
        warnings.append('The phases span over 8π. If they are degrees, head them "phase (deg)".')
    return FringeFit(
        contrast=contrast,
        contrast_std=contrast_std,
        offset=float(data.fit.phase[0]),
        offset_std=offset_std,
        shots=int(data.shots.sum()),
        incomplete=table.incomplete,
        qubits=qubits,
        warnings=tuple(warnings),
        lower_bound=one_axis,
        p_value=data.p_value,
        reliable=not doubts,
    )


def _parities(path: Path, table: ShotTable) -> tuple[Parities, int, int]:
    """The heralded shots by their phase, the number of qubits, and that of failed heralds."""
    assert table.phase is not None  # a scan is refused without it
    qubits = sum(name.startswith("q") for name in table.readings)
    names = [f"q{qubit}" for qubit in range(qubits)]
    for name in names:
        if name not in table.readings:
            raise InputError(f"{path}: no column {name!r}; number the qubits' columns q0, q1, …")
        for row in np.flatnonzero(table.readings[name] > 1):
            raise InputError(
                f"{path}, line {table.lines[row]}, column {name}: {table.readings[name][row]} is "
                "no bit; threshold the counts to 0 or 1"
            )
    parity = np.prod([1 - 2 * table.readings[name] for name in names], axis=0)
    kept = table.readings.get("herald", np.ones_like(parity)) > 0
    if not kept.any():
        raise InputError(f"{path}: every herald failed; 1 or more stands for a success")
    data = Parities.of(table.phase[kept], parity[kept], table.repeats[kept])
    return data, qubits, int(table.repeats[~kept].sum())


def _poor_fit(data: Parities, table: ShotTable) -> Iterator[str]:
    if data.fits_poorly:
        counted = " Check that the count is a number of shots, not of photons."
        yield (
            f"The fit is poor (p = {data.p_value:.1g}), so its error bars are too small. The "
            "fringe may have drifted, the readout may favour one state, the state may be no GHZ "
            "state, or the phases may be in another unit." + counted * bool(table.repeats.max() > 1)
        )
