"""The timeline of one run, and the k that it really plays."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from dfs_pulses.arrays import Complexes, Floats
from dfs_pulses.config import Config
from dfs_pulses.errors import InputError
from dfs_pulses.planning.polytope import unit_rows
from dfs_pulses.sequencing.flips import Beam, flip_times, round_together
from dfs_pulses.sequencing.preparation import Preparation, initialise, prepare, read_out
from dfs_pulses.sequencing.pulses import Controls, Pulse

SHORTEST_TICKS = 20  # of a sensing window, in steps of the grid
_ECHO_TICKS = 100  # of the echo's window


@dataclass(frozen=True)
class Schedule:
    """The pulses of one shot, which lasts `duration` ns.

    They play `run` at the analysis phase `theta`, in rad. A reference shot has no run.
    """

    pulses: tuple[Pulse, ...]
    duration: int
    run: "Run | None" = field(default=None, compare=False)
    theta: float = 0.0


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
    def leak(self) -> Floats | Complexes:
        """(n,) the coupling that the listed noise sees, in units of k."""
        return self.k

    @property
    def steady(self) -> Floats:
        """(n,) each qubit's net exposure to a steady field, in seconds."""
        return self.k * self.time

    @property
    def flip_times(self) -> list[list[float]]:
        """Each qubit's flips, in seconds after the window opens."""
        return [((edges[1:-1] - self.window_start) / 1e9).tolist() for edges in self.edges]


class Sequencer:
    """Turns vertices into runs and schedules. Make one with `sequencer_for`."""

    def __init__(self, config: Config, controls: Controls) -> None:
        self.config, self.controls = config, controls
        self.gain = 1.0
        self.shortest_time = SHORTEST_TICKS * controls.grid / 1e9
        self.preparation: Preparation = prepare(controls)
        self._noise = _weighted_noise(config)
        qubits = range(controls.platform.qubits)
        self._flip = [controls.local("flip", qubit, 0).length for qubit in qubits]
        self._analysis = [controls.local("analysis", qubit, 0).length for qubit in qubits]
        self._tail = np.array([controls.analysis_sensing(qubit) for qubit in qubits])
        own_pulses = controls.stages.keys() & {"flip", "analysis"}  # opaque, so they cannot overlap
        self.one_at_a_time = bool(own_pulses) or not controls.platform.simultaneous

    @property
    def runs_differ(self) -> bool:
        """Whether one vertex may keep markedly more contrast than another."""
        config = self.config
        moving = any(noise.correlation_time or noise.hum for noise in config.noises)
        uneven_flips = (config.cycles or 1) > 1 or self.one_at_a_time
        return bool(moving or uneven_flips or config.platform.dephasing_time)

    def allowed_time(self, time: float) -> float:
        """The longest window that can be played within `time` seconds."""
        return time

    def echo(self) -> Run:
        """A short run that no field moves, which shows the apparatus' own phase."""
        return self.run(np.zeros(self.config.qubits), _ECHO_TICKS * 1e-9 * self.controls.grid)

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

    def schedule(self, run: Run, theta: float, source: bool = True) -> Schedule:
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
        shot = self._finish([*self.preparation.pulses, *flips, *analysis], run.readout)
        shot = replace(shot, run=run, theta=theta)
        if source and self.config.chop:
            gate = Pulse("source", "source", controls.delay("source"), shot.pulses[-1].end)
            return replace(shot, pulses=(*shot.pulses, gate))
        return shot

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


def sequencer_for(config: Config, grid: int, frame: int) -> Sequencer:
    """The config's sequencer, for edges on `grid` ns and shots of a multiple of `frame` ns."""
    return Sequencer(config, Controls(config.platform, grid, frame))


def _weighted_noise(config: Config) -> Floats:
    """(m, n) each noise source by its strength, or all alike if one strength is unknown."""
    if all(source.std for source in config.noises):
        return config.noise_coupling * np.array([source.std for source in config.noises])[:, None]
    return unit_rows(config.noise_coupling)[0]
