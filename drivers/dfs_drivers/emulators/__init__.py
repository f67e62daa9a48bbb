"""Emulated instruments on which the real drivers can be rehearsed. See docs/lab.md."""

from dfs_drivers.emulators.bench import Bench, emulate

__all__ = ["Bench", "emulate"]
