"""Which runs mains hum could invert, whether or not the config states any."""

import math

import numpy as np

from dfs_pulses.arrays import Bools
from dfs_pulses.config import Config
from dfs_pulses.sequencing.contrast import FIRST_ZERO
from dfs_pulses.sequencing.schedule import Run

_MAINS = 50.0, 60.0  # Hz
_TIMES_STD = 3  # hum may be this many times a source's stated rms
_ANY_LAB = 2 * math.pi * 1e3  # rad/s: and it may shift a qubit by 1 kHz, as 36 nT do an electron


def open_to_hum(config: Config, run: Run, is_member: Bools) -> bool:
    """Whether plausible hum in the shape of a listed noise source gets through a group's flips.

    A config in natural units has no mains.
    """
    if not config.signals[0].unit:
        return False
    coupling = config.noise_coupling
    peaks = np.maximum(np.abs(coupling).max(axis=1), 1e-300)
    stated = np.array([_TIMES_STD * (noise.std or 0.0) for noise in config.noises])
    shifts = coupling * is_member * np.maximum(stated, _ANY_LAB / peaks)[:, None] / 1e9  # rad/ns
    phases = (shifts @ run.filter.oscillating(2 * math.pi * hertz / 1e9) for hertz in _MAINS)
    return any(np.abs(phase).sum() > FIRST_ZERO for phase in phases)
