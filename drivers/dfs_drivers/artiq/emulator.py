"""The experiment's own server, with a stand-in for the core device behind it."""

import cmath
import json
import math
import socket
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from threading import RLock
from types import SimpleNamespace
from typing import Any

import numpy as np

from dfs_drivers.artiq.devices import Dataset, Dds, Devices, Options
from dfs_drivers.artiq.driver import Artiq
from dfs_drivers.artiq.rows import (
    ENTANGLE,
    FULL_SCALE,
    FULL_TURN,
    GATE,
    SWITCH,
    TONE,
    TTL,
    Table,
)
from dfs_drivers.artiq.rtio import TONE_UPDATE, Row
from dfs_drivers.artiq.scheme import Scheme
from dfs_drivers.artiq.server import Session
from dfs_drivers.artiq.table import CALLS
from dfs_drivers.common.lowering import Runs
from dfs_drivers.emulators.base import (
    AwgEmulator,
    DetectorEmulator,
    answer,
    listen,
    with_options,
)
from dfs_drivers.emulators.streams import Stream
from dfs_pulses.arrays import Floats, Ints
from dfs_pulses.config import Config
from dfs_pulses.instruments import InstrumentConfig
from dfs_pulses.instruments.wiring import gate_of

_STAGES = {"load": "upload", "arm": "arm", "play": "wait"}  # at the reply to each request
_RTIO_FAULTS = {
    "underflow": "RTIOUnderflow: RTIO underflow",
    "collision": "RuntimeError: events were lost: collision(s) reported during kernel execution",
}
_SCHEDULER_FAULTS = {"pause": ("between",), "terminate": ("between",)}  # after a block's reply
_PAUSE_SECONDS = 0.5
_DATASETS = {"frequency": 200e6, "amplitude": 0.5}  # stand-ins, since no qubit depends on them
_GLANCE_SECONDS = 0.002  # between looks at the link, while a block plays in real time

_Step = tuple[int, str, float]  # from this time in ns on, this channel has this level


class ArtiqEmulator(AwgEmulator, DetectorEmulator):
    """Plays the tables that it is sent. A lab's kernel plays the pulses that it stands for.

    `datasets` has a value for each dataset that the config names.
    """

    stages = (
        DetectorEmulator.stages
        | AwgEmulator.stages
        | dict.fromkeys(_RTIO_FAULTS, ("wait",))
        | _SCHEDULER_FAULTS
    )
    keeps_time = True

    def __init__(self, config: InstrumentConfig, lock: RLock) -> None:
        super().__init__(config, lock)
        self._options = Options.parse(config.options)
        self._devices, self._scheme = Devices.wired(config, self._options), Scheme()
        self._global_ns = 0  # of the pulse that ends the gate on an odd number of ions
        self.datasets = {
            given.dataset: value
            for tone in self._options.dds.values()
            for key, value in _DATASETS.items()
            if isinstance(given := getattr(tone, key), Dataset)
        }
        self._sessions: set[Session] = set()
        self._shots: list[Runs] = []
        self._order: Sequence[int] = ()
        self._counts: dict[str, Ints] = {}

    def configure(self, config: Config) -> None:
        """Learn which lines the lab's `entangle` kernel plays."""
        platform = config.platform
        self._devices = Devices.wired(self.config, self._options, platform.groups is not None)
        self._scheme = Scheme.of(config, self._devices)
        steps = round(platform.global_pi_time / 2 / platform.grid)
        self._global_ns = round(steps * platform.grid * 1e9)

    @property
    def _channels(self) -> list[str]:
        # The bench tells the shots apart by `sync`, so there is one even if none is wired.
        return list(dict.fromkeys([*self._devices.channels, *self._scheme.channels, "sync"]))

    def serve(self, stack: ExitStack, in_place: bool) -> None:
        """Listen at the config's address if `in_place`, or else on a free port."""
        wanted = (self._options.address, self._options.port) if in_place else ("127.0.0.1", 0)
        self._address, self._port = wanted[0], stack.enter_context(listen(*wanted, self._talk))

    def driver(self, config: InstrumentConfig) -> Artiq:
        """The real driver, pointed at this emulator."""
        return Artiq(with_options(config, address=self._address, port=self._port))

    def outputs(self, driver: Any) -> Any:
        """The streams are already decoded into the programs' channels."""
        return SimpleNamespace(channel={name: name for name in self._channels}, volts={})

    @property
    def inputs(self) -> Mapping[str, int]:
        """The place of each measurement in a reply."""
        return {name: n for n, name in enumerate(self._devices.measurements)}

    @property
    def waiting(self) -> bool:
        """ARTIQ never follows another AWG."""
        return False

    @property
    def live(self) -> bool:
        """Whether a block is armed or playing."""
        return self.playing or any(session.order for session in self._sessions)

    def load(self, tables: Sequence[Table]) -> None:
        """Work out what each table puts out."""
        with self.lock:
            self._shots = [self._levels([Row(*row) for row in table]) for table in tables]

    def run(self, order: Sequence[int], given_up: Callable[[], bool]) -> list[list[int]]:
        """Play a block, and return its counts (measurements, shots) and a 1 for each valid shot."""
        with self.lock:
            self._order, self._counts = order, {}
            self.started(self)
        while self.playing and not given_up():
            time.sleep(_GLANCE_SECONDS)
        with self.lock:
            finished, self.playing_until = not self.playing, 0.0
            if not finished:
                raise RuntimeError("the block was given up")
            return [*(self._counts[name].tolist() for name in self.inputs), [1] * len(order)]

    def play(self) -> list[Stream]:
        """What the outputs do in the block, without the gaps between its shots."""
        return [Stream(self._channels, 1.0, self._shots, np.array(self._order))]

    def count(self, name: str, connector: int, clicks: Ints, widths: Floats) -> None:
        """Keep one measurement's `clicks` (gates,) for the reply."""
        self._counts[name] = clicks

    def _talk(self, connection: socket.socket) -> None:
        session = _FaultySession(connection, self._devices, self)
        with self.lock:
            self._sessions.add(session)
        try:
            while session.step(session.away):
                pass
        finally:
            with self.lock:
                self._sessions.discard(session)

    def _levels(self, rows: Sequence[Row]) -> Runs:
        channels = self._channels
        steps = [*_steps(rows, self._devices), *self._gate_steps(rows)]
        steps.sort(key=lambda step: step[0])
        if "sync" not in self._devices.channels:
            steps = [(0, "sync", 1.0), (1, "sync", 0.0), *steps]
        edges = np.unique([0, rows[-1].time, *(step[0] for step in steps)])
        levels = np.zeros((len(edges) - 1, len(channels)))
        for when, channel, level in steps:
            levels[np.searchsorted(edges, when) :, channels.index(channel)] = level
        return Runs(edges, levels)

    def _gate_steps(self, rows: Sequence[Row]) -> Iterator[_Step]:
        """The built-in gate, on the qubits that the lab's kernel is called with."""
        for n, row in enumerate(rows):
            if row.action == ENTANGLE:
                qubits = tuple(member.value for member in rows[n - row.device : n])
                (gate,) = (x for x in self._scheme.gates if x.qubits in (None, qubits))
                entangle, *others = gate.lines
                start, end = row.time, row.time + row.value
                turn = end - self._global_ns if others and len(qubits) % 2 else end
                pulses = [(entangle, start, turn), *((line, turn, end) for line in others)]
                pulses += [(f"select{j}", start, end) for j in qubits if gate.qubits is None]
                for line, rise, fall in pulses:
                    yield from ((rise, line, 1.0), (fall, line, 0.0))


