"""Each fringe's phasor C exp(iφ) by least squares.

This linear fit is never far off and needs no start, so it steers the analysis phases, says
how ambiguous a phase is, and starts the maximum-likelihood fit.
"""

from dataclasses import dataclass

import numpy as np

from dfs_pulses.arrays import Complexes, Floats
from dfs_pulses.estimation.model import Model

_RIDGE = 2.0  # a phasor lies in the unit disc: a prior of variance 1/2 on each of its parts
ANY_ANGLE = np.pi**2 / 3  # the variance of a phase about which nothing is known
TINY = 1e-12  # keeps a division finite before any shot has come


@dataclass(frozen=True)
class Phasors:
    """Each has one entry a fringe.

    Attributes:
        value: C exp(iφ).
        radial: the information along the phasor, which is that on the contrast.
        across: the information at right angles to it, which fixes the phase.
        skew: zero when the analysis phases lie evenly about the fringe's steepest point.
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
        """The variance of the phase."""
        return np.asarray(1 / (np.abs(self.value) ** 2 * self.across + TINY))


@dataclass(frozen=True)
class NetPhases:
    """Each fringe's phase in (-π, π], less that of its partner if the source is chopped."""

    angle: Floats
    variance: Floats
    significance: Floats


def fit_phasors(total: Floats, single: Complexes, double: Complexes) -> Phasors:
    """Solve the normal equations of Λ ≈ Λ² Re(z exp(iθ)) for z.

    The arguments are each fringe's Σ Λ², Σ Λ exp(iθ) and Σ Λ² exp(2iθ).
    """
    total = total + 2 * _RIDGE
    determinant = total**2 - np.abs(double) ** 2
    value = 2 * (total * single.conj() - double.conj() * single) / determinant
    turned = double * np.exp(2j * np.angle(value))
    radial = determinant / (2 * (total - turned.real))
    across = determinant / (2 * (total + turned.real))
    return Phasors(value, radial, across, turned.imag)


def phasors_of(model: Model, sums: Floats) -> Phasors:
    """From the sums (2, ..., settings) of Λ and Λ². Middle axes are kept."""
    turn = np.exp(1j * model.settings.theta)
    parts = model.per_fringe(np.array([sums[1], sums[0] * turn, sums[1] * turn**2]))
    return fit_phasors(parts[0].real, parts[1] + 0j, parts[2] + 0j)


def net_phases(model: Model, phasors: Phasors) -> NetPhases:
    """What the signals alone do to each fringe that has the source on."""
    value, variance, significance = phasors.value, phasors.variance, phasors.significance
    if not model.chopped:
        return NetPhases(np.angle(value), variance, significance)
    off = (..., model.partner)
    return NetPhases(
        np.angle(value * value[off].conj()),
        variance + variance[off],
        np.minimum(significance, significance[off]),
    )


def wrapped(angle: Floats) -> Floats:
    """The same angles within ±π."""
    return (angle + np.pi) % (2 * np.pi) - np.pi
