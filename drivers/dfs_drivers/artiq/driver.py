"""ARTIQ as both the AWG and the detector, through the experiment that `compile` writes."""

import socket
import time
from collections.abc import Mapping, Sequence
from threading import Event
from typing import TYPE_CHECKING, Any

import numpy as np

from dfs_drivers.artiq import rtio
from dfs_drivers.artiq.devices import Devices, Options
from dfs_drivers.artiq.experiment import experiment_text
from dfs_drivers.artiq.server import MOST_ROWS, MOST_SHOTS, PROTOCOL, Link
from dfs_drivers.artiq.table import idle_time, lower
from dfs_drivers.common.vendor import connected
from dfs_pulses.arrays import Ints
from dfs_pulses.errors import InputError, InstrumentError
from dfs_pulses.instruments import Block, InstrumentConfig

if TYPE_CHECKING:
    from qupulse.program.loop import Loop

_GLANCE_SECONDS = 0.05  # between looks at whether the block has been given up
_RECOMPILE = "write it anew with `dfs-pulses compile`, and start that"


class Artiq:
    """Connectors are names in the lab's device database. `tables` has each program's rows."""

    grid = frame = 1
    one_program = True

    def __init__(self, config: InstrumentConfig) -> None:
        self.options = Options.parse(config.options)
        self.devices = Devices.wired(config, self.options.dds)
        self.shot_gap = rtio.SLACK / 1e9
        self.tables: list[list[rtio.Row]] = []
        self._where = f"{self.options.address}:{self.options.port}"
        self._link: Link | None = None
        self._requests = 0
        self._counts: dict[str, Ints] = {}

    def prepare(self, programs: Sequence["Loop"]) -> int:
        """Lower the programs, refuse what does not fit, and return the most shots in a block."""
        self.tables = [lower(program, self.devices, self.options) for program in programs]
        if (rows := sum(map(len, self.tables))) > MOST_ROWS:
            raise InputError(
                f"the settings need {rows} rows, and {MOST_ROWS} fit; play fewer flips, by a "
                "lower sensing.frequency, sensing.time or sensing.cycles"
            )
        self.shot_gap = max(map(idle_time, self.tables)) / 1e9
        return MOST_SHOTS

    def native(self, order: Ints) -> Mapping[str, bytes]:
        """The experiment. It is the same for every order, which it is sent as data."""
        return {".py": experiment_text(self.devices, self.options).encode()}

    def connect(self) -> str:
        """Return ARTIQ's version, and refuse an experiment that is for another wiring."""
        self.close()
        address = self.options.address, self.options.port
        try:
            self._link = Link(socket.create_connection(address, self.options.timeout))
        except OSError as error:
            raise InstrumentError(
                f"nothing answers at {self._where} ({error}); write the experiment with "
                "`dfs-pulses compile`, and start it with artiq_run"
            ) from None
        reply = self._ask("hello", "it may be compiling still, or serving another campaign")
        if reply.get("protocol") != PROTOCOL:
            raise InputError(f"the experiment at {self._where} is of another version; {_RECOMPILE}")
        for kind, names in self.devices.names.items():
            if (found := reply.get("names", {}).get(kind)) != names:
                raise InputError(
                    f"the experiment at {self._where} has the {kind} {found}, and the wiring has "
                    f"{names}; {_RECOMPILE}"
                )
        return str(reply.get("identity"))

    def upload(self) -> None:
        """Send the tables and the DDS channels' frequencies."""
        frequencies = [dds.tone.frequency for dds in self.devices.dds]
        self._ask("load", frequencies=frequencies, tables=self.tables)

    def arm(self, block: Block) -> None:
        """Send the block's order."""
        self._counts = {}
        self._ask("arm", order=block.order.tolist())

    def start(self) -> None:
        """Ask for the armed block. The reply comes when it has played."""
        self._send("play")

    def wait(self, block: Block) -> None:
        """Take the block's counts, or raise what went wrong in the kernel."""
        cure = "make cooling_time and detection_time as long as the lab's own kernels take"
        seconds = block.duration + block.timeout
        reply = self._reply(seconds, cure if self.devices.kernels else "", block.cancelled)
        try:
            columns = zip(self.devices.measurements, reply["counts"], strict=True)
            self._counts = {name: np.array(counts) for name, counts in columns}
        except (KeyError, TypeError, ValueError):
            raise InstrumentError("its reply lacks the counts of the wired inputs") from None

    def read(self, block: Block) -> Mapping[str, Ints]:
        """The counts (shots,) of the last block, by measurement."""
        return self._counts

    def safe(self) -> None:
        """Switch the wired outputs off. Like any request, this ends a block that is playing."""
        self._ask("safe")

    def close(self) -> None:
        """Drop the link. The experiment then waits for the next one."""
        link, self._link = self._link, None
        if link is not None:
            link.connection.close()

    def _ask(self, what: str, cure: str = "", **data: object) -> dict[str, Any]:
        self._send(what, **data)
        return self._reply(self.options.timeout, cure, Event())

    def _send(self, what: str, **data: object) -> None:
        self._requests += 1
        connected(self._link).send({"id": self._requests, "do": what, **data})

    def _reply(self, seconds: float, cure: str, cancelled: Event) -> dict[str, Any]:
        """The reply to the last request. Those to requests that were given up are dropped."""
        link: Link = connected(self._link)
        deadline = time.monotonic() + seconds
        while (reply := link.receive(_GLANCE_SECONDS) or {}).get("id") != self._requests:
            if cancelled.is_set():
                raise InstrumentError("the block was given up")
            if time.monotonic() > deadline:
                raise InstrumentError(
                    f"the experiment at {self._where} did not reply within {seconds:.3g} s; "
                    f"{cure or 'look at its log'}"
                )
        if "error" in reply:
            raise InstrumentError(f"the experiment reports {reply['error']}")
        return reply
