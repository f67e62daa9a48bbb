"""The baseline without entanglement: a Ramsey experiment on every sensor, all in the same shot.

docs/baselines.md says what this method is granted, and why the floor never flatters the plan.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize
from scipy.special import j0

from dfs_pulses.arrays import Floats
from dfs_pulses.config import Config
from dfs_pulses.experiment.joint_outcomes import JointOutcomes
from dfs_pulses.experiment.merit import problem_of
from dfs_pulses.sequencing.contrast import wander
from dfs_pulses.sequencing.preparation import initialise
from dfs_pulses.sequencing.schedule import Sequencer

MOST_EXACT_QUBITS = 8  # the work grows as 3ⁿ, and takes about half a second here
_FLOOR_TIMES = 2000  # on a logarithmic scale; fine enough to miss under 0.01% of the information
_TIME_RATIO = 1.5  # between the times from which the search starts
_STARTS = 3  # random phases for each of those times and each scaling
_CLIMBS = 4  # of the best starts are refined in each round
_ROUNDS = 12
_GAP = 0.01  # the search ends when no setting promises more than this share of the cost
_PRIOR = 1e-12  # of the total information, on every field shape: it keeps unseen ones invertible


def unentangled_cost(
    config: Config, sequencer: Sequencer, vertices: Floats, readout_efficiencies: Floats
) -> tuple[float, bool]:
    """Merit × seconds, and whether that is only a floor. Arguments are as for `forecast`."""
    sensors = _Sensors(config, sequencer, readout_efficiencies)
    objective = _Objective(config)
    floor = objective.cost(np.diag(sensors.best_information()))
    # Sensors that share a detector are granted one each, which can only help them.
    shared = bool(config.platform.detectors)
    if not sensors.feel_noise:
        return floor, shared
    if config.qubits > MOST_EXACT_QUBITS:
        return floor, True
    search = _Search(sensors, objective, _scalings(config, vertices))
    return max(floor, search.least_cost()), shared


class _Sensors:
    """What single qubits keep of their fringes. Times are in seconds, and fields in rad/s."""

    def __init__(self, config: Config, sequencer: Sequencer, readout_efficiencies: Floats) -> None:
        platform = config.platform
        self._config, self.gain = config, sequencer.gain
        self.longest = config.sensing_time
        self.shortest = min(sequencer.shortest_time, self.longest)
        self.dead_time = initialise(sequencer.controls)[1] / 1e9 + platform.detection_time
        self.dead_time += max(platform.pi_time) + 2 * platform.settle_time
        # Each of the two π/2 pulses costs (πε)² / 8, as in `sequencing.contrast`.
        pulses = np.exp(-((np.pi * np.array(platform.pulse_error)) ** 2) / 4)
        self._start = np.sqrt(np.maximum(readout_efficiencies, 1e-100)) * pulses
        self._t2 = np.array(platform.coherence_time or np.inf)
        # A lock-in train undoes T2*, and is granted to reject all hum and all moving noise.
        locked = config.frequency is not None
        self._t2_star = np.array(np.inf if locked else platform.dephasing_time or np.inf)
        self._noises = [
            noise.model_copy(update={"hum": ()}) if locked else noise
            for noise in config.noises
            if not (locked and noise.correlation_time)
        ]
        self.feel_noise = any(noise.std or noise.hum for noise in self._noises)

    def contrasts(self, time: float | Floats, scaling: float | Floats = 1.0) -> Floats:
        """(…, n) after local dephasing, pulse errors and readout, at the mean signs `scaling`."""
        loss = time / self._t2 + (scaling * time / self._t2_star) ** 2
        return np.asarray(self._start * np.exp(-loss))

    def information(self, time: float | Floats, scaling: float | Floats = 1.0) -> Floats:
        """(…, n) per second about each qubit's own field, if no common noise blurred it."""
        slopes = self.contrasts(time, scaling) * self.gain * scaling * time
        return np.asarray(slopes**2 / (time + self.dead_time))

    def best_information(self) -> Floats:
        """(n,) the most of that, with each qubit at its own best time."""
        times = np.geomspace(self.shortest, self.longest, _FLOOR_TIMES)
        return np.asarray(self.information(times[:, None]).max(axis=0))

    def survival(self, beats: Floats, time: float) -> Floats:
        """(B,) ⟨cos⟩ of the noise's phase, for sums `beats` (B, n) of the qubits' phases."""
        survival = np.ones(len(beats))
        for noise in self._noises:
            coupling = self.gain * beats @ noise.coupling
            tau = noise.correlation_time
            variance = 2 * tau**2 * wander(time / tau) if tau else time**2
            survival *= np.exp(-((coupling * (noise.std or 0)) ** 2) * variance / 2)
            for frequency, peak in noise.hum:
                survival *= j0(coupling * peak * time * np.sinc(frequency * time))
        return survival


