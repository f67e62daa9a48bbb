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
from dfs_pulses.estimation.sinusoid import (
    Parities,
    Sinusoid,
    chance_of_misfit,
    fit_sinusoid,
    standard_errors,
)
from dfs_pulses.tables.shots import ShotTable, read_shots

_UNKNOWN_ANGLE = math.pi / math.sqrt(3)  # the standard deviation of an angle that could be anything
_CLEAR_FRINGE = 3  # standard errors of the contrast
_VAGUE_OFFSET = 0.5  # rad; beyond it the offset's error is far from Gaussian
_POOR_FIT = 1e-3  # a p-value
# The gain in log-likelihood at which another reading of the phases is reported. A wrong reading
# gains as much with a chance of about exp(-9), and some ten readings are tried.
_DECISIVE = 9.0
_EQUALLY_GOOD = 2.0  # in log-likelihood
_READINGS_FITTED = 4  # those with the strongest Fourier component
_RADIANS_IN = {"turns": 2 * math.pi, "pi": math.pi, "degrees": math.pi / 180}
_MISCOUNT = 3  # the most columns by which the number of qubits is suspected to be off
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
    fit = fit_sinusoid(data)
    if fit.one_axis and np.ptp(np.sign(np.cos(data.theta + fit.offset))) == 0:
        raise InputError(
            f"{path}: the data cannot fix the offset or the contrast, as all phases are the same "
            f"point of the fringe. Scan phases at most π/{qubits} apart"
            + "".join(f". {text}" for text in _misread(by_phase, _other_readings(qubits), fit))
        )
    contrast_std, offset_std = standard_errors(data, fit)
    p_value = chance_of_misfit(data, fit)
    misread = _misread(by_phase, _other_readings(qubits), fit)
    doubts = list(misread) or list(_poor_fit(p_value, table))

    warnings = [*doubts, *table.warnings]
    if table.incomplete:
        warnings.append(f"{table.incomplete} incomplete shots were left out.")
    if failed_heralds:
        warnings.append(f"{failed_heralds} shots with a failed herald were left out.")
    if fit.one_axis:
        offset_std = _UNKNOWN_ANGLE / 2  # the sign of the parity leaves half of the circle
        warnings.append(
            f"The data cannot fix the offset, as all phases are multiples of π/{qubits} apart. The "
            "contrast is that along their axis, and so a lower bound. Add phases halfway between."
        )
    if fit.contrast < _CLEAR_FRINGE * contrast_std or (
        offset_std > _VAGUE_OFFSET and not fit.one_axis
    ):
        offset_std = _UNKNOWN_ANGLE
        warnings.append(
            "The data cannot fix the offset: no fringe stands out from the noise. "
            "Take more shots, or scan a wider span of phases."
        )
    if np.ptp(by_phase.theta) > _WIDEST_SPAN and not doubts:
        warnings.append('The phases span over 8π. If they are degrees, head them "phase (deg)".')
    return FringeFit(
        contrast=fit.contrast,
        contrast_std=contrast_std,
        offset=fit.offset,
        offset_std=offset_std,
        shots=int(data.shots.sum()),
        incomplete=table.incomplete,
        qubits=qubits,
        warnings=tuple(warnings),
        lower_bound=fit.one_axis,
        p_value=p_value,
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


def _is_poor(p_value: float | None) -> bool:
    return p_value is not None and p_value < _POOR_FIT


def _poor_fit(p_value: float | None, table: ShotTable) -> Iterator[str]:
    if _is_poor(p_value):
        counted = " Check that the count is a number of shots, not of photons."
        yield (
            f"The fit is poor (p = {p_value:.1g}), so its error bars are too small. The fringe may "
            "have drifted, the readout may favour one state, the state may be no GHZ state, or "
            "the phases may be in another unit." + counted * bool(table.repeats.max() > 1)
        )


def wrong_unit(by_phase: Parities, qubits: int) -> Iterator[str]:
    """A warning, if the phases of a scan of so many qubits are clearly not each one's in rad."""
    return _misread(by_phase, _other_units(qubits), fit_sinusoid(by_phase.times(qubits)))


def _misread(by_phase: Parities, factors: dict[str, float], as_given: Sinusoid) -> Iterator[str]:
    """A warning, if the data fit well, and far better, with one of these other readings."""

    def strength(reading: str) -> float:
        turns = np.exp(1j * factors[reading] * by_phase.theta)
        return float(abs((by_phase.shots * by_phase.parity) @ turns))

    strongest = sorted(factors, key=strength)[-_READINGS_FITTED:]
    better = []
    for reading in (reading for reading in factors if reading in strongest):
        data = by_phase.times(factors[reading])
        fit = fit_sinusoid(data)
        decisive = fit.log_likelihood > as_given.log_likelihood + _DECISIVE
        if decisive and not _is_poor(chance_of_misfit(data, fit)):
            contrast = measured(fit.contrast, standard_errors(data, fit)[0])
            better.append((fit.log_likelihood, f"{reading}, with a contrast of {contrast}"))
    if better:
        best = [text for score, text in better if score > max(better)[0] - _EQUALLY_GOOD]
        yield f"The fit is poor. The data fit far better {'; or '.join(best)}."


def _other_units(qubits: int) -> dict[str, float]:
    """What the fringe's angle may be in units of the file's phase, by what the user is told."""
    factors = {
        f'if the phases are in units of {unit} (then head them "phase ({unit})")': qubits * size
        for unit, size in _RADIANS_IN.items()
    }
    if qubits > 1:
        factors[f"if `phase` is the sum over the qubits (then divide it by {qubits})"] = 1
    return factors


def _other_readings(qubits: int) -> dict[str, float]:
    """The same, where the number of qubits is only that of the file's columns."""
    neighbours = range(max(2, qubits - _MISCOUNT), qubits + _MISCOUNT + 1)
    counts = sorted({*neighbours, 2 * qubits} - {qubits})
    return _other_units(qubits) | {f"as a fringe of {n} qubits, not {qubits}": n for n in counts}
