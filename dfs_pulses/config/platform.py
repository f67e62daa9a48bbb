"""The figures of a platform, in SI, and the names of its control lines."""

import re
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from dfs_pulses.config.sections import Hertz, Lower, PositiveSeconds, Radians, Seconds, Section
from dfs_pulses.errors import suggest

_Each = BeforeValidator(lambda value: value if isinstance(value, list | tuple) else [value])
_Probability = Annotated[float, Field(strict=True, ge=0, lt=1)]
_Photons = Annotated[float, Field(strict=True, ge=0, le=1e5)]
_Pulse = Annotated[Seconds, Field(gt=0)]
StageName = Literal["init", "prepare", "flip", "analysis", "readout"]

PER_QUBIT = (
    "pi_time",
    "pulse_error",
    "coherence_time",
    "dephasing_time",
    "sensitivity_std",
    "detuning_std",
    "counts_0",
    "counts_1",
    "readout_error_0",
    "readout_error_1",
)
_Vector = tuple[float, ...]


class Stage(Section):
    """A lab's own qupulse template, as JSON text, in place of a built-in stage."""

    template: str
    parameters: dict[str, float | _Vector | tuple[_Vector, ...]] = Field(default_factory=dict)
    sensing_time: Seconds | None = None
    phase: Radians = 0.0


