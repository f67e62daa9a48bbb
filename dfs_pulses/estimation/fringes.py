"""The one fit of a fringe: its phasor z = C exp(iφ), from sums over its shots.

A shot whose readings have the weight Λ, at the analysis phase θ, has the likelihood
1 + Λ Re(z exp(iθ)). See docs/estimation.md, "One fringe".
"""

from dataclasses import dataclass

import numpy as np

from dfs_pulses.arrays import Complexes, Floats, Ints

CLEAR = 12.0  # the `significance` from which a fringe's phase is taken at face value
TINY = 1e-12  # keeps a division finite before any shot has come
_RIDGE = 1e-3  # of one shot's information, so that a fringe without shots can be solved for
_DOUBTED_SHOTS = 4  # see `fit_fringes`
_MOST_LUCK = 2.0  # standard errors, by which a contrast may be too high
# The mean of 1 / C² exceeds 1 / Ĉ² by 3 var(C) / C². Tests that end on a high Ĉ double that.
# The series holds only while this term is below 1.
_USUAL_LUCK = 6.0
_PASSES = 3  # each brings the fit about √shots times closer to the likelihood's maximum


@dataclass(frozen=True)
class Fringes:
    """Each array has one entry a fringe.

    Attributes:
        phase, variance: φ within ±π, and its variance with C unknown.
        contrast, contrast_std: C from 0 to 1, and its error with φ unknown.
        tested: the inverse variance that C would have if there were no fringe. It counts the
            shots that lay near a top.
        significance: C² times that. Noise alone reaches a value x with the chance exp(-x / 2).
    """

    phase: Floats
    variance: Floats
    contrast: Floats
    contrast_std: Floats
    tested: Floats
    significance: Floats

    def luck(self, expected: Floats) -> Floats:
        """(F,) the factor by which chance may have raised each C², given the `expected` C.

        A lucky contrast would end a fringe's tests early, and make its phase's error too small.
        What it has beyond a guide is put down to luck. That guide is the expected contrast, or for
        a fringe that falls short of it, as much less as the other fringes have. One that falls
        short of that too has no guide, and gets the usual luck.
        """
        contrast, std = self.contrast + TINY, self.contrast_std
        guide = expected * np.where(contrast + std < expected, self._kept_by_others(expected), 1)
        has_no_guide = contrast + std < guide
        without_luck = np.clip(guide, contrast - _MOST_LUCK * std, contrast) + TINY
        usual_luck = 1 + np.minimum(1, _USUAL_LUCK * (std / contrast) ** 2)
        return np.where(has_no_guide, usual_luck, (contrast / without_luck) ** 2)

    def _kept_by_others(self, expected: Floats) -> Floats:
        """(F,) the share of their `expected` contrast that the other fringes show, as fitted.

        The expectation itself counts as one shot, so the share is 1 if there are no others.
        """
        weight = expected / self.contrast_std**2
        seen, foreseen = weight * self.contrast, weight * expected
        return np.asarray((seen.sum() - seen + 1) / (foreseen.sum() - foreseen + 1))


def moments(parity: Floats, theta: Floats, shots: Floats) -> Complexes:
    """(4, ...) the terms of Σ 1, Σ Λ², Σ Λ exp(iθ) and Σ Λ² exp(2iθ), for so many like `shots`."""
    turned = parity * np.exp(1j * theta)
    return np.array([shots, shots * parity**2, shots * turned, shots * turned**2])


@dataclass(frozen=True)
class Projection:
    """Sums of `moments`, seen from a fringe of a given phase. ψ is that phase plus θ.

    `along` is Σ Λ cos ψ, whose mean is C times `along_weight`, Σ Λ² cos² ψ. `across` and
    `across_weight` are the same with -sin ψ, and `skew` is -Σ Λ² sin ψ cos ψ.
    """

    along: Floats
    along_weight: Floats
    across: Floats
    across_weight: Floats
    skew: Floats

    def phase_score(self, contrast: Floats) -> Floats:
        """Its variance is `across_weight`. A phase that is off by δφ gives it C δφ times that."""
        return self.across - contrast * self.skew

    def log_likelihood(self, contrast: Floats) -> Floats:
        """Of a fringe with this contrast against none, to second order in the contrast."""
        return contrast * self.along - contrast**2 * self.along_weight / 2


def project(sums: Complexes, phase: Floats) -> Projection:
    """`sums` is (4, ..., F), and `phase` (F,)."""
    turn = np.exp(1j * phase)
    weight, first, second = sums[1].real, sums[2] * turn, sums[3] * turn**2
    along_weight = np.clip((weight + second.real) / 2, 0, weight)
    return Projection(
        first.real, along_weight, -first.imag, weight - along_weight, -second.imag / 2
    )


def fit_fringes(sums: Complexes, fringe: Ints, passes: int = _PASSES) -> Fringes:
    """Fit the `moments` (4, ..., probes), summed for each probe of the sorted `fringe` (probes,).

    Least squares need no start. Weighing each probe by the inverse variance of its parity, and
    solving again, then maximises the likelihood (Fisher scoring).

    Near C = 1 that variance comes from a few wrong parities at the tops, and by luck there may be
    none. So it is taken as if two more had been seen, like Agresti and Coull's binomial interval.
    """
    starts = np.flatnonzero(np.diff(fringe, prepend=-1))
    value, tested, across = _least_squares(np.add.reduceat(sums, starts, axis=-1))
    along, significance = tested, np.minimum(np.abs(value), 1) ** 2 * tested
    for _ in range(passes):
        cautious = np.minimum(np.abs(value), 1) * tested / (tested + _DOUBTED_SHOTS)
        on_top = project(sums, np.angle(value)[..., fringe]).along_weight / (sums[0].real + TINY)
        weighted = sums / (1 - cautious[..., fringe] ** 2 * on_top)
        value, along, across = _least_squares(np.add.reduceat(weighted, starts, axis=-1))
    contrast = np.minimum(np.abs(value), 1)
    variance = 1 / (contrast**2 * across + TINY)
    return Fringes(np.angle(value), variance, contrast, along**-0.5, tested, significance)


def _least_squares(sums: Complexes) -> tuple[Complexes, Floats, Floats]:
    """z from the normal equations of Λ ≈ Λ² Re(z exp(iθ)), and the information along and across."""
    weight, first, second = sums[1].real + _RIDGE, sums[2], sums[3]
    determinant = (weight - np.abs(second)) * (weight + np.abs(second))
    value = 2 * (weight * first.conj() - second.conj() * first) / determinant
    turned = (second * np.exp(2j * np.angle(value))).real
    return value, determinant / (2 * (weight - turned)), determinant / (2 * (weight + turned))


def less_reference(fringes: Fringes, reference: Ints) -> tuple[Floats, Floats, Floats]:
    """(F,) each phase less that of its reference, its variance, and the lesser significance.

    A `reference` of -1 picks what is appended here: a phase of zero, known exactly.
    """
    return (
        wrapped(fringes.phase - np.append(fringes.phase, 0)[reference]),
        fringes.variance + np.append(fringes.variance, 0)[reference],
        np.minimum(fringes.significance, np.append(fringes.significance, np.inf)[reference]),
    )


def wrapped(angle: Floats) -> Floats:
    """The same angles within ±π."""
    return (angle + np.pi) % (2 * np.pi) - np.pi
