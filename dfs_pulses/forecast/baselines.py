"""What to expect of a plan: its best sensing time, and how two simpler ways to measure compare.

docs/baselines.md explains each figure. A *cost* is a merit times the seconds that it takes: the
lab time to reach a given error is proportional to it.
"""

from dataclasses import dataclass

from dfs_pulses.arrays import Floats
from dfs_pulses.config import Config
from dfs_pulses.experiment.design import CHOPPED_SHARE
from dfs_pulses.forecast.best_time import best_time
from dfs_pulses.forecast.single_signal import single_signal_cost
from dfs_pulses.forecast.unentangled import unentangled_cost
from dfs_pulses.sequencing.schedule import Sequencer


@dataclass(frozen=True)
class Forecast:
    """The outlook of a plan.

    Attributes:
        best_time: the sensing time of least cost, in seconds; None where nothing dephases.
        unentangled: the cost of a Ramsey experiment on each sensor, with all outcomes read jointly.
        unentangled_is_bound: whether that cost is only a floor, so that our gain is at least the
            one stated.
        one_at_a_time: the cost of GHZ runs that each see one signal; infinite if there are none.
    """

    best_time: float | None
    unentangled: float
    unentangled_is_bound: bool
    one_at_a_time: float

    def gains(self, cost: float) -> dict[str, float]:
        """How many times longer each baseline takes than a plan of this merit × seconds a shot."""
        return {"unentangled": self.unentangled / cost, "one_at_a_time": self.one_at_a_time / cost}


def forecast(
    config: Config,
    sequencer: Sequencer,
    vertices: Floats,
    rates: Floats,
    readout_efficiencies: Floats,
    share: float,
) -> Forecast:
    """The outlook of the plan that plays `vertices` (V, n) in the shares `rates` (V,) of its shots.

    Args:
        readout_efficiencies: (n,) the share of its information that each qubit's readout would
            keep, with a detector of its own.
        share: what a GHZ run keeps of the information that its predicted contrast allows, after
            readout, heralding, chopping, check runs and whatever a calibration has found.
    """
    unentangled, is_bound = unentangled_cost(config, sequencer, vertices, readout_efficiencies)
    handicap = (CHOPPED_SHARE if config.chop else 1) * (1 - config.check_share)
    return Forecast(
        best_time=best_time(config, sequencer, vertices, rates),
        unentangled=unentangled / handicap,
        unentangled_is_bound=is_bound,
        one_at_a_time=single_signal_cost(config, sequencer) / share,
    )
