"""From what unentangled qubits tell about their own fields to the merit of the signals."""

import math

import numpy as np

from dfs_pulses.arrays import Floats
from dfs_pulses.config import Config
from dfs_pulses.experiment.vertices.leaks import may_leak
from dfs_pulses.planning.problem import reduce

_PRIOR = 1e-12  # of the total information, on every field shape: it keeps unseen ones invertible


class FisherCost:
    """Rates a Fisher matrix (n, n) per second about the qubits' shifts in rad/s.

    The mean of a source that the GHZ runs cancel exactly is unknown, and is fitted too.
    """

    def __init__(self, config: Config) -> None:
        # The planner's phase is 2 αᵀ S k, so its S is half of the coupling.
        cancelled = config.noise_coupling[~may_leak(config)]
        problem = reduce(config.signal_coupling / 2, cancelled, np.array(config.weights))
        self._shapes = np.vstack([problem.signal, problem.noise])
        self._target = np.pad(problem.target, ((0, len(problem.noise)), (0, 0)))
        self._scale = problem.scale

    def cost_of_independent(self, information: Floats) -> float:
        """Merit × seconds for a diagonal Fisher matrix, given as (n,)."""
        return self._solve(self._shapes * information @ self._shapes.T)[0]

    def cost_and_dual(self, fisher: Floats) -> tuple[float, Floats]:
        """Merit × seconds, and R (n, q). Some time spent on G lowers it if tr(Rᵀ G R) > 1."""
        return self._solve(self._shapes @ fisher @ self._shapes.T)

    def _solve(self, matrix: Floats) -> tuple[float, Floats]:
        size = max(float(matrix.trace()), 1e-300)
        solved = np.linalg.solve(matrix / size + _PRIOR * np.eye(len(matrix)), self._target)
        variance = float(np.vdot(self._target, solved))
        return self._scale * variance / size, self._shapes.T @ solved / math.sqrt(variance * size)
