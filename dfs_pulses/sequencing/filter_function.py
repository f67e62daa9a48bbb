"""What a qubit's pulses let through of a field: the integral of its sign against a waveform.

A field that shifts qubit j by δ(t) adds ∫ s_j(t) δ(t) dt to the GHZ phase. The sign s_j is 0 before
the qubit is entangled and after it is analysed, and ±1 in between. Pulses change it, so it is held
as a list of steps. Integrating by parts turns each integral into a sum over those steps; see
"The filter function" in docs/platforms.md. Times are in ns, and angular frequencies in rad/ns.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from dfs_pulses.arrays import Complexes, Floats, Ints

# The moments at which a ramp is sampled, as shares of its pulse. Between two it counts as straight,
# which is right to a few parts in 10⁶.
RAMP_MOMENTS = np.linspace(0, 1, 257)


Qubits = Sequence[int] | Ints


@dataclass(frozen=True, eq=False)
class _Shape:
    """The `rise` of a `Ramp` in a pulse of `length` ns."""

    rise: Floats
    length: float
    _known: dict[float, complex] = field(default_factory=dict)

    def softening(self, omega: float) -> complex:
        if omega not in self._known:
            shares, angle = np.diff(self.rise), omega * self.length
            middles = (RAMP_MOMENTS[1:] + RAMP_MOMENTS[:-1]) / 2
            offsets = middles - middles @ shares  # from the step's mean time
            within_piece = np.sinc(angle * RAMP_MOMENTS[1] / (2 * np.pi))
            self._known[omega] = np.exp(-1j * angle * offsets) @ shares * within_piece
        return self._known[omega]


@dataclass(frozen=True, eq=False)
class Ramp:
    """How pulses spread a step of the sign over time. Qubit j has the shape `which[j]`."""

    shapes: tuple[_Shape, ...]
    which: Ints

    @classmethod
    def of(cls, rise: Floats, lengths: Floats) -> "Ramp":
        """One shape, at each qubit's own length.

        Args:
            rise: the share of the step that is made by each of `RAMP_MOMENTS`, from 0 to 1.
            lengths: (n,) of each qubit's pulse, in ns. A length of zero makes a sharp step.
        """
        distinct, which = np.unique(lengths, return_inverse=True)
        return cls(tuple(_Shape(rise, length) for length in distinct.tolist()), which)

    def __getitem__(self, qubits: Qubits) -> "Ramp":
        used, which = np.unique(self.which[np.asarray(qubits)], return_inverse=True)
        return Ramp(tuple(self.shapes[index] for index in used), which)

    def softening(self, omega: float) -> Complexes:
        """(n,) a step's effect at the frequency `omega`, as a share of a sharp step's."""
        return np.array([shape.softening(omega) for shape in self.shapes])[self.which]


@dataclass(frozen=True)
class Steps:
    """Qubit j's sign changes by sizes[j, i] around the time times[j, i], along the `ramp`.

    Both arrays are (n, steps). A qubit with fewer steps has sizes of zero.
    """

    times: Floats
    sizes: Floats
    ramp: Ramp

    @classmethod
    def joined(cls, pieces: Sequence[tuple[Qubits, "Steps"]], n: int) -> "Steps":
        """The steps of all n qubits, from those of disjoint sets of them. The rest have none."""
        times = np.zeros((n, max(steps.times.shape[1] for _, steps in pieces)))
        sizes, which = np.zeros_like(times), np.zeros(n, dtype=int)
        shapes: list[_Shape] = []
        for qubits, steps in pieces:
            rows, columns = np.asarray(qubits), slice(steps.times.shape[1])
            times[rows, columns], sizes[rows, columns] = steps.times, steps.sizes
            which[rows] = steps.ramp.which + len(shapes)
            shapes += steps.ramp.shapes
        return cls(times, sizes, Ramp(tuple(shapes), which))

    def __getitem__(self, qubits: Qubits) -> "Steps":
        rows = np.asarray(qubits)
        return Steps(self.times[rows], self.sizes[rows], self.ramp[rows])

    def terms(self, omega: float, origin: float = 0.0) -> Complexes:
        """(n, steps) each step's part of iω ∫ s(t) exp(-iω (t - origin)) dt."""
        turned = np.exp(-1j * omega * (self.times - origin))
        return np.asarray(self.sizes * self.ramp.softening(omega)[:, None] * turned)

    def total(self, omega: float, origin: float) -> Complexes:
        """(n,) the sum of each qubit's `terms`."""
        qubits, times, sizes = self.listed
        angles, n = omega * (times - origin), len(self.times)
        real, imag = (np.bincount(qubits, sizes * wave(angles), n) for wave in (np.cos, np.sin))
        return np.asarray((real - 1j * imag) * self.ramp.softening(omega))

    @cached_property
    def listed(self) -> tuple[Ints, Floats, Floats]:
        """The qubit, time and size of each step that is not zero. Most qubits have few."""
        places = np.flatnonzero(self.sizes != 0)
        qubits = places // max(1, self.sizes.shape[1])
        return qubits, self.times.take(places), self.sizes.take(places)


