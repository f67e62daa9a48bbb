"""Each fringe's phasor C exp(iφ) by least squares, and the turns that φ has made.

This linear fit is never far off and needs no start, so it steers the analysis phases, says
how ambiguous a phase is, and starts the maximum-likelihood fit.
"""

import math
from dataclasses import dataclass

import numpy as np

from dfs_pulses.arrays import Bools, Complexes, Floats
from dfs_pulses.estimation.model import Model

_RIDGE = 2.0  # a phasor lies in the unit disc


@dataclass(frozen=True)
class Phasors:
    """Per fringe. The information along the phasor is `radial`, and that across it `across`.

    `skew` is zero when the analysis phases lie evenly about the fringe's steepest point.
    """

    value: Complexes
    radial: Floats
    across: Floats
    skew: Floats

    @property
    def significance(self) -> Floats:
        """(contrast / its error)²"""
        return np.asarray(np.abs(self.value) ** 2 * self.radial)

    @property
    def variance(self) -> Floats:
        """of the phase"""
        return np.asarray(1 / (np.abs(self.value) ** 2 * self.across + 1e-12))


def fit_phasors(total: Floats, single: Complexes, double: Complexes) -> Phasors:
    """From Σ Λ², Σ Λ exp(iθ) and Σ Λ² exp(2iθ)."""
    total = total + 2 * _RIDGE
    determinant = total**2 - np.abs(double) ** 2
    value = 2 * (total * single.conj() - double.conj() * single) / determinant
    turned = double * np.exp(2j * np.angle(value))
    radial, across = (determinant / (2 * (total + sign * turned.real)) for sign in (-1, 1))
    return Phasors(value, radial, across, turned.imag)


def phasors_of(model: Model, sums: Floats) -> Phasors:
    """From the sums (2, settings) of Λ and Λ²."""
    turn = np.exp(1j * model.theta)
    parts = model.per_fringe(np.array([sums[1], sums[0] * turn, sums[1] * turn**2]))
    return fit_phasors(parts[0].real, parts[1] + 0j, parts[2] + 0j)


def unwrap(model: Model, phasors: Phasors) -> tuple[Floats, Floats, Bools]:
    """Each vertex's phase at its longest time, its variance, and whether one fringe stands out.

    From the shortest time up, each rung's candidates, 2π apart, are weighed against what the
    rungs before have said. The variance includes their spread.
    """
    angles, variances = np.angle(phasors.value).tolist(), phasors.variance.tolist()
    significance = phasors.significance.tolist()
    results = []
    for vertex, last in enumerate(model.longest):
        mean, variance, sharpest = 0.0, float(model.reach[vertex]) ** 2 / 3, 0.0
        for rung, fringe in enumerate(np.flatnonzero(model.vertex == vertex)):
            share = float(model.time[fringe] / model.time[last])
            box = None if rung else float(model.reach[vertex]) * share
            doubt = math.exp(-significance[fringe] / 2)  # that there is a fringe at all
            mean, variance, sharpest = _climb(
                mean * share, variance * share**2, box, angles[fringe], variances[fringe], doubt
            )
            mean, variance, sharpest = mean / share, variance / share**2, sharpest / share**2
        results.append((mean, variance, variance < 1.5 * sharpest and significance[last] > 12))
    means, spreads, locked = np.array(results).T
    return means, spreads, locked > 0


def _climb(
    mean: float, variance: float, box: float | None, angle: float, error: float, doubt: float
) -> tuple[float, float, float]:
    """The mean and the variance after one more rung, and the variance if its turn were certain.

    The first rung starts from a flat prior of half-width `box`, which chooses among the turns but
    never pulls the phase. Later rungs start from a Gaussian.
    """
    if variance > 16 or doubt > 0.9:
        return mean, variance, 0.0
    nearest = (angle - mean + math.pi) % (2 * math.pi) - math.pi
    offsets = [nearest + 2 * math.pi * turn for turn in range(-2, 3)]
    if box is None:
        gain, spread = variance / (variance + error), variance + error
        misses, width = offsets, math.sqrt(2 * math.pi * spread)
    else:
        gain, spread, width = 1.0, error, 2 * math.pi
        misses = [0 if x == nearest else max(0, abs(x) - box) for x in offsets]
    parts = [
        ((1 - doubt) * math.exp(-(miss**2) / (2 * spread)) / width, gain * offset, gain * error)
        for miss, offset in zip(misses, offsets, strict=True)
    ]
    parts.append((doubt / (2 * math.pi) + 1e-30, 0.0, variance))
    total = sum(weight for weight, _, _ in parts)
    shift = sum(weight * x for weight, x, _ in parts) / total
    spread = sum(weight * (v + (x - shift) ** 2) for weight, x, v in parts) / total
    return mean + shift, spread, gain * error
