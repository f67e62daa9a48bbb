"""The joint estimate of steady signals from a tally of shots. See docs/estimation.md."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag
from scipy.special import chdtrc

from dfs_pulses.arrays import Bools, Floats, Ints
from dfs_pulses.estimation.contrast_error import contrast_error
from dfs_pulses.estimation.ladder import VertexPhases, unwrap
from dfs_pulses.estimation.likelihood import Cells, Likelihood, Prior
from dfs_pulses.estimation.model import Model
from dfs_pulses.estimation.phasors import ANY_ANGLE, Phasors, net_phases, phasors_of
from dfs_pulses.estimation.tally import Tally

HIGHEST_CONTRAST = 0.98  # of a fringe taken as known; at 1, one odd shot would weigh without end
_VISIBLE = 9.0  # (contrast / its error)² from which a fringe joins the likelihood
_AMBIGUOUS_SHARE = 0.2  # of the information on any combination, from vertices of uncertain turn
_DISAGREE = 1e-3  # the chance below which the vertices' phases are taken not to fit one field
_NEAR_ONE = 0.85  # below this contrast, its likelihood is Gaussian enough
_LEAST_SCATTER = 0.05  # between the vertices' contrasts, relative to what was expected
_LEAST_EXPECTED = 1e-3  # a contrast that was expected to be smaller tells nothing about the others


@dataclass(frozen=True)
class Fit:
    """The best `point` of the model with its `information` matrix; the rest has one entry a fringe.

    Attributes:
        used: whether the fringe is in the likelihood. A vertex whose turn is still open counts
            only as a wide Gaussian, and the fit is `ambiguous` while it leans on such vertices.
        misfit: the part of the fringe's phase that no amplitudes explain, where that is clear.
        phasors, vertices: the linear fit that the likelihood started from.
    """

    point: Floats
    information: Floats
    contrast: Floats
    contrast_std: Floats
    used: Bools
    misfit: Floats
    ambiguous: bool
    phasors: Phasors
    vertices: VertexPhases

    def signals(self, model: Model) -> tuple[Floats, Floats]:
        """The amplitudes (s,) and their covariance, which hold for what the model fixes."""
        covariance = model.basis @ np.linalg.solve(self.information, model.basis.T)
        return model.basis @ self.point, covariance

    def phases(self, model: Model) -> Floats:
        """(F,) each fringe's fitted phase."""
        return model.design @ self.point + self.misfit

    def parities(self, model: Model, ceiling: float = 1.0) -> tuple[Floats, Floats]:
        """Each setting's mean parity and its slope by the phase, at a contrast up to `ceiling`."""
        fringe = model.settings.fringe
        angle = self.phases(model)[fringe] + model.settings.theta
        contrast = (np.minimum(self.contrast, ceiling) * self.used)[fringe]
        return contrast * np.cos(angle), -contrast * np.sin(angle)


def fit(model: Model, tally: Tally) -> Fit:
    """Find each vertex's phase roughly, then maximise the likelihood of the clear fringes."""
    phasors = phasors_of(model, tally.sums)
    net = net_phases(model, phasors)
    vertices = unwrap(model, net)
    point, information = _linear_fit(model, phasors, vertices, 1 / vertices.variance)
    vague = _information(model, ~vertices.locked / vertices.variance)
    ambiguous = _leans_on(model, vague, information)
    misfit = _misfit(model, vertices, point)

    locked = np.isin(model.vertex, np.flatnonzero(vertices.locked))
    used = locked & (net.significance > _VISIBLE)
    contrast = np.minimum(np.abs(phasors.value), HIGHEST_CONTRAST)
    contrast_variance = 1 / phasors.radial
    if used.any():
        design = model.design[used]
        prior = Prior(point, vague, *_contrast_by_peers(model, phasors, used))
        best = Likelihood(cells_of(model, tally, used, misfit), design, prior).maximise(
            contrast[used]
        )
        # A phase's variance goes as 1 / C², whose mean exceeds 1 / Ĉ² by 3 var(C) / C².
        widening = 1 + 3 * best.contrast_variance / best.contrast**2
        point = best.point
        information = design.T * (best.phase_information / widening) @ design + vague
        contrast[used], contrast_variance[used] = best.contrast, best.contrast_variance
    contrast_std = np.sqrt(contrast_variance)
    return Fit(
        point, information, contrast, contrast_std, used, misfit, ambiguous, phasors, vertices
    )


def _information(model: Model, weights: Floats) -> Floats:
    """On the point, from vertex phases with the inverse variances `weights` (V,) alone."""
    design = model.signal_design[model.longest]
    any_angle = np.eye(len(model.references)) / ANY_ANGLE
    return np.asarray(block_diag(design.T * weights @ design, any_angle))


