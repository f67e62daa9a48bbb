"""From the qubits' states to what the detectors report."""

from functools import lru_cache

import numpy as np
from scipy.special import pdtr

from dfs_drivers.simulated.batch import Dice
from dfs_pulses.arrays import Bools, Floats, Ints
from dfs_pulses.config.platform import Platform

_LEAST_EXPOSURE = 0.5  # of a full detection; with less, a detector of bits sees every qubit dark


def detect(bits: Ints, present: Bools, exposure: Floats, platform: Platform, dice: Dice) -> Ints:
    """Readings (detectors, shots) of the states `bits` (qubits, shots).

    A qubit that is not `present` looks like its darker state. `exposure` (qubits, shots) is the
    share of a full detection. A detector that sees several qubits reports the sum of their counts,
    or of their bits.
    """
    dark = np.less_equal(platform.counts_1, platform.counts_0)[:, None].astype(int)
    bits = np.where(present, bits, dark)
    mistakes, photons = dice.uniform("readout", 2, len(bits))
    seen = bits ^ (mistakes < _by_state(bits, platform.readout_error_0, platform.readout_error_1))
    if platform.readout == "bits":
        readings = np.where(exposure >= _LEAST_EXPOSURE, seen, dark)
    else:
        means = _by_state(seen, platform.counts_0, platform.counts_1) * exposure
        readings = _poisson(means, photons)
    if not platform.detectors:
        return readings
    return np.array([readings[list(group)].sum(axis=0) for group in platform.detector_groups])


def _by_state(bits: Ints, if_0: tuple[float, ...], if_1: tuple[float, ...]) -> Floats:
    return np.where(bits, np.array(if_1)[:, None], np.array(if_0)[:, None])


def _poisson(means: Floats, uniform: Floats) -> Ints:
    """Counts by inverting the distribution, which takes exactly one random number for each."""
    counts = np.zeros(means.size, dtype=int)
    by_mean = np.argsort(means, axis=None)
    for where in np.split(by_mean, np.flatnonzero(np.diff(means.take(by_mean))) + 1):
        table = _poisson_cdf(float(means.take(where[0])))
        counts[where] = np.searchsorted(table, uniform.take(where))
    return counts.reshape(means.shape)


@lru_cache(maxsize=4096)
def _poisson_cdf(mean: float) -> Floats:
    """Up to ten standard deviations above the mean, and 20 counts more for small means."""
    return np.asarray(pdtr(np.arange(int(mean + 10 * mean**0.5 + 20)), mean))
