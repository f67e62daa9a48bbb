"""The figures of a platform, in SI, and the names of its control lines."""

import re
from collections.abc import Iterator
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from dfs_pulses.config.groups import Partition, are_neighbours, disjoint, entangled
from dfs_pulses.config.sections import (
    Count,
    Hertz,
    Lower,
    PositiveSeconds,
    Radians,
    Seconds,
    Section,
)
from dfs_pulses.errors import suggest

_Each = BeforeValidator(lambda value: value if isinstance(value, list | tuple) else [value])
_Probability = Annotated[float, Field(strict=True, ge=0, lt=1)]
_Photons = Annotated[float, Field(strict=True, ge=0, le=1e5)]
_Chance = Annotated[float, Field(strict=True, gt=0, le=1)]
_Lists = tuple[tuple[Annotated[int, Field(strict=True, ge=0)], ...], ...]
_Pulse = Annotated[Seconds, Field(gt=0)]
StageName = Literal["init", "prepare", "flip", "analysis", "readout"]

PER_QUBIT = (
    "pi_time",
    "pulse_error",
    "coherence_time",
    "dephasing_time",
    "sensitivity_std",
    "detuning_std",
    "presence",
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

    preparation: Annotated[Literal["ms", "dipolar", "heralded", "product"], Lower]
    groups: Annotated[Literal["auto"] | _Lists | None, Lower] = None
    largest_group: Count | None = None
    gate_time: _Pulse
    gate_error: _Probability
    global_pi_time: _Pulse
    dipolar_coupling: Annotated[tuple[Annotated[Hertz, Field(ge=0.01)], ...], _Each]
    herald_probability: _Chance
    attempt_time: _Pulse | None = None
    presence: Annotated[tuple[_Chance, ...], _Each] | None = None

    pi_time: Annotated[tuple[_Pulse, ...], _Each]
    pulse_error: Annotated[tuple[_Probability, ...], _Each]
    pulse_shape: Annotated[Literal["square", "hann"], Lower]
    drive: Annotated[Literal["iq", "digital"], Lower]
    intermediate_frequency: Annotated[Hertz, Field(gt=-5e8, lt=5e8)]
    simultaneous: bool
    delays: dict[Annotated[str, Lower], Seconds] = Field(default_factory=dict)
    coherence_time: Annotated[tuple[PositiveSeconds, ...], _Each] | None = None
    dephasing_time: Annotated[tuple[PositiveSeconds, ...], _Each] | None = None
    contrast: _Chance | None = None
    sensitivity_std: Annotated[tuple[_Probability, ...], _Each] | None = None
    detuning_std: Annotated[tuple[Annotated[Hertz, Field(ge=0)], ...], _Each] | None = None

    detection_time: _Pulse
    readout: Annotated[Literal["bits", "counts"], Lower]
    counts_0: Annotated[tuple[_Photons, ...], _Each]
    counts_1: Annotated[tuple[_Photons, ...], _Each]
    readout_error_0: Annotated[tuple[_Probability, ...], _Each]
    readout_error_1: Annotated[tuple[_Probability, ...], _Each]
    detectors: _Lists = ()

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
        update["detectors"] = tuple(sorted(entangled(disjoint("detectors", self.detectors, n))))
        update["groups"] = self._groups_of(n)
        platform = self.model_copy(update=update)
        for reason in platform._conflicts():  # noqa: SLF001
            raise ValueError(reason)
        lines = dict.fromkeys(line_of(channel) for channel in platform.channels)
        for line in self.delays.keys() - lines.keys():
            raise ValueError(f"delays: unknown line {line!r}; {suggest(line, lines)}")
        return platform

    def _groups_of(self, n: int) -> Literal["auto"] | Partition | None:
        """None stands for one GHZ state of all n qubits, however the config says that."""
        largest = self.largest_group or n
        if not isinstance(self.groups, tuple):
            return "auto" if largest < n else self.groups
        groups = disjoint("groups", self.groups, n)
        if not groups or not all(groups):
            raise ValueError('groups: list the qubits of each, as in [[0, 3], [1, 2]], or "auto"')
        if (size := max(map(len, groups))) > largest:
            raise ValueError(f"groups: one has {size} qubits, but largest_group is {largest}")
        return None if size == n else groups

    def _conflicts(self) -> Iterator[str]:
        """Why the groups, the detectors and the preparation cannot work together, if so."""
        auto = self.groups == "auto"
        group_of = {qubit: index for index, group in enumerate(self.partition) for qubit in group}
        for seen in self.detectors:
            homes = {group_of.get(qubit) for qubit in seen}
            if auto or len(homes) > 1 or None in homes:
                yield (
                    f"detectors: the sum of the qubits {list(seen)} gives a parity only if they "
                    "are always in one GHZ group; list them together in fixed `groups`"
                )
        for group in self.partition:
            if self.preparation == "dipolar" and not are_neighbours(group):
                yield (
                    f"groups: the dipolar gate couples only neighbours, so {list(group)} cannot be "
                    "entangled; make each group a run of neighbours, as in [[0, 1], [2, 3]]"
                )
        if "prepare" in self.stages and auto:
            yield (
                "stages.prepare: a template cannot follow groups that change from shot to shot; "
                'list fixed `groups` in place of "auto" or largest_group'
            )
        if "prepare" in self.stages and self.preparation == "product":
            yield 'stages.prepare entangles, which preparation = "product" must not; drop one'
        if self.attempt_time and self.preparation != "heralded":
            yield f'attempt_time needs preparation = "heralded", not "{self.preparation}"'
        if self.attempt_time and self._most_gates > 1:
            yield (
                "attempt_time cannot be combined with several entangled groups: one that is ready "
                "would gather an unknown phase while it waits for the others; list `groups` with "
                "only one of two or more qubits, or drop attempt_time"
            )

    @property
    def qubits(self) -> int:
        return len(self.pi_time)

    @property
    def partition(self) -> Partition:
        """The fixed groups, or else one group of all qubits."""
        return self.groups if isinstance(self.groups, tuple) else (tuple(range(self.qubits)),)

    @property
    def _most_gates(self) -> int:
        """The most groups that one shot may have to entangle."""
        if self.groups == "auto":
            return 0 if self.largest_group == 1 else self.qubits // 2
        return len(entangled(self.partition))

    @property
    def herald_rate(self) -> float:
        """The chance that a shot has a group's GHZ state. Repeated attempts always end with one."""
        once = self.preparation == "heralded" and not self.attempt_time
        return self.herald_probability if once else 1.0

    @property
    def mean_failures(self) -> float:
        """How many attempts fail in a shot, on average, before the one that the program holds."""
        return 1 / self.herald_probability - 1 if self.attempt_time else 0.0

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
        cooling = ["cool"] if self.cooling_time else []
        drives = [name for qubit in range(self.qubits) for name in self.drive_channels(qubit)]
        source = ["source"] if self.switches_source else []
        names = [
            "sync",
            *cooling,
            self.pump_channel,
            *self._gate_lines,
            *drives,
            self.detect_channel,
        ]
        return (*dict.fromkeys(names), "count", *source)

    @property
    def _gate_lines(self) -> list[str]:
        """The lines that entangle. An odd number of ions needs `global` after its gate.

        Fixed groups have numbered lines of their own. With "auto" the groups take turns on shared
        lines, and `select0`, `select1`, … are high for the qubits that a gate addresses.
        """
        if self.preparation not in ("ms", "heralded"):
            return []
        if self.groups is None:
            gates = {"": self.qubits % 2 == 1}
        elif self.groups == "auto":
            gates = {"": True}
        else:
            gates = {str(n): len(group) % 2 == 1 for n, group in enumerate(entangled(self.groups))}
        lines = [f"entangle{name}" for name in gates]
        if self.preparation == "ms":
            lines += [f"global{name}" for name, odd in gates.items() if odd]
        selects = [f"select{qubit}" for qubit in range(self.qubits) if self.groups == "auto"]
        return lines + ["herald"] * bool(self.heralds) + selects

    @property
    def detector_groups(self) -> tuple[tuple[int, ...], ...]:
        """The qubits that each detector sees, in the order of `measurements`."""
        shared = {qubit for group in self.detectors for qubit in group}
        alone = [(qubit,) for qubit in range(self.qubits) if qubit not in shared]
        return tuple(sorted([*self.detectors, *alone]))

    @property
    def measurements(self) -> tuple[str, ...]:
        """What the detectors report for each shot. Each is named after its first qubit."""
        return (*(f"q{group[0]}" for group in self.detector_groups), *self.heralds)

    @property
    def heralds(self) -> tuple[str, ...]:
        """The measurements that say whether a run's first, second, … `entangled` group was made.

        All share the gate `herald`. A run with fewer such groups ignores the last ones.
        """
        if self.preparation != "heralded" or self.attempt_time:
            return ()
        if self.groups is None:
            return ("herald",)
        return tuple(f"herald{number}" for number in range(self._most_gates))


def each(key: str, values: tuple[float, ...], size: int) -> tuple[float, ...]:
    if len(values) not in (1, size):
        raise ValueError(f"{key} has {len(values)} entries; give one for all, or {size}")
    return values * size if len(values) == 1 else values


def line_of(channel: str) -> str:
    """The two drive channels of a qubit form one line, with one delay."""
    return re.sub(r"^(q\d+)_[iqxy]$", r"\1", channel)
