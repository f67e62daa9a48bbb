"""Maximise Σ shots · log(1 + C Λ cos(φ + θ)) over the signals and each fringe's contrast.

See docs/estimation.md, "The likelihood".
"""

from dataclasses import dataclass

import numpy as np

from dfs_pulses.arrays import Floats, Ints

_BARRIER = 0.1  # the weight of log(1 - C²), which keeps C below 1 at the cost of a tenth of a shot
_TOLERANCE = 0.01  # in standard errors: a smaller step ends the search
_MOST_STEPS = 50
_MOST_HALVINGS = 10
_FURTHEST_DOWN, _FURTHEST_UP = 0.5, 0.9  # of the way to 0 and to 1, for a contrast in one step


@dataclass(frozen=True)
class Cells:
    """Groups of `shots` shots that share a `fringe`, an analysis phase and a `parity` Λ."""

    fringe: Ints
    theta: Floats
    shots: Floats
    parity: Floats


@dataclass(frozen=True)
class Prior:
    """What is known apart from the cells.

    The point lies near `point`, with the `information` matrix. Each contrast lies near
    `contrast`, with the inverse variance `contrast_information`.
    """

    point: Floats
    information: Floats
    contrast: Floats
    contrast_information: Floats


@dataclass(frozen=True)
class Optimum:
    """`phase_information` (F,) is the Fisher information on each phase, with C unknown."""

    point: Floats
    phase_information: Floats
    contrast: Floats
    contrast_variance: Floats


@dataclass(frozen=True)
class _Trial:
    """The log-likelihood at one point, with each cell's C Λ cos(φ + θ) and its two derivatives."""

    point: Floats
    contrast: Floats
    log_likelihood: float
    mean: Floats
    by_phase: Floats
    by_contrast: Floats


@dataclass(frozen=True)
class _Curvature:
    """Per fringe: the information on the phase with C unknown, the cross term, and that on C.

    `point` is the information on the whole point.
    """

    phase: Floats
    cross: Floats
    contrast: Floats
    point: Floats


class Likelihood:
    """The phases of the fringes in `cells` are design (F, entries) @ point."""

    def __init__(self, cells: Cells, design: Floats, prior: Prior) -> None:
        self._cells, self._design, self._prior = cells, design, prior

    def maximise(self, contrast: Floats) -> Optimum:
        """Climb from the prior's point and these contrasts (F,)."""
        best = self._evaluate(self._prior.point, contrast)
        for _ in range(_MOST_STEPS):
            if (better := self._improve(best)) is None:
                break
            best = better
        # The Fisher information of one outcome with the mean m is (dm)² / (1 - m²).
        curvature = self._curvature(best, np.sqrt(1 - best.mean**2))
        covariance = np.linalg.solve(curvature.point, self._design.T)
        phase_variance = np.einsum("fi,if->f", self._design, covariance)
        through_phase = (curvature.cross / curvature.contrast) ** 2 * phase_variance
        contrast_variance = 1 / curvature.contrast + through_phase
        return Optimum(best.point, curvature.phase, best.contrast, contrast_variance)

    def _evaluate(self, point: Floats, contrast: Floats) -> _Trial:
        cells, prior = self._cells, self._prior
        angle = (self._design @ point)[cells.fringe] + cells.theta
        by_contrast = cells.parity * np.cos(angle)
        by_phase = -contrast[cells.fringe] * cells.parity * np.sin(angle)
        mean = contrast[cells.fringe] * by_contrast
        value = cells.shots @ np.log1p(mean) + _BARRIER * np.log1p(-(contrast**2)).sum()
        value -= np.sum(prior.contrast_information * (contrast - prior.contrast) ** 2) / 2
        value -= (point - prior.point) @ prior.information @ (point - prior.point) / 2
        return _Trial(point, contrast, float(value), mean, by_phase, by_contrast)

    def _improve(self, now: _Trial) -> _Trial | None:
        """One Newton step, halved until the likelihood grows. None once there is nothing to gain.

        The curvature is the outer product of the scores, which is never indefinite.
        """
        prior, curvature = self._prior, self._curvature(now, 1 + now.mean)
        phase_score = self._per_fringe(now.by_phase / (1 + now.mean))
        contrast_score = self._per_fringe(now.by_contrast / (1 + now.mean))
        contrast_score -= 2 * _BARRIER * now.contrast / (1 - now.contrast**2)
        contrast_score -= prior.contrast_information * (now.contrast - prior.contrast)

        # Eliminate the contrasts (a Schur complement), step the point, then step the contrasts.
        phase_score -= curvature.cross * contrast_score / curvature.contrast
        score = self._design.T @ phase_score - prior.information @ (now.point - prior.point)
        step = np.linalg.solve(curvature.point, score)
        if score @ step + contrast_score @ (contrast_score / curvature.contrast) < _TOLERANCE**2:
            return None
        change = (contrast_score - curvature.cross * (self._design @ step)) / curvature.contrast
        change = np.clip(change, -_FURTHEST_DOWN * now.contrast, _FURTHEST_UP * (1 - now.contrast))
        for share in 0.5 ** np.arange(_MOST_HALVINGS):
            trial = self._evaluate(now.point + share * step, now.contrast + share * change)
            if trial.log_likelihood > now.log_likelihood:
                return trial
        return None

    def _curvature(self, at: _Trial, divisor: Floats) -> _Curvature:
        """From the products of each cell's two derivatives, each divided by `divisor`."""
        by_phase, by_contrast = at.by_phase / divisor, at.by_contrast / divisor
        barrier = 2 * _BARRIER * (1 + at.contrast**2) / (1 - at.contrast**2) ** 2
        contrast = self._per_fringe(by_contrast**2) + self._prior.contrast_information + barrier
        cross = self._per_fringe(by_phase * by_contrast)
        phase = self._per_fringe(by_phase**2) - cross**2 / contrast
        point = self._design.T * phase @ self._design + self._prior.information
        return _Curvature(phase, cross, contrast, point)

    def _per_fringe(self, term: Floats) -> Floats:
        """(F,) the sum of a term (cells,) over all shots."""
        cells = self._cells
        return np.bincount(cells.fringe, cells.shots * term, len(self._design)).astype(float)
