"""A vertex, and the pair of runs that plays it."""

from dataclasses import dataclass

import numpy as np

from dfs_pulses.arrays import Bools, Floats
from dfs_pulses.config.groups import Partition
from dfs_pulses.sequencing.contrast import Prediction, best_run, predict_groups
from dfs_pulses.sequencing.schedule import Run, Sequencer


def membership(groups: Partition, qubits: int) -> Bools:
    """(groups, qubits) whether each qubit is in each group."""
    inside = np.zeros((len(groups), qubits), dtype=bool)
    for row, group in zip(inside, groups, strict=True):
        row[list(group)] = True
    return inside


@dataclass(frozen=True)
class Vertex:
    """The mean signs `k` (n,), and the GHZ states in which the qubits play them."""

    k: Floats
    groups: Partition

    @property
    def k_by_group(self) -> Floats:
        """(groups, n) zero outside of each group."""
        return self.k * membership(self.groups, len(self.k))


@dataclass(frozen=True)
class RunPair:
    """The runs of a vertex and of its opposite at one sensing time.

    `predictions` has a pair for each group, and `duration` is a shot's mean lab time in seconds.
    """

    runs: tuple[Run, Run]
    predictions: list[tuple[Prediction, Prediction]]
    duration: float

    @property
    def contrasts(self) -> Floats:
        """(groups,)"""
        return np.array([(plus.contrast + minus.contrast) / 2 for plus, minus in self.predictions])


def run_pair(sequencer: Sequencer, vertex: Vertex, time: float) -> RunPair:
    """With the number of flip cycles that gives the least error; see `best_run`."""
    run, _ = best_run(sequencer, vertex.k, time, vertex.groups)
    opposite = sequencer.run(-vertex.k, time, run.cycles, vertex.groups)
    both = zip(predict_groups(sequencer, run), predict_groups(sequencer, opposite), strict=True)
    duration = (sequencer.lab_time(run) + sequencer.lab_time(opposite)) / 2
    return RunPair((run, opposite), list(both), duration)
