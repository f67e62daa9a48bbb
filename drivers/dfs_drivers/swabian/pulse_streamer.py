"""Swabian Pulse Streamer 8/2: each block is one list of steps, so nothing is sampled at all."""

import logging
import time
from collections.abc import Mapping, Sequence
from contextlib import closing
from fractions import Fraction
from http.client import HTTPConnection
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any
from urllib.parse import urlsplit

import numpy as np

from dfs_drivers.common.lowering import Runs
from dfs_drivers.common.options import AwgOptions, Host, Outputs
from dfs_drivers.common.vendor import connected, require, talking_to
from dfs_drivers.common.waiting import wait_played
from dfs_pulses.arrays import Ints
from dfs_pulses.config import Config
from dfs_pulses.config.sections import PositiveSeconds
from dfs_pulses.errors import InputError, InstrumentError
from dfs_pulses.instruments import Block, InstrumentConfig

if TYPE_CHECKING:
    from qupulse.program.loop import Loop

STEP = np.dtype([("count", "<u4"), ("digi", "<u1"), ("a0", "<i2"), ("a1", "<i2")])
MAX_STEPS = 1_000_000  # half of what the client takes, to leave room on older firmware
_STEPS_PER_TIMEOUT = 250_000  # a block gets one more `timeout` to load for each this many steps
_LONGEST = 2**31  # ns of one step
_SHORTEST_PULSE = 3  # ns; 2 on newer hardware


class Options(AwgOptions):
    """The keys of a Pulse Streamer. `timeout` is for one reply, in seconds."""

    address: Host
    timeout: PositiveSeconds = 10.0


