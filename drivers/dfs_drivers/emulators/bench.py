"""The cables between emulated instruments and the simulated lab."""

import hashlib
import math
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from threading import RLock, Thread
from typing import Any

import numpy as np

from dfs_drivers.common.traces import Trace
from dfs_drivers.emulators.base import AwgEmulator, DetectorEmulator, Emulator, Fault, find_emulator
from dfs_drivers.emulators.streams import Stream
from dfs_drivers.simulated import SimulatedLab
from dfs_pulses.arrays import Floats, Ints
from dfs_pulses.config import Config, load_config
from dfs_pulses.config.load import ConfigLike
from dfs_pulses.errors import InputError, suggest
from dfs_pulses.instruments import Awg, Detector, Driver, InstrumentConfig
from dfs_pulses.instruments.pace import shot_seconds
from dfs_pulses.instruments.wiring import gate_of

Listener = Callable[[Mapping[str, Ints]], object]


@dataclass(frozen=True)
class _Cable:
    """An AWG's `connector` during one block. `volts` stand for a level of 1."""

    node: str
    stream: Stream
    connector: str
    volts: float


class Bench:
    """Emulated instruments, cabled to each other and to the simulated lab. `emulate` makes one.

    `drivers` holds the real drivers, pointed at the emulators: pass it to `run` or `check`.
    `overrun` is the number of seconds by which the simulation has made blocks last longer than they
    were meant to, which is no time at all unless they play in `real_time`.
    """

    def __init__(
        self, config: Config, seed: int, listener: Listener | None, real_time: bool = False
    ) -> None:
        self.drivers: dict[str, Driver] = {}
        self.overrun = 0.0
        self._real_time = real_time
        self._config, self._seed, self._listener = config, seed, listener
        self._lock = RLock()
        self._emulators: dict[str, Emulator] = {}
        self._outputs: dict[str, Any] = {}
        self._lab = SimulatedLab(config)
        self._known: dict[bytes, int] = {}
        self._shots = 0
        self._first_began: float | None = None  # time.monotonic() at lab time 0, in real time

    def inject(self, name: str, fault: str, stage: str, *, after: int = 0, times: int = 1) -> None:
        """Plan a fault of the instrument `name`.

        It passes `stage` unharmed `after` times, and then fails there `times` times. `fault` is
        "drop", "timeout", "short" or "error" for a link, and "missed" or "extra" for a detector's
        gate. docs/lab.md lists the stages of each.
        """
        if name not in self._emulators:
            raise InputError(
                f"no instrument {name!r} is emulated; {suggest(name, self._emulators)}"
            )
        emulator = self._emulators[name]
        if fault not in emulator.stages:
            raise InputError(f"{name} has no fault {fault!r}; {suggest(fault, emulator.stages)}")
        if stage not in (stages := emulator.stages[fault]):
            raise InputError(
                f"{fault!r} has no stage {stage!r} on {name}; {suggest(stage, stages)}"
            )
        with self._lock:
            emulator.faults.append(Fault(fault, stage, after, times))

    @property
    def instruments(self) -> list[str]:
        """The names of the instruments that are emulated."""
        return list(self._emulators)

    @property
    def live(self) -> list[str]:
        """The names of the AWGs that are not in their safe state."""
        with self._lock:
            return [awg.config.name for awg in self._awgs if awg.live]

    @property
    def _awgs(self) -> list[AwgEmulator]:
        return [x for x in self._emulators.values() if isinstance(x, AwgEmulator)]

    def _driver(self, config: InstrumentConfig) -> Awg | Detector:
        if config.name not in self._emulators:
            raise InputError("the bench was made for a config without it; emulate this config")
        return self._emulators[config.name].driver(config)

    def serve(self, stack: ExitStack, in_place: bool) -> None:
        """Start an emulator for each instrument, until `stack` is closed. `emulate` does this."""
        for config in self._config.instruments:
            try:
                if (emulator_class := find_emulator(config.driver)) is None:
                    if self._listener is not None:
                        continue
                    raise InputError(
                        f"driver {config.driver!r} has no emulator, and would be run for real; "
                        "take it out, or feed a stand-in of your own from `listener`"
                    )
                emulator = emulator_class(config, self._lock)
                emulator.configure(self._config)
                emulator.serve(stack, in_place)
                driver: Any = emulator.driver(config)
            except InputError as error:
                raise InputError(f"instrument {config.name!r}: {error}") from None
            except OSError as error:
                raise InputError(
                    f"instrument {config.name!r}: cannot listen at its address ({error.strerror}); "
                    "end what does, or choose another"
                ) from None
            if isinstance(emulator, AwgEmulator):
                emulator.started = self._start
                self._outputs[config.name] = emulator.outputs(driver)
            self._emulators[config.name] = emulator
            self.drivers[config.driver] = self._driver
        if not self._awgs:
            raise InputError("no AWG can be emulated; add an [[instrument]] table for one")
        for awg in self._awgs:
            leads = awg.config.leader or len(self._awgs) == 1
            awg.on_mains = leads and bool(self._config.line_trigger)

    def _start(self, leader: AwgEmulator) -> None:
        began = time.monotonic()
        if self._real_time and leader.keeps_time:
            leader.playing_until = math.inf  # until the block's duration is known
            Thread(target=self._play_in_real_time, args=(leader, began)).start()
        else:
            self._play(leader)
            self.overrun += time.monotonic() - began

    def _play_in_real_time(self, leader: AwgEmulator, began: float) -> None:
        with self._lock:
            if leader.playing_until != math.inf:  # it was stopped in the meantime
                return
            players = [leader, *(awg for awg in self._awgs if awg.waiting)]
            self._first_began = self._first_began or began
            end = began + self._play(leader, began - self._first_began) / 1e9
            for awg in players:
                awg.playing_until = end
            self.overrun += max(0.0, time.monotonic() - end)

    def _play(self, leader: AwgEmulator, lab_time: float | None = None) -> float:
        """Play a block through the lab into the detectors, and return its duration in ns.

        It begins at `lab_time` in seconds, or else where the last block ended.
        """
        cables: dict[str, list[_Cable]] = {}
        self._connect(leader, cables)
        triggers = "sync" in cables and len(_pulses(cables["sync"][0])[0]) > 0
        followers = [awg for awg in self._awgs if awg is not leader and triggers and awg.waiting]
        for awg in followers:
            self._connect(awg, cables)
        end = max((x.stream.duration for found in cables.values() for x in found), default=0.0)
        if "count" not in cables or not len(starts := _shot_starts(cables)):
            return end
        # The streams leave out the waits for a line trigger, and the attempts that fail.
        played = np.diff(starts, append=end) / 1e9
        waited = np.append(0, np.cumsum(shot_seconds(self._config, played, 0.0) - played))
        times = None if lab_time is None else lab_time + starts / 1e9 + waited[:-1]
        self._measure(cables, starts, times, all_played=len(followers) + 1 == len(self._awgs))
        return end + float(waited[-1]) * 1e9

    def _measure(
        self,
        cables: Mapping[str, list[_Cable]],
        starts: Floats,
        times: Floats | None,
        all_played: bool,
    ) -> None:
        """Show the detectors the light of the shots that begin at `starts` (shots,), in ns.

        `times` (shots,) are the same moments in seconds of lab time, if the bench keeps that.
        """
        if not all_played:
            outcomes = {name: np.zeros(len(starts), int) for name in self._measurements}
        else:
            pulses = self._identify({name: found[0] for name, found in cables.items()}, starts)
            outcomes = dict(self._lab.play(pulses, self._shots, self._seed, times))
            self._shots += len(starts)
        for detector in self._emulators.values():
            if isinstance(detector, DetectorEmulator):
                widths = {
                    name: self._gates(cables, name, detector.config.node)
                    for name in detector.inputs
                }
                counts = {name: np.resize(outcomes[name], len(x)) for name, x in widths.items()}
                detector.expose(counts, widths)
        if self._listener is not None:
            self._listener(outcomes)

    @property
    def _measurements(self) -> tuple[str, ...]:
        return self._config.platform.measurements

    def _connect(self, awg: AwgEmulator, cables: dict[str, list[_Cable]]) -> None:
        outputs = self._outputs[awg.config.name]
        for stream in awg.play():
            for connector in set(stream.connectors) & outputs.channel.keys():
                cable = _Cable(awg.config.node, stream, connector, outputs.volts.get(connector, 1))
                cables.setdefault(outputs.channel[connector], []).append(cable)

    def _gates(self, cables: Mapping[str, list[_Cable]], measurement: str, node: str) -> Floats:
        """The widths of a detector's gates, from its own node if they are wired there."""
        channel = gate_of(measurement)
        local = any(x.config.node == node and channel in x.config.wiring for x in self._awgs)
        for cable in cables.get(channel, []):
            if cable.node == node or not local:
                rises, falls = _pulses(cable)
                return falls - rises
        return np.zeros(0)

    def _identify(self, cables: Mapping[str, _Cable], starts: Floats) -> Ints:
        """The lab's number for each shot. It is shown only the shots that it has not seen."""
        streams = list({id(cable.stream): cable.stream for cable in cables.values()}.values())
        times = np.append(starts, max(stream.duration for stream in streams))
        keys = list(zip(*(stream.windows(times) for stream in streams), strict=True))
        numbers = {}
        for key in dict.fromkeys(keys):
            windows = {id(x): x.window(part) for x, part in zip(streams, key, strict=True)}
            traces = {
                name: _levels(windows[id(x.stream)][x.connector], x, name)
                for name, x in cables.items()
            }
            digest = hashlib.sha256()
            for name in sorted(traces):
                digest.update(name.encode() + traces[name].edges.data + traces[name].values.data)
            if (content := digest.digest()) not in self._known:
                self._known[content] = self._lab.add(traces)
            numbers[key] = self._known[content]
        return np.array([numbers[key] for key in keys])


