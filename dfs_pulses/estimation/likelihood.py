"""Maximise Σ shots · log(1 + C Λ cos(φ + θ)) over the signals and each fringe's contrast."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dfs_pulses.arrays import Floats, Ints


@dataclass(frozen=True)
class Cells:
    """Groups of `shots` shots that share a `fringe`, an analysis phase and a `parity` Λ."""

    fringe: Ints
    theta: Floats
    shots: Floats
    parity: Floats


@dataclass(frozen=True)
class Optimum:
    """`by_fringe` (F,) is the Fisher information on each phase, with the contrast unknown."""

    point: Floats
    by_fringe: Floats
    contrast: Floats
    contrast_variance: Floats


def maximise(
    cells: Cells,
    design: Floats,
    start: Floats,
    contrast: Floats,
    prior: Floats,
    peers: tuple[Floats | float, Floats | float] = (0.0, 0.0),
    barrier: float = 0.1,
    tolerance: float = 0.01,
) -> Optimum:
    """The phases are design (F, r) @ point. `prior` (r, r) is other information about `start`.

    `peers` is other information about the contrasts: their mean and their inverse variance.
    `barrier` · log(1 - C²) keeps each contrast below 1. Steps use the outer product of the scores,
    which is never indefinite, and are halved until the likelihood grows. They end when they are
    smaller than `tolerance` standard errors.
    """
    size, (usual, trust) = len(design), peers

    def evaluate(point: Floats, contrast: Floats) -> tuple[float, Floats, Floats, Floats]:
        angle = (design @ point)[cells.fringe] + cells.theta
        by_contrast = cells.parity * np.cos(angle)
        by_phase = -contrast[cells.fringe] * cells.parity * np.sin(angle)
        mean = contrast[cells.fringe] * by_contrast
        value = cells.shots @ np.log1p(mean) + barrier * np.log1p(-(contrast**2)).sum()
        value -= np.sum(trust * (contrast - usual) ** 2) / 2
        return value - (point - start) @ prior @ (point - start) / 2, by_phase, by_contrast, mean

    def sums(*terms: Floats) -> list[Any]:
        return [np.bincount(cells.fringe, cells.shots * term, size) for term in terms]

    def curvature(p: Floats, c: Floats, contrast: Floats) -> tuple[Floats, ...]:
        pp, pc, cc = sums(p * p, p * c, c * c)
        cc = cc + trust + 2 * barrier * (1 + contrast**2) / (1 - contrast**2) ** 2
        by_fringe = pp - pc**2 / cc
        return design.T * by_fringe @ design + prior, by_fringe, pc, cc

    point = start
    value, by_phase, by_contrast, mean = evaluate(point, contrast)
    for _ in range(50):
        scores = by_phase / (1 + mean), by_contrast / (1 + mean)
        information, _, pc, cc = curvature(*scores, contrast)
        phase_score, contrast_score = sums(*scores)
        contrast_score = contrast_score - 2 * barrier * contrast / (1 - contrast**2)
        contrast_score -= trust * (contrast - usual)
        score = design.T @ (phase_score - pc * contrast_score / cc) - prior @ (point - start)
        step = np.linalg.solve(information, score)
        if score @ step + contrast_score @ (contrast_score / cc) < tolerance**2:
            break
        change = (contrast_score - pc * (design @ step)) / cc
        change = np.clip(change, -0.5 * contrast, 0.9 * (1 - contrast))
        for share in 0.5 ** np.arange(10):
            trial = evaluate(point + share * step, contrast + share * change)
            if trial[0] > value:
                point, contrast = point + share * step, contrast + share * change
                value, by_phase, by_contrast, mean = trial
                break
        else:
            break
    spread = np.sqrt(1 - mean**2)
    information, by_fringe, pc, cc = curvature(by_phase / spread, by_contrast / spread, contrast)
    shared = np.einsum("fi,if->f", design, np.linalg.solve(information, design.T))
    return Optimum(point, by_fringe, contrast, 1 / cc + (pc / cc) ** 2 * shared)
