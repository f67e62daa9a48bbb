"""The sensing time at which a plan's runs give the least error per second of lab time."""

import math
from functools import cache

import numpy as np
from scipy.optimize import minimize_scalar

from dfs_pulses.arrays import Floats
from dfs_pulses.config import Config
from dfs_pulses.config.resolve import MAX_SENSING_TIME
from dfs_pulses.errors import InputError
from dfs_pulses.forecast.merit import log_merit, problem_of
from dfs_pulses.sequencing.contrast import best_run
from dfs_pulses.sequencing.schedule import Sequencer

_STRIDE = 3.0  # the factor between times while the optimum is bracketed
_PRECISION = 0.02  # of the log time; the cost is flat to about 0.1% within it
_UNPLAYABLE = 1e100  # a log cost; finite, because the search takes differences


def best_time(
    config: Config, sequencer: Sequencer, vertices: Floats, rates: Floats
) -> float | None:
    """In seconds, for `vertices` (V, n) at their `rates` (V,). None where nothing dephases."""
    if not _dephases(config):
        return None
    problem = problem_of(config)
    # Where all runs keep the same contrast, scheduling one of them is enough.
    scheduled = vertices if sequencer.runs_differ else vertices[[rates.argmax()]]

    @cache
    def log_cost(time: float) -> float:
        try:
            played = [best_run(sequencer, k, time) for k in scheduled]
        except InputError:  # a lock-in train does not fit every number of periods
            return _UNPLAYABLE
        log_contrast = np.array([prediction.log_contrast for _, prediction in played])
        # A short lock-in window plays only a share of each vertex.
        reached = np.array([run.k @ run.vertex / (run.vertex @ run.vertex) for run, _ in played])
        seconds = np.sum(rates * [run.duration / 1e9 for run, _ in played])
        log_information = np.log(rates) + 2 * log_contrast + np.log((reached * time) ** 2)
        return log_merit(problem, vertices, log_information) + math.log(seconds)

    def playable(time: float) -> float:
        return sequencer.allowed_time(min(max(time, sequencer.shortest_time), MAX_SENSING_TIME))

    # Walk downhill from the config's own time, and then search between that step's neighbours.
    time = playable(config.sensing_time)
    for factor in (1 / _STRIDE, _STRIDE):
        while log_cost(playable(time * factor)) < log_cost(time):
            time = playable(time * factor)
    found = minimize_scalar(
        lambda log_time: log_cost(playable(math.exp(log_time))),
        bounds=(math.log(time / _STRIDE), math.log(time * _STRIDE)),
        options={"xatol": _PRECISION},
    )
    return min(time, playable(math.exp(found.x)), key=log_cost)


def _dephases(config: Config) -> bool:
    """Whether the contrast must fall as the window grows. A lock-in train undoes T2*."""
    platform = config.platform
    local = platform.coherence_time or (platform.dephasing_time and not config.frequency)
    return bool(local) or any(noise.correlation_time for noise in config.noises)
