"""The stages around the sensing window: initialisation, GHZ preparation and readout."""

from dfs_pulses.sequencing.preparation.stage import Preparation, initialise, prepare, read_out

__all__ = ["Preparation", "initialise", "prepare", "read_out"]
