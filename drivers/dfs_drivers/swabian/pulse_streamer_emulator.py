"""A Pulse Streamer 8/2: JSON-RPC over HTTP, and sequences over its binary port."""

import json
import os
import socket
import struct
from contextlib import ExitStack
from threading import RLock
from typing import Any

import numpy as np

from dfs_drivers.emulators.base import AwgEmulator, answer, listen, with_options
from dfs_drivers.emulators.streams import Stream, constant
from dfs_drivers.swabian.pulse_streamer import Options, PulseStreamer
from dfs_pulses.arrays import Ints
from dfs_pulses.instruments import InstrumentConfig

_RPC_PORT, _BINARY_PORT = 8050, 21_328
_HEADER, _STREAM = struct.Struct("<4I2Q"), struct.Struct("<qQ2h4BQ")
_STEP = np.dtype([("ns", "<u4"), ("digital", "u1"), ("analog", "<i2", 2)])
_MAGIC, _MAX_STEPS = 0x53504953, 2_000_000
_IMMEDIATE, _SOFTWARE, _RISING = 0, 1, 2
_MARKS = {"setTrigger": "upload", "startNow": "start", "hasFinished": "wait"}


class PulseStreamerEmulator(AwgEmulator):
    """Serves the vendor's own client on both of the instrument's ports."""

    keeps_time = True

    def __init__(self, config: InstrumentConfig, lock: RLock) -> None:
        super().__init__(config, lock)
        self._steps: Any = None
        self._finished = False
        self._rest = [0, 0, 0]
        self._clock, self._trigger, self._rearm = 0, _IMMEDIATE, 0

    def serve(self, stack: ExitStack, in_place: bool) -> None:
        """Listen at the config's address if `in_place`, or else at a free one on loopback."""
        # The ports are fixed, so emulators differ in their address. Not every system has more
        # loopback addresses than 127.0.0.1.
        hosts = [f"127.82.{os.getpid() % 256}.{n}" for n in range(1, 33)] + ["127.0.0.1"]
        for host in (hosts := [Options.parse(self.config.options).address] if in_place else hosts):
            try:
                with ExitStack() as both:
                    both.enter_context(listen(host, _RPC_PORT, self._talk_rpc))
                    both.enter_context(listen(host, _BINARY_PORT, self._talk_binary))
                    stack.push(both.pop_all())
            except OSError:
                if host == hosts[-1]:
                    raise
            else:
                self.address = host
                return

    def driver(self, config: InstrumentConfig) -> PulseStreamer:
        """The real driver, pointed at this emulator."""
        return PulseStreamer(with_options(config, address=self.address))

    def _talk_rpc(self, connection: socket.socket) -> None:
        with connection.makefile("rb") as stream:
            size = 0
            while line := stream.readline().strip():
                if line.lower().startswith(b"content-length:"):
                    size = int(line[15:])
            if not size:
                return
            request = json.loads(stream.read(size))
        reply = {"jsonrpc": "2.0", "id": request["id"]}
        with self.lock:
            fault = self.fault(_MARKS.get(request["method"], ""))
            try:
                if fault == "error":
                    raise ValueError("injected")
                reply["result"] = self._call(request["method"], request.get("params", []))
            except ValueError as error:
                reply["error"] = {"code": -32_000, "message": str(error)}
        body = json.dumps(reply).encode()[: 20 if fault == "short" else None]
        head = b"HTTP/1.0 200 OK\r\nContent-Length: %d\r\n\r\n" % len(body)
        answer(connection, head + body, fault)

    def _call(self, method: str, parameters: list[Any]) -> Any:
        answers = {
            "getSerial": "EMULATED",
            "getFirmwareVersion": "2.1.0",
            "getClock": self._clock,
            "getTriggerStart": self._trigger,
            "getTriggerRearm": self._rearm,
            "hasSequence": self._steps is not None,
            "hasFinished": self._finished and not self.playing,
            "isStreaming": self.playing,
            "getUnderflow": 0,
        }
        match method, parameters:
            case "selectClock", [0 | 1 | 2 as source]:
                self._clock = source
            case "setTrigger", [0 | 1 | 2 | 3 | 4 as start, 0 | 1 as rearm]:
                self._trigger, self._rearm = start, rearm
            case "constant", [[_, *levels]]:
                self._steps, self._finished, self._rest = None, False, levels
                self.playing_until = 0.0
            case "startNow", []:
                if self._armed and self._trigger in (_IMMEDIATE, _SOFTWARE):
                    self.started(self)
            case _, [] if method in answers:
                return answers[method]
            case _:
                raise ValueError(f"no method {method} with these parameters")
        return 0

    def _talk_binary(self, connection: socket.socket) -> None:
        memory = memoryview(bytearray())  # kept from block to block, since fresh memory is slow
        with connection.makefile("rb") as stream:
            while len(head := stream.read(_HEADER.size)) == _HEADER.size:
                magic, number, command, _, size, _ = _HEADER.unpack(head)
                if magic != _MAGIC or not 32 <= size < 10**8:
                    return
                if len(memory) < size:
                    memory = memoryview(bytearray(size))
                if stream.readinto(body := memory[:size]) < size:
                    return
                runs, count, a0, a1, digital, *_ = _STREAM.unpack_from(body)
                with self.lock:
                    fault = self.fault("arm")
                    fits = 0 < count <= min(_MAX_STEPS, (size - 32) // _STEP.itemsize)
                    refused = fault == "error" or command != 0 or runs != 1 or not fits
                    if not refused:
                        self._steps = np.frombuffer(body, _STEP, count, _STREAM.size)
                        self._finished, self._rest = False, [digital, a0, a1]
                        if self._trigger == _IMMEDIATE:
                            self.started(self)
                reply = _HEADER.pack(_MAGIC, number, refused, 0, 0, 0)
                if not answer(connection, reply[: 16 if fault == "short" else None], fault):
                    return

    @property
    def _armed(self) -> bool:
        return self._steps is not None and not (self._finished and self._rearm)

    @property
    def waiting(self) -> bool:
        """Whether an edge at the trigger input would start it."""
        return self._armed and self._trigger == _RISING

    @property
    def live(self) -> bool:
        """Whether it plays, is armed, or has an output switched on."""
        return self._armed or self.playing or any(self._rest)

    def play(self) -> list[Stream]:
        """Play the loaded steps once, and return what the ten outputs did."""
        self._finished = True
        steps, order = _distinct(self._steps)
        digital = np.unpackbits(steps["digital"][:, None], axis=1, bitorder="little")
        levels = np.column_stack([digital, np.rint(steps["analog"] / 4) * 4 / 0x7FFF])  # 14 bits
        pieces = [constant(ns, row) for ns, row in zip(steps["ns"].tolist(), levels, strict=True)]
        return [Stream([*(f"d{n}" for n in range(8)), "a0", "a1"], 1.0, pieces, order)]


def _distinct(steps: Any) -> tuple[Any, Ints]:
    """The steps that differ, and each step's place among them. Integers sort fastest."""
    analog = steps["analog"].astype(np.uint16).astype(np.int64)
    levels = _ranks(steps["digital"] | analog[:, 0] << 8 | analog[:, 1] << 24)
    order = _ranks(levels << 32 | steps["ns"])
    examples = np.zeros(order.max() + 1, int)
    examples[order] = np.arange(len(steps))
    return steps[examples], order


def _ranks(values: Ints) -> Ints:
    return np.searchsorted(np.unique(values), values)
