"""The amplitudes of steady signals: a weighted fit to the fringes' phases."""

from dataclasses import dataclass, replace

import numpy as np

from dfs_pulses.arrays import Floats
from dfs_pulses.estimation.fringes import Fringes, fit_fringes, less_reference, wrapped
from dfs_pulses.estimation.ladder import Phases, count_turns
from dfs_pulses.estimation.model import Model
from dfs_pulses.estimation.tally import Outcomes, Tally

_AMBIGUOUS_SHARE = 0.2  # of the information on any combination, from phases of uncertain turn


@dataclass(frozen=True)
class Fit:
    """The best β of the model, as `point` (r,), with its `information` matrix.

    Attributes:
        fringes, phases: the two steps that led there.
        ambiguous: whether the fit leans on phases whose turn is still open.
        foretold: (F,) each fringe's phase: by its whole ladder, once that is counted.
        contrast: (F,) of the fringes whose next shots can move the fit, and else zero.
    """

    point: Floats
    information: Floats
    fringes: Fringes
    phases: Phases
    ambiguous: bool
    foretold: Floats
    contrast: Floats


def fit(model: Model, tally: Tally) -> Fit:
    """Fit each fringe, count the turns, and weigh each phase by its inverse variance."""
    fringes = fit_fringes(tally.by_probe, model.probes.fringe)
    fringes = replace(fringes, variance=fringes.variance * fringes.luck(model.contrast))
    phases = count_turns(model, fringes)
    design = model.slopes[model.longest] @ model.basis
    information = design.T / phases.variance @ design
    point = np.linalg.solve(information, design.T @ (phases.phase / phases.variance))
    vague = design.T * (~phases.counted / phases.variance) @ design
    ambiguous = np.linalg.eigvals(np.linalg.solve(information, vague)).real.max() > _AMBIGUOUS_SHARE

    at_top = np.full(len(model.time), np.nan)
    at_top[model.longest] = np.where(phases.counted, phases.phase, np.nan)
    miss = less_reference(fringes, model.reference)[0] - at_top[model.top] * model.time_share
    counted = np.isfinite(miss)
    foretold = fringes.phase - np.where(counted, wrapped(miss), 0)
    counted[model.reference[counted & (model.reference >= 0)]] = True
    # The cap keeps one wrong parity at a top from weighing without end.
    contrast = np.minimum(fringes.contrast, 1 - fringes.contrast_std)
    contrast = np.where(counted, contrast, 0)
    return Fit(point, information, fringes, phases, bool(ambiguous), foretold, contrast)


def influence(model: Model, found: Fit, block: Outcomes) -> tuple[Floats, Floats, Floats]:
    """What each group of each new shot says, to first order about a fit.

    Returns the score and the Fisher information (shots, groups) on the phase of its fringe, and the
    lever (shots, groups, r) with which that phase counts for the point.
    """
    fringe = model.probes.fringe[block.probe]
    angle, size = found.foretold[fringe] + block.theta, found.contrast[fringe] * block.parity
    mean, slope = size * np.cos(angle), -size * np.sin(angle)
    lever = (model.lever @ model.basis)[fringe]
    return slope / (1 + mean), slope**2 / (1 - mean**2), lever