def _steps(rows: Sequence[Row], devices: Devices) -> Iterator[_Step]:
    ttl, gates = list(devices.ttl), [gate_of(name) for name in devices.counters]
    for row in rows:
        if row.action in (TTL, GATE):
            yield row.time, (ttl if row.action == TTL else gates)[row.device], row.value
        for kernel, channels in devices.kernels.items():
            if row.action == CALLS.get(kernel):
                counts = ["count"] if kernel == "detect" and devices.own_counts else []
                for channel in [*channels, *counts]:
                    yield from ((row.time, channel, 1.0), (row.time + row.value, channel, 0.0))
    for n, dds in enumerate(devices.dds):
        yield from _dds_steps(
            [x for x in rows if x.action in (SWITCH, TONE) and x.device == n], dds
        )


def _dds_steps(rows: Sequence[Row], dds: Dds) -> Iterator[_Step]:
    """The tone that was last written, for as long as the switch lets it through."""
    events = sorted((x.time + TONE_UPDATE * (x.action == TONE), x.action, x.value) for x in rows)
    on, tone = False, 0j
    for when, action, value in events:
        if action == SWITCH:
            on = bool(value)
        else:
            amplitude, phase = divmod(value, FULL_TURN)
            size = amplitude / FULL_SCALE
            tone = cmath.rect(size, math.tau * phase / FULL_TURN * dds.tone.phase_factor)
        if on or action == SWITCH:
            yield when, dds.x, round(on * tone.real, 9)
            if dds.y:
                yield when, dds.y, round(on * tone.imag, 9)


class _Player:
    identity = "M-Labs,ARTIQ,emulated"
    ending = ""
    unsafe = False

    def __init__(self, emulator: ArtiqEmulator) -> None:
        self.play, self.load, self._datasets = emulator.run, emulator.load, emulator.datasets

    def dataset(self, name: str) -> float:
        return self._datasets[name]

    def tune(self, frequencies: Sequence[float], amplitudes: Sequence[float]) -> None:
        """The simulated qubits are on resonance, and take a level of 1 for a full drive."""

    def make_safe(self) -> None:
        """The outputs are off whenever no block plays."""


class _FaultySession(Session):
    def __init__(
        self, connection: socket.socket, devices: Devices, emulator: ArtiqEmulator
    ) -> None:
        super().__init__(connection, devices.names, _Player(emulator))
        self._emulator, self._back_at = emulator, 0.0

    @property
    def away(self) -> str:
        """Why the core device is away, during a planned pause."""
        return "an injected pause" if time.monotonic() < self._back_at else ""

    def handle(self, request: Mapping[str, Any], away: str) -> None:
        what = str(request.get("do"))
        reply = {"id": request.get("id")}
        if not (fault := self._fault("start" if what == "play" else "")):
            reply = self.answer(request, away)
            fault = self._fault(_STAGES.get(what, ""))
        if fault == "error" or fault in _RTIO_FAULTS:
            reply = {"id": reply["id"], "error": _RTIO_FAULTS.get(fault or "", "an injected error")}
        line = json.dumps(reply).encode()[: 5 if fault == "short" else None] + b"\n"
        if not answer(self.link.connection, line, fault):
            raise ConnectionError
        if what == "play" and not fault:
            self._ask_the_scheduler()

    def _ask_the_scheduler(self) -> None:
        if (fault := self._fault("between")) == "pause":
            self._back_at = time.monotonic() + _PAUSE_SECONDS
        elif fault == "terminate":
            self.player.ending = "it was asked to terminate"
            self.farewell()
            raise ConnectionError

    def _fault(self, stage: str) -> str | None:
        with self._emulator.lock:
            return self._emulator.fault(stage)