class Platform(Section):
    """See docs/platforms.md. After loading, each per-qubit tuple has one entry a qubit."""

    preset: str
    species: Annotated[Literal["ion", "nv"], Lower]
    grid: _Pulse
    cooling_time: Seconds
    pump_time: _Pulse
    settle_time: Seconds

    preparation: Annotated[Literal["ms", "dipolar", "heralded"], Lower]
    gate_time: _Pulse
    gate_error: _Probability
    global_pi_time: _Pulse
    dipolar_coupling: Annotated[tuple[Annotated[Hertz, Field(ge=0.01)], ...], _Each]
    herald_probability: Annotated[float, Field(strict=True, gt=0, le=1)]

    pi_time: Annotated[tuple[_Pulse, ...], _Each]
    pulse_error: Annotated[tuple[_Probability, ...], _Each]
    pulse_shape: Annotated[Literal["square", "hann"], Lower]
    drive: Annotated[Literal["iq", "digital"], Lower]
    intermediate_frequency: Annotated[Hertz, Field(gt=-5e8, lt=5e8)]
    simultaneous: bool
    delays: dict[Annotated[str, Lower], Seconds] = Field(default_factory=dict)
    coherence_time: Annotated[tuple[PositiveSeconds, ...], _Each] | None = None
    dephasing_time: Annotated[tuple[PositiveSeconds, ...], _Each] | None = None
    contrast: Annotated[float, Field(strict=True, gt=0, le=1)] | None = None
    sensitivity_std: Annotated[tuple[_Probability, ...], _Each] | None = None
    detuning_std: Annotated[tuple[Annotated[Hertz, Field(ge=0)], ...], _Each] | None = None

    detection_time: _Pulse
    readout: Annotated[Literal["bits", "counts"], Lower]
    counts_0: Annotated[tuple[_Photons, ...], _Each]
    counts_1: Annotated[tuple[_Photons, ...], _Each]
    readout_error_0: Annotated[tuple[_Probability, ...], _Each]
    readout_error_1: Annotated[tuple[_Probability, ...], _Each]
    detectors: tuple[tuple[Annotated[int, Field(strict=True, ge=0)], ...], ...] = ()

    switches_source: bool = False  # set by sensing.chop, and no key of [platform]
    stages: dict[Annotated[StageName, Lower], Stage] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if abs(self.grid * 1e9 - max(1, round(self.grid * 1e9))) > 1e-6:
            raise ValueError("grid must be a whole number of nanoseconds")
        if self.drive == "digital" and (
            self.pulse_shape != "square" or self.intermediate_frequency
        ):
            raise ValueError(
                'drive = "digital" only switches a source on and off; '
                'pulse_shape and intermediate_frequency need drive = "iq"'
            )
        return self

    def for_qubits(self, n: int) -> Self:
        """This platform with single values repeated for n qubits. Raises ValueError."""
        update: dict[str, Any] = {}
        for key, size in (dict.fromkeys(PER_QUBIT, n) | {"dipolar_coupling": n - 1}).items():
            if (values := getattr(self, key)) is not None:
                update[key] = each(key, values, size)
        platform = self.model_copy(update=update | {"detectors": _shared(self.detectors, n)})
        lines = dict.fromkeys(line_of(channel) for channel in platform.channels)
        for line in self.delays.keys() - lines.keys():
            raise ValueError(f"delays: unknown line {line!r}; {suggest(line, lines)}")
        return platform

    @property
    def qubits(self) -> int:
        return len(self.pi_time)

    @property
    def herald_rate(self) -> float:
        return self.herald_probability if self.preparation == "heralded" else 1.0

    def drive_channels(self, qubit: int) -> tuple[str, str]:
        """The channels that rotate a qubit about x and about y."""
        x, y = "iq" if self.drive == "iq" else "xy"
        return f"q{qubit}_{x}", f"q{qubit}_{y}"

    @property
    def pump_channel(self) -> str:
        return "pump" if self.species == "ion" else "laser"

    @property
    def detect_channel(self) -> str:
        return "detect" if self.species == "ion" else "laser"

    @property
    def channels(self) -> tuple[str, ...]:
        """Every channel of the built-in stages. Those named q*_i and q*_q are analog."""
        entangling = {
            "ms": ["entangle", "global"][: 1 + self.qubits % 2],
            "heralded": ["entangle", "herald"],
            "dipolar": [],
        }[self.preparation]
        cooling = ["cool"] if self.cooling_time else []
        drives = [name for qubit in range(self.qubits) for name in self.drive_channels(qubit)]
        source = ["source"] if self.switches_source else []
        names = ["sync", *cooling, self.pump_channel, *entangling, *drives, self.detect_channel]
        return (*dict.fromkeys(names), "count", *source)

    @property
    def detector_groups(self) -> tuple[tuple[int, ...], ...]:
        """The qubits that each detector sees, in the order of `measurements`."""
        shared = {qubit for group in self.detectors for qubit in group}
        alone = [(qubit,) for qubit in range(self.qubits) if qubit not in shared]
        return tuple(sorted([*self.detectors, *alone]))

    @property
    def measurements(self) -> tuple[str, ...]:
        """What the detectors report for each shot. Each is named after its first qubit."""
        herald = ["herald"] if self.preparation == "heralded" else []
        return (*(f"q{group[0]}" for group in self.detector_groups), *herald)


def _shared(detectors: tuple[tuple[int, ...], ...], n: int) -> tuple[tuple[int, ...], ...]:
    """The groups of several qubits, in order. Raises ValueError."""
    seen: set[int] = set()
    for qubit in (qubit for group in detectors for qubit in group):
        if qubit >= n:
            raise ValueError(f"detectors: there is no qubit {qubit}; they count from 0 to {n - 1}")
        if qubit in seen:
            raise ValueError(f"detectors: qubit {qubit} is listed twice; give it one detector")
        seen.add(qubit)
    return tuple(sorted(tuple(sorted(group)) for group in detectors if len(group) > 1))


def each(key: str, values: tuple[float, ...], size: int) -> tuple[float, ...]:
    if len(values) not in (1, size):
        raise ValueError(f"{key} has {len(values)} entries; give one for all, or {size}")
    return values * size if len(values) == 1 else values


def line_of(channel: str) -> str:
    """The two drive channels of a qubit form one line, with one delay."""
    return re.sub(r"^(q\d+)_[iqxy]$", r"\1", channel)
