"""A stationary Ornstein-Uhlenbeck process of variance 1, over lab time and within a shot.

Its values a time Δ apart have the correlation exp(-Δ / τ). Times are in ns. Both functions rest on
its bridge: given x(0) and x(h), the mean of x(u) is

    [x(0) sinh((h - u) / τ) + x(h) sinh(u / τ)] / sinh(h / τ),

and at the midpoint the variance about that mean is tanh(h / 2τ).
"""

import hashlib
import math

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from dfs_pulses.arrays import Bools, Floats, Ints

_FORGOTTEN = 32  # correlation times, after which a correlation is as small as a rounding error
_MOST_HALVINGS = 62  # a cell's length in ns must fit a signed 64-bit integer
_TIMES_AT_ONCE = 512  # keeps the arrays, which have a row for each halving, in the cache
_SERIES_BELOW = 1e-3  # correlation times; for shorter steps 2x - 4 tanh(x/2) loses its digits

_Words = NDArray[np.uint64]


def wander_at(times: Ints, tau: float, seed: int, purpose: str, history: Ints | int = 0) -> Floats:
    """The process at `times` in whole ns of lab time, as a pure function of the arguments.

    Time is cut into cells so long that their ends are independent, and each cell is halved again
    and again down to 1 ns. Every midpoint adds an independent Gaussian to the bridge between its
    cell's ends (Lévy's construction). A value thus needs one random number for each halving,
    wherever it lies and whatever was asked before. Each `history` is an independent realisation.
    """
    key = int.from_bytes(hashlib.blake2b(f"{seed} {purpose}".encode(), digest_size=8).digest())
    shape, histories = times.shape, np.broadcast_to(history, times.shape).astype(np.uint64)
    times, keys = times.ravel(), np.uint64(key) + _scrambled(histories.ravel())
    halvings = min(max(math.ceil(math.log2(_FORGOTTEN * tau)), 0), _MOST_HALVINGS)
    new = _differs_from_the_last(times, keys)  # a shot's end is mostly the next one's start
    times, keys = times[new], keys[new]
    values = np.empty(len(times))
    for first in range(0, len(times), _TIMES_AT_ONCE):
        part = slice(first, first + _TIMES_AT_ONCE)
        values[part] = _from_cell_ends(times[part], 2**halvings, tau, keys[part])
        if halvings:
            values[part] += _from_midpoints(times[part], halvings, tau, keys[part])
    return np.asarray(values[np.cumsum(new) - 1].reshape(shape))


def _differs_from_the_last(times: Ints, keys: _Words) -> Bools:
    """Along the last axis, so that work which neighbours share is done once."""
    new = np.ones(times.shape, dtype=bool)
    new[..., 1:] = (times[..., 1:] != times[..., :-1]) | (keys[1:] != keys[:-1])
    return new


def _from_cell_ends(times: Ints, cell: int, tau: float, keys: _Words) -> Floats:
    """The bridge's mean between the ends of the longest cells."""
    into = times % cell
    left, fresh = _normals(np.array([times - into, times - into + cell]), keys)
    # The ends are correlated only if τ is years, so that one cell holds all of lab time.
    right = math.exp(-cell / tau) * left + math.sqrt(-math.expm1(-2 * cell / tau)) * fresh
    x, whole = into / tau, cell / tau
    return np.asarray(left * _pull(whole - x, whole) + right * _pull(x, whole))


def _from_midpoints(times: Ints, halvings: int, tau: float, keys: _Words) -> Floats:
    """What the midpoints of all the cells around each time add."""
    half = 2 ** np.arange(halvings, dtype=np.int64)[:, None]
    into = times & (2 * half - 1)
    to_nearer_end = np.minimum(into, 2 * half - into)
    scale = np.sqrt(np.tanh(half / tau)) / np.sinh(half / tau)
    terms = scale * np.sinh(to_nearer_end / tau) * _normals(times - into + half, keys)
    return np.asarray(np.cumsum(terms, axis=0)[-1])  # `sum` would round differently for one time


def _normals(times: Ints, keys: _Words) -> Floats:
    """The Gaussian number that belongs to each of `times` (rows, N), under `keys` (N,)."""
    new = _differs_from_the_last(times, keys)
    counters = _scrambled(times[new].astype(np.uint64)) + np.broadcast_to(keys, new.shape)[new]
    uniform = ((_scrambled(counters) >> np.uint64(12)) + 0.5) / 2.0**52
    return np.asarray(ndtri(uniform)[np.cumsum(new) - 1].reshape(times.shape))


def _scrambled(words: _Words) -> _Words:
    """The mixing function of the SplitMix64 generator: each bit in changes half the bits out."""
    words = (words ^ (words >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    words = (words ^ (words >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return words ^ (words >> np.uint64(31))


def _pull(part: Floats, whole: Floats | float) -> Floats:
    """sinh(part) / sinh(whole), in a form that cannot overflow."""
    return np.asarray(np.exp(part - whole) * np.expm1(-2 * part) / np.expm1(-2 * whole))


def wander_integral(knots: Floats, tau: float, ends: Floats, draws: Floats) -> Floats:
    """The process' integral (K, shots) from 0 up to each of the increasing `knots` (K, shots).

    `ends` (2, shots) are its values at the first knot, which is 0, and at the last one. `draws`
    (2, K, shots) are independent Gaussian numbers. Given the values at both ends of a step
    x = Δt / τ, the integral over it is Gaussian with the mean τ tanh(x/2) (left + right) and the
    variance τ² (2x - 4 tanh(x/2)), so the result is exact however long the steps are.
    """
    values = _bridge(knots / tau, ends, draws[0])
    x = np.diff(knots, axis=0) / tau
    mean = np.tanh(x / 2) * (values[:-1] + values[1:])
    variance = np.where(x > _SERIES_BELOW, 2 * x - 4 * np.tanh(x / 2), x**3 / 6)
    steps = tau * (mean + np.sqrt(variance) * draws[1, 1:])
    return np.concatenate([np.zeros_like(knots[:1]), np.cumsum(steps, axis=0)])


def _bridge(knots: Floats, ends: Floats, draws: Floats) -> Floats:
    """Values at `knots`, in units of τ: a free path from ends[0], then pulled to ends[1]."""
    steps = np.diff(knots, axis=0)
    kept, fresh = np.exp(-steps), np.sqrt(-np.expm1(-2 * steps)) * draws[1:]
    values = np.empty_like(knots)
    values[0] = ends[0]
    for step in range(len(steps)):
        values[step + 1] = kept[step] * values[step] + fresh[step]
    return np.asarray(values + (ends[1] - values[-1]) * _pull(knots, knots[-1]))
