"""The timeline of one run, and the k that it really plays."""

import math
from dataclasses import dataclass, replace

import numpy as np

from dfs_pulses.arrays import Floats
from dfs_pulses.errors import InputError
from dfs_pulses.sequencing.flips import Beam, flip_times, round_together
from dfs_pulses.sequencing.preparation import Preparation, initialise, prepare, read_out
from dfs_pulses.sequencing.pulses import Controls, Pulse

SHORTEST_TICKS = 20  # of a sensing window, in steps of the grid


@dataclass(frozen=True)
class Schedule:
    """The pulses of one shot, which lasts `duration` ns."""

    pulses: tuple[Pulse, ...]
    duration: int


@dataclass(frozen=True)
class Run:
    """The sensing part of a shot, for a window of `time` seconds from `window_start` ns.

    edges[j] holds, in ns, when qubit j in effect starts to sense, the centres of its flips, and
    when it in effect stops. `k` (n,) is the mean sign that follows from them.
    """

    time: float
    cycles: int
    window_start: int
    k: Floats
    edges: tuple[Floats, ...]
    flips: tuple[tuple[int, ...], ...]
    analysis: tuple[int, ...]
    readout: int
    duration: int

    @property
    def flip_times(self) -> list[list[float]]:
        """Each qubit's flips, in seconds after the window opens."""
        return [((edges[1:-1] - self.window_start) / 1e9).tolist() for edges in self.edges]


class Sequencer:
    """Turns vertices into runs and schedules. `noise` (m, n) guides the rounding to the grid."""

    def __init__(self, controls: Controls, noise: Floats) -> None:
        self.controls = controls
        self.preparation: Preparation = prepare(controls)
        self._noise = noise
        qubits = range(controls.platform.qubits)
        self._flip = [controls.local("flip", qubit, 0).length for qubit in qubits]
        self._analysis = [controls.local("analysis", qubit, 0).length for qubit in qubits]
        self._tail = np.array([controls.analysis_sensing(qubit) for qubit in qubits])
        own_pulses = controls.stages.keys() & {"flip", "analysis"}  # opaque, so they cannot overlap
        self.one_at_a_time = bool(own_pulses) or not controls.platform.simultaneous

    def run(self, k: Floats, time: float, cycles: int = 1) -> Run:
        """Place the flips, then each analysis pulse where it makes that qubit's mean sign k[j]."""
        controls, grid, window = self.controls, self.controls.grid, time * 1e9
        begin = self.preparation.end - self.preparation.lead
        # The lead-in must be long enough for the tail, its mirror image, to clear a last flip.
        ready = np.maximum(
            self.preparation.end + controls.pause, begin + self._tail + (cycles + 3) * grid
        )
        start = controls.above(float(np.max(ready + np.array(self._flip) / 2)))
        flips = [
            [
                controls.nearest(start + centre - length / 2)
                for centre in flip_times(sign, window, cycles, length + 2 * grid)
            ]
            for sign, length in zip(k.tolist(), self._flip, strict=True)
        ]
        # The integral of a sign that flips at t1, t2, … from b to e is 2 (t1 - t2 + …) - b - e.
        turns = np.array([2 * (sum(f[::2]) - sum(f[1::2])) for f in flips]) + self._flip
        exact = turns - begin - k * window - self._tail
        analysis = (round_together(exact / grid, self._noise) * grid).astype(int)
        played = k + (exact - analysis) / window
        if self.one_at_a_time:
            self._stagger(flips, analysis)
        edges = tuple(
            np.array([begin[j], *(f + self._flip[j] / 2 for f in starts), analysis[j] + tail])
            for j, (starts, tail) in enumerate(zip(flips, self._tail, strict=True))
        )
        readout = int(np.max(analysis + self._analysis)) + controls.pause
        return Run(
            time,
            cycles,
            start,
            played,
            edges,
            tuple(map(tuple, flips)),
            tuple(analysis.tolist()),
            readout,
            self._finish([], readout).duration,
        )

    def _stagger(self, flips: list[list[int]], analysis: Floats) -> None:
        beam = Beam(self.controls.grid, self.controls.longest_delay)
        for j in sorted(range(len(flips)), key=lambda j: flips[j][0]):
            delay = beam.book(
                [(start, start + self._flip[j]) for start in flips[j]],
                (int(analysis[j]), int(analysis[j]) + self._analysis[j]),
            )
            flips[j] = [start + delay for start in flips[j]]
            analysis[j] += 2 * delay

    def schedule(self, run: Run, theta: float) -> Schedule:
        """The pulses after which the parity's mean is C cos(φ + θ). Qubit 0 alone sets θ."""
        controls, n = self.controls, len(run.k)
        axis = -(theta + self.preparation.phase + n * math.pi / 2) % (2 * math.pi)
        flips = [controls.local("flip", j, start) for j in range(n) for start in run.flips[j]]
        if controls.platform.drive == "digital":
            # Only x and y exist. A flip about y instead of x adds the other half turn.
            quarters = round(axis / (math.pi / 2)) % 4
            axis = quarters % 2 * math.pi / 2
            if quarters >= 2:
                if "flip" in controls.stages:
                    raise InputError('a `flip` stage of your own needs platform.drive = "iq"')
                flips[0] = replace(flips[0], phase=math.pi / 2)
        analysis = [
            controls.local("analysis", j, start, 0.0 if j else axis)
            for j, start in enumerate(run.analysis)
        ]
        return self._finish([*self.preparation.pulses, *flips, *analysis], run.readout)

    def reference(self, state: int) -> Schedule:
        """A shot that reads every qubit out in |state⟩, for calibrating the detectors."""
        controls = self.controls
        pulses, now = initialise(controls)
        if controls.platform.preparation == "heralded":  # its detector expects a gate in each shot
            pulses.append(Pulse("prepare", "herald", now, self.preparation.end - now))
            now = self.preparation.end + controls.pause
        for qubit in range(controls.platform.qubits if state else 0):
            pulses.append(controls.local("flip", qubit, now))
            now = pulses[-1].end + controls.pause
        return self._finish(pulses, now)

    def _finish(self, pulses: list[Pulse], readout: int) -> Schedule:
        controls = self.controls
        last = read_out(controls, readout)
        end = last[0].end + max(controls.pause, controls.grid)
        return Schedule((*pulses, *last), -(-end // controls.frame) * controls.frame)
