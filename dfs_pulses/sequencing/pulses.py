"""Pulses on a run's timeline. All times are whole nanoseconds on the instruments' grid."""

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from dfs_pulses.config.platform import Platform, StageName
from dfs_pulses.errors import InputError
from dfs_pulses.sequencing.stages import CustomStage

MAX_AREA_ERROR = 0.03


@dataclass(frozen=True)
class Pulse:
    """A gate on a digital line, a rotation of `qubit`, or a lab's own `stage`.

    `start` is when it reaches the qubits; its line's delay earlier it leaves the AWG. A rotation
    has the peak level `amplitude` and turns about the axis at the angle `phase` from x.
    """

    role: str
    line: str
    start: int
    length: int
    qubit: int | None = None
    amplitude: float = 1.0
    phase: float = 0.0
    stage: StageName | None = None

    @property
    def end(self) -> int:
        return self.start + self.length


@dataclass(frozen=True)
class Rotation:
    """A qubit's π/2 pulse, which senses like `sensing` ns of idling. A π pulse is twice as long."""

    length: int
    amplitude: float
    sensing: float
    area_error: float


@dataclass(frozen=True)
class Controls:
    """A platform on a clock: edges lie on multiples of `grid`, shots last a multiple of `frame`."""

    platform: Platform
    grid: int
    frame: int
    _rotations: dict[float, Rotation] = field(default_factory=dict, compare=False, repr=False)

    def nearest(self, ns: float) -> int:
        return round(ns / self.grid) * self.grid

    def above(self, ns: float) -> int:
        return math.ceil(ns / self.grid - 1e-6) * self.grid

    def delay(self, line: str) -> int:
        return self.nearest(self.platform.delays.get(line, 0.0) * 1e9)

    @cached_property
    def longest_delay(self) -> int:
        return max(map(self.delay, self.platform.delays), default=0)

    @cached_property
    def pause(self) -> int:
        """The idle between stages. No delayed edge may fall into a lab's own template."""
        return self.above(self.platform.settle_time * 1e9) + self.longest_delay * bool(self.stages)

    @cached_property
    def stages(self) -> dict[StageName, CustomStage]:
        return {
            name: CustomStage(name, stage, self.platform, self.grid)
            for name, stage in self.platform.stages.items()
        }

    def switched(self, key: str, ns: float) -> int:
        """The length of a pulse whose area only its length can set."""
        length = self.nearest(ns)
        if abs(length / ns - 1) > MAX_AREA_ERROR:
            raise InputError(
                f"platform.{key} needs a pulse of {ns:g} ns, which the grid of {self.grid} ns "
                f"misses by more than {MAX_AREA_ERROR:.0%}; use a finer grid or a slower pulse"
            )
        return length

    def rotation(self, qubit: int) -> Rotation:
        square = self.platform.pi_time[qubit] * 1e9 / 2
        if square not in self._rotations:
            self._rotations[square] = self._rotation(square)
        return self._rotations[square]

    def _rotation(self, square: float) -> Rotation:
        if self.platform.drive == "digital":
            length = self.switched("pi_time", square)
            return Rotation(length, 1.0, length * 2 / math.pi, length / square - 1)
        # Round the length up and lower the amplitude to match, so that the area stays exact.
        done = (np.arange(1000) + 0.5) / 1000
        if self.platform.pulse_shape == "hann":
            square = 2 * square
            done -= np.sin(2 * np.pi * done) / (2 * np.pi)
        length = self.above(max(square, 8 if self.platform.pulse_shape == "hann" else 1))
        sensing = length * float(np.cos(done * np.pi / 2).mean())
        return Rotation(length, min(1.0, square / length), sensing, 0.0)

    def rotate(self, role: str, qubit: int, start: int, quarters: int, phase: float = 0) -> Pulse:
        """A built-in rotation by `quarters` times π/2."""
        unit = self.rotation(qubit)
        return Pulse(role, f"q{qubit}", start, quarters * unit.length, qubit, unit.amplitude, phase)

    def local(self, role: StageName, qubit: int, start: int, phase: float = 0.0) -> Pulse:
        """A flip or an analysis pulse: the lab's own, if it has one."""
        if role in self.stages:
            length = self.stages[role].length(qubit)
            return Pulse(role, f"q{qubit}", start, length, qubit, 1.0, phase, role)
        return self.rotate(role, qubit, start, 2 if role == "flip" else 1, phase)

    def analysis_sensing(self, qubit: int) -> float:
        if (stage := self.stages.get("analysis")) is None:
            return self.rotation(qubit).sensing
        return stage.sensing(stage.length(qubit) * 2 / math.pi)

    def whole(self, stage: StageName, line: str, start: int) -> Pulse:
        """A lab's own stage for the whole array."""
        return Pulse(stage, line, start, self.stages[stage].length(), stage=stage)
