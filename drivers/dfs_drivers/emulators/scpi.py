"""A SCPI instrument on a raw socket. It knows the short form of each header."""

import re
import socket
from collections.abc import Callable, Collection, Mapping
from contextlib import ExitStack
from io import BufferedIOBase
from threading import RLock
from typing import Any

from dfs_drivers.emulators.base import Emulator, answer, listen, with_options
from dfs_pulses.errors import InputError
from dfs_pulses.instruments import InstrumentConfig

Allowed = Collection[str] | Callable[[float], bool]
_BLOCK = re.compile(rb",#([1-9])")


class Refused(Exception):
    """Goes to the error queue."""

    def __init__(self, code: int, text: str) -> None:
        super().__init__(f'{code},"{text}"')


def require(condition: object, text: str, code: int = -222) -> None:
    """Refuse the command, with this SCPI error, unless the condition holds."""
    if not condition:
        raise Refused(code, text)


class ScpiEmulator(Emulator):
    """A SCPI instrument, described by tables whose keys are headers with # for a number.

    `commands` get those numbers and then the arguments. `settings` hold a default and what is
    allowed. `marks` name the headers at which a stage is reached. `heard` keeps an example of each
    header.
    """

    identity: str
    commands: Mapping[str, Callable[..., Any]]
    settings: Mapping[str, tuple[str, Allowed]]
    marks: Mapping[str, str]

    def __init__(self, config: InstrumentConfig, lock: RLock) -> None:
        super().__init__(config, lock)
        self.values: dict[str, str] = {}
        self.errors: list[str] = []
        self.heard: dict[str, list[Any]] = {}

    def serve(self, stack: ExitStack, in_place: bool) -> None:
        """Listen on a raw socket: at the config's address if `in_place`, else at a free port."""
        host, port = "127.0.0.1", 0
        if in_place:
            given = str(self.config.options.get("address"))
            match = re.fullmatch(r"TCPIP\d*::(.+)::(\d{1,5})::SOCKET", given, re.IGNORECASE)
            if not match or int(match[2]) > 65_535:
                raise InputError(f'address = {given!r}: write "TCPIP::127.0.0.1::PORT::SOCKET"')
            host, port = match[1], int(match[2])
        port = stack.enter_context(listen(host, port, self._talk))
        self.address = f"TCPIP::{host}::{port}::SOCKET"

    def redirect(self, config: InstrumentConfig) -> InstrumentConfig:
        """The instrument's table, with this emulator's address."""
        return with_options(config, address=self.address)

    def value(self, header: str) -> str:
        """The present value of a setting, such as `OUTP1:STAT`."""
        return self.values.get(header, self.settings[re.sub(r"\d+", "#", header)][0])

    def _talk(self, connection: socket.socket) -> None:
        fault = None
        with connection.makefile("rb") as stream:
            while (message := _read(stream)) is not None:
                with self.lock:
                    replies, struck = self._message(*message)
                fault = fault or struck
                if replies:
                    reply = b";".join(x if isinstance(x, bytes) else x.encode() for x in replies)
                    reply = reply[: len(reply) // 2] if fault == "short" else reply
                    if not answer(connection, reply + b"\n", fault):
                        return
                    fault = None

    def _message(self, text: str, block: bytes | None) -> tuple[list[str | bytes], str | None]:
        """Run a message's commands, and drop those that follow a bad one, as instruments do."""
        replies: list[str | bytes] = []
        fault = None
        for command in text.split(";"):
            header, _, rest = command.strip().lstrip(":").partition(" ")
            arguments: list[Any] = [word.strip().strip('"') for word in rest.split(",") if word]
            pattern = re.sub(r"\d+", "#", header := header.upper())
            self.heard[pattern] = arguments
            struck = self.fault(self.marks[pattern]) if pattern in self.marks else None
            fault = fault or struck
            try:
                require(struck != "error", "Device-specific error; injected", -300)
                reply = self._run(header, pattern, arguments + [block] * (block is not None))
            except Refused as error:
                self.errors.append(str(error))
                break
            except (TypeError, ValueError):
                self.errors.append('-220,"Parameter error"')
                break
            if header.endswith("?"):
                replies.append(reply if isinstance(reply, bytes) else str(reply))
        return replies, fault

    def _run(self, header: str, pattern: str, arguments: list[Any]) -> Any:
        if pattern in self.commands:
            return self.commands[pattern](*map(int, re.findall(r"\d+", header)), *arguments)
        if header == "*CLS":
            return self.errors.clear()
        if header == "SYST:ERR?":
            return self.errors.pop(0) if self.errors else '0,"No error"'
        if header in (common := {"*IDN?": self.identity, "*OPC?": 1, "*STB?": 0}):
            return common[header]
        require(pattern.rstrip("?") in self.settings, "Undefined header", -113)
        if header.endswith("?"):
            return self.value(header[:-1])
        value, allowed = ",".join(arguments), self.settings[pattern][1]
        fine = allowed(float(value)) if callable(allowed) else value.upper() in allowed
        require(fine, f"Data out of range; {header}")
        self.values[header] = value.upper()
        return None


def _read(stream: BufferedIOBase) -> tuple[str, bytes | None] | None:
    """A message's text, and the binary block at its end. None when the client has gone."""
    line = stream.readline()
    if not line.endswith(b"\n"):
        return None
    if (mark := _BLOCK.search(line)) is None:
        return line.decode("ascii", "replace"), None
    start = mark.end() + int(mark[1])
    if not (size := line[mark.end() : start]).isdigit():
        return None
    data = line[start:] + stream.read(max(0, start + int(size) + 1 - len(line)))
    return line[: mark.start()].decode("ascii", "replace"), data[:-1]
