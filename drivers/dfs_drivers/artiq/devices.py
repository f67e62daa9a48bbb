"""The driver's keys, and which device of the lab's database each wire goes to."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any, Self

from pydantic import (
    AfterValidator,
    Field,
    PlainValidator,
    TypeAdapter,
    ValidationInfo,
    field_validator,
)

from dfs_drivers.artiq.server import HIGHEST_FREQUENCY, LEAST_AMPLITUDE
from dfs_drivers.common.options import Host
from dfs_pulses.config.model import Name
from dfs_pulses.config.sections import Hertz, PositiveSeconds, Section, blame
from dfs_pulses.errors import InputError, suggest
from dfs_pulses.instruments import InstrumentConfig
from dfs_pulses.instruments.wiring import gate_of

KERNEL = "kernel"  # in place of a device's name: the lab's own kernel does this
_KERNEL_OF = {"cool": "cool", "pump": "cool", "detect": "detect"}  # by the channel that it replaces
_GATE_LINE = re.compile(r"(entangle|global|select)\d*")
_QUBIT = re.compile(r"q\d+")
_GROUPS_HERALD = re.compile(r"herald\d+")
_DRIVE = re.compile(r"(q\d+)_([iqxy])")
_OTHER_AXIS = {"i": "q", "q": "i", "x": "y", "y": "x"}


class Dataset(Section):
    """In place of a number: the name of one of the lab's datasets."""

    dataset: Name


def _or_dataset(number: Any) -> PlainValidator:
    numbers, names = TypeAdapter(number), TypeAdapter(Dataset)

    def either(given: Any, info: ValidationInfo) -> Any:
        adapter = names if isinstance(given, dict) else numbers
        return adapter.validate_python(given, context=info.context)

    return PlainValidator(either)


def _within_reach(hertz: float) -> float:
    if hertz > HIGHEST_FREQUENCY:
        raise ValueError("an AD9910 reaches 400 MHz; give its own frequency, not the qubit's")
    return hertz


_Frequency = Annotated[Hertz, Field(ge=1), AfterValidator(_within_reach)]
_Amplitude = Annotated[float, Field(strict=True, ge=LEAST_AMPLITUDE, le=1)]


class Tone(Section):
    """What a DDS channel plays at a level of 1. `amplitude` is a share of its full scale.

    The qubit sees `phase_factor` times the channel's phase.
    """

    frequency: Annotated[float | Dataset, _or_dataset(_Frequency)]
    amplitude: Annotated[float | Dataset, _or_dataset(_Amplitude)]
    phase_factor: Annotated[int, Field(strict=True, ge=-16, le=16)] = 1

    @property
    def message(self) -> list[float | str]:
        """The frequency and the amplitude as the experiment takes them: numbers or names."""
        both = self.frequency, self.amplitude
        return [x.dataset if isinstance(x, Dataset) else x for x in both]

    @field_validator("phase_factor")
    @classmethod
    def _not_zero(cls, factor: int) -> int:
        if not factor:
            raise ValueError("write 1, -1 if the phase is mirrored, or 2 for a double pass")
        return factor


class Options(Section):
    """The keys of an `artiq` instrument. docs/artiq.md has their meaning."""

    address: Host = "127.0.0.1"
    port: Annotated[int, Field(strict=True, ge=1, le=65_535)] = 3390
    timeout: PositiveSeconds = 10.0
    dds: dict[str, Tone] = Field(default_factory=dict)
    trigger_input: Name | None = None
    lanes: Annotated[int, Field(strict=True, ge=1, le=32)] = 8
    # ARTIQ's own tests allow 11 us for the 8 events of an AD9910 write in continuous phase mode.
    event_time: Annotated[PositiveSeconds, Field(le=1e-3)] = 1.4e-6

    @field_validator("lanes")
    @classmethod
    def _power_of_two(cls, lanes: int) -> int:
        if lanes.bit_count() != 1:
            raise ValueError("give the gateware's sed_lanes, which is a power of 2")
        return lanes


@dataclass(frozen=True)
class Dds:
    """An AD9910 channel. It plays the channel `x` at phase 0, and `y`, if any, at 90°."""

    name: str
    tone: Tone
    x: str
    y: str | None


