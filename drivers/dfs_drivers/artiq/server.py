"""The experiment's end of the socket: JSON lines that hold numbers, and never code.

This file is copied into the experiment after rows.py. It may use only that and Python's own
library.
"""

import json
import select
import socket
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from threading import Event, Thread
from typing import Any, Protocol

from dfs_drivers.artiq.rows import MOST_ROWS, Names, Table, below, check_table, require

PROTOCOL = 2
MOST_SHOTS = 10_000  # of a block
HIGHEST_FREQUENCY = 400e6  # Hz, of an AD9910 on a 1 GHz clock
LEAST_AMPLITUDE = 0.01  # of full scale; 14 bits resolve 0.3% of that
_LONGEST_LINE = 2**25  # bytes; several times what MOST_ROWS take
_GREETING_SECONDS = 5.0  # a client that stays silent so long must make room for the next
_SENDING_SECONDS = 60.0  # as must one that takes no reply for so long
_FAREWELL_SECONDS = 1.0  # for the client to read why the experiment ends
_GLANCE_SECONDS = 0.2  # between looks at the scheduler, and between signs of life in a pause


class Link:
    """A socket that carries one JSON object a line. Whatever else arrives raises OSError."""

    def __init__(self, connection: socket.socket) -> None:
        self.connection = connection
        self._received = bytearray()
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        # Keep-alive ends a connection whose cable was pulled, here after about half a minute.
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        for option, value in ("TCP_KEEPIDLE", 10), ("TCP_KEEPINTVL", 5), ("TCP_KEEPCNT", 4):
            if hasattr(socket, option):
                connection.setsockopt(socket.IPPROTO_TCP, getattr(socket, option), value)

    def send(self, message: Mapping[str, Any]) -> None:
        """Send one message."""
        self.connection.sendall(json.dumps(message, separators=(",", ":")).encode() + b"\n")

    def stirring(self) -> bool:
        """Whether the other end has sent something, or has gone."""
        return bool(self._received) or self._readable(0)

    def receive(self, seconds: float) -> dict[str, Any] | None:
        """The next message, or None if it is not whole within this time."""
        deadline = time.monotonic() + seconds
        while b"\n" not in self._received:
            if not self._readable(max(deadline - time.monotonic(), 0)):
                return None
            if not (chunk := self.connection.recv(2**20)):
                raise ConnectionError("the link was dropped")
            self._received += chunk
            if len(self._received) > _LONGEST_LINE:
                raise ConnectionError("a message is too long")
        line, _, self._received = self._received.partition(b"\n")
        with suppress(ValueError, RecursionError):
            if isinstance(message := json.loads(line), dict):
                return message
        raise ConnectionError(f"this is no message of dfs-pulses: {bytes(line[:40])!r}")

    def _readable(self, seconds: float) -> bool:
        return bool(select.select([self.connection], [], [], seconds)[0])


class Player(Protocol):
    """What plays the tables: the core device, or an emulator of it.

    `ending` says why the experiment is to end, once it is. `unsafe` holds from a block's start
    until its outputs are known to be off.
    """

    identity: str
    ending: str
    unsafe: bool

    def load(self, tables: Sequence[Table]) -> None:
        """Keep each setting's table. This touches no device."""

    def dataset(self, name: str) -> Any:
        """The value of one of the datasets that the wiring names. Raises KeyError."""

    def tune(self, frequencies: Sequence[float], amplitudes: Sequence[float]) -> None:
        """Get ready to play, with these Hz and shares of full scale on the DDS channels."""

    def play(self, order: Sequence[int], given_up: Callable[[], bool]) -> Sequence[Sequence[int]]:
        """Play, and end with safe outputs. Return (measurements + 1, shots), or raise.

        After each measurement's counts comes 1 for each valid shot, and 0 for each other.
        """

    def make_safe(self) -> None:
        """Switch every output off."""


