"""What all emulators share: their place on the bench, planned faults, and loopback servers."""

import ipaddress
import socket
import socketserver
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from importlib.metadata import entry_points
from threading import RLock, Thread
from typing import Any

import numpy as np

from dfs_drivers.emulators.streams import Stream
from dfs_pulses.arrays import Floats, Ints
from dfs_pulses.config import Config
from dfs_pulses.errors import InputError
from dfs_pulses.instruments import Awg, Detector, InstrumentConfig

ENTRY_POINTS = "dfs_pulses.emulators"
LINK_FAULTS = ("drop", "timeout", "short", "error")
GATE_FAULTS = ("missed", "extra")


@dataclass
class Fault:
    """A planned failure: let `stage` pass `skip` times, then fail there `times` times."""

    kind: str
    stage: str
    skip: int
    times: int


class Emulator:
    """One emulated instrument. Register a subclass under its driver's name in `ENTRY_POINTS`.

    `config` is the instrument's table. `lock` is shared by the whole bench, and is held while an
    emulator's state changes. `stages` names, for each kind of fault, the stages at which it can
    strike.
    """

    stages: Mapping[str, tuple[str, ...]]

    def __init__(self, config: InstrumentConfig, lock: RLock) -> None:
        self.config, self.lock = config, lock
        self.faults: list[Fault] = []

    def configure(self, config: Config) -> None:
        """Learn what the lab's own part of the instrument knows. The bench calls this first."""

    def serve(self, stack: ExitStack, in_place: bool) -> None:
        """Start listening: at the config's address if `in_place`, or else wherever is free."""
        if in_place:
            raise InputError(
                f"{self.config.driver} has a closed wire protocol, and is emulated only within "
                "Python; use dfs_drivers.emulators.emulate"
            )

    def driver(self, config: InstrumentConfig) -> Awg | Detector:
        """The real driver, pointed at this emulator."""
        raise NotImplementedError

    def fault(self, stage: str) -> str | None:
        """The kind of fault that is due, now that this stage has been reached."""
        for fault in self.faults:
            if fault.stage == stage and fault.times:
                if not fault.skip:
                    fault.times -= 1
                    return fault.kind
                fault.skip -= 1
        return None


class AwgEmulator(Emulator):
    """An emulated AWG, which calls `started(self)` when it starts without waiting for a trigger.

    The bench then calls `play` on it and on every follower that is `waiting`. An emulator that
    `keeps_time` can play in real time: it must not report the end of a block while it is `playing`,
    and must set `playing_until` to 0 when it is stopped. If it is `on_mains`, the line trigger is
    cabled to its trigger input, so that it starts even if it waits for one.
    """

    stages = dict.fromkeys(LINK_FAULTS, ("upload", "arm", "start", "wait"))
    started: Callable[["AwgEmulator"], None]
    keeps_time = on_mains = False
    playing_until = 0.0

    @property
    def playing(self) -> bool:
        """Whether a block that plays in real time is still under way."""
        return time.monotonic() < self.playing_until

    @property
    def waiting(self) -> bool:
        """Whether an edge at the trigger input would start it."""
        raise NotImplementedError

    @property
    def live(self) -> bool:
        """Whether it plays, is armed, or has an output switched on."""
        raise NotImplementedError

    def outputs(self, driver: Any) -> Any:
        """The `channel` on each connector of its streams, and the `volts` of the analog ones."""
        return driver.outputs

    def play(self) -> list[Stream]:
        """Run through the loaded block in no time, and return what the outputs did."""
        raise NotImplementedError


class DetectorEmulator(Emulator):
    """An emulated detector, to which the bench shows each block's light through `expose`."""

    stages = dict.fromkeys(LINK_FAULTS, ("arm", "read")) | dict.fromkeys(
        GATE_FAULTS, ("first", "middle", "last")
    )

    @property
    def inputs(self) -> Mapping[str, int]:
        """The number of the input that each measurement is wired to."""
        return {name: int(connector) for name, connector in self.config.wiring.items()}

    def expose(self, counts: Mapping[str, Ints], widths: Mapping[str, Floats]) -> None:
        """Take a block's clicks (gates,) and gate widths (gates,) in ns, by measurement."""
        planned = [(self.fault(at), at) for at in ("first", "middle", "last")]
        for name, connector in self.inputs.items():
            clicks, width = counts[name], widths[name]
            for kind, stage in planned:
                at = {"first": 0, "middle": len(clicks) // 2, "last": len(clicks) - 1}[stage]
                if kind == "missed" and len(clicks):
                    clicks, width = np.delete(clicks, at), np.delete(width, at)
                elif kind == "extra" and len(clicks):
                    clicks, width = np.insert(clicks, at, 0), np.insert(width, at, width[at])
            self.count(name, connector, clicks, width)

    def count(self, name: str, connector: int, clicks: Ints, widths: Floats) -> None:
        """Record the `clicks` (gates,) of one measurement, in gates of `widths` ns, if armed."""
        raise NotImplementedError


def find_emulator(driver: str) -> type[Emulator] | None:
    """The emulator that an installed package registers under this driver's name, if any."""
    for point in entry_points(group=ENTRY_POINTS, name=driver):
        emulator: type[Emulator] = point.load()
        return emulator
    return None


def with_options(config: InstrumentConfig, **options: Any) -> InstrumentConfig:
    """A copy of an instrument's table with these keys replaced."""
    return InstrumentConfig.model_validate(config.model_dump() | options)


def loopback(host: str) -> str:
    """Return `host`, or raise InputError if it is no IPv4 address on loopback."""
    with suppress(ValueError):
        if ipaddress.IPv4Address(host).is_loopback:
            return host
    raise InputError(f"emulators listen on loopback only; change {host!r} to one like 127.0.0.1")


@contextmanager
def listen(host: str, port: int, talk: Callable[[socket.socket], None]) -> Iterator[int]:
    """Run `talk` on each connection, and yield the port. Leaving closes all connections."""
    connections: set[socket.socket] = set()

    class Server(socketserver.ThreadingTCPServer):
        allow_reuse_address = not hasattr(socket, "SO_EXCLUSIVEADDRUSE")  # Windows would share it

        def process_request(self, request: Any, client_address: Any) -> None:
            connections.add(request)
            super().process_request(request, client_address)

        def finish_request(self, request: Any, client_address: Any) -> None:
            try:
                with suppress(OSError):
                    request.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    talk(request)
            finally:
                connections.discard(request)

    with Server((loopback(host), port), socketserver.BaseRequestHandler) as server:
        thread = Thread(target=server.serve_forever, args=(0.01,), daemon=True)
        thread.start()
        try:
            yield server.server_address[1]
        finally:
            server.shutdown()
            for connection in list(connections):
                with suppress(OSError):
                    connection.shutdown(socket.SHUT_RDWR)


def answer(connection: socket.socket, reply: bytes, fault: str | None) -> bool:
    """Send a reply as a fault would leave it, and tell whether the connection lives on."""
    if fault == "timeout":
        while connection.recv(65_536):  # deaf until the client gives up
            pass
    elif fault != "drop":
        connection.sendall(reply)
    return fault not in ("drop", "timeout")
