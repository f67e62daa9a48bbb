"""The flips of a lock-in train, before they meet the grid. See docs/lock-in.md.

Times here are phases x = ω (t - window start) of the signal, so a window of M periods ends at 2πM.
A train's coupling is ∫ s(x) (sin x + i cos x) dx. That is the filter function's sum over the steps
of the sign s, in which a flip at x counts as ∓2 exp(-ix) times its softening.
"""

from collections.abc import Iterator
from dataclasses import astuple, dataclass

import numpy as np

from dfs_pulses.arrays import Bools, Complexes, Floats, Ints
from dfs_pulses.sequencing.run import flip_steps

_TOLERANCE = 1e-9  # of a coupling, for each period of the window
_MOST_STEPS = 12  # of Newton's method, which needs about four from a fair start
_LONGEST_STEP = 0.3  # rad; a flip's effect is far from linear beyond
_LEAST_COSINE = -0.9  # towards -1, moving a train's flips no longer changes its coupling


@dataclass(frozen=True)
class Surroundings:
    """What each qubit's train has to fit in with. Every array is (n,).

    Attributes:
        coupling, steady: what the preparation and the analysis pulse add to the coupling, and
            to the exposure to a steady field.
        softening: a flip's effect as a share of an instantaneous one's.
        gap: the least distance between the centres of two flips.
        earliest, latest: the bounds on those centres.
    """

    coupling: Complexes
    steady: Floats
    softening: Floats
    gap: Floats
    earliest: Floats
    latest: Floats

    def __getitem__(self, qubits: Ints) -> "Surroundings":
        return Surroundings(*(values[qubits] for values in astuple(self)))

    def distinct(self, *more: Floats) -> tuple[Ints, Ints]:
        """The first of each set of qubits that are alike here and in `more`, and each one's set."""
        table = np.column_stack([*astuple(self), *more]).astype(complex).view(float)
        _, firsts, sets = np.unique(table, axis=0, return_index=True, return_inverse=True)
        return firsts, sets.ravel()


def strongest(around: Surroundings, periods: int) -> float:
    """The coupling to the sine that every qubit could just reach, with either sign."""
    # In step with the signal, 2M - 1 flips add the most, and 2M + 1 flips the least.
    highest = around.coupling.real + around.softening * (4 * periods - 2)
    lowest = around.coupling.real - around.softening * (4 * periods + 2)
    return float(min(highest.min(), -lowest.max()))


def solve(around: Surroundings, periods: int, wanted: Floats) -> tuple[Floats, Ints] | None:
    """Trains that couple to the sine by `wanted` (n,), and not to the cosine or a steady field.

    Returns:
        The flips' centres (n, 2 periods + 1) and how many count in each row (n,), or None if
        some qubit has no such train.
    """
    flips, counts = np.zeros((len(wanted), 2 * periods + 1)), np.zeros(len(wanted), dtype=int)
    for per_half, skewed in _kinds(periods):
        if len(left := np.flatnonzero(counts == 0)) == 0:
            break
        guess, promising = _comb(around[left], periods, wanted[left], per_half, skewed)
        left, guess = left[promising], guess[promising]
        found, exact = _polish(around[left], periods, wanted[left], guess)
        good = exact & _fits(around[left], found)
        flips[left[good], : found.shape[1]] = found[good]
        counts[left[good]] = found.shape[1]
    return (flips, counts) if counts.all() else None


def _kinds(periods: int) -> Iterator[tuple[int, bool]]:
    """The trains to try: the flips in each half, and whether the halves may differ.

    M - 1 flips reach from k = 1 down to 2 / M - 1, and never come close to each other. M flips
    reach k = -1. Unlike halves are needed only after a preparation that feels the oscillation.
    """
    for skewed in (False, True):
        yield periods - 1, skewed
        yield periods, skewed


def _comb(
    around: Surroundings, periods: int, wanted: Floats, per_half: int, skewed: bool
) -> tuple[Floats, Bools]:
    """A first guess (n, 2 per_half + 1), and for which qubits it is worth polishing.

    The first half flips every half period, early by δ - χ. One flip is at the window's centre.
    The second half mirrors the first, with δ + χ. The halves' flips then add a coupling of
    4 per_half · cos δ · exp(-iχ), times their softening.
    """
    centre_flip = 2.0 if per_half < periods else -2.0
    needed = ((wanted - around.coupling) / around.softening - centre_flip) / (4 * per_half)
    side = np.where(needed.real < 0, -1, 1)
    cosine = side * np.abs(needed) if skewed else needed.real
    chi = -np.angle(side * needed)[:, None] if skewed else 0.0
    delta = np.arccos(np.clip(cosine, -1, 1))[:, None]

    half_periods = np.pi * np.arange(1, per_half + 1)
    first = half_periods - (delta + chi)
    second = 2 * np.pi * periods - (half_periods[::-1] - (delta - chi))
    centre = np.full((len(wanted), 1), np.pi * periods)
    least = _LEAST_COSINE if per_half < periods else -1
    return np.hstack([first, centre, second]), (least < cosine) & (cosine < 1)


def _polish(
    around: Surroundings, periods: int, wanted: Floats, flips: Floats
) -> tuple[Floats, Bools]:
    """Move the flips (n, flips) as little as possible until the three couplings are exact.

    Also returns for which qubits that has succeeded.
    """
    sizes = flip_steps(np.full(len(flips), flips.shape[1]), flips.shape[1])
    for step in range(_MOST_STEPS + 1):
        terms = sizes * around.softening[:, None] * np.exp(-1j * flips)
        excess = around.coupling + terms.sum(axis=1) - wanted
        steady = around.steady - (sizes * flips).sum(axis=1)
        errors = np.stack([excess.real, excess.imag, steady], axis=1)
        exact = np.abs(errors).max(axis=1, initial=0) < _TOLERANCE * periods
        if exact.all() or step == _MOST_STEPS:
            break
        slopes = np.stack([terms.imag, -terms.real, -sizes], axis=1)
        moves = -(np.linalg.pinv(slopes) @ errors[:, :, None])[:, :, 0]
        overshoot = np.maximum(1, np.abs(moves).max(axis=1, keepdims=True) / _LONGEST_STEP)
        flips = flips + moves / overshoot * ~exact[:, None]
    return flips, exact


def _fits(around: Surroundings, flips: Floats) -> Bools:
    """(n,) whether a qubit's flips keep clear of each other and of the pulses around them."""
    apart = np.diff(flips, axis=1).min(axis=1) >= around.gap
    return np.asarray(apart & (flips[:, 0] >= around.earliest) & (flips[:, -1] <= around.latest))