class _Objective:
    """The cost of a Fisher matrix (n, n) per second about the qubits' fields.

    The mean of every noise source is unknown, as it is to the GHZ runs, and is fitted too.
    """

    def __init__(self, config: Config) -> None:
        problem = problem_of(config)
        self._shapes = np.vstack([problem.signal, problem.noise])
        self._target = np.pad(problem.target, ((0, len(problem.noise)), (0, 0)))
        self._scale = problem.scale

    def cost(self, fisher: Floats) -> float:
        return self.cost_and_dual(fisher)[0]

    def cost_and_dual(self, fisher: Floats) -> tuple[float, Floats]:
        """The dual R (n, q) rates other matrices: some of G lowers the cost if tr(Rᵀ G R) > 1."""
        matrix = self._shapes @ fisher @ self._shapes.T
        size = max(float(matrix.trace()), 1e-300)
        solved = np.linalg.solve(matrix / size + _PRIOR * np.eye(len(matrix)), self._target)
        variance = float(np.vdot(self._target, solved))
        return self._scale * variance / size, self._shapes.T @ solved / math.sqrt(variance * size)


def _scalings(config: Config, vertices: Floats) -> Floats:
    """(·, n) mean signs to try. Flips let unentangled qubits match their couplings to the noise.

    They are: no flips, the sizes of each vertex, and for each source those that even it out.
    """
    rows = [np.ones(config.qubits), *np.abs(vertices)]
    for coupling in np.abs(config.noise_coupling):
        felt = coupling > 1e-9 * coupling.max()
        rows.append(np.ones(config.qubits))
        rows[-1][felt] = coupling[felt].min(initial=np.inf) / coupling[felt]
    return np.array(rows)[np.sort(np.unique(np.round(rows, 9), axis=0, return_index=True)[1])]


@dataclass(frozen=True)
class _Setting:
    """One kind of shot: the qubits' mean signs (n,), the window, and their fringe phases (n,)."""

    scaling: Floats
    time: float
    phases: Floats