def _linear_fit(
    model: Model, phasors: Phasors, vertices: VertexPhases, weights: Floats
) -> tuple[Floats, Floats]:
    """The point and its information, by weighted least squares on the vertices' phases."""
    design, information = model.signal_design[model.longest], _information(model, weights)
    size = design.shape[1]
    signals = np.linalg.solve(information[:size, :size], design.T @ (vertices.phase * weights))
    return np.concatenate([signals, np.angle(phasors.value[model.references])]), information


def _leans_on(model: Model, part: Floats, whole: Floats) -> bool:
    """Whether `part` makes up much of the `whole` information on some combination of signals."""
    size = model.span.shape[1]
    shares = np.linalg.eigvals(np.linalg.solve(whole[:size, :size], part[:size, :size]))
    return bool(shares.real.max() > _AMBIGUOUS_SHARE)


def _misfit(model: Model, vertices: VertexPhases, point: Floats) -> Floats:
    """(F,) what is left of each phase when there are more vertices than signals and they disagree.

    Left in the likelihood, that would pass for lost contrast and skew the vertices' weights. Like
    any steady shift, it grows in proportion to the sensing time.
    """
    size = model.span.shape[1]
    left = (vertices.phase - model.signal_design[model.longest] @ point[:size]) * vertices.locked
    spare = int(vertices.locked.sum()) - size
    misfit = np.zeros(len(model.vertex))
    if spare > 0 and chdtrc(spare, np.sum(left**2 / vertices.variance)) < _DISAGREE:
        for ladder, phase in zip(model.signal_ladders, left, strict=True):
            misfit[ladder.fringes] = phase * model.time_share[ladder.fringes]
    return misfit


def cells_of(model: Model, tally: Tally, fringes: Bools, known_phase: Floats) -> Cells:
    """The cells of the chosen `fringes`, numbered anew, with `known_phase` (F,) added to θ."""
    setting, shots, parity = tally.cells()
    fringe = model.settings.fringe[setting]
    theta, keep = model.settings.theta[setting] + known_phase[fringe], fringes[fringe]
    renumbered = np.cumsum(fringes) - 1
    return Cells(renumbered[fringe[keep]], theta[keep], shots[keep], parity[keep])


def contrast_errors(model: Model, fit: Fit, tally: Tally) -> Floats:
    """(F,) the fit's own, widened near C = 1, where the Fisher error collapses."""
    errors = fit.contrast_std.copy()
    for fringe in np.flatnonzero(fit.used & (fit.contrast > _NEAR_ONE)):
        cells = cells_of(model, tally, np.arange(len(errors)) == fringe, fit.phases(model))
        projection = cells.parity * np.cos(cells.theta)
        widened = contrast_error(projection, cells.shots, float(fit.contrast[fringe]))
        errors[fringe] = max(errors[fringe], min(widened, fit.phasors.radial[fringe] ** -0.5))
    return errors


def _contrast_by_peers(model: Model, phasors: Phasors, used: Bools) -> tuple[Floats, Floats]:
    """What the other vertices say of each used fringe's contrast: a mean and an inverse variance.

    Vertices tend to miss their expected contrast by a common factor, which is left free. How far
    they differ beyond that is estimated too (DerSimonian and Laird's random-effects moment).
    """
    mean, information = np.zeros((2, len(used)))
    tops = np.array([ladder.top for ladder in model.ladders])
    peers = tops[used[tops] & (model.contrast[tops] > _LEAST_EXPECTED)]
    if len(peers) > 1:
        expected = model.contrast[peers]
        factors, weights = (
            np.abs(phasors.value[peers]) / expected,
            phasors.radial[peers] * expected**2,
        )
        common = weights @ factors / weights.sum()
        excess = weights @ (factors - common) ** 2 - (len(peers) - 1)
        scatter = excess / (weights.sum() - weights @ weights / weights.sum())
        scatter = max(scatter, (_LEAST_SCATTER * common) ** 2)
        weights = 1 / (1 / weights + scatter)
        of_others = weights.sum() - weights
        mean[peers] = expected * (weights @ factors - weights * factors) / of_others
        information[peers] = 1 / (1 / of_others + scatter) / expected**2
    return mean[used], information[used]


def influence(model: Model, fit: Fit, setting: Ints, parity: Floats) -> tuple[Floats, Floats]:
    """Each shot's score and Fisher information (shots,) on its own fringe's phase, at the fit."""
    mean, slope = (values[setting] * parity for values in fit.parities(model, HIGHEST_CONTRAST))
    return slope / (1 + mean), slope**2 / (1 - mean**2)
