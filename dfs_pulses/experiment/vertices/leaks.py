"""How strongly a noise source acts on a group that does not cancel it. See docs/leaks.md.

Every figure is an amplitude in the source's own unit, which gives a phase as a signal's would.
"""

import math
from dataclasses import dataclass

import numpy as np

from dfs_pulses.arrays import Bools, Floats
from dfs_pulses.config import Config
from dfs_pulses.config.model import Noise
from dfs_pulses.sequencing.contrast.hum import lines_of

_FROZEN = 1e-6  # correlation times, within which noise does not move


def may_leak(config: Config) -> Bools:
    """(noise sources,) whether the config lets each through."""
    return np.array([noise.mean_std is not None for noise in config.noises], dtype=bool)


def could_leak(config: Config) -> Bools:
    """(noise sources,) whether a `mean_std` is all that each would need for that."""
    return np.array([noise.std is not None for noise in config.noises], dtype=bool)


def feels_steady_fields(config: Config) -> bool:
    """Chopping and lock-in cancel all that holds still from shot to shot."""
    return not (config.chop or config.frequency)


def unknown_means(config: Config, seconds: float) -> Floats:
    """(noise sources,) the rms by which each one's mean over a campaign differs from `mean`."""
    rms = [math.hypot(x.mean_std or 0.0, _unaveraged_rms(x, seconds)) for x in config.noises]
    return np.array(rms) if feels_steady_fields(config) else np.zeros(len(rms))


def _unaveraged_rms(noise: Noise, seconds: float) -> float:
    """Noise without a correlation time is drawn anew for each shot, and only costs contrast."""
    if not (noise.std and noise.correlation_time):
        return 0.0
    # The Ornstein-Uhlenbeck correlation exp(-|t - t'|), averaged over t and t' from 0 to x.
    x = max(seconds / noise.correlation_time, _FROZEN)
    return noise.std * math.sqrt(2 * (x + math.expm1(-x))) / x


@dataclass(frozen=True)
class Strengths:
    """The rms amplitudes (noise sources,) that a window feels if its flips are fast.

    Attributes:
        varying: from shot to shot, which costs contrast.
        least: the part of that which no pattern of flips can avoid.
        locked: of hum that has one phase in all shots, which is a bias.
    """

    varying: Floats
    least: Floats
    locked: Floats


def strengths(config: Config, time: float) -> Strengths:
    """For a window of `time` seconds."""
    noise = np.array([_variance_in_window(x, time, config.frequency) for x in config.noises])
    scrambled, locked = np.zeros((2, len(noise)))
    for line in lines_of(config):
        detuning = line.frequency - (config.frequency or 0.0)
        variance = (line.amplitudes * np.sinc(detuning * time)) ** 2 / 2
        scrambled += variance * line.scrambled
        # Pickup counts with its whole peak, as in the budget.
        locked += variance * line.biases * (2 if line.of_source else 1)
    least = noise * (not config.frequency)
    return Strengths(np.sqrt(noise + scrambled), np.sqrt(least), np.sqrt(locked))


def _variance_in_window(noise: Noise, time: float, frequency: float | None) -> float:
    variance, tau = (noise.std or 0.0) ** 2, noise.correlation_time or math.inf
    if frequency:  # the Ornstein-Uhlenbeck spectrum at that frequency, over the window's bandwidth
        return variance * 4 / (time * (1 / tau + (2 * math.pi * frequency) ** 2 * tau))
    # The least variance of any weighted mean of an Ornstein-Uhlenbeck process (Grenander, 1950).
    # The plain mean has at most 14% more.
    return variance / (1 + time / (2 * tau))
