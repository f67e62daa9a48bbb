"""How long instruments take over their shots, for the size of a block and for its time-out."""

import numpy as np

from dfs_pulses.arrays import Floats
from dfs_pulses.config import Config

# Heralding may be four times slower than the config says. And one shot may need 20 times the mean
# number of attempts, which happens once in 5e8 shots.
_SLOWER_HERALDS, _UNLUCKY_SHOT = 3, 20


def shot_seconds(config: Config, durations: Floats, gap: float) -> Floats:
    """The usual time (programs,) from one shot's start to the next one's.

    `durations` (programs,) are the programs' own, and `gap` is what the AWGs add, in seconds.
    """
    seconds = durations + gap + _heralding(config)
    if config.line_trigger:
        seconds = np.ceil(seconds * config.line_trigger) / config.line_trigger
    return np.asarray(seconds)


def spare_seconds(config: Config, shots: int) -> float:
    """How much longer than usual a block may take without any fault.

    A shot that ends near an edge of the line trigger may miss it, and then waits for the next.
    """
    missed = (shots + 1) / config.line_trigger if config.line_trigger else 0.0
    return missed + _heralding(config) * (_SLOWER_HERALDS * shots + _UNLUCKY_SHOT)


def _heralding(config: Config) -> float:
    """The mean time of a shot's attempts."""
    return (config.platform.attempt_time or 0.0) / config.platform.herald_probability