def _levels(trace: Trace, cable: _Cable, channel: str) -> Trace:
    """From volts back to a program's levels. A switch does not mind a DAC's rounding."""
    levels = trace.values / cable.volts + 0.0
    switched = not channel.endswith(("_i", "_q")) and np.abs(levels - np.rint(levels)).max() < 0.01
    return Trace(trace.edges, np.rint(levels) if switched else levels)


def _pulses(cable: _Cable) -> tuple[Floats, Floats]:
    """When a channel rises and when it falls, in ns."""
    trace = cable.stream.trace(cable.connector)
    steps = np.diff((np.abs(trace.values) > cable.volts / 2).astype(int), prepend=0, append=0)
    return trace.edges[steps > 0], trace.edges[steps < 0]


def _shot_starts(cables: Mapping[str, list[_Cable]]) -> Floats:
    """When each shot of the block begins (shots,), in ns."""
    if "sync" in cables:
        return _pulses(cables["sync"][0])[0]
    # Without sync, a shot shows by the channel that rises first, each time after the last gate.
    # The drives, `source` and the select lines differ from shot to shot, and cannot tell.
    switches = [
        x[0] for name, x in cables.items() if not name.startswith(("q", "source", "select"))
    ]
    rises = min((x for cable in switches if len(x := _pulses(cable)[0])), key=lambda x: x[0])
    ends = _pulses(cables["count"][0])[1]
    later = np.searchsorted(rises, ends[:-1])
    return np.append(0.0, rises[later[later < len(rises)]] - rises[0])


@contextmanager
def emulate(
    config: ConfigLike,
    *,
    seed: int = 0,
    listener: Listener | None = None,
    in_place: bool = False,
    real_time: bool = False,
) -> Iterator[Bench]:
    """Emulate the instruments of `config`, wired to its simulated lab, and yield their `Bench`.

    `seed` fixes the lab's luck. The emulators listen at free loopback addresses, which only the
    bench's `drivers` know, or with `in_place` at the config's own. A block plays in no time, or
    with `real_time` for as long as it would in the lab.

    `listener` is called after each block with its outcomes (shots,) by measurement. If there is
    one, instruments that have no emulator are left to their own drivers.
    """
    bench = Bench(load_config(config), seed, listener, real_time)
    with ExitStack() as stack:
        bench.serve(stack, in_place)
        yield bench
