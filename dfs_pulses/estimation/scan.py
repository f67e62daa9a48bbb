"""Fit a lab's own parity scan."""

import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dfs_pulses.arrays import Floats
from dfs_pulses.config.tables import read_columns
from dfs_pulses.errors import InputError
from dfs_pulses.estimation.likelihood import Cells, maximise
from dfs_pulses.estimation.phasors import fit_phasors

_UNKNOWN_ANGLE = np.pi / np.sqrt(3)  # the standard deviation of an angle that could be anything


@dataclass(frozen=True)
class FringeFit:
    """parity = contrast · cos(qubits · phase + offset), from `shots` complete shots."""

    contrast: float
    contrast_std: float
    offset: float
    offset_std: float
    shots: int
    incomplete: int
    qubits: int
    warnings: tuple[str, ...]


def fringe(file: str | os.PathLike[str]) -> FringeFit:
    """Fit a CSV file with a row a shot: the analysis `phase` in radians, and bits `q0`, `q1`, …"""
    path = Path(file)
    columns, lines = read_columns(path, "phase", r"phase|q\d+", {"phase": "rad"})
    phase = columns.pop("phase")
    names = [f"q{qubit}" for qubit in range(max(1, len(columns)))]
    for name in names:
        if name not in columns:
            raise InputError(f"{path}: no column {name!r}; number the qubits' columns q0, q1, …")
        for row in np.flatnonzero(~np.isin(columns[name], (0, 1)) & ~np.isnan(columns[name])):
            raise InputError(
                f"{path}, line {lines[row]}, column {name}: {columns[name][row]:g} is no bit; "
                "threshold the counts to 0 or 1"
            )
    parity = np.prod([1 - 2 * columns[name] for name in names], axis=0)
    complete = ~np.isnan(phase * parity)
    theta, parity = len(names) * phase[complete], parity[complete]
    if not len(theta):
        raise InputError(f"{path}: no complete shot; each needs a phase and {len(names)} bits")
    if abs(np.mean(np.exp(2j * theta))) > 1 - 1e-6:
        raise InputError(
            f"{path}: the data cannot fix the offset or the contrast, as all phases are the same "
            f"point of the fringe up to its sign. Scan phases less than π/{len(names)} apart"
        )
    contrast, contrast_std, offset, offset_std = _fit(theta, parity)
    warnings = []
    if incomplete := int(np.sum(~complete)):
        warnings.append(f"{incomplete} incomplete shots were left out.")
    if contrast < 3 * contrast_std or offset_std > 0.5:
        offset_std = _UNKNOWN_ANGLE
        warnings.append(
            "The data cannot fix the offset: no fringe stands out from the noise. "
            "Take more shots, or scan a wider span of phases."
        )
    if np.ptp(phase[complete]) > 8 * np.pi:
        warnings.append('The phases span over 8π. If they are degrees, head them "phase (deg)".')
    return FringeFit(
        contrast, contrast_std, offset, offset_std, len(theta), incomplete, len(names), (*warnings,)
    )


def _fit(theta: Floats, parity: Floats) -> tuple[float, float, float, float]:
    turn = np.exp(1j * theta)
    start = fit_phasors(
        np.array([len(theta) + 0.0]), np.array([parity @ turn]), np.array([turn @ turn])
    )
    points, shots = np.unique(theta + 1j * parity, return_counts=True)
    best = maximise(
        Cells(np.zeros(len(points), dtype=int), points.real, shots + 0.0, points.imag),
        design=np.ones((1, 1)),
        start=np.angle(start.value),
        contrast=np.clip(np.abs(start.value), 1e-6, 0.98),
        prior=np.full((1, 1), 1e-9),
        barrier=1e-3,
        tolerance=1e-4,
    )
    offset = (best.point[0] + np.pi) % (2 * np.pi) - np.pi
    errors = best.contrast_variance[0] ** 0.5, (best.by_fringe[0] + 1e-12) ** -0.5
    return float(best.contrast[0]), float(errors[0]), float(offset), float(errors[1])
