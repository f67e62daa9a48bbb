"""From a vertex to the pulses of a shot."""

import cmath
import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import cycle, islice

import numpy as np

from dfs_pulses.arrays import Floats
from dfs_pulses.config import Config
from dfs_pulses.config.groups import Partition
from dfs_pulses.errors import InputError
from dfs_pulses.sequencing.filter_function import FilterFunction
from dfs_pulses.sequencing.flips import SteadyFlips
from dfs_pulses.sequencing.lab_time import mean_shot_time
from dfs_pulses.sequencing.lock_in import XY8, LockInFlips
from dfs_pulses.sequencing.preparation import allowed, dipolar, initialise, read_out
from dfs_pulses.sequencing.preparation.allowed import Groups
from dfs_pulses.sequencing.pulses import Controls, Pulse
from dfs_pulses.sequencing.run import Run, sensing_steps

__all__ = ["Groups", "Run", "Schedule", "Sequencer", "sequencer_for"]

_KEPT_PARTITIONS = 64  # whose preparations are remembered; a plan seldom has more vertices
_KEPT_RUNS = 16  # the choice of cycles has just made the runs that its caller asks for next
_NO_K = 1e-6  # what a solver's tolerance may leave of the k of a qubit that sits out
_Y_AXIS = math.pi / 2
_Flips = LockInFlips | SteadyFlips


@dataclass(frozen=True)
class Schedule:
    """The pulses of one shot, which lasts `duration` ns.

    They play `run` at the analysis phases `thetas`, in rad and one for each group, with π more on
    the qubits in `turned`. A reference shot has no run, and reads every qubit out in |`state`⟩.
    """

    pulses: tuple[Pulse, ...]
    duration: int
    run: Run | None = field(default=None, compare=False)
    thetas: tuple[float, ...] = (0.0,)
    turned: tuple[int, ...] = ()
    state: int | None = None

    @property
    def theta(self) -> float:
        """The analysis phase of the first group."""
        return self.thetas[0]