class _Search:
    """Finds the best mixture of settings, by adding those that lower the cost until none does."""

    def __init__(self, sensors: _Sensors, objective: _Objective, scalings: Floats) -> None:
        self._sensors, self._objective, self._scalings = sensors, objective, scalings
        self._outcomes = JointOutcomes(scalings.shape[1])
        self._rng = np.random.default_rng(0)
        steps = math.floor(math.log(sensors.longest / sensors.shortest, _TIME_RATIO))
        self._times = (sensors.longest / _TIME_RATIO ** np.arange(steps + 1)).tolist()

    def least_cost(self) -> float:
        """The mixture's cost, less all that the best setting left out could still save."""
        n = self._scalings.shape[1]
        # The steepest point is best while the noise is weak; random phases start off the beats.
        first = [_Setting(np.ones(n), time, np.full(n, np.pi / 2)) for time in self._times]
        first += [_Setting(k, self._times[0], self._random_phases()) for k in self._scalings]
        pool = np.array([self._fisher(setting) for setting in first])
        for _ in range(_ROUNDS):
            cost, dual = self._mix(pool)
            found = [self._climb(start, dual) for start in self._starts(dual)]
            fishers = np.array([self._fisher(setting) for setting in found]).reshape(-1, n, n)
            pool = np.concatenate([pool, fishers])
            highest = float(_scores(pool, dual).max())
            if highest <= 1 + _GAP:
                break
        return cost / max(1.0, highest)

    def _mix(self, pool: Floats) -> tuple[float, Floats]:
        """Cost and dual at the best shares of the lab time for the Fisher matrices (·, n, n)."""
        shares = np.full(len(pool), 1 / len(pool))
        for _ in range(400):  # the multiplicative algorithm of optimal design
            cost, dual = self._objective.cost_and_dual(np.tensordot(shares, pool, 1))
            scores = np.maximum(_scores(pool, dual), 0)
            if scores.max() <= 1 + _GAP / 3:
                break
            shares = shares * np.sqrt(scores)
            shares /= shares.sum()
        return cost, dual

    def _starts(self, dual: Floats) -> list[_Setting]:
        """The best of some random settings, at every scaling and time that could score above 1."""
        importance = np.sum(dual**2, axis=1)
        trials = [
            _Setting(scaling, time, self._random_phases())
            for scaling in self._scalings
            for time in self._times
            if self._sensors.information(time, scaling) @ importance > 1
            for _ in range(_STARTS)
        ]
        return sorted(trials, key=lambda trial: -self._score(trial, dual)[0])[:_CLIMBS]

    def _climb(self, start: _Setting, dual: Floats) -> _Setting:
        """The nearest setting with the highest score, over the phases and the log of the time."""
        step = 1e-5

        def setting_at(point: Floats, shift: float = 0.0) -> _Setting:
            return _Setting(start.scaling, math.exp(point[0] + shift), point[1:])

        def loss(point: Floats) -> tuple[float, Floats]:
            score, by_phase = self._score(setting_at(point), dual)
            by_time = (score - self._score(setting_at(point, -step), dual)[0]) / step
            return -math.log(score + 1e-300), -np.append(by_time, by_phase) / (score + 1e-300)

        times = math.log(self._sensors.shortest), math.log(self._sensors.longest)
        found = minimize(
            loss,
            np.append(math.log(start.time), start.phases),
            jac=True,
            method="L-BFGS-B",
            bounds=[times, *[(-np.inf, np.inf)] * len(start.phases)],
            options={"maxfun": 40, "ftol": 1e-4},
        )
        return setting_at(found.x)

    def _score(self, setting: _Setting, dual: Floats) -> tuple[float, Floats]:
        shapes = self._exposure(setting)[:, None] * dual
        return self._outcomes.score(self._amplitudes(setting), setting.phases, shapes)

    def _fisher(self, setting: _Setting) -> Floats:
        exposure = self._exposure(setting)
        by_phase = self._outcomes.fisher(self._amplitudes(setting), setting.phases)
        return np.asarray(by_phase * exposure * exposure[:, None])

    def _exposure(self, setting: _Setting) -> Floats:
        """(n,) each qubit's phase per unit of its field, over the root of the shot's duration."""
        sensors, time = self._sensors, setting.time
        return setting.scaling * sensors.gain * time / math.sqrt(time + sensors.dead_time)

    def _amplitudes(self, setting: _Setting) -> Floats:
        return self._outcomes.amplitudes(
            self._sensors.contrasts(setting.time, setting.scaling),
            self._sensors.survival(self._outcomes.beats * setting.scaling, setting.time),
        )

    def _random_phases(self) -> Floats:
        return self._rng.uniform(0, np.pi, self._scalings.shape[1])


def _scores(fishers: Floats, dual: Floats) -> Floats:
    return np.asarray(np.tensordot(fishers, dual @ dual.T, 2))
