"""Pulses on a run's timeline. All times are whole nanoseconds on the instruments' grid."""

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from dfs_pulses.arrays import Floats, Ints
from dfs_pulses.config.groups import Group
from dfs_pulses.config.platform import Platform, StageName
from dfs_pulses.errors import InputError
from dfs_pulses.sequencing.filter_function import RAMP_MOMENTS, Ramp
from dfs_pulses.sequencing.stages import CustomStage

MAX_AREA_ERROR = 0.03  # relative, from rounding a switched pulse; it costs a flip 0.2% of contrast
_SHORTEST_HANN_NS = 8  # fewer samples would not draw the shape
_ON_GRID = 1e-6  # of a step: floating-point noise must not round a time up
_MIDPOINTS = (np.arange(1000) + 0.5) / 1000  # for means over a pulse


@dataclass(frozen=True)
class Pulse:
    """A gate on a digital line, a rotation of `qubit`, or a lab's own `stage`.

    `start` is when it reaches the qubits; its line's delay earlier it leaves the AWG. A rotation
    has the peak level `amplitude` and turns about the axis at the angle `phase` from x. `role` is
    the stage that it belongs to, or "sync" or "source". An entangling gate acts on its `targets`.
    """

    role: str
    line: str
    start: int
    length: int
    qubit: int | None = None
    amplitude: float = 1.0
    phase: float = 0.0
    stage: StageName | None = None
    targets: Group = ()

    @property
    def end(self) -> int:
        """When it is over, in ns."""
        return self.start + self.length


@dataclass(frozen=True)
class Rotation:
    """A qubit's built-in π/2 pulse. A π pulse is twice as long.

    Attributes:
        length: in ns.
        amplitude: its peak level.
        sensing: the ns of idling that would pick up as much phase as the pulse does.
        area_error: the relative error that the grid leaves in its area.
    """

    length: int
    amplitude: float
    sensing: float
    area_error: float


@dataclass(frozen=True)
class LocalPulses:
    """The flips, or the analysis pulses, of all qubits.

    Attributes:
        lengths: (n,) in ns.
        sensing: (n,) how long after its start a pulse in effect changes the qubit's sign.
        ramp: how that change is spread over the pulse.
    """

    lengths: Ints
    sensing: Floats
    ramp: Ramp


