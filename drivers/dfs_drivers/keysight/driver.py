"""Keysight 53230A: counts one input while a gate is high, and gives one reading a gate."""

import time
from collections.abc import Mapping
from typing import Annotated

import numpy as np
from pydantic import Field

from dfs_drivers.common.options import connectors
from dfs_drivers.common.scpi import Link, Setting, VisaOptions
from dfs_drivers.common.vendor import talking_to
from dfs_drivers.common.waiting import poll
from dfs_pulses.arrays import Ints
from dfs_pulses.config.sections import Volts
from dfs_pulses.errors import InputError, InstrumentError
from dfs_pulses.instruments import Block, InstrumentConfig

MAX_READINGS = 1_000_000
_MAX_COUNT = 1e15  # above this, a reading is the code for an overload
_LATEST_READING = 0.25  # seconds after the block, beyond which a gate counts as missed
_SHORTEST_GRACE, _LONGEST_GRACE = 0.001, 0.02  # seconds; see `_grace`
_NEGLIGIBLE_LAG = _SHORTEST_GRACE / 2  # the shortest grace alone covers twice this
_LAG_FADING = 0.9  # from block to block, so that one hiccup does not slow a whole campaign
_FIRST_BLOCKS = 3  # after connecting; these get the longest grace, as the lag is not known yet

_Level = Annotated[Volts, Field(ge=-5, le=5)]


class Options(VisaOptions):
    """The keys of a 53230A. Without `gate_input`, the gate comes in at the rear Gate In."""

    threshold: _Level = 1.0
    gate_input: Annotated[int, Field(strict=True, ge=1, le=2)] | None = None
    gate_threshold: _Level = 0.5