class PulseStreamer:
    """An `Awg` with the digital connectors d0 to d7, and the analog ones a0 and a1."""

    honours = ()

    def __init__(self, config: InstrumentConfig) -> None:
        self.options = Options.parse(config.options)
        digital = [f"d{n}" for n in range(8)]
        self.outputs = Outputs(config, self.options, ["a0", "a1"], digital, (0.001, 1.0))
        self.grid = self.frame = 8 if self.outputs.volts else 1  # analog runs at 125 MS/s
        self._leader = config.leader
        self._where = f"Pulse Streamer at {self.options.address}"
        self._client: Any = None
        self._started: float | None = None

    def configure(self, config: Config) -> None:
        """Refuse a line trigger."""
        if config.line_trigger:
            raise InputError(
                "sensing.line_trigger: a trigger starts a Pulse Streamer's whole list of steps, "
                "and no step can wait for another; leave the key out, or use another AWG"
            )

    def prepare(self, programs: Sequence["Loop"]) -> int:
        """Lower the programs, refuse what does not fit, and return the most shots in a block."""
        shots = [self._steps(runs) for runs in self.outputs.runs(programs, Fraction(1, self.grid))]
        self._shots = [shot.tobytes() for shot in shots]
        if (longest := max(map(len, shots))) > MAX_STEPS:
            raise InputError(
                f"a shot needs {longest} steps, and {MAX_STEPS} fit; use square pulses"
            )
        return MAX_STEPS // longest

    def _steps(self, runs: Runs) -> Any:
        lengths = np.diff(runs.edges) * self.grid
        steps = np.zeros(len(lengths), STEP)
        for name, levels in zip(self.outputs.channel, runs.levels.T, strict=True):
            if name in self.outputs.volts:
                steps[name] = np.rint(levels * (self.outputs.volts[name] * 0x7FFF))
                continue
            steps["digi"] |= levels.astype(np.uint8) << int(name[1])
            changes = runs.edges[np.flatnonzero(np.diff(levels, prepend=0, append=0))] * self.grid
            if (shortest := np.diff(changes).min(initial=_SHORTEST_PULSE)) < _SHORTEST_PULSE:
                raise InputError(
                    f"channel {self.outputs.channel[name]} has a pulse or gap of {shortest} ns; "
                    f"lengthen it to {_SHORTEST_PULSE} ns or more, or make platform.grid that long"
                )
        parts = -(-lengths // _LONGEST)
        steps = np.repeat(steps, parts)
        steps["count"] = _LONGEST
        steps["count"][np.cumsum(parts) - 1] = lengths - (parts - 1) * _LONGEST
        return steps

    def _block(self, order: Ints) -> bytes:
        """The steps of these shots. Joining bytes is many times faster than indexing records."""
        return b"".join([self._shots[n] for n in order.tolist()])

    def native(self, order: Ints) -> Mapping[str, bytes]:
        """The steps of shots in this `order` (shots,), as a .csv file."""
        rows = np.frombuffer(self._block(order), STEP).tolist()
        lines = ["ns,digital,a0,a1", *(",".join(map(str, row)) for row in rows), ""]
        return {".csv": "\n".join(lines).encode()}

    def connect(self) -> str:
        """Connect with the vendor's client, and return the instrument's identity."""
        self.close()
        _keep_memory_for_blocks()
        self._api = require("pulsestreamer", "pulsestreamer")
        with talking_to(self._where):
            self._client = client = _open(self._api, self.options)
            return (
                f"Swabian Instruments,Pulse Streamer 8/2,{client.getSerial()},"
                f"{client.getFirmwareVersion()}"
            )

    def upload(self) -> None:
        """Choose the clock and the trigger. The steps are sent with each block."""
        api, client = self._api, self._client
        clock = api.ClockSource["EXT_10MHZ" if self.outputs.external_clock else "INTERNAL"]
        start = api.TriggerStart["SOFTWARE" if self._leader else "HARDWARE_RISING"]
        rearm = api.TriggerRearm.MANUAL  # or a later sync pulse would play the block again
        with talking_to(self._where):
            client.selectClock(clock)
            client.setTrigger(start, rearm)
            held = client.getClock(), client.getTriggerStart(), client.getTriggerRearm()
        for wanted, found in zip((clock, start, rearm), held, strict=True):
            if found != wanted:
                raise InstrumentError(f"it reads back {found}, not {wanted}; check its clock input")

    def arm(self, block: Block) -> None:
        """Send the block's steps, which then wait for `start` or for a trigger."""
        client, data = self._client, self._block(block.order)
        steps = len(data) // STEP.itemsize
        with talking_to(self._where):
            client.allow(self.options.timeout * (1 + steps / _STEPS_PER_TIMEOUT))
            try:
                client.stream(data, n_runs=1)
            finally:
                client.allow(self.options.timeout)
            self._started = time.monotonic()  # a follower may be triggered from now on
            # The upload has been acknowledged, and only a follower can start by itself.
            if not self._leader and (not client.hasSequence() or client.isStreaming()):
                raise InstrumentError("it does not wait with the block; check for stray triggers")

    def start(self) -> None:
        """Play the steps once."""
        self._started = time.monotonic()
        with talking_to(self._where):
            self._client.startNow()

    def wait(self, block: Block) -> None:
        """Return when the steps have played, and raise if they ran out on the way."""
        with talking_to(self._where):
            wait_played(self._client.hasFinished, block, self._leader, self._started)
            if self._client.getUnderflow():
                raise InstrumentError("it ran out of data in mid-block; use fewer or longer pulses")

    def safe(self) -> None:
        """Put all outputs at 0 V, and drop the steps."""
        with talking_to(self._where):
            connected(self._client).constant()
            if self._client.isStreaming():
                raise InstrumentError("it does not stop; switch it off")

    def close(self) -> None:
        """Drop the connection."""
        client, self._client = self._client, None
        if client is not None:
            client.__del__()  # the client's only way to close its socket


def _keep_memory_for_blocks() -> None:
    """Keep Linux from taking back a block's memory, and handing it out anew for the next.

    A block is copied three times on its way out, and fresh memory makes that take twice as long.
    glibc keeps freed memory up to the size of the largest piece that it has seen freed (mallopt(3),
    M_MMAP_THRESHOLD). This piece is never written to, so it costs nothing.
    """
    bytes(3 * MAX_STEPS * STEP.itemsize)


def _open(api: Any, options: Options) -> Any:
    # The client prints, from our worker threads, to the standard output that --json owns.
    for module in api.jrpc.pulse_streamer_jrpc, api.pulse_streamer_base:
        module.print = lambda *words: logging.getLogger(__name__).debug("%s", words)

    class Client(api.PulseStreamer):  # type: ignore[misc]
        _has_binary = False  # its __del__ reads this, even after __init__ has failed

        def enc_binary(self, seq: bytes) -> bytes:
            """Our steps are encoded already, and a copy of a long block takes a millisecond."""
            return seq

        def allow(self, seconds: float) -> None:
            """Set the time-out of both ports, which the vendor fixes at 10 s."""
            self.proxy.client.transport.request_kwargs["timeout"] = seconds
            if self._socket is not None:
                self._socket.settimeout(seconds)

    client = Client(options.address)
    client.proxy.client.transport.post = _post
    client.allow(options.timeout)
    return client


def _post(url: str, data: bytes, timeout: float) -> SimpleNamespace:
    """Stands in for `requests.post`, which takes over a millisecond to set itself up each time."""
    address = urlsplit(url)
    with closing(HTTPConnection(address.netloc, timeout=timeout)) as connection:
        connection.request("POST", address.path, data)
        return SimpleNamespace(content=connection.getresponse().read())