class Session:
    """One client's requests, answered in turn. `names` are the devices, by kind.

    While the core device is `away`, for the reason that this gives, nothing touches it. A request
    to arm then waits, and the client is told why a few times a second.
    """

    def __init__(self, connection: socket.socket, names: Names, player: Player) -> None:
        self.link, self.names, self.player = Link(connection), names, player
        connection.settimeout(_SENDING_SECONDS)
        self.settings = 0
        self.order: Sequence[int] = ()
        self._tones: list[tuple[Any, Any]] = []
        self._waiting: dict[str, Any] | None = None
        self._greet_by = time.monotonic() + _GREETING_SECONDS

    def step(self, away: str = "") -> bool:
        """Answer a request if one comes soon, and say whether the client is still there."""
        try:
            seconds = 0 if self._waiting and not away else _GLANCE_SECONDS
            request, self._waiting = self.link.receive(seconds) or self._waiting, None
            if request is None:
                return time.monotonic() < self._greet_by
            self._greet_by = float("inf")
            if away and request.get("do") == "arm":
                self._waiting = request
                self.link.send({"id": request.get("id"), "paused": away})
            else:
                self.handle(request, away)
        except OSError:
            return False
        return True

    def handle(self, request: Mapping[str, Any], away: str) -> None:
        """Carry out one request, and send its reply, unless the farewell will say more."""
        reply = self.answer(request, away)
        if not (self.player.ending and "error" in reply):
            self.link.send(reply)

    def answer(self, request: Mapping[str, Any], away: str) -> dict[str, Any]:
        """Carry out one request, and return its reply, which has an `error` if it failed."""
        try:
            reply = self._do(request, away)
        except Exception as error:  # the client decides what a failure means
            reply = {"error": f"{type(error).__name__}: {error}"}
        return {"id": request.get("id"), **reply}

    def farewell(self) -> None:
        """Say why the experiment ends. To close at once could make the client lose that."""
        with suppress(OSError):
            self.link.send({"ended": self.player.ending, "safe": not self.player.unsafe})
            deadline = time.monotonic() + _FAREWELL_SECONDS
            while (left := deadline - time.monotonic()) > 0:
                self.link.receive(left)

    def _do(self, request: Mapping[str, Any], away: str) -> dict[str, Any]:
        order, self.order = self.order, ()  # a block is played straight after it is armed, or never
        what = request.get("do")
        if what == "hello":
            return {"protocol": PROTOCOL, "identity": self.player.identity, "names": self.names}
        if what == "load":
            self._load(request["tones"], request["tables"])
        elif what == "arm":
            return {"datasets": self._arm(request["order"])}
        elif what == "play":
            require(len(order) > 0, "no block is armed")
            *counts, valid = self.player.play(order, self.link.stirring)
            return {"counts": counts, "valid": valid}
        elif what == "safe" and away:
            require(not self.player.unsafe, f"the outputs could not be switched off, and {away}")
        elif what == "safe":
            self.player.make_safe()
        else:
            raise ValueError("there is no such request")
        return {}

    def _load(self, tones: Any, tables: Any) -> None:
        """A tone is a frequency and an amplitude. Each is a number, or the name of a dataset."""
        self.settings = 0
        self._tones = [(frequency, amplitude) for frequency, amplitude in tones]
        require(len(tones) == len(self.names["dds"]), "each DDS needs one tone")
        require(0 < sum(map(len, tables)) <= MOST_ROWS, "there are no rows, or too many")
        for table in tables:
            check_table(table, self.names)
        self.player.load(tables)
        self.settings = len(tables)

    def _arm(self, order: Any) -> dict[str, float]:
        """Return the datasets that were read."""
        require(0 < len(order) <= MOST_SHOTS, "there are no shots, or too many")
        require(all(below(n, self.settings) for n in order), "a setting is not loaded")
        datasets: dict[str, float] = {}

        def number(given: Any, what: str, least: float, most: float) -> float:
            value = given
            if isinstance(given, str):
                what = f"{what} in the dataset {given!r}"
                value = datasets[given] = self._dataset(given)
            require(least <= value <= most, f"{what} is {value}, not from {least:g} to {most:g}")
            return float(value)

        self.player.tune(
            [number(x, "the frequency in Hz", 1, HIGHEST_FREQUENCY) for x, _ in self._tones],
            [number(x, "the amplitude", LEAST_AMPLITUDE, 1) for _, x in self._tones],
        )
        self.order = order
        return datasets

    def _dataset(self, name: str) -> float:
        try:
            return float(self.player.dataset(name))
        except KeyError:
            raise ValueError(f"there is no dataset {name!r}") from None
        except (TypeError, ValueError):
            raise ValueError(f"the dataset {name!r} is not one number") from None


class SharedPlayer(Player, Protocol):
    """A core device that other experiments use too."""

    def errand(self) -> str:
        """Why the core device has to be away from campaigns for a while, if it has."""

    def run_errand(self) -> None:
        """Return when it is ready again."""

    def release(self) -> None:
        """Leave the core device to the lab's idle kernel."""


class Server:
    """Serves one client at a time, and lets the player run its errands between two blocks.

    ARTIQ's scheduler and core device are called only from the thread that calls `serve`.
    """

    def __init__(self, listener: socket.socket, names: Names, player: SharedPlayer) -> None:
        self._listener, self._names, self._player = listener, names, player
        self._session: Session | None = None

    def serve(self) -> None:
        """Return when the player is to end."""
        player = self._player
        try:
            while not player.ending:
                if (errand := player.errand()) and not (self._session and self._session.order):
                    with self._answering(errand):
                        player.run_errand()
                elif not player.ending:
                    if self._session is None:
                        player.release()
                    self._step("")
        except Exception as error:
            player.ending = f"it failed with {type(error).__name__}: {error}"
            raise
        finally:
            if self._session is not None:
                with self._session.link.connection:
                    self._session.farewell()

    def _step(self, away: str) -> None:
        if self._session is None:
            if select.select([self._listener], [], [], _GLANCE_SECONDS)[0]:
                with suppress(OSError):  # the client may have gone already
                    self._session = Session(self._listener.accept()[0], self._names, self._player)
        elif not self._session.step(away):
            self._session.link.connection.close()
            self._session = None

    @contextmanager
    def _answering(self, away: str) -> Iterator[None]:
        """Have another thread answer meanwhile, so that a pause cannot be taken for a dead link."""
        back = Event()

        def answer() -> None:
            while not back.is_set():
                self._step(away)

        thread = Thread(target=answer, daemon=True)
        thread.start()
        try:
            yield
        finally:
            back.set()
            thread.join()
