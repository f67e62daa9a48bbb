"""The running estimate of steady signals: a full fit after each round, and a step for each shot."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from dfs_pulses.arrays import Floats
from dfs_pulses.estimation.estimator import LONGEST_ROUND, Conclusion
from dfs_pulses.estimation.fit import Fit, fit, influence
from dfs_pulses.estimation.fringes import CLEAR, TINY, Fringes
from dfs_pulses.estimation.inversion import EVIDENCE_TO_STEER_FOR, undecided
from dfs_pulses.estimation.model import Model
from dfs_pulses.estimation.steering import Needs
from dfs_pulses.estimation.tally import Outcomes, Tally

# The shots in a round that starts below each shot number. Rounds grow as the estimate settles.
_ROUNDS = {200: 50, 600: 100, 1000: 200, 2000: 250, 5000: 500, 10**4: 1000, 50_000: 2500}

_SURE = 14.0  # a significance: a fringe is misread with the chance exp(-significance / 2)
_FASTEST_GROWTH = 0.5  # of how well a fringe is tested, in one round
_FIRST_TESTS = 3.0  # added to that, so that a fringe without shots gets some
# Of its ladder's shots, with which the longest time and each other rung are watched for good.
_LEAST_TESTS, _LEAST_RUNG_TESTS = 0.04, 0.003


def round_from(start: int) -> range:
    """The round that begins with this shot."""
    sizes = (size for below, size in _ROUNDS.items() if start < below)
    return range(start, start + next(sizes, LONGEST_ROUND))


def round_ends(shots: int) -> Iterator[int]:
    """The shots after each round of a campaign. The last may be cut short."""
    reached = 0
    while reached < shots:
        yield (reached := min(shots, round_from(reached).stop))


def steady_needs(model: Model, fringes: Fringes, round_weight: Floats) -> Needs:
    """Test each fringe until it is certain, in a round that adds `round_weight` to Σ Λ²."""
    is_top = model.time_share == 1
    reached = fringes.significance / fringes.luck(model.contrast)
    growth = np.clip(_SURE / (reached + TINY) - 1, 0, _FASTEST_GROWTH)
    growth[undecided(model, fringes, EVIDENCE_TO_STEER_FOR)] = _FASTEST_GROWTH
    missing = growth * fringes.tested + _FIRST_TESTS * (growth > 0)
    # Evenly spread shots put half of their information into the test.
    tests = np.maximum(
        2 * missing / (round_weight * model.rate), np.where(is_top, _LEAST_TESTS, _LEAST_RUNG_TESTS)
    )
    return Needs(tests, np.ones(len(tests), bool), fringes.phase, fringes.significance > CLEAR)


class _Steps:
    """One Newton step from a `start` for each later shot, with all scores up to that shot."""

    def __init__(self, model: Model, start: Fit, crowding: Floats) -> None:
        self._model, self.start, self._crowding = model, start, crowding
        self.waiting: list[Outcomes] = []
        self._score, self._information = np.zeros(len(start.point)), start.information

    def newest(self) -> tuple[Floats, Floats]:
        """The amplitudes and their variances (shots, signals) along the last `waiting` block."""
        for block in self.waiting:
            score, information, lever = influence(self._model, self.start, block)
            scores = _running_sum(self._score, (score[..., None] * lever).sum(axis=1))
            squares = np.einsum("ng,ngi,ngj->nij", information, lever, lever)
            informations = _running_sum(self._information, squares)
            self._score, self._information = scores[-1], informations[-1]
        self.waiting = []
        covariances, basis = np.linalg.inv(informations), self._model.basis
        points = self.start.point + np.einsum("nij,nj->ni", covariances, scores)
        variances = np.einsum("nij,sij->ns", covariances, basis[:, :, None] * basis[:, None, :])
        return np.einsum("ni,si->ns", points, basis), variances * self._crowding


def _running_sum(start: Floats, terms: Floats) -> Floats:
    """Added one by one, so that not even the rounding depends on where blocks end."""
    return np.cumsum(np.concatenate([start[None], terms]), axis=0)[1:]


class SteadyEstimator:
    """An `Estimator` whose rounds end at fixed shot numbers.

    `efficiency` (F,) is the share of the information that readout and heralding keep.
    """

    def __init__(self, model: Model, tally: Tally, efficiency: Floats) -> None:
        self._model, self.tally, self._efficiency = model, tally, efficiency
        self.round = round_from(0)
        self._steps = self._newest_steps = _Steps(
            model, fit(model, tally), np.ones(len(model.scale))
        )
        self._shared = np.zeros_like(self._steps.start.information)

    def needs(self) -> Needs:
        weight = len(self.round) * self._efficiency
        return steady_needs(self._model, self._steps.start.fringes, weight)

    def absorb(self, block: Outcomes) -> None:
        self.tally.add(block, block.parity)
        self._newest_steps = self._steps
        self._steps.waiting.append(block)
        if block.parity.shape[1] > 1:
            self._add_shared_errors(block)
        if self.tally.shots >= self.round.stop:
            self.round = round_from(self.tally.shots)
            found = fit(self._model, self.tally)
            self._steps = _Steps(self._model, found, self._covariance(found)[1])

    def _add_shared_errors(self, block: Outcomes) -> None:
        """Noise that reaches several groups of a shot makes them err together.

        That adds the products of different groups' scores to the variance of the total score.
        """
        score, _, lever = influence(self._model, self._steps.start, block)
        each = score[..., None] * lever
        others = each.sum(axis=1, keepdims=True) - each
        self._shared = _running_sum(self._shared, np.einsum("ngi,ngj->nij", each, others))[-1]

    def _covariance(self, found: Fit) -> tuple[Floats, Floats]:
        """(s, s) of the amplitudes, and by what factors (s,) shared errors have raised it.

        They are never let lower it: few shots could do so by chance.
        """
        basis, inverse = self._model.basis, np.linalg.inv(found.information)
        apart = basis @ inverse @ basis.T
        shared = np.diag(basis @ inverse @ self._shared @ inverse @ basis.T)
        crowding = 1 + np.maximum(shared, 0) / np.maximum(np.diag(apart), 1e-300)
        return apart * np.sqrt(np.outer(crowding, crowding)), crowding

    def logged(self) -> tuple[Floats, Floats]:
        values, variances = self._newest_steps.newest()
        if self._newest_steps is not self._steps:  # a round's last shot gets the full fit
            values[-1] = self._model.basis @ self._steps.start.point
            variances[-1] = np.diag(self._covariance(self._steps.start)[0])
        return values, variances

    def conclude(self) -> Conclusion:
        model, is_fitted = self._model, self.tally.shots == self.round.start
        found = self._steps.start if is_fitted else fit(model, self.tally)
        value, phases = model.basis @ found.point, found.phases
        covariance, crowding = self._covariance(found)
        return Conclusion(
            value=value,
            covariance=covariance,
            ambiguous=found.ambiguous,
            response=model.response(1 / phases.variance),
            spare=replace(phases, phase=phases.phase - model.slopes[model.longest] @ value),
            tally=self.tally.copy(),
            fringes=found.fringes,
            foretold=found.foretold,
            crowding=crowding,
        )
