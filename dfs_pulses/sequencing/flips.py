"""When each qubit flips, so that it couples with the mean sign k."""

from bisect import bisect_left, insort
from collections.abc import Sequence
from itertools import accumulate

import numpy as np

from dfs_pulses.arrays import Floats


def flip_times(k: float, window: float, cycles: int, shortest: float) -> list[float]:
    """An odd number of times in [0, window], at least `shortest` apart, that give the mean sign k.

    The sign starts at +1. One cycle flips at (1 + k) / 2 of its length, the next is its mirror
    image. Stretches too short for a pulse are merged, in that this qubit plays fewer cycles.
    """
    while cycles > 1 and (1 - abs(k)) * window / cycles < shortest * (2 if cycles % 2 == 0 else 1):
        cycles //= 2
    plus, minus = (1 + k) * window / (2 * cycles), (1 - k) * window / (2 * cycles)
    stretches = [plus] + [2 * (minus, plus)[index % 2] for index in range(cycles - 1)]
    # An even number of cycles gets a last flip at the window's end. Every qubit then finishes
    # with the sign -1, and what it senses after the window cancels what it sensed before.
    return list(accumulate(stretches + [plus] * (cycles % 2 == 0)))


def round_together(exact: Floats, noise: Floats) -> Floats:
    """Round each entry (n,) up or down so that `noise` (m, n) sees little of the errors."""
    rounded = np.round(exact)
    for _ in range(len(exact) if len(noise) else 0):
        step = np.where(np.abs(exact - rounded) > 1e-6, np.sign(exact - rounded), 0)
        leak = noise @ (rounded - exact)
        costs = ((leak[:, None] + noise * step) ** 2).sum(axis=0)
        best = int(np.argmin(costs))
        if costs[best] >= (leak @ leak) * (1 - 1e-9):
            break
        rounded[best] += step[best]
    return rounded


class Beam:
    """One addressing beam, which serves one qubit at a time."""

    def __init__(self, grid: int, guard: int) -> None:
        self._grid, self._guard = grid, guard
        self._busy: list[tuple[int, int]] = []

    def book(self, flips: Sequence[tuple[int, int]], analysis: tuple[int, int]) -> int:
        """The least delay that frees the beam for one qubit's pulses, given as (start, end).

        Delaying an odd number of flips by d and the analysis pulse by 2d leaves k as it was.
        """
        pulses = [(start, end, 1) for start, end in flips] + [(*analysis, 2)]
        delay = 0
        while wait := max(
            -(-self._wait(start + pace * delay, end + pace * delay) // (pace * self._grid))
            for start, end, pace in pulses
        ):
            delay += wait * self._grid
        for start, end, pace in pulses:
            insort(
                self._busy, (start + pace * delay - self._guard, end + pace * delay + self._guard)
            )
        return delay

    def _wait(self, start: int, end: int) -> int:
        before = bisect_left(self._busy, (end,))
        return max(0, self._busy[before - 1][1] - start) if before else 0
