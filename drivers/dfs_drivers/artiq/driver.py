"""ARTIQ as both the AWG and the detector, through the experiment that `compile` writes."""

import socket
import time
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from typing import TYPE_CHECKING, Any

import numpy as np

from dfs_drivers.artiq import rtio
from dfs_drivers.artiq.devices import Devices, Options
from dfs_drivers.artiq.experiment import experiment_text
from dfs_drivers.artiq.rows import MOST_ROWS
from dfs_drivers.artiq.scheme import Scheme
from dfs_drivers.artiq.server import MOST_SHOTS, PROTOCOL, Link
from dfs_drivers.artiq.table import idle_time, tables_of
from dfs_drivers.common.vendor import connected
from dfs_pulses.arrays import Ints
from dfs_pulses.config import Config
from dfs_pulses.errors import InputError, InstrumentError
from dfs_pulses.instruments import Block, InstrumentConfig
from dfs_pulses.instruments.readings import VALID

if TYPE_CHECKING:
    from qupulse.program.loop import Loop

_GLANCE_SECONDS = 0.05  # between looks at whether the block has been given up
_RECOMPILE = "write it anew with `dfs-pulses compile`, and start that"


class Artiq:
    """Connectors are names in the lab's device database. `tables` has each program's rows."""

    grid = frame = 1
    one_program = True
    honours = "line_trigger", "attempt_time"

    def __init__(self, config: InstrumentConfig) -> None:
        self.options = Options.parse(config.options)
        self._table = config
        self.devices, self._scheme = Devices.wired(config, self.options), Scheme()
        self.shot_gap = rtio.SLACK / 1e9
        self.tables: list[list[rtio.Row]] = []
        self._where = f"{self.options.address}:{self.options.port}"
        self._link: Link | None = None
        self._requests = 0
        self._counts: dict[str, Ints] = {}
        self._datasets: dict[str, float] = {}  # as last logged
        self._ended_safely = False

    def configure(self, config: Config) -> None:
        """Learn the groups, the line trigger and the heralding, and refuse what is not wired."""
        self.devices = Devices.wired(self._table, self.options, config.platform.groups is not None)
        self._scheme = Scheme.of(config, self.devices)

    @property
    def implied(self) -> list[str]:
        """The lines that the lab's `entangle` kernel stands for or is told by, wired or not."""
        return self._scheme.channels

    def prepare(self, programs: Sequence["Loop"]) -> int:
        """Lower the programs, refuse what does not fit, and return the most shots in a block."""
        self.tables = tables_of(programs, self.devices, self.options, self._scheme)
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
                "`dfs-pulses compile`, and start it with artiq_run or artiq_master"
            ) from None
        self._ended_safely = False
        reply = self._ask("hello", cure="it may be serving another campaign")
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
        """Send the tables and the DDS channels' tones."""
        self._ask("load", tones=[dds.tone.message for dds in self.devices.dds], tables=self.tables)

    def arm(self, block: Block) -> None:
        """Send the block's order, wait out a pause, and log the datasets if they are new."""
        self._counts = {}
        datasets = self._ask("arm", block, order=block.order.tolist()).get("datasets", {})
        if datasets != self._datasets:
            block.log(datasets)
            self._datasets = datasets

    def start(self) -> None:
        """Ask for the armed block. The reply comes when it has played."""
        self._send("play")

    def wait(self, block: Block) -> None:
        """Take the block's counts, or raise what went wrong in the kernel."""
        cure = "enter the times that the lab's own kernels take under [platform]"
        seconds = block.duration + block.timeout
        reply = self._reply(seconds, cure if self.devices.kernels else "", block)
        try:
            valid = np.array(reply[VALID])
            columns = zip(self.devices.measurements, map(np.array, reply["counts"]), strict=True)
            self._counts = {name: _without_gaps(counts, valid) for name, counts in columns}
        except (KeyError, TypeError, ValueError):
            raise InstrumentError("its reply lacks the counts of the wired inputs") from None
        self._counts[VALID] = valid

    def read(self, block: Block) -> Mapping[str, Ints]:
        """The counts (shots,) of the last block by measurement, and which shots are valid."""
        return self._counts

    def safe(self) -> None:
        """Switch the wired outputs off. Like any request, this ends a block that is playing."""
        try:
            if not self._ended_safely:
                self._ask("safe")
        except InputError:  # the experiment has just ended
            if not self._ended_safely:
                raise

    def close(self) -> None:
        """Drop the link. The experiment then waits for the next one."""
        link, self._link = self._link, None
        if link is not None:
            link.connection.close()

    def _ask(
        self, what: str, block: Block | None = None, cure: str = "", **data: object
    ) -> dict[str, Any]:
        self._send(what, **data)
        return self._reply(self.options.timeout, cure, block)

    def _send(self, what: str, **data: object) -> None:
        link: Link = connected(self._link)
        while link.stirring() and self._receive():  # a farewell could be lost after a send
            pass
        self._requests += 1
        link.send({"id": self._requests, "do": what, **data})

    def _receive(self) -> dict[str, Any]:
        """A message, or an empty one. Raises InputError if the experiment has ended."""
        message: dict[str, Any] = connected(self._link).receive(_GLANCE_SECONDS) or {}
        if "ended" in message:
            self._ended_safely = message.get("safe") is True
            self.close()
            raise InputError(
                f"the experiment at {self._where} has ended, because {message['ended']}; "
                "start it again"
            )
        return message

    def _reply(self, seconds: float, cure: str, block: Block | None) -> dict[str, Any]:
        """The reply to the last request. Those to requests that were given up are dropped.

        In a pause the experiment keeps saying so, and each time the `seconds` start anew.
        """
        deadline, paused = time.monotonic() + seconds, False
        with ExitStack() as pause:
            while True:
                if (reply := self._receive()).get("id") == self._requests:
                    if "paused" not in reply:
                        break
                    if block and not paused:
                        pause.enter_context(block.paused(str(reply["paused"])))
                    deadline, paused, self._datasets = time.monotonic() + seconds, True, {}
                if block and block.cancelled.is_set():
                    raise InstrumentError("the block was given up")
                if time.monotonic() > deadline:
                    raise InstrumentError(
                        f"the experiment at {self._where} did not reply within {seconds:.3g} s; "
                        f"{cure or 'look at its log'}"
                    )
        if "error" in reply:
            raise InstrumentError(f"the experiment reports {reply['error']}")
        return reply


def _without_gaps(counts: Ints, valid: Ints) -> Ints:
    """A lab's kernel need have no reading for a shot that it calls not valid, and may give -1."""
    return np.where(valid, counts, np.maximum(counts, 0)) if counts.shape == valid.shape else counts
