"""The joint estimate from a tally of shots."""

from dataclasses import dataclass

import numpy as np

from dfs_pulses.arrays import Bools, Floats, Ints
from dfs_pulses.estimation.likelihood import Cells, maximise
from dfs_pulses.estimation.model import Model
from dfs_pulses.estimation.phasors import Phasors, phasors_of, unwrap
from dfs_pulses.estimation.tally import Tally

_VISIBLE = 9.0  # (contrast / its error)² from which a fringe joins the likelihood
_LEAST_SCATTER = 0.05  # between the vertices' contrasts, relative to what was expected


@dataclass(frozen=True)
class Fit:
    """`point` (r,) and `information` (r, r) are in the model's β; the rest is per fringe.

    `used` fringes are in the likelihood. A vertex whose turn is still open counts only as a wide
    Gaussian, and the fit is `ambiguous` while it leans on such vertices.
    """

    point: Floats
    information: Floats
    contrast: Floats
    contrast_std: Floats
    used: Bools
    ambiguous: bool
    phasors: Phasors

    def signals(self, model: Model) -> tuple[Floats, Floats]:
        """The amplitudes (s,) and their covariance, which hold for what the model fixes."""
        return model.basis @ self.point, model.basis @ np.linalg.solve(
            self.information, model.basis.T
        )

    def parities(self, model: Model, ceiling: float = 1.0) -> tuple[Floats, Floats]:
        """Each setting's mean parity and its slope by the phase, at a contrast up to `ceiling`."""
        angle = (model.design @ self.point)[model.fringe] + model.theta
        contrast = (np.minimum(self.contrast, ceiling) * self.used)[model.fringe]
        return contrast * np.cos(angle), -contrast * np.sin(angle)


def fit(model: Model, tally: Tally) -> Fit:
    phasors = phasors_of(model, tally.sums)
    phase, variance, locked = unwrap(model, phasors)
    design = model.design[model.longest]
    information = design.T / variance @ design
    point = np.linalg.solve(information, design.T @ (phase / variance))
    vague = design.T * (~locked / variance) @ design
    ambiguous = bool(np.linalg.eigvals(np.linalg.solve(information, vague)).real.max() > 0.2)
    used = locked[model.vertex] & (phasors.significance > _VISIBLE)
    contrast, contrast_variance = np.minimum(np.abs(phasors.value), 0.98), 1 / phasors.radial
    if used.any():
        setting, shots, parity = tally.cells()
        keep = used[model.fringe[setting]]
        setting, renumbered = setting[keep], np.cumsum(used) - 1
        cells = Cells(
            renumbered[model.fringe[setting]], model.theta[setting], shots[keep], parity[keep]
        )
        peers = _peers(model, phasors, used)
        best = maximise(cells, model.design[used], point, contrast[used], vague, peers)
        # A phase's variance goes as 1 / C², whose mean exceeds 1 / Ĉ² by 3 var(C) / C².
        doubt = 1 + 3 * best.contrast_variance / best.contrast**2
        point = best.point
        information = model.design[used].T * (best.by_fringe / doubt) @ model.design[used] + vague
        contrast[used], contrast_variance[used] = best.contrast, best.contrast_variance
    return Fit(point, information, contrast, np.sqrt(contrast_variance), used, ambiguous, phasors)


def _peers(model: Model, phasors: Phasors, used: Bools) -> tuple[Floats, Floats]:
    """What the other vertices say of each used fringe's contrast: a mean and an inverse variance.

    Vertices tend to miss their expected contrast by a common factor, which is left free. How far
    they differ beyond that is estimated too (DerSimonian and Laird's random-effects moment).
    """
    usual, trust = np.zeros((2, len(used)))
    pool = model.longest[used[model.longest] & (model.contrast[model.longest] > 1e-3)]
    if len(pool) > 1:
        expected = model.contrast[pool]
        ratio, weight = np.abs(phasors.value[pool]) / expected, phasors.radial[pool] * expected**2
        mean = weight @ ratio / weight.sum()
        excess = weight @ (ratio - mean) ** 2 - (len(pool) - 1)
        scatter = excess / (weight.sum() - weight @ weight / weight.sum())
        scatter = max(scatter, (_LEAST_SCATTER * mean) ** 2)
        weight = 1 / (1 / weight + scatter)
        others = weight.sum() - weight
        usual[pool] = expected * (weight @ ratio - weight * ratio) / others
        trust[pool] = 1 / (1 / others + scatter) / expected**2
    return usual[used], trust[used]


def influence(model: Model, fit: Fit, order: Ints, parity: Floats) -> tuple[Floats, Floats]:
    """Each shot's score (shots, r) and information (shots, r, r) at the fit."""
    mean, slope = (values[order] * parity for values in fit.parities(model, ceiling=0.98))
    design = model.design[model.fringe[order]]
    squares = design[:, :, None] * design[:, None, :]
    return design * (slope / (1 + mean))[:, None], squares * (slope**2 / (1 - mean**2))[
        :, None, None
    ]
