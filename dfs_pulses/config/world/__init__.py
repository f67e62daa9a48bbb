"""The simulated lab's world: as the [simulation] table has it, or drawn from the uncertainties."""

from dfs_pulses.config.world.drawing import draw_world
from dfs_pulses.config.world.table import make_simulation, sensitivity_ratio

__all__ = ["draw_world", "make_simulation", "sensitivity_ratio"]
