"""The merit of GHZ runs other than the plan's own, for comparing them with it."""

import math

import numpy as np

from dfs_pulses.arrays import Floats
from dfs_pulses.config import Config
from dfs_pulses.planning.polytope import TOLERANCE, row_space
from dfs_pulses.planning.problem import Problem, reduce
from dfs_pulses.planning.rates import outside

_FAINTEST = -55.0  # log of the least information beside the best run's; rounding would hide less


def problem_of(config: Config) -> Problem:
    """The config's planning problem, for phases that build up over one second."""
    # The planner's phase is 2 αᵀ S k, so its S is half of the coupling.
    return reduce(config.signal_coupling / 2, config.noise_coupling, np.array(config.weights))


def log_merit(problem: Problem, runs: Floats, log_information: Floats) -> float:
    """log tr(W F⁻¹), or infinity if the runs cannot fix all that is weighted.

    Args:
        runs: (V, n) each run's k, within the DFS.
        log_information: (V,) for each run, the log of its rate × contrast² × seconds².
    """
    points = runs @ problem.signal.T
    seen = np.linalg.norm(points, axis=1) > TOLERANCE
    if not seen.any() or np.abs(outside(problem.needed, points[seen])).max() > 1e3 * TOLERANCE:
        return math.inf
    span, best = row_space(points[seen])[0], log_information.max()
    amplitudes = np.exp(np.maximum(log_information - best, _FAINTEST) / 2)
    inverse_root = np.linalg.pinv(amplitudes[:, None] * points @ span.T, rcond=0)
    errors = inverse_root.T @ span @ problem.target
    return float(math.log(problem.scale) + np.log(np.sum(errors**2)) - best)
