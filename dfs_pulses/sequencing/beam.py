"""One addressing beam, which serves one qubit at a time."""

from bisect import bisect_left, insort
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dfs_pulses.sequencing.pulses import Controls
from dfs_pulses.sequencing.run import Timing

_Span = tuple[int, int]  # a pulse's start and end, in ns


def stagger(controls: Controls, timing: Timing) -> Timing:
    """Delay each qubit's pulses until none overlaps another qubit's.

    Delaying an odd number of flips by d and the analysis pulse by 2d leaves k as it was.
    """
    beam = _Beam(controls.grid, guard=controls.longest_delay)
    starts, counts = timing.flips.tolist(), timing.counts.tolist()
    flip_lengths = controls.flips.lengths.tolist()
    analysis_ends = timing.analysis + controls.analyses.lengths
    analyses = list(zip(timing.analysis.tolist(), analysis_ends.tolist(), strict=True))
    delays = np.zeros_like(timing.analysis)
    by_first_flip = np.argsort(timing.flips[:, 0], kind="stable").tolist()
    for j in (j for j in by_first_flip if counts[j]):
        flips = [(start, start + flip_lengths[j]) for start in starts[j][: counts[j]]]
        delays[j] = beam.book(flips, analyses[j])
    return replace(
        timing, flips=timing.flips + delays[:, None], analysis=timing.analysis + 2 * delays
    )


class _Beam:
    """The times at which the beam is taken. It stays idle for `guard` ns around each pulse."""

    def __init__(self, grid: int, guard: int) -> None:
        self._grid, self._guard = grid, guard
        self._busy: list[_Span] = []

    def book(self, flips: Sequence[_Span], analysis: _Span) -> int:
        """Take the beam for one qubit, and return the least delay of its flips that frees it."""
        # A pulse moves by its `pace` times the delay.
        pulses = [(start, end, 1) for start, end in flips] + [(*analysis, 2)]
        delay = 0
        while ticks := max(self._ticks_to_wait(*pulse, delay) for pulse in pulses):
            delay += ticks * self._grid
        for start, end, pace in pulses:
            moved = pace * delay
            insort(self._busy, (start + moved - self._guard, end + moved + self._guard))
        return delay

    def _ticks_to_wait(self, start: int, end: int, pace: int, delay: int) -> int:
        """The steps of the grid to add to `delay`, for this pulse to clear the one in its way."""
        earlier = bisect_left(self._busy, (end + pace * delay,))
        overlap = self._busy[earlier - 1][1] - (start + pace * delay) if earlier else 0
        return max(0, -(-overlap // (pace * self._grid)))
