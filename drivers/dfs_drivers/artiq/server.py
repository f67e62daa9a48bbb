"""The experiment's end of the socket: JSON lines that hold numbers, and never code.

This file is copied into the experiment, so it may use nothing but the standard library.
"""

import json
import select
import socket
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any, Protocol

PROTOCOL = 1

# A shot is a table with the rows [time, action, device, value]. Times are ns of the schedule.
BEGIN = 0  # get ahead of the clock, and take that moment for `time`
TTL = 1  # set an output to `value`
SWITCH = 2  # set a DDS channel's RF switch to `value`
TONE = 3  # start to write a DDS channel's amplitude word << 16 | phase word
GATE = 4  # open (1) or close (0) an edge counter
COOL = 5  # run the lab's cooling kernel, which stands for `value` ns of the schedule
DETECT = 6  # the same for its detection kernel
RESUME = 7  # go on after a lab's kernel, which must have ended by `time`
END = 8  # wait until the shot has played

MOST_ROWS = 200_000  # of all tables together, which go to the core device with each block
MOST_SHOTS = 10_000  # of a block
HIGHEST_FREQUENCY = 400e6  # Hz, of an AD9910 on a 1 GHz clock
_LATEST = 2**44  # ns; hours, and far from an overflow of the timeline
_LONGEST_LINE = 2**25  # bytes; several times what MOST_ROWS take
_GREETING_SECONDS = 5.0  # a client that stays silent so long must make room for the next
_SENDING_SECONDS = 60.0  # as must one that takes no reply for so long
_GLANCE_SECONDS = 0.2  # between looks at whether the experiment is to end

Table = Sequence[Sequence[int]]
Names = Mapping[str, Sequence[str]]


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
    """What plays the tables: the core device, or an emulator of it."""

    identity: str
    ending: bool

    def load(self, frequencies: Sequence[float], tables: Sequence[Table]) -> None:
        """Keep each DDS channel's frequency in Hz, and each setting's table."""

    def play(self, order: Sequence[int], given_up: Callable[[], bool]) -> Sequence[Sequence[int]]:
        """Play, and end with safe outputs. Return (measurements, shots) counts, or raise."""

    def make_safe(self) -> None:
        """Switch every output off."""


class Session:
    """One client's requests, answered in turn. `names` are the devices, by kind."""

    def __init__(self, connection: socket.socket, names: Names, player: Player) -> None:
        self.link, self.names, self.player = Link(connection), names, player
        connection.settimeout(_SENDING_SECONDS)
        self.settings = 0
        self.order: Sequence[int] = ()

    def serve(self) -> None:
        """Return when the client has gone, or the player is to end."""
        with suppress(OSError):
            if (request := self.link.receive(_GREETING_SECONDS)) is None:
                return
            while not self.player.ending:
                if request is not None:
                    self.handle(request)
                request = self.link.receive(_GLANCE_SECONDS)

    def handle(self, request: Mapping[str, Any]) -> None:
        """Carry out one request, and send its reply."""
        self.link.send(self.answer(request))

    def answer(self, request: Mapping[str, Any]) -> dict[str, Any]:
        """Carry out one request, and return its reply, which has an `error` if it failed."""
        try:
            reply = self._do(request)
        except Exception as error:  # the client decides what a failure means
            reply = {"error": f"{type(error).__name__}: {error}"}
        return {"id": request.get("id"), **reply}

    def _do(self, request: Mapping[str, Any]) -> dict[str, Any]:
        order, self.order = self.order, ()  # a block is played straight after it is armed, or never
        what = request.get("do")
        if what == "hello":
            return {"protocol": PROTOCOL, "identity": self.player.identity, "names": self.names}
        if what == "load":
            self._load(request["frequencies"], request["tables"])
        elif what == "arm":
            self._arm(request["order"])
        elif what == "play":
            _require(len(order) > 0, "no block is armed")
            return {"counts": self.player.play(order, self.link.stirring)}
        elif what == "safe":
            self.player.make_safe()
        else:
            raise ValueError("there is no such request")
        return {}

    def _load(self, frequencies: Any, tables: Any) -> None:
        self.settings = 0
        _require(len(frequencies) == len(self.names["dds"]), "each DDS needs one frequency")
        _require(all(0 < f <= HIGHEST_FREQUENCY for f in frequencies), "a frequency is too high")
        _require(0 < sum(map(len, tables)) <= MOST_ROWS, "there are no rows, or too many")
        for table in tables:
            _check_table(table, self.names)
        self.player.load(frequencies, tables)
        self.settings = len(tables)

    def _arm(self, order: Any) -> None:
        _require(0 < len(order) <= MOST_SHOTS, "there are no shots, or too many")
        _require(all(_below(n, self.settings) for n in order), "a setting is not loaded")
        self.order = order


def _check_table(table: Any, names: Names) -> None:
    """Let only rows through that address a wired device with a value that it takes."""
    kernels = names["kernels"]
    sizes = {  # by action, how many devices and how many values there are
        BEGIN: (1, 1),
        TTL: (len(names["ttl"]), 2),
        SWITCH: (len(names["dds"]), 2),
        TONE: (len(names["dds"]), 2**30),
        GATE: (len(names["counters"]), 2),
        COOL: (int("cool" in kernels), _LATEST),
        DETECT: (int("detect" in kernels), _LATEST),
        RESUME: (1, 1),
        END: (1, 1),
    }
    for when, action, device, value in table:
        _require(type(when) is int and abs(when) < _LATEST, "a row has no valid time")
        _require(_below(action, len(sizes)), "a row has no valid action")
        devices, values = sizes[action]
        _require(_below(device, devices), "a row is for a device that is not wired")
        _require(_below(value, values), "a row has a value that its device does not take")
    _require(table[0][1] == BEGIN and table[-1][1] == END, "a table lacks its first or last row")


def _below(number: object, limit: int) -> bool:
    return type(number) is int and 0 <= number < limit


def _require(condition: bool, complaint: str) -> None:
    if not condition:
        raise ValueError(complaint)
