"""The resolved config: frozen, complete, and stored as JSON in every campaign file.

Times are in seconds. An amplitude is in the unit of its own signal or noise source.
"""

from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import AfterValidator, ConfigDict, Field, model_validator

from dfs_pulses.arrays import Floats
from dfs_pulses.config import profiles
from dfs_pulses.config.platform import Platform
from dfs_pulses.config.sections import Count, Lower, PositiveSeconds, Section
from dfs_pulses.errors import InputError


def _printable(name: str) -> str:
    if not name.strip() or not name.isprintable() or len(name) > 100:
        raise ValueError("a name has 1 to 100 printable characters")
    return name.strip()


Name = Annotated[str, AfterValidator(_printable)]


_Index = Annotated[int, Field(strict=True, ge=0, lt=2**62)]  # of a shot or a qubit
Position = tuple[float, float, float]
HumLines = tuple[tuple[float, float], ...]  # each line's frequency in Hz, and its peak amplitude


class Source(Section):
    """A field shape. `coupling` is each qubit's shift in rad/s for an amplitude of one `unit`.

    `values` is the shape at each sensor. If it came from a formula, that is its `profile`, and
    `response` is each qubit's coupling at a place where the formula equals 1.
    """

    name: str
    unit: str
    values: tuple[float, ...]
    coupling: tuple[float, ...]
    profile: str | None = None
    response: tuple[float, ...] | None = None

    def coupling_at(self, positions: Floats | None) -> Floats:
        """(qubits,) with the sensors at `positions` (qubits, 3). Listed `values` do not move."""
        if positions is None or self.profile is None or self.response is None:
            return np.array(self.coupling)
        return np.asarray(profiles.evaluate(self.profile, positions) * self.response)

    def coupling_near(self, positions: Floats) -> Floats:
        """`coupling_at` positions within `position_std`. Raises InputError if it has no value."""
        try:
            return self.coupling_at(positions)
        except ValueError as error:
            kind = "noise" if isinstance(self, Noise) else "signal"
            raise InputError(
                f"{kind} {self.name!r}: within array.position_std of the positions, {error}"
            ) from None


class Signal(Source):
    """Its mean lies within ± `range`, and it moves about that mean by `wander` (rms)."""

    range: float | None = None
    wander: float | None = None
    correlation_time: float | None = None


class Noise(Source):
    """Without a `correlation_time`, the amplitude holds still during a shot.

    `mean` is its steady part, and `hum` its lines. `mean_std` says how well the steady part is
    known. Without it, the source is cancelled exactly.
    """

    std: float | None = None
    correlation_time: float | None = None
    mean: float = 0.0
    mean_std: float | None = None
    hum: HumLines = ()


class UnlistedField(Source):
    """A steady field that only the simulated lab knows of."""

    amplitude: float


class Dropout(Section):
    """A fault of the simulated lab from the shot `first` to the shot `last`, or to the end.

    `qubits` are those that it strikes, and None stands for all.
    """

    kind: Annotated[Literal["dark", "lost", "detector", "gate"], Lower]
    first: _Index = 0
    last: _Index | None = None
    qubits: tuple[_Index, ...] | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.last is not None and self.last < self.first:
            raise ValueError(f"the last shot, {self.last}, comes before the first, {self.first}")
        if self.qubits == ():
            raise ValueError("`qubits` is empty; list at least one")
        if self.kind == "dark" and self.qubits is None:
            raise ValueError('say which `qubits` are dark, as in [1], or use kind = "lost" for all')
        return self


