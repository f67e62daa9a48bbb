"""From a vertex to the pulses of a shot."""

import math
from dataclasses import dataclass, field
from itertools import cycle, islice

import numpy as np

from dfs_pulses.arrays import Floats
from dfs_pulses.config import Config
from dfs_pulses.errors import InputError
from dfs_pulses.sequencing.filter_function import FilterFunction
from dfs_pulses.sequencing.flips import SteadyFlips
from dfs_pulses.sequencing.lock_in import XY8, LockInFlips
from dfs_pulses.sequencing.preparation import initialise, read_out
from dfs_pulses.sequencing.pulses import Controls, Pulse
from dfs_pulses.sequencing.run import Run, sensing_steps

__all__ = ["Run", "Schedule", "Sequencer", "sequencer_for"]

_Y_AXIS = math.pi / 2


@dataclass(frozen=True)
class Schedule:
    """The pulses of one shot, which lasts `duration` ns.

    They play `run` at the analysis phase `theta`, in rad. A reference shot has no run.
    """

    pulses: tuple[Pulse, ...]
    duration: int
    run: Run | None = field(default=None, compare=False)
    theta: float = 0.0


class Sequencer:
    """Turns vertices into runs, and runs into schedules. Make one with `sequencer_for`.

    Attributes:
        config: the config whose shots it times.
        controls: its platform, on the instruments' clock.
        preparation: the pulses before the window, which all runs share.
        gain: 1, or 2/π in lock-in. A signal's phase is coupling · run.k · run.time · gain.
        shortest_time: the shortest window that can be played, in seconds.
        flip_axes: the axes that each qubit's flips go through in turn, 0 for x and 1 for y.
        one_at_a_time: whether the qubits' pulses take turns, so that runs differ in length.
    """

    def __init__(self, config: Config, controls: Controls) -> None:
        self.config, self.controls = config, controls
        self._flips = (
            LockInFlips(config, controls, config.frequency)
            if config.frequency
            else SteadyFlips(config, controls)
        )
        self.preparation = self._flips.preparation
        self.gain = self._flips.gain
        self.shortest_time = self._flips.shortest_time
        self.flip_axes = XY8 if config.frequency else (0,)
        self.one_at_a_time = controls.one_at_a_time
        for name, stage in controls.stages.items():
            if config.chop and "source" in stage.extra_channels:
                raise InputError(
                    f"platform.stages.{name} has a channel `source`, which sensing.chop needs for "
                    "switching the signals; rename the template's channel"
                )

    @property
    def runs_differ(self) -> bool:
        """Whether one vertex may keep markedly more contrast than another."""
        config = self.config
        if any(noise.correlation_time for noise in config.noises):
            return True
        # Every lock-in train cancels the noise at its own frequency, and all that is steady.
        lines = {frequency for noise in config.noises for frequency, _ in noise.hum}
        if config.frequency:
            return bool(lines - {config.frequency})
        uneven_flips = (config.cycles or 1) > 1 or self.one_at_a_time
        return bool(lines or uneven_flips or config.platform.dephasing_time)

    def allowed_time(self, time: float) -> float:
        """The longest window within `time` seconds. In lock-in it is a whole number of periods."""
        return self._flips.allowed_time(time)

    def run(self, k: Floats, time: float, cycles: int = 1) -> Run:
        """The flips and analysis pulses that make the qubits couple with k.

        Args:
            k: (n,) from -1 to 1. `Run.k` is what the pulses make of it.
            time: the sensing window in seconds. `Run.time` is its `allowed_time`.
            cycles: how often to repeat the flips, against noise that moves. Lock-in ignores it.
        """
        controls = self.controls
        timing, leak = self._flips.place(k, time, cycles)
        readout = int(np.max(timing.analysis + controls.analyses.lengths)) + controls.pause
        return Run(
            vertex=k,
            time=self.allowed_time(time),
            cycles=1 if self.config.frequency else cycles,
            timing=timing,
            leak=leak,
            filter=FilterFunction((*self.preparation.steps, *sensing_steps(controls, timing))),
            begin=self.preparation.begin,
            readout=readout,
            duration=self._with_readout([], readout).duration,
        )

    def echo(self) -> Run:
        """A short run with k = 0. No field moves it, so it shows the apparatus' own phase."""
        return self.run(np.zeros(self.config.qubits), self._flips.echo_time)

    def schedule(self, run: Run, theta: float, source: bool = True) -> Schedule:
        """The pulses after which the parity's mean is C cos(φ + θ). Qubit 0 alone sets θ.

        Args:
            run: the flips that gather the phase φ.
            theta: the analysis phase in rad. Digital gates play the nearest quarter turn.
            source: with `sensing.chop`, whether the channel `source` is high in this shot.
        """
        controls = self.controls
        flip_axes, analysis_axis = self._axes(run, theta)
        flips = [
            controls.local("flip", qubit, start, _Y_AXIS * about_y)
            for qubit, starts in enumerate(run.flips)
            for start, about_y in zip(starts, flip_axes[qubit], strict=True)
        ]
        analyses = [
            controls.local("analysis", qubit, start, analysis_axis if qubit == 0 else 0.0)
            for qubit, start in enumerate(run.analysis)
        ]
        shot = self._with_readout([*self.preparation.pulses, *flips, *analyses], run.readout)
        pulses = shot.pulses
        if source and self.config.chop:
            # It is sent from the shot's very start, so none of its edges falls into another stage.
            pulses += (Pulse("source", "source", controls.delay("source"), pulses[-1].end),)
        return Schedule(pulses, shot.duration, run, theta)

    def _axes(self, run: Run, theta: float) -> tuple[list[list[int]], float]:
        """Each qubit's flips, as 0 for x and 1 for y, and the angle of qubit 0's analysis axis."""
        flips = [list(islice(cycle(self.flip_axes), len(starts))) for starts in run.flips]
        # To the fringe's phase, each flip about y adds π and each analysis pulse about x adds π/2.
        y_flips = sum(map(sum, flips)) % 2
        angle = theta + self.preparation.phase + len(flips) * math.pi / 2 + y_flips * math.pi
        angle = -angle % (2 * math.pi)
        if self.controls.platform.drive == "iq":
            return flips, angle

        # Digital gates have only x and y. The other half turn must come from qubit 0's flips.
        half_turns, quarter_turns = divmod(round(angle / _Y_AXIS) % 4, 2)
        if half_turns and "flip" in self.controls.stages:
            raise InputError('a `flip` stage of your own needs platform.drive = "iq"')
        if half_turns and self.config.frequency:  # YX8 is as good a train, and its count is odd
            flips[0] = [1 - about_y for about_y in flips[0]]
        elif half_turns:
            flips[0][0] = 1
        return flips, quarter_turns * math.pi / 2

    def reference(self, state: int) -> Schedule:
        """A shot that reads every qubit out in |state⟩, 0 or 1, for calibrating the detectors."""
        controls = self.controls
        pulses, now = initialise(controls)
        if controls.platform.preparation == "heralded":  # its detector expects a gate in each shot
            length = self.preparation.pulses[-1].length
            pulses.append(Pulse("prepare", "herald", now, length))
            now = pulses[-1].end + controls.pause
        for qubit in range(controls.platform.qubits if state else 0):
            pulses.append(controls.local("flip", qubit, now))
            now = pulses[-1].end + controls.pause
        return self._with_readout(pulses, now)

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
