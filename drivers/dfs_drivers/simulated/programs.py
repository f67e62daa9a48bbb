"""The decoded programs side by side, so that shots of different programs are played at once.

The last axis of every array runs over the programs: indexed by a block's order, it runs over the
shots. Times are in ns from the shot's start.
"""

from collections.abc import Sequence

import numpy as np

from dfs_drivers.simulated.decode import Shot
from dfs_drivers.simulated.steps import Steps, lay_out
from dfs_pulses.arrays import Floats
from dfs_pulses.config.platform import Platform
from dfs_pulses.errors import InputError

_EDGE_SLACK = 1.0  # ns by which rounded edges may overlap
_EXPOSURE_DIGITS = 9  # programs with the same detection then share one table of photon counts


class Programs:
    """The fields of `Shot` as arrays (programs,), and in addition:

    Attributes:
        gate_start, gate_end, gate_area: the fields of `Gate`.
        source: (count, 2, programs) padded with spans of no length.
        knots: (K, programs) 0, the start and end of every pulse, and the end of the shot.
        exposed: (qubits, programs) for how long each qubit dephases.
        pulses: the most pulses that any qubit gets in any program.
    """

    def __init__(self, shots: Sequence[Shot], platform: Platform) -> None:
        for shot in shots:
            _require_gate_first(shot)
        self._shots, self._platform = tuple(shots), platform
        self._steps: dict[float, Steps] = {}
        self.duration = np.array([round(shot.duration) for shot in shots], dtype=np.int64)
        self.coherent = np.array([shot.coherent for shot in shots])
        self.entangles = np.array([shot.entangles for shot in shots])
        self.exposure = np.array([round(shot.exposure, _EXPOSURE_DIGITS) for shot in shots])
        self.gate_start = np.array([shot.gate.start for shot in shots])
        self.gate_end = np.array([shot.gate.end for shot in shots])
        self.gate_area = np.array([shot.gate.area for shot in shots])
        self.sync = np.array([shot.sync or 0.0 for shot in shots])
        source = _columns([shot.source.ravel() for shot in shots])
        self.source = source.reshape(-1, 2, len(shots))
        self.knots = _columns([_knots(shot) for shot in shots])
        self.exposed = np.array([_exposed(shot) for shot in shots]).T
        self.pulses = max(1, *(len(pulses) for shot in shots for pulses in shot.drives))

    def steps(self, omega: float) -> Steps:
        """The pulses in steps that resolve a field of `omega` rad/ns, or 0 for a slow field."""
        if omega not in self._steps:
            self._steps = {omega: lay_out(self._shots, self.pulses, omega, self._platform)}
        return self._steps[omega]


def _require_gate_first(shot: Shot) -> None:
    for qubit, pulses in enumerate(shot.drives):
        if pulses and pulses[0].edges[0] < shot.gate.end - _EDGE_SLACK:
            raise InputError(
                f"qubit {qubit} is driven before the entangling pulse has ended, which the "
                "simulated lab cannot follow; check platform.delays and the `prepare` stage"
            )


def _knots(shot: Shot) -> Floats:
    edges = [time for pulses in shot.drives for drive in pulses for time in drive.edges[[0, -1]]]
    times = [0.0, shot.gate.start, shot.gate.end, *edges]
    return np.unique([*times, np.ceil(max(*times, shot.duration, 1.0))])


def _exposed(shot: Shot) -> list[float]:
    """From the gate's end, or without a gate from the qubit's first pulse, to its last pulse."""
    times = []
    for pulses in shot.drives:
        starts = [drive.edges[0] for drive in pulses] or [0.0]
        begin = shot.gate.end if shot.gate.area else starts[0]
        times.append(max(starts[-1] - begin, 0.0))
    return times


def _columns(rows: list[Floats]) -> Floats:
    """Side by side, at least two long. Shorter rows repeat their last value, or hold zeros."""
    table = np.zeros((max(2, *map(len, rows)), len(rows)))
    for index, row in enumerate(rows):
        if len(row):
            table[:, index] = row[-1]
            table[: len(row), index] = row
    return table
