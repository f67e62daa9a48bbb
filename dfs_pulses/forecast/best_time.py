"""The sensing time at which a plan's runs give the least error per second of lab time."""

import math
from collections.abc import Sequence
from functools import cache

from scipy.optimize import minimize_scalar

from dfs_pulses.arrays import Floats
from dfs_pulses.config import Config
from dfs_pulses.config.resolve import MAX_SENSING_TIME
from dfs_pulses.errors import InputError
from dfs_pulses.experiment.vertices import Vertex
from dfs_pulses.experiment.vertices.leaks import may_leak
from dfs_pulses.forecast.merit import Costs
from dfs_pulses.sequencing.schedule import Sequencer

_STRIDE = 3.0  # the factor between times while the optimum is bracketed
_PRECISION = 0.02  # of the log time; the cost is flat to about 0.1% within it
_UNPLAYABLE = 1e100  # a log cost; finite, because the search takes differences


def best_time(
    sequencer: Sequencer, costs: Costs, vertices: Sequence[Vertex], rates: Floats
) -> float | None:
    """In seconds, for `vertices` at their `rates` (V,). None where nothing dephases."""
    config = sequencer.config
    if not _dephases(config):
        return None

    @cache
    def log_cost(time: float) -> float:
        try:
            return min(costs.at_time(vertices, rates, time), _UNPLAYABLE)
        except InputError:  # a lock-in train does not fit every number of periods
            return _UNPLAYABLE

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
    """Whether the contrast must fall as the window grows. A lock-in train undoes what is steady."""
    platform = config.platform
    steady = (platform.dephasing_time or may_leak(config).any()) and not config.frequency
    return bool(platform.coherence_time or steady or any(x.correlation_time for x in config.noises))
