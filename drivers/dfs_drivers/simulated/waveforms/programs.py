"""The decoded programs side by side, so that shots of different programs are played at once.

The last axis of every array runs over the programs: indexed by a block's order, it runs over the
shots. Times are in ns from the shot's start.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from dfs_drivers.simulated.waveforms.decode import Shot
from dfs_drivers.simulated.waveforms.drives import Track
from dfs_drivers.simulated.waveforms.steps import Steps, lay_out
from dfs_drivers.simulated.world import NS
from dfs_pulses.arrays import Bools, Floats, Ints
from dfs_pulses.config.platform import Platform
from dfs_pulses.errors import InputError

_EDGE_SLACK = 1.0  # ns by which rounded edges may overlap
_NEGLIGIBLE_PHASE = 1e-3  # rad; a dipolar coupling that adds less in a whole shot is left out
_EXPOSURE_DIGITS = 9  # programs with the same detection then share one table of photon counts


class Programs:
    """The fields of `Shot` as arrays (programs,), and in addition:

    Every qubit is in one group here: those of `Shot.groups` come first, and each other qubit is a
    group of its own. The number of rows for groups depends on the platform alone, and rows that a
    program does not need have the size 0.

    Attributes:
        group: (qubits, programs) the number of each qubit's group.
        by_group: (qubits, programs) the qubits, sorted by their groups.
        leads: (qubits, programs) true for the first qubit of each group.
        gate_start, gate_end: (qubits, programs) of each qubit's entangling pulse, or else 0.
            They have one row if it would be the same for all qubits.
        size, gate_area: (groups, programs) each group's number of qubits, and its `Group.area`.
        groups_of_size: how many groups of 0, 1, 2, … qubits a program has on average.
        senses: (groups, programs) whether a group has a gate, or a qubit with several pulses.
            It has neither if it sits out, and in a reference shot.
        chains: the runs of qubits that a dipolar coupling joins. Other preparations have none.
        source: (count, 2, programs) padded with spans of no length.
        knots: (K, programs) 0, the start and end of every pulse, and the end of the shot.
        exposed: (qubits, programs) for how long each qubit dephases.
        pulses: the most pulses that any qubit gets in any program.
    """

    def __init__(self, shots: Sequence[Shot], platform: Platform) -> None:
        self._shots, self._platform = tuple(shots), platform
        self._steps: dict[float, Steps] = {}
        self.duration = np.array([round(shot.duration) for shot in shots], dtype=np.int64)
        self.coherent = np.array([shot.coherent for shot in shots])
        self.exposure = np.array([round(shot.exposure, _EXPOSURE_DIGITS) for shot in shots])
        self.sync = np.array([shot.sync or 0.0 for shot in shots])
        source = _columns([shot.source.ravel() for shot in shots])
        self.source = source.reshape(-1, 2, len(shots))
        self.knots = _columns([_knots(shot) for shot in shots])
        self.chains = _chains(platform, float(self.duration.max()))

        self._rows = 1 if platform.groups is None else platform.qubits
        self.group = np.array([_group_numbers(shot) for shot in shots]).T
        self.by_group = np.argsort(self.group, axis=0, kind="stable")
        self.leads = np.zeros(self.group.shape, dtype=bool)
        opens = np.diff(np.sort(self.group, axis=0), axis=0, prepend=-1) > 0
        np.put_along_axis(self.leads, self.by_group, opens, axis=0)
        self.size = self.over_groups(np.ones((1, 1))).astype(int)
        self.groups_of_size = np.bincount(self.size.ravel()) / len(shots)
        start, end, self.gate_area = _gates(shots, self._rows)
        self.gate_start, self.gate_end = self._for_qubits(start), self._for_qubits(end)

        pulses, first, last = np.array([[_extent(t) for t in shot.tracks] for shot in shots]).T
        _require_gate_first((pulses > 0) & (first < self.gate_end - _EDGE_SLACK))
        self.pulses = max(1, int(pulses.max()))
        self.senses = (end > start) | (self.over_groups(pulses > 1) > 0)
        # From the gate's end, or without a gate from the qubit's first pulse, to its last pulse.
        begin = np.where(self.gate_end > self.gate_start, self.gate_end, first)
        self.exposed = np.maximum(last - begin, 0.0)

    def over_groups(self, values: Floats | Bools) -> Floats:
        """(groups, programs) the sums of `values` (qubits, programs) over each group's qubits."""
        sums = np.zeros((self._rows, len(self._shots)))
        np.add.at(sums, (self.group, np.arange(len(self._shots))), values * 1.0)
        return sums

    def _for_qubits(self, times: Floats) -> Floats:
        each = np.take_along_axis(times, self.group, axis=0)
        return each[:1] if (each == each[0]).all() else each

    def steps(self, omega: float) -> Steps:
        """The pulses in steps that resolve a field of `omega` rad/ns, or 0 for a slow field."""
        if omega not in self._steps:
            tracks = [shot.tracks for shot in self._shots]
            steps = lay_out(tracks, self.gate_end, self.chains, self.pulses, omega, self._platform)
            self._steps = {omega: steps}
        return self._steps[omega]


def _chains(platform: Platform, duration: float) -> list[slice]:
    """A neighbour shifts a qubit by J / 2, and so adds at most the phase π J `duration`."""
    if platform.preparation != "dipolar":
        return []
    weak = np.pi * np.array(platform.dipolar_coupling) * duration / NS < _NEGLIGIBLE_PHASE
    cuts = [0, *(np.flatnonzero(weak) + 1).tolist(), platform.qubits]
    return [slice(first, after) for first, after in pairwise(cuts)]


def _group_numbers(shot: Shot) -> Ints:
    numbers = np.full(len(shot.tracks), -1)
    for number, group in enumerate(shot.groups):
        numbers[list(group.qubits)] = number
    alone = numbers < 0
    numbers[alone] = len(shot.groups) + np.arange(alone.sum())
    return numbers


def _gates(shots: Sequence[Shot], rows: int) -> Floats:
    """(3, groups, programs) each gate's start, end and area."""
    gates = np.zeros((3, rows, len(shots)))
    for index, shot in enumerate(shots):
        for number, group in enumerate(shot.groups):
            gates[:, number, index] = group.start, group.end, group.area
    return gates


def _extent(track: Track) -> tuple[int, float, float]:
    """The number of pulses, and when the first and the last one start."""
    spans = track.spans
    return (len(spans), spans[0, 0], spans[-1, 0]) if len(spans) else (0, 0.0, 0.0)


def _require_gate_first(too_early: Bools) -> None:
    for qubit in np.flatnonzero(too_early.any(axis=1)):
        raise InputError(
            f"qubit {qubit} is driven before the entangling pulse has ended, which the "
            "simulated lab cannot follow; check platform.delays and the `prepare` stage"
        )


def _knots(shot: Shot) -> Floats:
    end = np.ceil(max(shot.edges.max(initial=1.0), shot.duration))
    return np.union1d(shot.edges, [0.0, end])


def _columns(rows: list[Floats]) -> Floats:
    """Side by side, at least two long. Shorter rows repeat their last value, or hold zeros."""
    table = np.zeros((max(2, *map(len, rows)), len(rows)))
    for index, row in enumerate(rows):
        if len(row):
            table[:, index] = row[-1]
            table[: len(row), index] = row
    return table
