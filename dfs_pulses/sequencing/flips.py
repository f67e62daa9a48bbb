"""The flips for steady signals, which give each qubit the mean sign k over the window."""

import numpy as np

from dfs_pulses.arrays import Floats, Ints
from dfs_pulses.config import Config
from dfs_pulses.config.groups import Partition
from dfs_pulses.sequencing.beam import stagger
from dfs_pulses.sequencing.preparation import prepare
from dfs_pulses.sequencing.pulses import Controls
from dfs_pulses.sequencing.rounding import round_by_group, weighted_noise
from dfs_pulses.sequencing.run import Timing, flip_steps

_SHORTEST_TICKS = 20  # of a window, in steps of the grid; rounding then moves k by up to 5%
_ECHO_TICKS = 100  # of the window of the echo, which is to feel as little noise as it can
_GAP_TICKS = 2  # between two flips of a qubit, so that they cannot touch once rounded


class SteadyFlips:
    """Times the pulses for signals that hold still. See "Flips" in docs/platforms.md.

    `LockInFlips` has the same attributes and methods, and `Sequencer` says what they mean.
    """

    waveform_factor = 1.0

    def __init__(self, config: Config, controls: Controls, groups: Partition) -> None:
        self._controls, self._noise = controls, weighted_noise(config)
        self._flips, self._analyses = controls.flips, controls.analyses
        self.preparation = prepare(controls, groups)
        self.shortest_time = _SHORTEST_TICKS * controls.grid / 1e9
        self.echo_time = _ECHO_TICKS * 1e-9 * controls.grid

    def allowed_time(self, time: float) -> float:
        """Any window can be played."""
        return time

    def place(self, k: Floats, time: float, cycles: int) -> tuple[Timing, Floats]:
        """The pulses for the mean signs k (n,) over `time` seconds, and the k that they play."""
        controls, grid, window = self._controls, self._controls.grid, time * 1e9
        lengths, preparation = self._flips.lengths, self.preparation

        start = self._window_start(cycles)
        centres, counts = flip_times(k, window, cycles, lengths + _GAP_TICKS * grid)
        flips = np.round((start + centres - lengths[:, None] / 2) / grid).astype(int) * grid
        flips += preparation.lag[:, None]

        exact = self._exact_analysis(flips, counts, exposure=k * window)
        analysis = (round_by_group(preparation.groups, exact / grid, self._noise) * grid).astype(
            int
        )
        # The sign is -1 at the end, so a pulse that comes early raises the mean sign.
        played = np.where(preparation.playing, k + (exact - analysis) / window, 0.0)

        timing = Timing(start, flips, counts * preparation.playing, analysis)
        return (stagger(controls, timing) if controls.one_at_a_time else timing), played

    def _window_start(self, cycles: int) -> int:
        """The earliest time at which every qubit could flip at either edge of the window."""
        controls, preparation = self._controls, self.preparation
        settled = preparation.end + controls.pause
        # A qubit senses as long after the window as before it. That must leave room for the
        # analysis pulse after a last flip, and for the rounding of every flip and of that pulse.
        rounding = (cycles + 3) * controls.grid
        room_at_end = preparation.begin + self._analyses.sensing + rounding
        first_flip = np.maximum(settled, room_at_end) + self._flips.lengths / 2
        return controls.above(float(first_flip[preparation.playing].max()))

    def _exact_analysis(self, flips: Ints, counts: Ints, exposure: Floats) -> Floats:
        """(n,) the starts of the analysis pulses that give each qubit this net `exposure` in ns."""
        # A sign that starts at b, flips at t1, t2, … and ends at e has the integral
        # 2 (t1 - t2 + …) - b - e. Solve that for e.
        turns = -(flip_steps(counts, flips.shape[1]) * flips).sum(axis=1) + self._flips.lengths
        ends = turns - self.preparation.begin - exposure
        return np.asarray(ends - self._analyses.sensing)


def flip_times(k: Floats, window: float, cycles: int, shortest: Ints) -> tuple[Floats, Ints]:
    """When each qubit flips, for a sign that starts at +1 and has the mean k over the window.

    One cycle flips at (1 + k) / 2 of its length, and the next is its mirror image. An even number
    of cycles gets a last flip at the window's end. So every qubit finishes with the sign -1, and
    what it senses after the window cancels what it sensed before.

    Args:
        k: (n,) the mean signs.
        window: its length in ns.
        cycles: how many to play, where they fit.
        shortest: (n,) the least time between two flips, in ns.

    Returns:
        The times (n, most flips) in [0, window], and the odd number (n,) that count in each row.
    """
    played = _cycles_that_fit(k, window, cycles, shortest)[:, None]
    plus = (1 + k[:, None]) * window / (2 * played)
    minus = (1 - k[:, None]) * window / (2 * played)
    counts = played + (played % 2 == 0)
    index = np.arange(counts.max())
    # Mirrored cycles join two like stretches into one. Only the first and the last stay single.
    stretches = np.where(index % 2, 2 * minus, 2 * plus)
    stretches = np.where((index == 0) | (index == played), plus, stretches)
    return np.cumsum(stretches * (index < counts), axis=1), counts[:, 0]


def _cycles_that_fit(k: Floats, window: float, cycles: int, shortest: Ints) -> Ints:
    """(n,) `cycles`, halved for each qubit until its shortest stretch holds a pulse."""
    played = np.full(len(k), cycles)
    for _ in range(cycles.bit_length() - 1):
        # The last stretch of an even number of cycles is half as long as the others.
        needed = shortest * np.where(played % 2, 1, 2)
        crowded = (played > 1) & ((1 - np.abs(k)) * window / played < needed)
        if not crowded.any():
            break
        played = np.where(crowded, played // 2, played)
    return played
