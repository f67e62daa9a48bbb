"""The running estimate of steady signals: a full fit after each round, and a step for each shot."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from dfs_pulses.arrays import Floats
from dfs_pulses.estimation.estimator import LONGEST_ROUND, Conclusion
from dfs_pulses.estimation.fit import Fit, contrast_errors, fit, influence
from dfs_pulses.estimation.inversion import Apparatus
from dfs_pulses.estimation.model import Model
from dfs_pulses.estimation.phasors import TINY, phasors_of
from dfs_pulses.estimation.steering import steer
from dfs_pulses.estimation.tally import Outcomes, Tally

# The shots in a round that starts below each shot number. Rounds grow as the estimate settles.
_ROUNDS = {200: 50, 600: 100, 1000: 200, 2000: 250, 5000: 500, 10**4: 1000, 50_000: 2500}
_MOST_VALUES = 10**6  # in the information matrices that are held at once, one for each shot


def round_from(start: int) -> range:
    """The round that begins with this shot."""
    sizes = (size for below, size in _ROUNDS.items() if start < below)
    return range(start, start + next(sizes, LONGEST_ROUND))


class _Round:
    """The `blocks` of one round, and the tally of all shots `before` it."""

    def __init__(self, model: Model, before: Tally, start: int) -> None:
        self._model, self.before, self.shots = model, before, round_from(start)
        self.blocks: list[Outcomes] = []
        self._blocks_stepped = 0

    @cached_property
    def fit(self) -> Fit:
        """To the shots before this round."""
        return fit(self._model, self.before)

    def newest_steps(self) -> tuple[Floats, Floats]:
        """The amplitudes and their variances (shots, signals) after each of the newest shots."""
        if not self._blocks_stepped:
            self._score, self._information = np.zeros(len(self.fit.point)), self.fit.information
        for block in self.blocks[self._blocks_stepped :]:
            score, information = influence(self._model, self.fit, block.setting, block.parity)
            design = self._model.design[self._model.settings.fringe[block.setting]]
            size = max(1, _MOST_VALUES // self._information.size)
            parts = [slice(start, start + size) for start in range(0, len(score), size)]
            steps = [self._step(design[part], score[part], information[part]) for part in parts]
        self._blocks_stepped = len(self.blocks)
        values, variances = zip(*steps, strict=True)
        return np.concatenate(values), np.concatenate(variances)

    def _step(self, design: Floats, score: Floats, information: Floats) -> tuple[Floats, Floats]:
        """One Newton step from the fit for each shot, with the round's scores up to that shot."""
        squares = design[:, :, None] * design[:, None, :]
        scores = _running_sum(self._score, design * score[:, None])
        informations = _running_sum(self._information, squares * information[:, None, None])
        self._score, self._information = scores[-1], informations[-1]
        covariances, basis = np.linalg.inv(informations), self._model.basis
        points = self.fit.point + np.einsum("nij,nj->ni", covariances, scores)
        variances = np.einsum("nij,sij->ns", covariances, basis[:, :, None] * basis[:, None, :])
        return np.einsum("ni,si->ns", points, basis), variances


def _running_sum(start: Floats, terms: Floats) -> Floats:
    """Added one by one, so that not even the rounding depends on where blocks end."""
    return np.cumsum(np.concatenate([start[None], terms]), axis=0)[1:]


class SteadyEstimator:
    """An `Estimator` whose rounds end at fixed shot numbers.

    `efficiency` is the share of the information that readout and heralding keep.
    """

    def __init__(self, model: Model, efficiency: float) -> None:
        self._model, self._efficiency, self.shots = model, efficiency, 0
        self._round = _Round(model, Tally.empty(len(model.settings)), 0)
        self._round_of_newest = self._round

    @property
    def round(self) -> range:
        return self._round.shots

    def rates(self) -> Floats:
        phasors = phasors_of(self._model, self._round.before.sums)
        return steer(self._model, phasors, len(self.round), self._efficiency)

    def absorb(self, block: Outcomes) -> None:
        current = self._round_of_newest = self._round
        current.blocks.append(block)
        self.shots += len(block.setting)
        if self.shots >= current.shots.stop:
            self._round = _Round(self._model, current.before.plus(current.blocks), self.shots)

    def logged(self) -> tuple[Floats, Floats]:
        values, variances = self._round_of_newest.newest_steps()
        if self._round_of_newest is not self._round:  # a round's last shot gets the full fit
            values[-1], covariance = self._round.fit.signals(self._model)
            variances[-1] = np.diag(covariance)
        return values + self._model.hidden, np.sqrt(variances) + self._model.hidden

    def conclude(self) -> Conclusion:
        model, current = self._model, self._round
        tally = current.before.plus(current.blocks)
        found = fit(model, tally) if current.blocks else current.fit
        value, covariance = found.signals(model)
        vertices = found.vertices
        return Conclusion(
            value=value,
            covariance=covariance,
            contrast=found.contrast,
            contrast_std=contrast_errors(model, found, tally),
            ambiguous=found.ambiguous,
            gain=model.gain(1 / vertices.variance),
            spare=replace(vertices, phase=vertices.phase - model.slopes[model.longest] @ value),
            apparatus=_apparatus(model, found, tally),
            tally=tally,
            fit=found,
        )


def _apparatus(model: Model, found: Fit, tally: Tally) -> Apparatus:
    """Regress the residual parities on the fringes' slopes, with the sign of each setting's k."""
    (mean, slope), (signal, weight) = found.parities(model), tally.sums
    information = float(weight @ slope**2) + TINY
    score = float((model.settings.sign * (signal - weight * mean)) @ slope)
    return Apparatus(score / information, information)