class Sequencer:
    """Turns vertices into runs, and runs into schedules. Make one with `sequencer_for`.

    Attributes:
        config: the config whose shots it times.
        controls: its platform, on the instruments' clock.
        groups: those of a run that names none: the platform's fixed groups, or all qubits.
        largest_group: the most qubits that a run may entangle.
        neighbours_only: whether each group must be a run of neighbours.
        preparation: the pulses before the window, for `groups`.
        waveform_factor: the mean size of a signal of amplitude 1: that is 1, or 2/π in lock-in.
            A signal's phase is coupling · run.k · run.time · waveform_factor.
        shortest_time: the shortest window that can be played, in seconds.
        flip_axes: the axes that each qubit's flips go through in turn, 0 for x and 1 for y.
        takes_turns: whether the qubits' pulses take turns.
        lengths_differ: whether runs of one window differ in length, as pulses or gates take turns.
    """

    def __init__(self, config: Config, controls: Controls) -> None:
        self.config, self.controls = config, controls
        platform = config.platform
        allowed.check_edges(config)
        self.groups = allowed.usual_groups(platform)
        self.largest_group = allowed.largest_group(platform)
        self.neighbours_only = platform.preparation == "dipolar"

        self._flips_of = lru_cache(_KEPT_PARTITIONS)(self._new_flips)
        self._run_of = lru_cache(_KEPT_RUNS)(self._new_run)
        self._flips = self.flips_for(None)
        self.preparation = self._flips.preparation
        self.waveform_factor = self._flips.waveform_factor
        self.shortest_time = self._flips.shortest_time
        self.flip_axes = XY8 if config.frequency else (0,)
        self.takes_turns = controls.takes_turns
        self.lengths_differ = self.takes_turns or platform.groups == "auto"
        for name, stage in controls.stages.items():
            if config.chop and "source" in stage.extra_channels:
                raise InputError(
                    f"platform.stages.{name} has a channel `source`, which sensing.chop needs for "
                    "switching the signals; rename the template's channel"
                )

    def __reduce__(self) -> tuple[type["Sequencer"], tuple[Config, Controls]]:
        """Its caches cannot be pickled, and need not be."""
        return Sequencer, (self.config, self.controls)

    @property
    def runs_differ(self) -> bool:
        """Whether one vertex may keep markedly more contrast than another."""
        config = self.config
        if any(noise.correlation_time for noise in config.noises):
            return True
        if self.neighbours_only and config.platform.groups:  # they couple across their edges
            return True
        # Every lock-in train cancels the noise at its own frequency, and all that is steady.
        lines = {frequency for noise in config.noises for frequency, _ in noise.hum}
        if config.frequency:
            return bool(lines - {config.frequency})
        uneven_flips = (config.cycles or 1) > 1 or self.takes_turns
        return bool(lines or uneven_flips or config.platform.dephasing_time)

    def allowed_time(self, time: float) -> float:
        """The longest window within `time` seconds. In lock-in it is a whole number of periods."""
        return self._flips.allowed_time(time)

    def run(self, k: Floats, time: float, cycles: int = 1, groups: Groups | None = None) -> Run:
        """The flips and analysis pulses that make the qubits couple with k.

        Args:
            k: (n,) from -1 to 1, and 0 outside the groups. `Run.k` is what the pulses make of it.
            time: the sensing window in seconds. `Run.time` is its `allowed_time`.
            cycles: how often to repeat the flips, against noise that moves. Lock-in ignores it.
            groups: the qubits of each GHZ state; by default `self.groups`.

        Raises:
            ValueError: the platform cannot play these groups, or a qubit outside them has a k.
        """
        return self._run_of(np.asarray(k, float).tobytes(), time, cycles, self.flips_for(groups))

    def _new_run(self, vertex: bytes, time: float, cycles: int, flips: _Flips) -> Run:
        controls, preparation, k = self.controls, flips.preparation, np.frombuffer(vertex)
        if len(idle := np.flatnonzero(~preparation.playing & (np.abs(k) > _NO_K))):
            raise ValueError(f"qubit {idle[0]} is in no group, so it cannot play k = {k[idle[0]]}")
        timing, leak = flips.place(k, time, cycles)
        signs = FilterFunction((*preparation.steps, *sensing_steps(controls, timing)))
        analysed = (timing.analysis + controls.analyses.lengths)[preparation.playing]
        readout = int(analysed.max()) + controls.pause
        return Run(
            vertex=k,
            time=self.allowed_time(time),
            cycles=1 if self.config.frequency else cycles,
            timing=timing,
            leak=leak,
            filter=signs,
            preparation=preparation,
            neighbours=dipolar.across_edges(
                controls.platform, preparation.groups, preparation.entered, signs
            ),
            readout=readout,
            duration=self._with_readout([], readout).duration,
        )

    def flips_for(self, groups: Groups | None) -> _Flips:
        """What prepares these groups and times their flips."""
        return self._flips_of(self.groups if groups is None else tuple(map(tuple, groups)))

    def _new_flips(self, groups: Partition) -> _Flips:
        kind: type[_Flips] = LockInFlips if self.config.frequency else SteadyFlips
        return kind(self.config, self.controls, allowed.checked(self.config.platform, groups))

    def echo(self, groups: Groups | None = None) -> Run:
        """A short run with k = 0. No field moves it, so it shows the apparatus' own phase."""
        time = self.flips_for(groups).echo_time
        return self.run(np.zeros(self.config.qubits), time, groups=groups)

    def lab_time(self, run: Run) -> float:
        """The mean seconds from a shot of this run to the next shot, with all waits."""
        return mean_shot_time(self.config, run.duration / 1e9)

    def schedule(
        self,
        run: Run,
        theta: float | Sequence[float] | Floats,
        source: bool = True,
        turned: Collection[int] = (),
    ) -> Schedule:
        """The pulses after which each group's parity has the mean C cos(φ + θ).

        Args:
            run: the flips that gather each group's phase φ.
            theta: the analysis phase in rad, for all groups or for each. A group's first qubit
                alone sets it. Digital gates play the nearest quarter turn.
            source: with `sensing.chop`, whether the channel `source` is high in this shot.
            turned: qubits whose analysis phase gets π more. Each reverses its group's parity.
        """
        controls = self.controls
        if np.ndim(theta) and np.shape(theta) != (len(run.groups),):
            raise ValueError(f"give one theta, or one for each of {len(run.groups)} groups")
        thetas = tuple(np.broadcast_to(theta, len(run.groups)).astype(float).tolist())
        flips, analyses = [], []
        for qubit, angle in sorted(self._analysis_angles(run, thetas, turned).items()):
            axes, axis = self._axes(len(run.flips[qubit]), angle)
            for start, about_y in zip(run.flips[qubit], axes, strict=True):
                flips.append(controls.local("flip", qubit, start, _Y_AXIS * about_y))
            analyses.append(controls.local("analysis", qubit, run.analysis[qubit], axis))
        shot = self._with_readout([*run.preparation.pulses, *flips, *analyses], run.readout)
        pulses = shot.pulses
        if source and self.config.chop:
            # It is sent from the shot's very start, so none of its edges falls into another stage.
            pulses += (Pulse("source", "source", controls.delay("source"), pulses[-1].end),)
        return Schedule(pulses, shot.duration, run, thetas, tuple(sorted(set(turned))))

    def _analysis_angles(
        self, run: Run, thetas: Sequence[float], turned: Collection[int]
    ) -> dict[int, float]:
        """For each qubit that plays, the angle of its analysis pulse's axis from x."""
        angles = {qubit: 0.0 for group in run.groups for qubit in group}
        known = zip(run.groups, thetas, run.preparation.phases, run.neighbours, strict=True)
        for group, theta, prepared, neighbours in known:
            # To the fringe's phase, each flip about y adds π and each analysis pulse about x π/2.
            y_flips = sum(sum(self._usual_axes(len(run.flips[qubit]))) for qubit in group) % 2
            angle = theta + prepared + len(group) * math.pi / 2 + y_flips * math.pi
            angles[group[0]] = -(angle - cmath.phase(neighbours)) % math.tau
        for qubit in set(turned):
            if qubit not in angles:
                raise ValueError(f"qubit {qubit} is in no group, so it cannot be turned")
            angles[qubit] = (angles[qubit] + math.pi) % math.tau
        return angles

    def _usual_axes(self, flips: int) -> list[int]:
        return list(islice(cycle(self.flip_axes), flips))

    def _axes(self, flips: int, angle: float) -> tuple[list[int], float]:
        """A qubit's flips, as 0 for x and 1 for y, and its analysis axis, which act as `angle`."""
        axes = self._usual_axes(flips)
        if self.controls.platform.drive == "iq":
            return axes, angle

        # Digital gates have only x and y. The other half turn must come from the flips.
        half_turns, quarter_turns = divmod(round(angle / _Y_AXIS) % 4, 2)
        if half_turns and "flip" in self.controls.stages:
            raise InputError('a `flip` stage of your own needs platform.drive = "iq"')
        if half_turns and self.config.frequency:  # YX8 is as good a train, and its count is odd
            axes = [1 - about_y for about_y in axes]
        elif half_turns:
            axes[0] = 1
        return axes, quarter_turns * math.pi / 2

    def reference(self, state: int) -> Schedule:
        """A shot that reads every qubit out in |state⟩, 0 or 1, for calibrating the detectors."""
        controls = self.controls
        pulses, now = initialise(controls)
        if controls.platform.heralds:  # their detectors expect a gate in each shot
            usual = self.preparation.pulses
            gate = next(x for x in usual if x.line == "herald" or x.stage == "prepare")
            pulses.append(Pulse("prepare", "herald", now, gate.length))
            now = pulses[-1].end + controls.pause
        for qubit in range(controls.platform.qubits if state else 0):
            pulses.append(controls.local("flip", qubit, now))
            now = pulses[-1].end + controls.pause
        shot = self._with_readout(pulses, now)
        return Schedule(shot.pulses, shot.duration, state=state)

    def _with_readout(self, pulses: list[Pulse], start: int) -> Schedule:
        """The whole shot. It ends with every channel low, on a whole frame."""
        controls = self.controls
        readout = read_out(controls, start)
        end = readout[0].end + max(controls.pause, controls.grid)
        frames = -(-end // controls.frame)
        return Schedule((*pulses, *readout), frames * controls.frame)


def sequencer_for(config: Config, grid: int, frame: int) -> Sequencer:
    """The config's sequencer, for edges on `grid` ns and shots of a multiple of `frame` ns."""
    return Sequencer(config, Controls(config.platform, grid, frame))
