"""Decoherence-free subspaces, Fisher information and optimal rates, in natural units."""

from dfs_pulses.planning.design import Design, one_at_a_time, optimize

__all__ = ["Design", "one_at_a_time", "optimize"]
