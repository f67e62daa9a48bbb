"""The baseline without entanglement: a Ramsey experiment on every sensor, all in the same shot.

docs/baselines.md says what this method is granted, and why the floor never flatters the plan.
"""

from dfs_pulses.forecast.unentangled.cost import unentangled_cost

__all__ = ["unentangled_cost"]
