"""How two simpler ways to measure compare with a plan. docs/baselines.md explains each figure."""

from dataclasses import dataclass, replace

import numpy as np

from dfs_pulses.arrays import Floats
from dfs_pulses.estimation.readout import Readout
from dfs_pulses.experiment.design import signal_share
from dfs_pulses.experiment.experiment import Experiment
from dfs_pulses.experiment.vertices import Objective, Vertex
from dfs_pulses.forecast.best_time import best_time
from dfs_pulses.forecast.merit import Costs, ratio
from dfs_pulses.forecast.unentangled import unentangled_cost
from dfs_pulses.planning.design import in_turn


@dataclass(frozen=True)
class Forecast:
    """The outlook of a plan. A cost is a merit times the seconds that a shot takes.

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
        """How many times longer each baseline takes than a plan of this cost."""
        return {"unentangled": self.unentangled / cost, "one_at_a_time": self.one_at_a_time / cost}


def planned_vertices(experiment: Experiment) -> tuple[list[Vertex], Floats]:
    """The vertices that measure the signals, and their rates (V,)."""
    record = experiment.record
    both = zip(record.vertices, record.partitions, strict=False)
    return [Vertex(np.array(k), groups) for k, groups in both], np.array(record.rates)


def objective_of(experiment: Experiment) -> Objective:
    """The one for which it was planned."""
    config, sequencer = experiment.config, experiment.sequencer
    time, share = (
        sequencer.allowed_time(config.sensing_time),
        signal_share(config, experiment.check_share),
    )
    return Objective(sequencer, time, share)


def forecast(experiment: Experiment, cost: float) -> Forecast:
    """The outlook of an experiment whose own cost is `cost`.

    Whatever chopping, checks or a calibration add to that, they add to other GHZ runs too.
    """
    config, sequencer = experiment.config, experiment.sequencer
    vertices, rates = planned_vertices(experiment)
    objective = objective_of(experiment)
    costs = Costs(objective)
    unentangled, is_bound = unentangled_cost(
        config, sequencer, np.array(experiment.record.vertices), _own_readouts(experiment)
    )
    if len(config.signals) > 1:
        cost *= _one_at_a_time(objective, costs.in_campaign(vertices, rates, measured=True))
    return Forecast(
        best_time(sequencer, costs, vertices, rates), unentangled / objective.share, is_bound, cost
    )


def _own_readouts(experiment: Experiment) -> Floats:
    """(qubits,) the information that each qubit's readout would keep with its own detector."""
    platform = experiment.config.platform
    if platform.detectors:
        return Readout.of(platform.model_copy(update={"detectors": ()})).efficiencies
    return experiment.readout.efficiencies


def _one_at_a_time(objective: Objective, log_cost: float) -> float:
    """How many times longer than the plan, of that `log_cost`, the runs for single signals take."""
    weights = np.array(objective.sequencer.config.weights)
    share = objective.share / np.count_nonzero(weights.diagonal())

    def alone(index: int) -> float:
        single = replace(objective, only=index, share=share)
        return ratio(Costs(single).in_campaign(*single.runs(), measured=True), log_cost)

    return in_turn(weights, alone)[0]
