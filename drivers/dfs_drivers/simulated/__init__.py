"""A lab that knows the true fields and its own calibration, and otherwise only the waveforms."""

from dfs_drivers.simulated.instruments import simulate
from dfs_drivers.simulated.lab import SimulatedLab

__all__ = ["SimulatedLab", "simulate"]
