"""How long a shot takes in the lab, which may be longer than its program. Times are in seconds."""

import math

import numpy as np
from numpy.typing import ArrayLike

from dfs_pulses.arrays import Floats
from dfs_pulses.config import Config

_ATTEMPTS = 1  # tells this stream of random numbers from the seed's others
_WHOLE = 1e-9  # of a period: floating-point noise must not cost a shot a whole period
_RAREST = 1e-12  # the chance of waits so long that the mean leaves them out
_MOST_PERIODS = 100_000  # to sum over; waits that spread over more end at any phase of the mains


def shot_times(config: Config, durations: ArrayLike) -> Floats:
    """From the start of each shot to that of the next.

    Args:
        config: with `line_trigger`, the next shot waits for the mains.
        durations: of the shots' programs, with any failed attempts at heralding.
    """
    times = np.asarray(durations)
    if config.line_trigger:
        times = np.ceil(times * config.line_trigger - _WHOLE) / config.line_trigger
    return np.asarray(times, dtype=float)


def heralding_waits(config: Config, seed: int, first_shot: int, shots: int) -> Floats | None:
    """(shots,) the time of the failed attempts before each of these shots, drawn at random.

    It depends on the seed and the shot's number alone. Lab time begins when shot 0 has succeeded.
    """
    platform = config.platform
    if not (platform.attempt_time and platform.mean_failures):
        return None
    stream = np.random.PCG64([seed, _ATTEMPTS]).advance(first_shot)
    luck = np.log1p(-np.random.Generator(stream).random(shots))
    failures = np.floor(luck / math.log1p(-platform.herald_probability))  # a geometric law
    return np.asarray(failures * platform.attempt_time * (first_shot + np.arange(shots) > 0))


def mean_shot_time(config: Config, duration: float) -> float:
    """The mean of `shot_times` over the failed attempts, for a program of this duration."""
    platform, mains = config.platform, config.line_trigger
    attempt = platform.attempt_time
    if not (mains and attempt and platform.mean_failures):
        return float(shot_times(config, duration + platform.mean_failures * (attempt or 0.0)))
    log_failure = math.log1p(-platform.herald_probability)
    periods = math.ceil(math.log(_RAREST) / log_failure * attempt * mains) + 1
    if periods > _MOST_PERIODS:
        return duration + platform.mean_failures * attempt + 1 / (2 * mains)
    # A shot misses a trigger, and so takes one period more, if more attempts fail than fit before.
    shortest = float(shot_times(config, duration))
    spare = shortest - duration + (np.arange(periods) + _WHOLE) / mains
    return shortest + float(np.exp((np.floor(spare / attempt) + 1) * log_failure).sum()) / mains
