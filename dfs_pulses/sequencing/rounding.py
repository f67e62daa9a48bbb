"""Moving pulses onto the grid so that the noise still cancels. Times are in steps of the grid."""

import math

import numpy as np

from dfs_pulses.arrays import Floats
from dfs_pulses.config import Config
from dfs_pulses.config.groups import Partition
from dfs_pulses.planning.polytope import unit_rows

_ON_GRID = 1e-6  # a time this close to the grid stays where it is
_LEAST_GAIN = 1e-9  # a move must shrink the leak by more than floating-point noise


def weighted_noise(config: Config) -> Floats:
    """(sources, n) each noise source's coupling by its strength, or all alike if one is unknown."""
    strengths = [noise.std or 0.0 for noise in config.noises]
    if config.frequency:  # a lock-in passes the lines at its own frequency
        strengths = [dict(noise.hum).get(config.frequency, 0.0) for noise in config.noises]
    if all(strengths):
        return np.asarray(config.noise_coupling * np.array(strengths)[:, None])
    return unit_rows(config.noise_coupling)[0]


def round_together(exact: Floats, noise: Floats, start: Floats | None = None) -> Floats:
    """Round each time up or down, so that the noise sees little of the errors.

    Args:
        exact: (times,) what was asked for.
        noise: (rows, times) how much of each noise is let in when a time moves by one step.
        start: (times,) a first rounding to improve on; by default, the nearest steps.
    """
    rounded = np.round(exact) if start is None else start.copy()
    # Each time may cross to the other side of its exact value. Take the best such move, in turn.
    moves = np.where(np.abs(exact - rounded) > _ON_GRID, np.sign(exact - rounded), 0)
    effects, errors = noise * moves, rounded - exact
    after = np.empty_like(effects)
    for _ in range(len(exact) if len(noise) else 0):
        leak = noise @ errors
        np.square(np.add(leak[:, None], effects, out=after), out=after)
        leak_after = np.add.reduce(after)
        best = int(leak_after.argmin())
        if leak_after[best] >= leak.dot(leak) * (1 - _LEAST_GAIN):
            break
        rounded[best] += moves[best]
        errors[best] = error = float(rounded[best] - exact[best])
        moves[best] = move = -math.copysign(1, error) if abs(error) > _ON_GRID else 0
        effects[:, best] = noise[:, best] * move
    return rounded


def round_by_group(
    groups: Partition, exact: Floats, noise: Floats, start: Floats | None = None
) -> Floats:
    """`round_together` for each group by itself, since each has a parity of its own.

    `exact` and `start` are (n,) or (n, times), and `noise` has its rows in front of that.
    """
    rounded = np.round(exact) if start is None else start.copy()
    for qubits in map(np.array, groups):
        own = exact[qubits]
        seen = noise.take(qubits, axis=1).reshape(len(noise), own.size)
        together = round_together(own.ravel(), seen, rounded[qubits].ravel())
        rounded[qubits] = together.reshape(own.shape)
    return rounded


def round_carrying(exact: Floats) -> Floats:
    """Round each row of (n, times), carrying each error on to the next, so that none add up."""
    below = np.floor(exact)
    return below + np.diff(np.round(np.cumsum(exact - below, axis=1)), axis=1, prepend=0)
