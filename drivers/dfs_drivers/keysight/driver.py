"""Keysight 53230A: counts one input while the rear Gate In is high, one reading a gate."""

import re
from collections.abc import Mapping
from typing import Annotated

import numpy as np
from pydantic import Field

from dfs_drivers.common.options import connectors
from dfs_drivers.common.scpi import Link, VisaOptions
from dfs_drivers.common.vendor import talking_to
from dfs_drivers.common.waiting import poll
from dfs_pulses.arrays import Ints
from dfs_pulses.config.sections import Volts
from dfs_pulses.errors import InputError, InstrumentError
from dfs_pulses.instruments import Block, InstrumentConfig

MAX_READINGS = 1_000_000
_LATEST_READING = 0.25  # seconds after the block, beyond which a gate counts as missed
_GRACE = 0.02  # after an extra gate the number is right too early, with the last reading to come


class Options(VisaOptions):
    threshold: Annotated[Volts, Field(ge=-5, le=5)] = 1.0


class Keysight53230A:
    """Connectors are the inputs 1 and 2, of which it counts one at a time."""

    def __init__(self, config: InstrumentConfig) -> None:
        self.options = Options.parse(config.options)
        wired = connectors(config, ["1", "2"])
        if len(wired) > 1:
            raise InputError("wiring: a 53230A counts one input at a time; use one for each")
        ((self._input, self._measurement),) = wired.items()
        self._link = Link(self.options)
        self._configured = False

    def prepare(self, windows: Mapping[str, float]) -> int:
        return MAX_READINGS - 1

    def connect(self) -> str:
        self._configured = False
        return self._link.connect("53230A")

    def arm(self, block: Block) -> None:
        if not self._configured:
            self._configure()
        self._link.send(["ABOR"])
        # One reading more than is due, so that an extra gate shows.
        self._link.apply({"SAMP:COUN": len(block.order) + 1})
        self._link.send(["INIT"])

    def _configure(self) -> None:
        n = self._input
        self._link.send(["ABOR", f"CONF:TOT:TIM (@{n})", "FORM ASC", "SYST:TIM INF"])
        self._link.apply(
            {
                "CALC:STAT": 0,
                "OUTP:STAT": 0,  # the gate connector is an input
                f"INP{n}:COUP": "DC",
                f"INP{n}:IMP": 50,
                f"INP{n}:FILT": 0,
                f"INP{n}:SLOP": "POS",
                f"INP{n}:LEV:AUTO": 0,
                f"INP{n}:LEV": float(self.options.threshold),
                "TOT:GATE:POL": "POS",
                "TOT:GATE:SOUR": "EXT",
                "TRIG:SOUR": "IMM",
                "TRIG:COUN": 1,
            }
        )
        self._configured = True

    def read(self, block: Block) -> Mapping[str, Ints]:
        def stored() -> float:
            return self._link.numbers("DATA:POIN?")[0]

        timeout = min(block.timeout, _LATEST_READING)
        complete = poll(lambda: stored() >= len(block.order), timeout, 0, block.cancelled)
        if not complete and not stored():
            return {self._measurement: np.zeros(0, np.int64)}
        block.cancelled.wait(_GRACE)
        (reply,) = self._link.ask("R?")
        header = re.match(r"#([1-9])(\d+)", reply)
        digits = int(header[1]) if header else 0
        if not header or len(reply) != 2 + digits + int(header[2][:digits]):
            raise InstrumentError(f"its readings arrived incomplete: {reply[:40]!r}")
        with talking_to(f"{self.options.address}, R?"):
            counts = np.array(reply[2 + digits :].split(","), float)
        for bad in counts[~((counts >= 0) & (counts < 1e15) & (counts == np.rint(counts)))]:
            raise InstrumentError(f"a reading of {bad:g} is no count; check the input's level")
        return {self._measurement: counts.astype(np.int64)}

    def safe(self) -> None:
        self._link.send(["*CLS", "ABOR"])

    def close(self) -> None:
        self._link.close()
