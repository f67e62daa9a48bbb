"""Files and units in, validated frozen objects out."""

from dfs_pulses.config.load import load_config
from dfs_pulses.config.model import Config

__all__ = ["Config", "load_config"]
