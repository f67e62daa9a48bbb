"""Which runs to play: the planner's vertices, weighed by the platform, and runs that check them."""

from dfs_pulses.experiment.vertices.checks import choose_checks
from dfs_pulses.experiment.vertices.objective import Choice, Objective
from dfs_pulses.experiment.vertices.runs import RunPair, Vertex, run_pair
from dfs_pulses.experiment.vertices.smooth import LEAST_SHARE_KEPT

__all__ = [
    "LEAST_SHARE_KEPT",
    "Choice",
    "Objective",
    "RunPair",
    "Vertex",
    "choose_checks",
    "run_pair",
]
