"""Decoherence-free subspaces, Fisher information and optimal rates, in natural units.

After A. Hamann, P. Sekatski and W. Dür, "Optimal distributed multiparameter estimation in noisy
environments", called "the paper" throughout. docs/theory.md lists its errata.
"""

from dfs_pulses.planning.closed_form import closed_form_rates
from dfs_pulses.planning.design import Design, one_at_a_time, optimize
from dfs_pulses.planning.groups.contrast import ContrastModel
from dfs_pulses.planning.groups.design import GroupDesign, merit_floor, optimize_groups
from dfs_pulses.planning.improve import decompose, sequentialize, symmetrize
from dfs_pulses.planning.strategies import MixedState, Sequential, Strategy, Superposition, compare
from dfs_pulses.planning.subspaces import dephase, dfs_vertices, has_maximal_trace, recenter

__all__ = [
    "ContrastModel",
    "Design",
    "GroupDesign",
    "MixedState",
    "Sequential",
    "Strategy",
    "Superposition",
    "closed_form_rates",
    "compare",
    "decompose",
    "dephase",
    "dfs_vertices",
    "has_maximal_trace",
    "merit_floor",
    "one_at_a_time",
    "optimize",
    "optimize_groups",
    "recenter",
    "sequentialize",
    "symmetrize",
]
