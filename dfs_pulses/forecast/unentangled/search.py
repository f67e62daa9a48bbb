"""The best mixture of Ramsey settings, found by adding settings for as long as that pays."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from dfs_pulses.arrays import Floats
from dfs_pulses.forecast.unentangled.joint_outcomes import JointOutcomes
from dfs_pulses.forecast.unentangled.objective import FisherCost
from dfs_pulses.forecast.unentangled.scalings import Scalings
from dfs_pulses.forecast.unentangled.sensors import LoneSensors

_TIME_RATIO = 1.5  # between the times from which the search starts
_STARTS = 3  # random phases for each of those times and each scaling
_CLIMBS = 3  # of the best starts are refined in each round
_CLIMB_STEPS = 30
_ROUNDS = 7
_MIXING_STEPS = 200
_GAP = 0.01  # the search ends when no setting promises more than this share of the cost
_LOG_TIME_STEP = 1e-5  # for the derivative by the time


@dataclass(frozen=True)
class _Setting:
    """One kind of shot: its window in seconds, and the qubits' phases and mean signs (n,)."""

    time: float
    phases: Floats
    scaling: Floats


class Search:
    """A setting's *score* is tr(Rᵀ F R), for its Fisher matrix F and the mixture's dual R."""

    def __init__(self, sensors: LoneSensors, objective: FisherCost, scalings: Scalings) -> None:
        self._sensors, self._objective, self._scalings = sensors, objective, scalings
        self._qubits = scalings.qubits
        self._outcomes = JointOutcomes(self._qubits)
        self._rng = np.random.default_rng(0)
        steps = math.floor(math.log(sensors.longest / sensors.shortest, _TIME_RATIO))
        self._times = (sensors.longest / _TIME_RATIO ** np.arange(steps + 1)).tolist()

    def least_cost(self) -> float:
        """The mixture's cost, less all that the best setting found could still save."""
        # The steepest point is best while the noise is weak; random phases start off the beats.
        steepest, unflipped = np.full(self._qubits, np.pi / 2), np.ones(self._qubits)
        first = [_Setting(time, steepest, unflipped) for time in self._times]
        first += [_Setting(self._times[0], self._random_phases(), k) for k in self._scalings.fixed]
        pool = [self._fisher(setting) for setting in first]
        for _ in range(_ROUNDS):
            cost, dual = self._mix(np.array(pool))
            pool += [self._fisher(setting) for setting in self._best_settings(dual)]
            highest = float(_scores(np.array(pool), dual).max())
            if highest <= 1 + _GAP:
                break
        return cost / max(1.0, highest)

    def _mix(self, pool: Floats) -> tuple[float, Floats]:
        """Cost and dual at the best shares of the lab time for the Fisher matrices (·, n, n)."""
        shares = np.full(len(pool), 1 / len(pool))
        for _ in range(_MIXING_STEPS):  # the multiplicative algorithm of optimal design
            cost, dual = self._objective.cost_and_dual(np.tensordot(shares, pool, 1))
            scores = np.maximum(_scores(pool, dual), 0)
            if scores.max() <= 1 + _GAP / 3:
                break
            shares = shares * scores**0.8  # nearly the full step, which could oscillate
            shares /= shares.sum()
        return cost, dual

    def _best_settings(self, dual: Floats) -> list[_Setting]:
        """Local maxima of the score. The scaling moves last, since strong noise pins it."""
        climbed = [self._climb(start, dual, rescale=False) for start in self._starts(dual)]
        climbed.sort(key=lambda setting: -self._score(setting, dual))
        return climbed + [self._climb(best, dual, rescale=True) for best in climbed[:1]]

    def _starts(self, dual: Floats) -> list[_Setting]:
        """The best of some random settings, at every scaling and time that could score above 1."""
        importance, rated = np.sum(dual**2, axis=1), []
        for scaling in self._scalings.promising(dual):
            for time in self._times:
                if self._sensors.information(time, scaling) @ importance <= 1:
                    continue
                trials = [_Setting(time, self._random_phases(), scaling) for _ in range(_STARTS)]
                amplitudes, shapes = self._amplitudes(trials[0]), self._shapes(trials[0], dual)
                rated += [(self._outcomes.score(amplitudes, t.phases, shapes), t) for t in trials]
        return [trial for _, trial in sorted(rated, key=lambda pair: -pair[0])[:_CLIMBS]]

    def _climb(self, start: _Setting, dual: Floats, rescale: bool) -> _Setting:
        """Uphill in the log of the time and the phases, and if so asked in the scaling."""
        n, sensors = self._qubits, self._sensors

        def setting_at(point: Floats) -> _Setting:
            return _Setting(math.exp(point[0]), point[1 : n + 1], point[n + 1 :])

        def loss(point: Floats) -> tuple[float, Floats]:
            score, gradient = self._score_and_gradient(setting_at(point), dual)
            return -math.log(score + 1e-300), -gradient / (score + 1e-300)

        bounds = [(math.log(sensors.shortest), math.log(sensors.longest))]
        bounds += [(-math.inf, math.inf)] * n
        bounds += [(0, 1) if rescale else (k, k) for k in start.scaling.tolist()]
        found = minimize(
            loss,
            np.concatenate([[math.log(start.time)], start.phases, start.scaling]),
            jac=True,
            method="L-BFGS-B",
            bounds=bounds,
            options={"maxfun": _CLIMB_STEPS * (1 + rescale), "ftol": 1e-5 if rescale else 1e-4},
        )
        return setting_at(found.x)

    def _score(self, setting: _Setting, dual: Floats) -> float:
        shapes = self._shapes(setting, dual)
        return self._outcomes.score(self._amplitudes(setting), setting.phases, shapes)

    def _score_and_gradient(self, setting: _Setting, dual: Floats) -> tuple[float, Floats]:
        """The gradient (1 + 2n,) is by the log of the time, the phases and the scaling."""
        time, scaling = setting.time, setting.scaling
        at = self._outcomes.gradients(
            self._amplitudes(setting), setting.phases, self._shapes(setting, dual)
        )
        earlier = _Setting(time * math.exp(-_LOG_TIME_STEP), setting.phases, scaling)
        by_log_time = (at.score - self._score(earlier, dual)) / _LOG_TIME_STEP
        by_scaling = self._sensors.exposure(time) * np.sum(at.by_shapes * dual, axis=1)
        by_scaling += self._sensors.by_scaling(
            self._outcomes.beats, time, scaling, at.by_log_amplitudes
        )
        return at.score, np.concatenate([[by_log_time], at.by_phases, by_scaling])

    def _fisher(self, setting: _Setting) -> Floats:
        """(n, n) per second, about the qubits' shifts."""
        exposure = setting.scaling * self._sensors.exposure(setting.time)
        by_phase = self._outcomes.fisher(self._amplitudes(setting), setting.phases)
        return np.asarray(by_phase * exposure * exposure[:, None])

    def _shapes(self, setting: _Setting, dual: Floats) -> Floats:
        """(n, q) the dual, taken from the qubits' shifts to their phases."""
        return np.asarray(setting.scaling[:, None] * self._sensors.exposure(setting.time) * dual)

    def _amplitudes(self, setting: _Setting) -> Floats:
        return self._outcomes.amplitudes(
            self._sensors.contrasts(setting.time, setting.scaling),
            self._sensors.survival(self._outcomes.beats, setting.time, setting.scaling),
        )

    def _random_phases(self) -> Floats:
        return np.asarray(self._rng.uniform(0, np.pi, self._qubits))


def _scores(fishers: Floats, dual: Floats) -> Floats:
    return np.asarray(np.tensordot(fishers, dual @ dual.T, 2))
