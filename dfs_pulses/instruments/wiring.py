"""A config's instruments, built and checked against the programs without any contact."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from dfs_pulses.config import Config
from dfs_pulses.errors import InputError, suggest
from dfs_pulses.instruments.pace import shot_seconds
from dfs_pulses.instruments.protocols import DRIVER_GROUP, Awg, Detector, Driver, find

if TYPE_CHECKING:
    from qupulse.program.loop import Loop

BLOCK_SECONDS = 30  # at most this much lab time is lost with a block
_NO_LIMIT = 10**9
_NEEDS = {  # what an AWG must be able to do for each key that it `honours`
    "line_trigger": "sensing.line_trigger needs an AWG that waits for a trigger before each shot",
    "attempt_time": "platform.attempt_time needs feedback, to repeat an attempt until it succeeds",
}


class Wiring:
    """`drivers` adds to the installed ones, by name. With no instruments it is empty.

    An instrument that both plays and counts is in `awgs` and in `detectors`.
    """

    def __init__(self, config: Config, drivers: Mapping[str, Driver] | None = None) -> None:
        self._config, self._drivers = config, drivers
        self.awgs: dict[str, Awg] = {}
        self.detectors: dict[str, Detector] = {}
        own = {name.lower(): driver for name, driver in (drivers or {}).items()}
        problems = []
        self._factories: dict[str, Driver] = {}
        for entry in config.instruments:
            try:
                self._factories[entry.name] = own.get(entry.driver) or find(
                    DRIVER_GROUP, entry.driver
                )
            except InputError as error:
                problems.append(f"instrument {entry.name!r}: {error}")
        measurements = set(config.platform.measurements) - set(config.platform.channels)
        lights = (f"q{n}" for n in range(config.qubits))  # even of a shared detector
        inputs = {"herald", *config.platform.heralds, *lights}
        players = [e.name for e in config.instruments if e.wiring.keys() - inputs]
        self.leader = next((e.name for e in config.instruments if e.leader), "")
        if not self.leader and len(players) == 1:
            self.leader = players[0]
        for entry in config.instruments:
            if entry.name not in self._factories:
                continue
            try:
                made = self.make(entry.name)
            except InputError as error:
                problems.append(named(entry.name, error))
                continue
            if isinstance(made, Awg):
                self.awgs[entry.name] = made
                if isinstance(made, Detector) and entry.wiring.keys() & measurements:
                    self.detectors[entry.name] = made
            elif isinstance(made, Detector):
                self.detectors[entry.name] = made
            else:
                problems.append(f"driver {entry.driver!r} made neither a whole Awg nor a Detector")
        if config.instruments and (problems := problems or list(self._miswired())):
            raise InputError("\n".join(problems))
        self.grid = math.lcm(
            round(config.platform.grid * 1e9), *(a.grid for a in self.awgs.values())
        )
        self.frame = math.lcm(self.grid, *(awg.frame for awg in self.awgs.values()))

    def make(self, name: str) -> Awg | Detector:
        """A new driver for the instrument of this name."""
        (entry,) = (entry for entry in self._config.instruments if entry.name == name)
        made = self._factories[name](entry.model_copy(update={"leader": name == self.leader}))
        if isinstance(made, Awg):
            self._configure(made)
        return made

    def _configure(self, awg: Awg) -> None:
        config, honoured = self._config, getattr(awg, "honours", None)
        if honoured is not None:
            awg.configure(config)  # type: ignore[attr-defined]
        keys = {"line_trigger": config.line_trigger, "attempt_time": config.platform.attempt_time}
        for key, value in keys.items():
            if value and key not in (honoured or ()):
                raise InputError(
                    f"{_NEEDS[key]}, and this driver has no way to; leave the key out, or play "
                    "on ARTIQ"
                )

    def anew(self) -> "Wiring":
        """The same instruments, with new drivers."""
        return Wiring(self._config, self._drivers)

    @property
    def gap(self) -> float:
        """The seconds that the AWGs leave between two shots."""
        return max(map(_gap, self.awgs.values()), default=0.0)

    def _is_input(self, name: str, wire: str) -> bool:
        if name in self.awgs and name in self.detectors:
            return wire in self._config.platform.measurements
        return name in self.detectors

    def _wires(self, *, inputs: bool) -> list[tuple[str, str]]:
        """Each instrument's name with each of its measurements, or with each of its channels."""
        return [
            (entry.name, wire)
            for entry in self._config.instruments
            for wire in entry.wiring
            if self._is_input(entry.name, wire) == inputs
        ]

    def _needless_gates(self) -> set[str]:
        """The gates that need no output, because only the AWG that plays them counts in them."""
        cabled = {wire for name, wire in self._wires(inputs=True) if name not in self.awgs}
        return {"count", "herald"} - set(map(gate_of, cabled))

    def _miswired(self) -> Iterator[str]:
        wanted = self._config.platform.measurements
        wires = self._wires(inputs=True)
        for name, wire in wires:
            if wire not in wanted:
                yield f"instrument {name!r}: no measurement {wire!r}; {suggest(wire, wanted)}"
        for measurement in wanted:
            if (count := sum(wire == measurement for _, wire in wires)) != 1:
                yield f"measurement {measurement!r} is wired to {count} detectors; wire it to one"
        pausing = [name for name, awg in self.awgs.items() if _gap(awg)]
        if pausing and len(self.awgs) > 1:
            yield (
                f"instrument {pausing[0]!r} pauses between shots, so an AWG that is triggered once "
                "a block cannot keep step with it; let it play every channel"
            )
        elif sum(e.leader for e in self._config.instruments) > 1 or self.leader not in self.awgs:
            yield "exactly one AWG starts the others; set leader = true on it, and on nothing else"
        elif len(self.awgs) > 1 and (self.leader, "sync") not in self._wires(inputs=False):
            yield f"instrument {self.leader!r}: wire `sync`, which triggers the other AWGs"

    def prepare(self, programs: Sequence["Loop"]) -> int:
        """Have every instrument take the programs, and return the most shots in a block."""
        limits = [self._config.run.block_shots or _NO_LIMIT]
        if not self._config.instruments:
            return limits[0]
        channels = sorted(
            next(iter(programs[0].get_depth_first_iterator())).waveform.defined_channels
        )
        wires = self._wires(inputs=False)
        problems = [
            f"instrument {name!r}: no channel {wire!r}; {suggest(wire, channels)}"
            for name, wire in wires
            if wire not in channels
        ]
        optional = set() if self._config.frequency else {"sync"}  # it times an oscillating signal
        optional.update(*(getattr(awg, "implied", ()) for awg in self.awgs.values()))
        needed = set(channels) - optional - self._needless_gates()
        if loose := sorted(needed - {wire for _, wire in wires}):
            problems.append(f"no AWG plays the channels {', '.join(loose)}; add them to a `wiring`")
        windows = gate_lengths(programs[0])
        for entry in () if problems else self._config.instruments:
            try:
                if entry.name in self.awgs:
                    limits.append(self.awgs[entry.name].prepare(programs))
                else:
                    gates = {name: windows[name] for name in entry.wiring}
                    limits.append(self.detectors[entry.name].prepare(gates))
            except InputError as error:
                problems.append(named(entry.name, error))
        if problems:
            raise InputError("\n".join(problems))
        if self._config.run.block_shots is None:
            durations = np.array([float(program.duration) / 1e9 for program in programs])
            limits.append(
                int(BLOCK_SECONDS / shot_seconds(self._config, durations, self.gap).max())
            )
        return max(1, min(limits))


def _gap(awg: Awg) -> float:
    return float(getattr(awg, "shot_gap", 0.0))


def gate_of(measurement: str) -> str:
    """The channel that is high while this measurement counts. All heralds share one."""
    return "herald" if measurement.startswith("herald") else "count"


def gate_lengths(program: "Loop") -> dict[str, float]:
    windows = program.get_measurement_windows()
    return {name: float(lengths[0]) / 1e9 for name, (_, lengths) in windows.items()}


def named(name: str, error: BaseException) -> str:
    text = str(error) or type(error).__name__
    return text if repr(name) in text else f"instrument {name!r}: {text}"
