"""A 53230A, which starts with the settings that follow a reset."""

from threading import RLock

from dfs_drivers.emulators.base import DetectorEmulator
from dfs_drivers.emulators.scpi import ScpiEmulator, require
from dfs_drivers.keysight.driver import Keysight53230A
from dfs_pulses.arrays import Floats, Ints
from dfs_pulses.instruments import InstrumentConfig

_SWITCH, _EDGE = ("0", "1"), ("POS", "NEG")


class KeysightEmulator(ScpiEmulator, DetectorEmulator):
    identity = "Agilent Technologies,53230A,EMULATED,0"

    def __init__(self, config: InstrumentConfig, lock: RLock) -> None:
        super().__init__(config, lock)
        self._input: int | None = None
        self._measuring = False
        self._readings: list[int] = []
        self.marks = {"INIT": "arm", "R?": "read"}
        self.settings = {
            "FORM": ("ASC", ("ASC",)),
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
            "TOT:GATE:SOUR": ("TIME", ("TIME", "EXT")),
            "TRIG:SOUR": ("IMM", ("IMM", "EXT", "BUS")),
            "TRIG:COUN": ("1", lambda count: 1 <= count <= 1e6),
            "SAMP:COUN": ("1", lambda count: 1 <= count <= 1e6),
        }
        self.commands = {
            "CONF:TOT:TIM": self._configure,
            "INIT": self._initiate,
            "ABOR": lambda: setattr(self, "_measuring", False),
            "DATA:POIN?": lambda: f"{len(self._readings):+d}",
            "R?": self._remove,
        }

    def driver(self, config: InstrumentConfig) -> Keysight53230A:
        return Keysight53230A(self.redirect(config))

    def _configure(self, channel: str) -> None:
        require(channel in ("(@1)", "(@2)"), "Data out of range")
        self._input = int(channel[2])
        self.values |= {"TOT:GATE:SOUR": "TIME", "SAMP:COUN": "1", "TRIG:COUN": "1"}

    def _initiate(self) -> None:
        require(not self._measuring, "INIT ignored", -213)
        self._measuring, self._readings = True, []

    def _remove(self) -> str:
        require(self._readings or self._measuring, "Data corrupt or stale", -230)
        text, self._readings = ",".join(f"{n:+.14E}" for n in self._readings), []
        return f"#{len(str(len(text)))}{len(text)}{text}"

    def count(self, name: str, connector: int, clicks: Ints, widths: Floats) -> None:
        gated = self.value("TOT:GATE:SOUR"), self.value("TOT:GATE:POL"), self.value("OUTP:STAT")
        if self._measuring and connector == self._input and gated == ("EXT", "POS", "0"):
            wanted = int(self.value("SAMP:COUN"))
            self._readings = (self._readings + clicks.tolist())[:wanted]
            self._measuring = len(self._readings) < wanted