class Simulation(Section):
    """The simulated lab's own world. None stands for "as the config believes", or for zero.

    Attributes:
        truth: each signal's amplitude at the first shot, or its mean if it wanders.
        wander, wander_time: each signal's rms motion, and that motion's correlation time.
        drift: each signal's ramp, per second of lab time.
        noise_std, correlation_time, noise_mean, noise_drift: the same for each noise source.
        hum: each noise source's peak amplitude at `hum_frequency`.
        hum_lines: each noise source's further lines.
        line_trigger: in Hz, of the mains, if each shot starts at one phase of it.
        hum_phase: in rad, of hum that is locked to the shots. None has it drawn from the seed.
        phase_offset: the apparatus' error in the GHZ phase, in rad.
        positions: where the sensors really are.
        sensitivity_ratio: each qubit's true sensitivity over the believed one.
        detunings: each qubit's steady shift, in Hz.
        fields: steady shapes that the config does not list.
        dropouts: faults over stretches of shots.
    """

    truth: tuple[float, ...]
    noise_std: tuple[float, ...]
    correlation_time: tuple[float | None, ...]
    hum: tuple[float, ...]
    hum_frequency: float
    phase_offset: float
    platform: Platform
    wander: tuple[float, ...] | None = None
    wander_time: tuple[float | None, ...] | None = None
    drift: tuple[float, ...] | None = None
    noise_mean: tuple[float, ...] | None = None
    noise_drift: tuple[float, ...] | None = None
    hum_lines: tuple[HumLines, ...] | None = None
    positions: tuple[Position, ...] | None = None
    sensitivity_ratio: tuple[float, ...] | None = None
    detunings: tuple[float, ...] | None = None
    fields: tuple[UnlistedField, ...] = ()
    line_trigger: float | None = None
    hum_phase: float | None = None
    dropouts: tuple[Dropout, ...] = ()

    @property
    def signals_move(self) -> bool:
        """Whether some signal's amplitude changes with lab time."""
        return any(self.wander or ()) or any(self.drift or ())

    def true_coupling(self, source: Source) -> Floats:
        """(qubits,) in rad/s for one of the source's unit, as the simulated qubits feel it."""
        positions = None if self.positions is None else np.array(self.positions)
        return np.asarray(source.coupling_at(positions) * (self.sensitivity_ratio or 1.0))


class RunOptions(Section):
    shots: Count = 10_000
    block_shots: Count | None = None
    retries: Annotated[int, Field(strict=True, ge=0, le=100)] = 3
    timeout: PositiveSeconds = 10.0


class InstrumentConfig(Section):
    """One `[[instrument]]` table.

    `wiring` maps a program's channels (for an AWG) or measurements (for a detector) to the
    instrument's connectors. The leader starts by itself; all other AWGs wait for its trigger.
    """

    model_config = ConfigDict(extra="allow")

    name: Name
    driver: Annotated[str, Lower]
    node: Name = "lab"
    leader: bool = False
    wiring: dict[Annotated[str, Lower], str | int]

    @property
    def options(self) -> dict[str, Any]:
        """The table's other keys as the user wrote them, for the driver to validate."""
        return dict(self.model_extra or {})


class Config(Section):
    """A validated config. Make one with `load_config`; docs/config.md explains each key.

    Attributes:
        positions: each sensor's x, y and z in `position_unit`, if the config gives them.
        position_std: the uncertainty of each of those coordinates.
        signals, noises: the field shapes, with amplitudes in their own units.
        weights: the matrix W (signals, signals) of the merit.
        sensing_time: the window T, in seconds.
        cycles: the number of flip cycles, or None to have it chosen.
        check_share: the share of the shots for runs that test the model.
        frequency: in Hz, of oscillating signals; None for steady ones.
        line_trigger: in Hz, of the mains, if each shot starts at one phase of it.
        platform, simulation, run, instruments: the tables of those names, in SI units.
        path: the file that the config came from, if any.
    """

    positions: tuple[Position, ...] | None
    position_unit: str
    signals: tuple[Signal, ...]
    noises: tuple[Noise, ...]
    weights: tuple[tuple[float, ...], ...]
    sensing_time: float
    cycles: int | None
    platform: Platform
    simulation: Simulation
    run: RunOptions
    instruments: tuple[InstrumentConfig, ...]
    position_std: tuple[Position, ...] | None = None
    check_share: float = 0.0
    frequency: float | None = None
    line_trigger: float | None = None
    path: str | None = Field(default=None, exclude=True)

    @property
    def chop(self) -> bool:
        """Whether shots are taken with the signals' source on and off."""
        return self.platform.switches_source

    @property
    def qubits(self) -> int:
        """The number of sensors."""
        return self.platform.qubits

    @property
    def names(self) -> tuple[str, ...]:
        """The signals' names."""
        return tuple(signal.name for signal in self.signals)

    @property
    def signal_coupling(self) -> Floats:
        """(signals, qubits) each qubit's shift in rad/s for one of a signal's unit."""
        return np.array([signal.coupling for signal in self.signals])

    @property
    def noise_coupling(self) -> Floats:
        """(noise sources, qubits) each qubit's shift in rad/s for one of a source's unit."""
        return np.array([noise.coupling for noise in self.noises]).reshape(-1, self.qubits)