@dataclass(frozen=True)
class FilterFunction:
    """The signs of all qubits during a shot, as the sum of several kinds of steps."""

    parts: tuple[Steps, ...]

    def __getitem__(self, qubits: Qubits) -> "FilterFunction":
        """The signs of these qubits alone, which are in rising order."""
        if len(qubits) == len(self.parts[0].times):
            return self
        return FilterFunction(tuple(part[qubits] for part in self.parts))

    @cached_property
    def steady(self) -> Floats:
        """(n,) ∫ s(t) dt: the net exposure to a steady field."""
        return np.asarray(-sum((part.sizes * part.times).sum(axis=1) for part in self.parts))

    def oscillating(self, omega: float, origin: float = 0.0) -> Complexes:
        """(n,) ∫ s(t) (sin + i cos)(ω (t - origin)) dt: the exposure to the two quadratures."""
        total = sum(part.total(omega, origin) for part in self.parts)
        return np.asarray(total / omega)

    def steady_until(self, qubit: int, time: float) -> float:
        """One qubit's ∫ s(t) dt up to `time`."""
        times, sizes = self._sharp
        return float(sizes[qubit] @ np.maximum(0, time - times[qubit]))

    def overlap(self, first: int, second: int) -> float:
        """∫ s(t) s'(t) dt, for the signs of two qubits."""
        times, sizes = self._sharp
        return float(-sizes[first] @ np.maximum.outer(times[first], times[second]) @ sizes[second])

    def shared_variance(self, shifts: Floats, tau: float | None) -> float:
        """The variance of the GHZ phase under one noise source.

        Args:
            shifts: (n,) each qubit's rms shift in rad/ns, with its sign.
            tau: the source's correlation time, or None if it holds still during a shot.
        """
        return float(self._together.variances(shifts, tau)[0])

    def own_variances(self, tau: float | None) -> Floats:
        """(n,) the variance of each qubit's own phase, at an rms shift of 1 rad/ns."""
        return self._apart.variances(np.ones(len(self.steady)), tau)

    @cached_property
    def _together(self) -> "Timeline":
        return Timeline(self, np.zeros(len(self.steady), dtype=int), 1)

    @cached_property
    def _apart(self) -> "Timeline":
        return Timeline(self, np.arange(len(self.steady)), len(self.steady))

    @cached_property
    def _sharp(self) -> tuple[Floats, Floats]:
        """(n, steps) the times and the sizes of all steps."""
        times = np.hstack([part.times for part in self.parts])
        return times, np.hstack([part.sizes for part in self.parts])


class Timeline:
    """The steps of each of `count` groups in order. Qubit j is in the group `labels[j]`.

    Noise that moves is taken to be slow beside a pulse, so the steps count as sharp.
    """

    def __init__(self, signs: FilterFunction, labels: Ints, count: int) -> None:
        self._parts, self._steady = signs.parts, signs.steady
        self._labels, self._count = labels, count

    def by_group(self, values: Floats) -> Floats:
        """(groups,) the sums of `values` (n,)."""
        return np.asarray(np.bincount(self._labels, values, self._count), dtype=float)

    def variances(self, shifts: Floats, tau: float | None) -> Floats:
        """(groups,) of each group's phase. The arguments are those of `shared_variance`."""
        if tau is None:
            return self.by_group(shifts * self._steady) ** 2
        qubits, sizes, lasts, groups, spans = self._stretches
        # ∬ f(t) f(t') exp(-|t - t'|) dt dt', in units of tau, where f holds each level for a span.
        levels, spans = np.cumsum(sizes * shifts[qubits])[lasts] * tau, spans / tau
        forgotten = -np.expm1(-spans)
        weights = levels * forgotten
        earlier = _memory(weights, (1 - forgotten) * (spans > 0))
        halves = levels**2 * wander(spans) + weights * earlier
        return np.maximum(0.0, 2 * np.bincount(groups, halves, self._count))

    @cached_property
    def _stretches(self) -> tuple[Ints, Floats, Ints, Ints, Floats]:
        """The steps' qubits and sizes, and the stretches between steps, by group and then by time.

        A stretch has the index of the last step before it, its group and its span. The one after a
        group's last step has a span of zero.
        """
        columns = zip(*(part.listed for part in self._parts), strict=True)
        qubits, times, sizes = map(np.concatenate, columns)
        order = np.lexsort((times, self._labels[qubits]))
        qubits, times, sizes = qubits[order], times[order], sizes[order]
        groups = self._labels[qubits]
        goes_on = np.append(groups[1:] == groups[:-1], False)[: len(groups)]
        spans = np.append(times[1:] - times[:-1], 0.0)[: len(groups)] * goes_on
        lasts = np.flatnonzero((spans > 0) | ~goes_on)
        return qubits, sizes, lasts, groups[lasts], spans[lasts]


def wander(x: Any) -> Any:
    """Half the variance of a unit Ornstein-Uhlenbeck process's integral up to t = x τ, in τ².

    `x` is a number or an array. Below 10⁻⁴ the series replaces the formula, whose terms cancel.
    """
    return np.where(x > 1e-4, x + np.expm1(-x), x * x * (1 - x / 3) / 2)[()]


def _memory(weights: Floats, kept: Floats) -> Floats:
    """For each stretch, the sum of all earlier `weights`, each times all `kept` in between.

    Each pass doubles how far back the sums reach, so few passes replace a loop over the stretches.
    """
    memory, kept = np.append(0.0, weights)[:-1], np.append(0.0, kept)[:-1]
    reach = 1
    while kept.any():
        memory[reach:] += kept[reach:] * memory[:-reach]
        kept[reach:] *= kept[:-reach]
        reach *= 2
    return memory