@dataclass(frozen=True)
class Devices:
    """The wiring, sorted by kind. A table's rows number the devices of a kind in this order.

    `ttl` has device names by channel, and `counters` by measurement. `kernels` has the channels
    that each of the lab's kernels replaces, and `own_counts` the measurements that it counts.
    `triggers` has the line trigger's input, if there is one.
    """

    ttl: Mapping[str, str]
    dds: tuple[Dds, ...]
    counters: Mapping[str, str]
    kernels: Mapping[str, tuple[str, ...]]
    own_counts: tuple[str, ...]
    triggers: tuple[str, ...]

    @classmethod
    def wired(cls, config: InstrumentConfig, options: Options, grouped: bool = False) -> Self:
        """Sort a config's wiring, and refuse what no ARTIQ system could play.

        With `grouped` qubits the heralds have numbers, and `herald` is only their gate.
        """
        wiring = {wire: _device_name(wire, given) for wire, given in sorted(config.wiring.items())}
        inputs = {w for w in wiring if _QUBIT.fullmatch(w) or _GROUPS_HERALD.fullmatch(w)}
        if inputs and not grouped:
            inputs.add("herald")
        tones = options.dds
        for wire, name in wiring.items():
            with blame(f"wiring.{wire}", name):
                _check_wire(wire, wiring, wire in inputs, name in tones)
        for name in tones.keys() - wiring.values():
            raise InputError(f"dds: nothing is wired to {name!r}; {suggest(name, wiring.values())}")
        if options.trigger_input in wiring.values():
            raise InputError(f"trigger_input: {options.trigger_input!r} is in the wiring too")
        own = [wire for wire, name in wiring.items() if name == KERNEL]
        plain = {w: name for w, name in wiring.items() if name != KERNEL and name not in tones}
        kernels = "cool", "entangle", "detect"
        replaced = {k: tuple(wire for wire in own if _kernel_of(wire) == k) for k in kernels}
        return cls(
            ttl={wire: name for wire, name in plain.items() if wire not in inputs},
            dds=tuple(_dds(name, tones[name], wiring) for name in sorted(tones)),
            counters={wire: name for wire, name in plain.items() if wire in inputs},
            kernels={kernel: wires for kernel, wires in replaced.items() if wires},
            own_counts=tuple(wire for wire in own if wire in inputs),
            triggers=(options.trigger_input,) if options.trigger_input else (),
        )

    @property
    def names(self) -> dict[str, list[str]]:
        """All that the experiment knows of the config."""
        return {
            "ttl": list(self.ttl.values()),
            "dds": [dds.name for dds in self.dds],
            "counters": list(self.counters.values()),
            "kernels": list(self.kernels),
            "own_counts": list(self.own_counts),
            "triggers": list(self.triggers),
            "datasets": sorted({x for d in self.dds for x in d.tone.message if isinstance(x, str)}),
        }

    @property
    def measurements(self) -> list[str]:
        """In the order in which the experiment reports them."""
        return [*self.counters, *self.own_counts]

    @property
    def played(self) -> list[str]:
        """The channels that go to a device."""
        return [*self.ttl, *(channel for dds in self.dds for channel in (dds.x, dds.y) if channel)]

    @property
    def channels(self) -> list[str]:
        """The channels of the programs that these devices play or are gated by."""
        replaced = [channel for channels in self.kernels.values() for channel in channels]
        return list(dict.fromkeys([*self.played, *replaced, *map(gate_of, self.measurements)]))


def _kernel_of(channel: str) -> str | None:
    return "entangle" if _GATE_LINE.fullmatch(channel) else _KERNEL_OF.get(channel)


def _device_name(wire: str, given: str | int) -> str:
    with blame(f"wiring.{wire}", given):
        if not isinstance(given, str) or not given.strip():
            raise ValueError('write a name from the device database, such as "ttl4"')
    return KERNEL if given.strip().lower() == KERNEL else given.strip()


def _other_axis(wire: str) -> str | None:
    drive = _DRIVE.fullmatch(wire)
    return f"{drive[1]}_{_OTHER_AXIS[drive[2]]}" if drive else None


def _check_wire(wire: str, wiring: Mapping[str, str], is_input: bool, is_dds: bool) -> None:
    name = wiring[wire]
    if name == KERNEL:
        if not _kernel_of(wire) and not _QUBIT.fullmatch(wire):
            raise ValueError(
                "a lab's kernels replace only cool, pump, entangle, detect and a qubit's counter"
            )
        gate = re.sub(r"global|select\d*", "entangle", wire)
        if wiring.get(gate) != KERNEL:
            raise ValueError(f'this is a part of the gate; set {gate} = "kernel" too')
        if is_input and wiring.get("detect") != KERNEL:
            raise ValueError('the kernel that counts must detect too; set detect = "kernel"')
        return
    if not is_dds and _DRIVE.fullmatch(wire) and wire.endswith(("_i", "_q")):
        raise ValueError(
            "an analog drive needs an AD9910 channel; give its frequency and amplitude under "
            '`dds`, or set platform.drive = "digital"'
        )
    partner = _other_axis(wire) if is_dds else None
    for other in wiring:
        if wiring[other] == name and other not in (wire, partner):
            cure = "qubits that share a detector go in platform.detectors" if is_input else ""
            raise ValueError(f"{other} is wired there too; {cure or 'move one of them'}")
    if is_input and is_dds:
        raise ValueError("this is listed under `dds`, and a measurement needs an edge counter")
    if partner and wiring.get(partner) != name:
        raise ValueError(f"a DDS channel plays both axes of a qubit; wire {partner} to it too")


def _dds(name: str, tone: Tone, wiring: Mapping[str, str]) -> Dds:
    x, *y = sorted(wire for wire in wiring if wiring[wire] == name)  # i before q, x before y
    return Dds(name, tone, x, y[0] if y else None)
