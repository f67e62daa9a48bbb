"""A 53230A, which starts with the settings that follow a reset."""

import time
from threading import RLock

import numpy as np

from dfs_drivers.emulators.base import DetectorEmulator
from dfs_drivers.emulators.scpi import ScpiEmulator, require
from dfs_drivers.keysight.driver import Keysight53230A, Options
from dfs_pulses.arrays import Floats, Ints
from dfs_pulses.instruments import InstrumentConfig

_SWITCH, _EDGE = ("0", "1"), ("POS", "NEG")


class KeysightEmulator(ScpiEmulator, DetectorEmulator):
    """A 53230A on a raw socket. A block's last reading is stored `lag` seconds late."""

    identity = "Agilent Technologies,53230A,EMULATED,0"

    def __init__(self, config: InstrumentConfig, lock: RLock) -> None:
        super().__init__(config, lock)
        self._input: int | None = None
        self._measuring = False
        self._readings: Floats = np.zeros(0)
        self._gate_input = Options.parse(config.options).gate_input
        self.lag = 0.0
        self._last_due = 0.0
        self.marks = {"INIT": "arm", "R?": "read"}
        self.settings = {
            "FORM": ("ASC,15", ("ASC,15", "REAL,64")),
            "FORM:BORD": ("NORM", ("NORM", "SWAP")),
            "SYST:TIM": ("1", ("INF",)),
            "CALC:STAT": ("0", _SWITCH),
            "OUTP:STAT": ("0", _SWITCH),
            "INP#:COUP": ("AC", ("AC", "DC")),
            "INP#:IMP": ("1E6", lambda ohms: ohms in (50, 1e6)),
            "INP#:FILT": ("0", _SWITCH),
            "INP#:SLOP": ("POS", _EDGE),
            "INP#:LEV:AUTO": ("1", _SWITCH),
            "INP#:LEV": ("0", lambda volts: abs(volts) <= 5.125),
            "TOT:GATE:POL": ("NEG", _EDGE),
            "TOT:GATE:SOUR": ("TIME", ("TIME", "EXT", "INP1", "INP2")),
            "TRIG:SOUR": ("IMM", ("IMM", "EXT", "BUS")),
            "TRIG:COUN": ("1", lambda count: 1 <= count <= 1e6),
            "SAMP:COUN": ("1", lambda count: 1 <= count <= 1e6),
        }
        self.commands = {
            "CONF:TOT:TIM": self._configure,
            "INIT": self._initiate,
            "ABOR": lambda: setattr(self, "_measuring", False),
            "DATA:POIN?": lambda: f"{self._stored():+d}",
            "R?": self._remove,
        }

    def driver(self, config: InstrumentConfig) -> Keysight53230A:
        """The real driver, pointed at this emulator."""
        return Keysight53230A(self.redirect(config))

    def _configure(self, channel: str) -> None:
        require(channel in ("(@1)", "(@2)"), "Data out of range")
        self._input = int(channel[2])
        self.values |= {"TOT:GATE:SOUR": "TIME", "SAMP:COUN": "1", "TRIG:COUN": "1"}

    def _initiate(self) -> None:
        require(not self._measuring, "INIT ignored", -213)
        self._measuring, self._readings = True, np.zeros(0)

    def _stored(self) -> int:
        pending = time.monotonic() < self._last_due
        return max(0, len(self._readings) - pending)

    def _remove(self) -> bytes:
        require(len(self._readings) or self._measuring, "Data corrupt or stale", -230)
        taken, self._readings = np.split(self._readings, [self._stored()])
        if self.value("FORM") == "REAL,64":
            data = taken.astype(">f8" if self.value("FORM:BORD") == "NORM" else "<f8").tobytes()
        else:
            data = ",".join(f"{n:+.14E}" for n in taken).encode()
        return b"#%d%d%b" % (len(str(len(data))), len(data), data)

    def _sees_gate(self) -> bool:
        """Whether the settings let the gate through, at the connector that the config names."""
        wanted = {"TOT:GATE:POL": "POS", "TOT:GATE:SOUR": "EXT", "OUTP:STAT": "0"}
        if n := self._gate_input:
            wanted |= {"TOT:GATE:SOUR": f"INP{n}", f"INP{n}:COUP": "DC", f"INP{n}:LEV:AUTO": "0"}
        return all(self.value(header) == value for header, value in wanted.items())

    def count(self, name: str, connector: int, clicks: Ints, widths: Floats) -> None:
        """Store a reading for each gate, up to the number that was asked for."""
        if self._measuring and connector == self._input and self._sees_gate():
            wanted = int(self.value("SAMP:COUN"))
            self._readings = np.append(self._readings, clicks.astype(float))[:wanted]
            self._measuring = len(self._readings) < wanted
            self._last_due = time.monotonic() + self.lag
