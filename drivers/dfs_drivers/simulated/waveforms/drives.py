"""The pulses that one qubit gets, by the lab's own calibration. Times are in ns."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dfs_drivers.common.traces import Trace
from dfs_drivers.simulated.waveforms.lines import Lines, runs
from dfs_drivers.simulated.world import NS
from dfs_pulses.arrays import Complexes, Floats, Ints
from dfs_pulses.config.platform import Platform

_LEAST_TURN = 1e-5  # rad; anything smaller is a DAC's rounding, and no pulse
_FLAT_WITHIN = 1e-3  # a pulse whose rate varies by less than this share is square
_SHAPE_STEPS = 16  # a shaped pulse is averaged over this many equal steps
_JUMP = 0.2  # of a pulse's peak; a sudden change by more, as in a composite pulse, ends a step
_MOST_JUMPS = 64  # so that a ragged waveform does not get a step for each sample


@dataclass(frozen=True, eq=False)
class Track:
    """One qubit's pulses in steps of constant drive. The arrays are (steps,).

    Attributes:
        turn: θx + iθy.
        pulse: the pulse that a step is part of, counted back from the last, which is -1.
    """

    start: Floats
    end: Floats
    turn: Complexes
    pulse: Ints

    @cached_property
    def spans(self) -> Floats:
        """(pulses, 2) each pulse's start and end."""
        pulses = np.unique(self.pulse)
        first, after = (np.searchsorted(self.pulse, pulses, side) for side in ("left", "right"))
        return np.column_stack([self.start[first], self.end[after - 1]])

    @cached_property
    def angles(self) -> Floats:
        """(pulses,) by how much each pulse turns, about whichever axes."""
        return np.bincount(self.pulse + len(self.spans), np.abs(self.turn)).astype(float)


def track(lines: Lines, beam: Trace, platform: Platform, qubit: int) -> Track:
    """From the qubit's own line, and the global `beam` as far as it reaches this qubit.

    A pulse lasts for as long as the Rabi rate is not zero.
    """
    edges, rate = _rabi_rate(lines, beam, platform, qubit)
    turns = rate * np.diff(edges)
    pulses = [
        _steps(rate[on:off]) + on
        for on, off in runs(rate != 0).tolist()
        if np.abs(turns[on:off]).sum() > _LEAST_TURN
    ]
    none = np.zeros(0, dtype=int)
    first = np.concatenate([none, *(kept[:-1] for kept in pulses)])
    after = np.concatenate([none, *(kept[1:] for kept in pulses)])
    reached = np.concatenate([[0j], np.cumsum(turns)])
    pulse = np.repeat(np.arange(-len(pulses), 0), [len(kept) - 1 for kept in pulses])
    return Track(edges[first], edges[after], reached[after] - reached[first], pulse)


def _rabi_rate(
    lines: Lines, beam: Trace, platform: Platform, qubit: int
) -> tuple[Floats, Complexes]:
    """Edges, and Ωx + iΩy in rad/ns between them."""
    channels = platform.drive_channels(qubit)
    x, y = map(lines.arriving, channels)
    edges = np.unique(np.concatenate([x.edges, y.edges, beam.edges]))
    starts = edges[:-1]
    rate = np.asarray(x.at(starts) + 1j * y.at(starts), dtype=complex)
    rate *= np.pi / (platform.pi_time[qubit] * NS)
    if platform.intermediate_frequency:
        rate *= _mixer(edges - lines.delays[channels[0]], platform.intermediate_frequency / NS)
    rate += beam.at(starts) * np.pi / (platform.global_pi_time * NS)
    return edges, rate


def _mixer(edges: Floats, frequency: float) -> Complexes:
    """The mean of exp(-2πi f t) over the samples, 1 ns apart, from each edge to the next.

    A level that outlasts a period of the mixer's offset is off resonance, and averages out.
    """
    spread = np.maximum(np.diff(edges) - 1, 0)  # from the first sample to the last
    middle = edges[:-1] + spread / 2
    return np.asarray(np.exp(-2j * np.pi * frequency * middle) * np.sinc(frequency * spread))


def _steps(rate: Complexes) -> Ints:
    """The edges that are kept when one pulse's samples are gathered into a few steps."""
    if len(rate) == 1 or np.abs(rate - rate[0]).max() < _FLAT_WITHIN * abs(rate[0]):
        return np.array([0, len(rate)])
    if len(rate) <= _SHAPE_STEPS:
        return np.arange(len(rate) + 1)
    even = np.linspace(0, len(rate), _SHAPE_STEPS + 1).astype(int)
    jumps = np.flatnonzero(np.abs(np.diff(rate)) > _JUMP * np.abs(rate).max()) + 1
    return np.union1d(even, jumps[:_MOST_JUMPS])