class Keysight53230A:
    """A `Detector` whose connectors are the inputs 1 and 2, of which it counts one at a time."""

    def __init__(self, config: InstrumentConfig) -> None:
        self.options = options = Options.parse(config.options)
        wired = connectors(config, ["1", "2"])
        if len(wired) > 1:
            raise InputError("wiring: a 53230A counts one input at a time; use one for each")
        ((self._input, self._measurement),) = wired.items()
        if str(options.gate_input) == self._input:
            raise InputError(
                f"gate_input = {self._input}: {self._measurement} is there; use the other input"
            )
        if options.gate_input is None and "gate_threshold" in options.model_fields_set:
            raise InputError(
                "gate_threshold: the level of the rear Gate In is fixed; set gate_input too"
            )
        self._link = Link(options)
        self._configured = False
        self._blocks_read = 0
        self._worst_lag = 0.0  # seconds by which a block's last reading has recently been late
        self._last_read: Block | None = None

    def prepare(self, windows: Mapping[str, float]) -> int:
        """Return the most shots in a block. The gates' lengths do not matter to this counter."""
        return MAX_READINGS - 1

    def connect(self) -> str:
        """Connect, and return the counter's identity."""
        self._configured, self._blocks_read = False, 0
        return self._link.connect("53230A")

    def arm(self, block: Block) -> None:
        """Start to count gates: one more than is due, so that an extra gate shows."""
        if not self._configured:
            self._configure()
        wanted = len(block.order) + 1
        left_over, taken = self._link.numbers(
            "DATA:POIN?", "ABOR", f"SAMP:COUN {wanted}", "SAMP:COUN?", "INIT"
        )
        last, self._last_read = self._last_read, None
        if last is not None and left_over:
            raise InstrumentError(
                f"a reading came after the {len(last.order)} shots from shot {last.first_shot} had "
                "been read. They were kept, and are misaligned if its gate fell among them; check "
                "the gate's cable"
            )
        if taken != wanted:
            raise InstrumentError(
                f"SAMP:COUN reads back as {taken:g}, not {wanted}; check that nothing else "
                "controls the instrument"
            )

    def _configure(self) -> None:
        self._link.send(["ABOR", f"CONF:TOT:TIM (@{self._input})", "SYST:TIM INF"])
        settings: dict[str, Setting] = {
            "FORM": "REAL,64",  # a third of the bytes of text, and nothing to parse
            "FORM:BORD": "NORM",
            "CALC:STAT": 0,
            "OUTP:STAT": 0,  # the gate connector is an input
            **_input_settings(int(self._input), 50, self.options.threshold),
            f"INP{self._input}:SLOP": "POS",
        }
        if gate := self.options.gate_input:
            # At 1 MΩ the input does not load the cable, so one marker can gate several counters.
            settings |= _input_settings(gate, 1_000_000, self.options.gate_threshold)
        settings |= {
            "TOT:GATE:POL": "POS",
            "TOT:GATE:SOUR": f"INP{gate}" if gate else "EXT",
            "TRIG:SOUR": "IMM",
            "TRIG:COUN": 1,
        }
        self._link.apply(settings)
        self._configured = True

    def read(self, block: Block) -> Mapping[str, Ints]:
        """The counts (gates,) of every gate since `arm`, under the measurement's name."""
        began, shots = time.monotonic(), len(block.order)
        counts: Ints = np.zeros(0, np.int64)
        self._worst_lag *= _LAG_FADING
        # A counter that has been prompt of late is not asked first whether it is ready.
        trusted = self._blocks_read >= _FIRST_BLOCKS and self._worst_lag < _NEGLIGIBLE_LAG
        if trusted:
            counts = self._take_after_grace(block)
        if (missing := shots - len(counts)) > 0:
            stored, at_once = self._await_readings(missing, block)
            came_late = trusted or not at_once  # either way, the first look fell short
            if stored >= missing and came_late:
                self._worst_lag = max(self._worst_lag, time.monotonic() - began)
            if stored:
                counts = np.append(counts, self._take_after_grace(block))
        self._blocks_read, self._last_read = self._blocks_read + 1, block
        return {self._measurement: counts}

    def _await_readings(self, wanted: int, block: Block) -> tuple[int, bool]:
        """Wait until so many are stored or none can come. How many are, and were they at once?"""
        stored = []

        def complete() -> bool:
            stored.append(int(self._link.numbers("DATA:POIN?")[0]))
            return stored[-1] >= wanted

        poll(complete, min(block.timeout, _LATEST_READING), 0, block.cancelled)
        return stored[-1], len(stored) == 1

    def _take_after_grace(self, block: Block) -> Ints:
        """Wait for a reading too many, and then take all that are stored out of the counter."""
        block.cancelled.wait(self._grace(block))
        data = self._link.ask_block("R?")
        with talking_to(f"{self.options.address}, R?"):
            counts = np.frombuffer(data, ">f8").astype(float)
        for bad in counts[~((counts >= 0) & (counts < _MAX_COUNT) & (counts == np.rint(counts)))]:
            raise InstrumentError(f"a reading of {bad:g} is no count; check the input's level")
        return counts.astype(np.int64)

    def _grace(self, block: Block) -> float:
        """How many seconds to wait for one more reading, once there is one for each shot.

        After an extra gate that number is reached one reading too soon. The last one follows a
        shot later, give or take the counter's lag. `arm` reports a reading that was later still.
        """
        shot = block.duration / len(block.order)
        known = self._blocks_read >= _FIRST_BLOCKS
        usual = min(_SHORTEST_GRACE + shot, _LONGEST_GRACE) if known else _LONGEST_GRACE
        return usual + 2 * self._worst_lag

    def safe(self) -> None:
        """Stop counting."""
        self._last_read = None
        self._link.send(["*CLS", "ABOR"])

    def close(self) -> None:
        """Drop the connection."""
        self._link.close()


def _input_settings(n: int, ohms: int, volts: float) -> dict[str, Setting]:
    """Make input `n` see logic pulses, at a fixed threshold."""
    return {
        f"INP{n}:COUP": "DC",
        f"INP{n}:IMP": ohms,
        f"INP{n}:FILT": 0,
        f"INP{n}:LEV:AUTO": 0,
        f"INP{n}:LEV": float(volts),
    }
