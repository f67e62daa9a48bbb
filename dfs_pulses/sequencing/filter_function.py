"""What a qubit's pulses let through of a field: the integral of its sign against a waveform.

A field that shifts qubit j by δ(t) adds ∫ s_j(t) δ(t) dt to the GHZ phase. The sign s_j is 0 before
the qubit is entangled and after it is analysed, and ±1 in between. Pulses change it, so it is held
as a list of steps. Integrating by parts turns each integral into a sum over those steps; see
"The filter function" in docs/platforms.md. Times are in ns, and angular frequencies in rad/ns.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dfs_pulses.arrays import Complexes, Floats, Ints

# The moments at which a ramp is sampled, as shares of its pulse. Between two it counts as straight,
# which is right to a few parts in 10⁶.
RAMP_MOMENTS = np.linspace(0, 1, 257)


class Ramp:
    """How a pulse spreads a step of the sign over time.

    Args:
        rise: the share of the step that is made by each of `RAMP_MOMENTS`, from 0 to 1.
        lengths: (n,) of each qubit's pulse, in ns. A length of zero makes a sharp step.
    """

    def __init__(self, rise: Floats, lengths: Floats) -> None:
        self._shares = np.diff(rise)
        middles = (RAMP_MOMENTS[1:] + RAMP_MOMENTS[:-1]) / 2
        self._offsets = middles - middles @ self._shares  # from the step's mean time
        self._lengths, self._which = np.unique(lengths, return_inverse=True)
        self._known: dict[float, Complexes] = {}

    def softening(self, omega: float) -> Complexes:
        """(n,) a step's effect at the frequency `omega`, as a share of a sharp step's."""
        if omega not in self._known:
            angles = omega * self._lengths
            pieces = np.exp(-1j * np.outer(angles, self._offsets)) @ self._shares
            within_piece = np.sinc(angles * RAMP_MOMENTS[1] / (2 * np.pi))
            self._known[omega] = (pieces * within_piece)[self._which]
        return self._known[omega]


@dataclass(frozen=True)
class Steps:
    """Qubit j's sign changes by sizes[j, i] around the time times[j, i], along the `ramp`.

    Both arrays are (n, steps). A qubit with fewer steps has sizes of zero.
    """

    times: Floats
    sizes: Floats
    ramp: Ramp

    def terms(self, omega: float, origin: float = 0.0) -> Complexes:
        """(n, steps) each step's part of iω ∫ s(t) exp(-iω (t - origin)) dt."""
        turned = np.exp(-1j * omega * (self.times - origin))
        return np.asarray(self.sizes * self.ramp.softening(omega)[:, None] * turned)


@dataclass(frozen=True)
class FilterFunction:
    """The signs of all qubits during a shot, as the sum of several kinds of steps."""

    parts: tuple[Steps, ...]

    @cached_property
    def steady(self) -> Floats:
        """(n,) ∫ s(t) dt: the net exposure to a steady field."""
        return np.asarray(-sum((part.sizes * part.times).sum(axis=1) for part in self.parts))

    def oscillating(self, omega: float, origin: float = 0.0) -> Complexes:
        """(n,) ∫ s(t) (sin + i cos)(ω (t - origin)) dt: the exposure to the two quadratures."""
        total = sum(part.terms(omega, origin).sum(axis=1) for part in self.parts)
        return np.asarray(total / omega)

    def shared_variance(self, shifts: Floats, tau: float | None) -> float:
        """The variance of the GHZ phase under one noise source.

        Args:
            shifts: (n,) each qubit's rms shift in rad/ns, with its sign.
            tau: the source's correlation time, or None if it holds still during a shot.
        """
        if tau is None:
            return float(shifts @ self.steady) ** 2
        spans, places = self._timeline
        levels = np.cumsum(np.bincount(places, (self._sharp[1] * shifts[:, None]).ravel()))
        return max(0.0, _wandering_variance(levels[:-1] * tau, spans / tau))

    def own_variances(self, tau: float | None) -> Floats:
        """(n,) the variance of each qubit's own phase, at an rms shift of 1 rad/ns."""
        if tau is None:
            return self.steady**2
        times, sizes = self._sharp
        order = np.argsort(times, axis=1)
        levels = np.cumsum(np.take_along_axis(sizes, order, axis=1), axis=1)[:, :-1]
        spans = np.diff(np.take_along_axis(times, order, axis=1), axis=1)
        return np.asarray(np.maximum(0.0, _wandering_variance(levels.T * tau, spans.T / tau)))

    @cached_property
    def _sharp(self) -> tuple[Floats, Floats]:
        """All steps' times and sizes. Noise that moves is taken to be slow beside a pulse."""
        times = np.hstack([part.times for part in self.parts])
        return times, np.hstack([part.sizes for part in self.parts])

    @cached_property
    def _timeline(self) -> tuple[Floats, Ints]:
        """The spans between the moments at which any qubit steps, and each step's moment."""
        moments, places = np.unique(self._sharp[0].ravel(), return_inverse=True)
        return np.diff(moments), places


def wander(x: Any) -> Any:
    """Half the variance of a unit Ornstein-Uhlenbeck process's integral up to t = x τ, in τ².

    `x` is a number or an array. Below 10⁻⁴ the series replaces the formula, whose terms cancel.
    """
    return np.where(x > 1e-4, x + np.expm1(-x), x * x * (1 - x / 3) / 2)[()]


def _wandering_variance(levels: Floats, spans: Floats) -> Any:
    """∬ f(t) f(t') exp(-|t - t'|) dt dt', where f holds levels[i] for the time spans[i].

    The arrays are (stretches,), or (stretches, n) for n functions at once.
    """
    forgotten = -np.expm1(-spans)
    within = (levels**2 * wander(spans)).sum(axis=0)
    # `memory` is ∫ f(t') exp(t' - t) dt' over all earlier stretches.
    between = memory = 0.0
    for weight, kept in zip(_rows(levels * forgotten), _rows(1 - forgotten), strict=True):
        between = between + weight * memory
        memory = memory * kept + weight
    return 2 * (within + between)


def _rows(values: Floats) -> Iterable[Any]:
    """Plain numbers where that is possible, since a loop over them is much faster."""
    return values.tolist() if values.ndim == 1 else values
