"""A stand-in for the module Swabian.TimeTagger, with an eight-input tagger."""

from threading import RLock
from types import SimpleNamespace
from typing import Any

import numpy as np

from dfs_drivers.emulators.base import DetectorEmulator
from dfs_drivers.swabian.time_tagger import Options, TimeTagger
from dfs_pulses.arrays import Floats, Ints
from dfs_pulses.instruments import InstrumentConfig
from dfs_pulses.instruments.wiring import gate_of


class TimeTaggerEmulator(DetectorEmulator):
    """Gives the driver an `api` in place of the vendor's module, and feeds its `counters`."""

    def __init__(self, config: InstrumentConfig, lock: RLock) -> None:
        super().__init__(config, lock)
        self._options = Options.parse(config.options)
        self.counters: list[GatedCounter] = []
        self.api = SimpleNamespace(
            createTimeTagger=lambda serial: Tagger(self),
            freeTimeTagger=lambda tagger: self.counters.clear(),
            GatedCounter=GatedCounter,
        )

    def driver(self, config: InstrumentConfig) -> TimeTagger:
        """The real driver, pointed at this emulator."""
        return TimeTagger(config, self.api)

    def count(self, name: str, connector: int, clicks: Ints, widths: Floats) -> None:
        """Add the gates to each running counter that watches this input and its gate."""
        gate = getattr(self._options, f"{gate_of(name)}_gate")
        for counter in self.counters:
            if gate and counter.edges == (gate, -gate) and connector in counter.clicks:
                counter.clicks[connector] += clicks.tolist()
                counter.widths[connector] += np.rint(widths * 1e3).astype(int).tolist()


class Tagger:
    """The methods of Swabian's TimeTagger that the driver calls, as Swabian documents them."""

    def __init__(self, device: TimeTaggerEmulator) -> None:
        self.device = device
        self.short = False
        self._levels = dict.fromkeys(range(1, 9), 0.5)
        self._overflows = 0
        self._stage = "read"

    def getModel(self) -> str:
        """The model's name."""
        return "Time Tagger Ultra"

    def getSerial(self) -> str:
        """The serial number."""
        return "EMULATED"

    def getChannelList(self) -> list[int]:
        """Each input's number for rising edges, and its negative for falling ones."""
        return [sign * n for sign in (1, -1) for n in self._levels]

    def getInvertedChannel(self, channel: int) -> int:
        """The channel of the same input's other edge."""
        return -channel

    def getTriggerLevel(self, channel: int) -> float:
        """An input's threshold, in volts."""
        return self._levels[channel]

    def setTriggerLevel(self, channel: int, voltage: float) -> None:
        """Set an input's threshold, clipped to ±2.5 V and rounded to 1 mV."""
        self._levels[channel] = round(min(max(voltage, -2.5), 2.5), 3)

    def getOverflows(self) -> int:
        """How often tags have been lost."""
        return self._overflows

    def getOverflowsAndClear(self) -> int:
        """How often tags have been lost; that number starts anew."""
        overflows, self._overflows = self._overflows, 0
        return overflows

    def sync(self, timeout: int = -1) -> bool:
        """Whether all tags so far have arrived. Planned faults strike here."""
        self._stage = "arm" if self._stage == "read" else "read"
        fault = self.device.fault(self._stage)
        if fault == "drop" or (fault == "error" and self._stage == "arm"):
            raise RuntimeError("USB communication failed")
        self._overflows += fault == "error"
        self.short |= fault == "short"
        return fault != "timeout"


class GatedCounter:
    """The methods of Swabian's GatedCounter that the driver calls. Widths are in ps."""

    def __init__(
        self,
        tagger: Tagger,
        click_channels: list[int],
        begin_channel: int,
        end_channel: int,
        n_values: int,
    ) -> None:
        if not {*click_channels, begin_channel, end_channel} <= set(tagger.getChannelList()):
            raise ValueError("invalid channel")
        self._tagger, self._size = tagger, n_values
        self.edges = begin_channel, end_channel
        self.clicks: dict[int, list[int]] = {n: [] for n in click_channels}
        self.widths: dict[int, list[int]] = {n: [] for n in click_channels}
        tagger.device.counters.append(self)

    def stop(self) -> None:
        """Take no more gates."""
        if self in self._tagger.device.counters:
            self._tagger.device.counters.remove(self)

    def _filled(self, values: list[int]) -> Any:
        return np.array((values + [0] * self._size)[: self._size])

    def getBinWidths(self) -> Any:
        """Each gate's length (n_values,) in ps, and 0 for those that are still to come."""
        return self._filled(next(iter(self.widths.values())))

    def getData(self) -> Any:
        """The counts (click_channels, n_values)."""
        data = np.array([self._filled(clicks) for clicks in self.clicks.values()], np.int32)
        return data[:, : self._size // 2] if self._tagger.short else data
