"""The baseline in which each GHZ run cancels the noise and every signal but one."""

import math

import numpy as np

from dfs_pulses.arrays import Floats
from dfs_pulses.config import Config
from dfs_pulses.planning import optimize
from dfs_pulses.planning.problem import NotEstimableError
from dfs_pulses.sequencing.contrast import best_run, ceiling
from dfs_pulses.sequencing.schedule import Sequencer

_LEAST_SHARE = 1e-60  # of the ceiling's information, so that the planner still sees the run


def single_signal_cost(config: Config, sequencer: Sequencer) -> float:
    """Merit × seconds at the config's sensing time, with the predicted contrast and ideal readout.

    It is infinite if some weighted signal cannot be seen alone.
    """
    weights = np.diag(config.weights)
    weighted = np.flatnonzero(weights).tolist()
    try:
        costs = [weights[i] * _cost_alone(config, sequencer, i) for i in weighted]
    except NotEstimableError:
        return math.inf
    # The estimates are independent, and each is best given a share ∝ √cost of the lab time.
    return float(np.sum(np.sqrt(costs)) ** 2)


def _cost_alone(config: Config, sequencer: Sequencer, index: int) -> float:
    """Variance × seconds of one signal, from the best run that sees no other."""
    slopes = config.signal_coupling * sequencer.gain * sequencer.allowed_time(config.sensing_time)
    cancelled = np.vstack([config.noise_coupling, np.delete(slopes, index, axis=0)])
    contest = _Contest(sequencer, slopes[index])
    if sequencer.runs_differ:
        optimize(slopes[[index]], cancelled, efficiency=contest.rate)
    else:
        contest.rate(optimize(slopes[[index]], cancelled).vertices)
    return contest.least_cost


class _Contest:
    """Rates the planner's candidates for one signal, and schedules only those that could win.

    `slope` (n,) is each qubit's phase for one unit of that signal, at k = 1.
    """

    def __init__(self, sequencer: Sequencer, slope: Floats) -> None:
        self._sequencer, self._slope = sequencer, slope
        self._time = sequencer.allowed_time(sequencer.config.sensing_time)
        # No run has more contrast than the ceiling, or lasts less than its stages and its window.
        self._log_ceiling = ceiling(sequencer, self._time)
        self._shortest = sequencer.preparation.end / 1e9 + self._time
        self._record = 0.0  # the highest slope² × share so far

    def rate(self, vertices: Floats) -> Floats:
        """(V,) each run's share of the ceiling's information per second; 0 if it cannot win."""
        promise = (vertices @ self._slope) ** 2
        shares = np.zeros(len(vertices))
        for row in np.argsort(-promise, kind="stable"):
            if promise[row] <= self._record:
                break
            run, prediction = best_run(self._sequencer, vertices[row], self._time)
            kept = math.exp(2 * min(0.0, prediction.log_contrast - self._log_ceiling))
            kept *= (run.k @ self._slope) ** 2 / promise[row]  # lock-in plays less than the vertex
            shares[row] = np.clip(kept * self._shortest * 1e9 / run.duration, _LEAST_SHARE, 1)
            self._record = max(self._record, promise[row] * shares[row])
        return shares

    @property
    def least_cost(self) -> float:
        """Variance × seconds of the best run so far."""
        information = self._record * math.exp(2 * self._log_ceiling)
        return self._shortest / information if information else math.inf