@dataclass(frozen=True)
class Controls:
    """A platform on a clock: edges lie on multiples of `grid`, shots last a multiple of `frame`."""

    platform: Platform
    grid: int
    frame: int
    _rotations: dict[float, Rotation] = field(default_factory=dict, compare=False, repr=False)

    def nearest(self, ns: float) -> int:
        """The nearest time on the grid."""
        return round(ns / self.grid) * self.grid

    def above(self, ns: float) -> int:
        """The first time on the grid that is not before `ns`."""
        return math.ceil(ns / self.grid - _ON_GRID) * self.grid

    def delay(self, line: str) -> int:
        """How many ns early a line must play, for its pulses to arrive on time."""
        return self.nearest(self.platform.delays.get(line, 0.0) * 1e9)

    @cached_property
    def longest_delay(self) -> int:
        """Of all lines, in ns."""
        return max(map(self.delay, self.platform.delays), default=0)

    @cached_property
    def pause(self) -> int:
        """The idle between stages. No delayed edge may fall into a lab's own template."""
        return self.above(self.platform.settle_time * 1e9) + self.longest_delay * bool(self.stages)

    @cached_property
    def stages(self) -> dict[StageName, CustomStage]:
        """The lab's own templates."""
        return {
            name: CustomStage(name, stage, self.platform, self.grid)
            for name, stage in self.platform.stages.items()
        }

    @cached_property
    def takes_turns(self) -> bool:
        """Whether the qubits' pulses must take turns. A lab's own are opaque, so they always do."""
        return bool(self.stages.keys() & {"flip", "analysis"}) or not self.platform.simultaneous

    def switched(self, key: str, ns: float) -> int:
        """The length of a pulse whose area only its length can set. `key` names it in errors."""
        length = self.nearest(ns)
        if abs(length / ns - 1) > MAX_AREA_ERROR:
            raise InputError(
                f"platform.{key} needs a pulse of {ns:g} ns, which the grid of {self.grid} ns "
                f"misses by more than {MAX_AREA_ERROR:.0%}; use a finer grid or a slower pulse"
            )
        return length

    def progress(self, moments: Floats) -> Floats:
        """The share of its turn that a rotation has made after these shares of its length."""
        if self.platform.pulse_shape == "hann":
            return np.asarray(moments - np.sin(2 * np.pi * moments) / (2 * np.pi))
        return moments

    def rotation(self, qubit: int) -> Rotation:
        """The qubit's built-in π/2 pulse."""
        square = self.platform.pi_time[qubit] * 1e9 / 2
        if square not in self._rotations:
            self._rotations[square] = self._rotation(square)
        return self._rotations[square]

    def _rotation(self, square: float) -> Rotation:
        """The π/2 pulse that would last `square` ns if it were square and at full level."""
        if self.platform.drive == "digital":
            length = self.switched("pi_time", square)
            return Rotation(length, 1.0, length * 2 / math.pi, length / square - 1)
        hann = self.platform.pulse_shape == "hann"
        at_full_level = 2 * square if hann else square
        # Round the length up and lower the amplitude to match, so that the area stays exact.
        length = self.above(max(at_full_level, _SHORTEST_HANN_NS if hann else 1))
        # While it turns by the angle α, a qubit senses with the weight cos α.
        sensing = length * float(np.cos(self.progress(_MIDPOINTS) * np.pi / 2).mean())
        return Rotation(length, min(1.0, at_full_level / length), sensing, 0.0)

    def rotate(self, role: str, qubit: int, start: int, quarters: int, phase: float = 0) -> Pulse:
        """A built-in rotation by `quarters` times π/2, about the axis at `phase` from x."""
        unit = self.rotation(qubit)
        return Pulse(role, f"q{qubit}", start, quarters * unit.length, qubit, unit.amplitude, phase)

    def local(self, role: StageName, qubit: int, start: int, phase: float = 0.0) -> Pulse:
        """A flip or an analysis pulse: the lab's own, if it has one."""
        if role in self.stages:
            length = self.stages[role].length(qubit)
            return Pulse(role, f"q{qubit}", start, length, qubit, 1.0, phase, role)
        return self.rotate(role, qubit, start, 2 if role == "flip" else 1, phase)

    def whole(self, stage: StageName, line: str, start: int) -> Pulse:
        """A lab's own stage for the whole array."""
        return Pulse(stage, line, start, self.stages[stage].length(), stage=stage)

    @cached_property
    def flips(self) -> LocalPulses:
        """Each is symmetric in time, and so acts at its centre."""
        lengths = self._lengths("flip")
        rise = (1 - np.cos(np.pi * self.progress(RAMP_MOMENTS))) / 2
        return LocalPulses(lengths, lengths / 2, Ramp.of(rise, lengths.astype(float)))

    @cached_property
    def analyses(self) -> LocalPulses:
        """A lab's own senses like a square pulse, unless it states a `sensing_time`."""
        lengths = self._lengths("analysis")
        if stage := self.stages.get("analysis"):
            sensing = [stage.sensing(length * 2 / math.pi) for length in lengths.tolist()]
        else:
            sensing = [self.rotation(qubit).sensing for qubit in range(len(lengths))]
        rise = 1 - np.cos(np.pi / 2 * self.progress(RAMP_MOMENTS))
        return LocalPulses(lengths, np.array(sensing), Ramp.of(rise, lengths.astype(float)))

    def _lengths(self, role: StageName) -> Ints:
        return np.array([self.local(role, j, 0).length for j in range(self.platform.qubits)])
