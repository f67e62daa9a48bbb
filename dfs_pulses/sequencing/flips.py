"""The flips for steady signals, which give each qubit the mean sign k over the window."""

from functools import cached_property

import numpy as np

from dfs_pulses.arrays import Floats, Ints
from dfs_pulses.config import Config
from dfs_pulses.config.groups import Partition
from dfs_pulses.sequencing.beam import stagger
from dfs_pulses.sequencing.filter_function import FilterFunction, Steps
from dfs_pulses.sequencing.preparation import prepare
from dfs_pulses.sequencing.pulses import Controls
from dfs_pulses.sequencing.rounding import round_by_group, weighted_noise
from dfs_pulses.sequencing.run import Timing, flip_steps

_SHORTEST_TICKS = 20  # of a window, in steps of the grid; rounding then moves k by up to 5%
_ECHO_TICKS = 100  # of the window of the echo, which is to feel as little noise as it can
_GAP_TICKS = 2  # between two flips of a qubit, so that they cannot touch once rounded


class SteadyFlips:
    """Times the pulses for signals that hold still. See "Flips" in docs/platforms.md.

    `LockInFlips` has the same attributes, `allowed_time` and `place`, and
    `Sequencer` says what they mean.
    """

    waveform_factor = 1.0

    def __init__(self, config: Config, controls: Controls, groups: Partition) -> None:
        self._controls, self._noise = controls, weighted_noise(config)
        self._flips, self._analyses = controls.flips, controls.analyses
        self.preparation = prepare(controls, groups)
        self._window_starts: dict[int, int] = {}
        self.shortest_time = _SHORTEST_TICKS * controls.grid / 1e9
        self.echo_time = _ECHO_TICKS * 1e-9 * controls.grid

    def allowed_time(self, time: float) -> float:
        """Any window can be played."""
        return time

    def place(self, k: Floats, time: float, cycles: int) -> tuple[Timing, Floats]:
        """The pulses for the mean signs k (n,) over `time` seconds, and the k that they play."""
        controls, grid, preparation = self._controls, self._controls.grid, self.preparation
        firsts, kinds = self.kinds(k)
        flips, counts, exact = self._pulses(firsts, k[firsts], time, np.full(len(firsts), cycles))
        flips, counts, exact = flips[kinds], counts[kinds], exact[kinds]
        steps = round_by_group(preparation.groups, exact / grid, self._noise)
        analysis = (steps * grid).astype(int)
        # The sign is -1 at the end, so a pulse that comes early raises the mean sign.
        played = np.where(preparation.playing, k + (exact - analysis) / (time * 1e9), 0.0)

        timing = Timing(self._window_start(cycles), flips, counts, analysis)
        return (stagger(controls, timing) if controls.takes_turns else timing), played

    def kinds(self, k: Floats) -> tuple[Ints, Ints]:
        """The sets of qubits that play alike for k (n,), or within each of several k (V, n).

        Returns the flat index of each set's first member, and each member's set, shaped as k.
        """
        others = self._alike + len(self._alike) * np.arange(k.size // k.shape[-1])[:, None]
        table = (others + 1j * k).ravel()
        _, firsts, kinds = np.unique(table, return_index=True, return_inverse=True)
        return firsts, kinds.reshape(k.shape)

    def unrounded(
        self, qubits: Ints, k: Floats, time: float, cycles: Ints
    ) -> tuple[FilterFunction, Ints, Floats]:
        """The signs, the numbers of flips, and the analysis pulses' starts before their rounding.

        Each row has its own qubit, k and cycles. No pulse waits for an addressing beam.
        """
        flips, counts, exact = self._pulses(qubits, k, time, cycles)
        centres = flips + self._flips.sensing[qubits, None]
        ends = (exact + self._analyses.sensing[qubits])[:, None]
        steps = (
            *(part[qubits] for part in self.preparation.steps),
            Steps(centres, flip_steps(counts, flips.shape[1]), self._flips.ramp[qubits]),
            Steps(ends, 1.0 * (counts > 0)[:, None], self._analyses.ramp[qubits]),
        )
        return FilterFunction(steps), counts, exact

    @cached_property
    def _alike(self) -> Ints:
        """(n,) the same number for qubits of one group with the same preparation and pulses."""
        preparation = self.preparation
        columns = [preparation.labels, preparation.playing, preparation.lag, preparation.begin]
        columns += [
            x for pulses in (self._flips, self._analyses) for x in (pulses.lengths, pulses.sensing)
        ]
        columns += [
            x for part in preparation.steps for x in (part.times, part.sizes, part.ramp.which)
        ]
        return np.unique(np.column_stack(columns), axis=0, return_inverse=True)[1].ravel()

    def _pulses(
        self, qubits: Ints, k: Floats, time: float, cycles: Ints
    ) -> tuple[Ints, Ints, Floats]:
        """For each row: the flips' starts, their number, and the analysis pulse's exact start."""
        grid, window, preparation = self._controls.grid, time * 1e9, self.preparation
        lengths = self._flips.lengths[qubits]
        starts = np.array([*map(self._window_start, cycles.tolist())])[:, None]
        centres, counts = flip_times(k, window, cycles, lengths + _GAP_TICKS * grid)
        flips = np.round((starts + centres - lengths[:, None] / 2) / grid).astype(int) * grid
        flips += preparation.lag[qubits, None]
        # A sign that starts at b, flips at t1, t2, … and ends at e has the integral
        # 2 (t1 - t2 + …) - b - e. Solve that for e, where it is to be k times the window.
        turns = -(flip_steps(counts, flips.shape[1]) * flips).sum(axis=1) + lengths
        ends = turns - preparation.begin[qubits] - k * window
        return flips, counts * preparation.playing[qubits], ends - self._analyses.sensing[qubits]

    def _window_start(self, cycles: int) -> int:
        """The earliest time at which every qubit could flip at either edge of the window."""
        if cycles not in self._window_starts:
            controls, preparation = self._controls, self.preparation
            settled = preparation.end + controls.pause
            # A qubit senses as long after the window as before it. That must leave room for the
            # analysis pulse after a last flip, and for the rounding of each flip and of that pulse.
            rounding = (cycles + 3) * controls.grid
            room_at_end = preparation.begin + self._analyses.sensing + rounding
            first_flip = np.maximum(settled, room_at_end) + self._flips.lengths / 2
            self._window_starts[cycles] = controls.above(first_flip[preparation.playing].max())
        return self._window_starts[cycles]


def flip_times(k: Floats, window: float, cycles: int | Ints, shortest: Ints) -> tuple[Floats, Ints]:
    """When each qubit flips, for a sign that starts at +1 and has the mean k over the window.

    One cycle flips at (1 + k) / 2 of its length, and the next is its mirror image. An even number
    of cycles gets a last flip at the window's end. So every qubit finishes with the sign -1, and
    what it senses after the window cancels what it sensed before.

    Args:
        k: (n,) the mean signs.
        window: its length in ns.
        cycles: how many all qubits play, or each, where they fit.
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


def _cycles_that_fit(k: Floats, window: float, cycles: int | Ints, shortest: Ints) -> Ints:
    """(n,) `cycles`, halved for each qubit until its shortest stretch holds a pulse."""
    halvings = np.arange(int(np.max(cycles)).bit_length())
    played = np.maximum(1, np.broadcast_to(cycles, len(k))[:, None] >> halvings)
    # The last stretch of an even number of cycles is half as long as the others.
    needed = shortest[:, None] * (2 - played % 2)
    crowded = (1 - np.abs(k[:, None])) * window / played < needed
    return np.asarray(np.where(crowded, 1, played).max(axis=1))
