"""The sensing part of a shot: the flips and the analysis pulse of every qubit."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dfs_pulses.arrays import Complexes, Floats, Ints
from dfs_pulses.config.groups import Partition
from dfs_pulses.sequencing.filter_function import FilterFunction, Steps
from dfs_pulses.sequencing.preparation import Preparation
from dfs_pulses.sequencing.pulses import Controls


@dataclass(frozen=True)
class Timing:
    """When each qubit's pulses start, in ns on the grid.

    Attributes:
        window_start: when the sensing window opens.
        flips: (n, most flips). Only the first counts[j] of row j are played.
        counts: (n,) the number of flips, which is odd. A qubit that sits out has none, and no
            analysis pulse either.
        analysis: (n,) the analysis pulses.
    """

    window_start: int
    flips: Ints
    counts: Ints
    analysis: Ints


def flip_steps(counts: Ints, columns: int) -> Floats:
    """(n, columns) how each flip changes the sign: -2, +2, -2, …, and 0 after the last one."""
    index = np.arange(columns)
    return np.where(index < counts[:, None], np.where(index % 2, 2.0, -2.0), 0.0)


def sensing_steps(controls: Controls, timing: Timing) -> tuple[Steps, Steps]:
    """The steps of the flips, and of the analysis pulses, which take the sign from -1 to 0."""
    flip, analysis = controls.flips, controls.analyses
    centres = timing.flips + flip.sensing[:, None]
    ends = (timing.analysis + analysis.sensing)[:, None]
    return (
        Steps(centres, flip_steps(timing.counts, centres.shape[1]), flip.ramp),
        Steps(ends, (timing.counts > 0)[:, None].astype(float), analysis.ramp),
    )


@dataclass(frozen=True, eq=False)
class Run:
    """One vertex as it is really played. `Sequencer.run` makes it.

    Attributes:
        vertex: (n,) the k that was asked for.
        time: the sensing window, in seconds.
        cycles: how often the pattern of flips repeats; 1 in lock-in.
        timing: the pulses' starts.
        leak: (n,) the coupling that the listed noise sees, in units of k. In lock-in it is
            complex: the real part is for the signals' sine, the imaginary part for the cosine.
        filter: the qubits' signs over the whole shot, the preparation included.
        preparation: the pulses before the window.
        neighbours: (groups,) the factor by which the dipolar coupling to qubits outside a group
            multiplies its fringe C exp(iφ). Schedules take its angle off.
        readout: when the readout starts, in ns.
        duration: of the whole shot, in ns.
    """

    vertex: Floats
    time: float
    cycles: int
    timing: Timing
    leak: Floats | Complexes
    filter: FilterFunction
    preparation: Preparation
    neighbours: Complexes
    readout: int
    duration: int

    @property
    def groups(self) -> Partition:
        """The qubits of each parity. A qubit in none sits the shot out."""
        return self.preparation.groups

    @property
    def begin(self) -> Floats:
        """(n,) when each qubit in effect starts to sense, in ns."""
        return self.preparation.begin

    @property
    def k(self) -> Floats:
        """(n,) the played k. A qubit's phase is coupling · k · time · `waveform_factor`."""
        return self.leak.real

    @property
    def steady(self) -> Floats:
        """(n,) each qubit's net exposure to a steady field, in seconds."""
        return self.filter.steady / 1e9

    @property
    def window_start(self) -> int:
        """When the sensing window opens, in ns."""
        return self.timing.window_start

    @cached_property
    def flips(self) -> tuple[tuple[int, ...], ...]:
        """When each qubit's flips start, in ns."""
        rows = zip(self.timing.flips.tolist(), self.timing.counts.tolist(), strict=True)
        return tuple(tuple(row[:count]) for row, count in rows)

    @cached_property
    def analysis(self) -> tuple[int, ...]:
        """When each qubit's analysis pulse starts, in ns."""
        return tuple(self.timing.analysis.tolist())

    @cached_property
    def edges(self) -> tuple[Floats, ...]:
        """For each qubit, in ns: its `begin`, the centres of its flips, and its effective end."""
        *_, flips, ends = self.filter.parts
        return tuple(
            np.concatenate([[self.begin[j]], flips.times[j, :count], ends.times[j]])
            if count
            else np.zeros(0)
            for j, count in enumerate(self.timing.counts)
        )

    @property
    def flip_times(self) -> list[list[float]]:
        """The centres of each qubit's flips, in seconds after the window opens."""
        return [((edges[1:-1] - self.window_start) / 1e9).tolist() for edges in self.edges]
