"""Swabian Time Tagger: counts clicks between the edges of a gate, on any number of inputs."""

from collections.abc import Mapping
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from dfs_drivers.common.options import connectors
from dfs_drivers.common.vendor import require, talking_to
from dfs_pulses.arrays import Ints
from dfs_pulses.config.sections import Section, Volts
from dfs_pulses.errors import InputError, InstrumentError
from dfs_pulses.instruments import Block, InstrumentConfig
from dfs_pulses.instruments.wiring import gate_of

_INPUTS = 20
_Input = Annotated[int, Field(strict=True, ge=1, le=_INPUTS)]


class Options(Section):
    """The keys of a Time Tagger. The gates are numbers of inputs; `threshold` is in volts."""

    serial: Annotated[str, Field(pattern=r"^[A-Za-z0-9]+$")]  # none would mean "any that is found"
    count_gate: _Input | None = None
    herald_gate: _Input | None = None
    threshold: Annotated[Volts, Field(ge=-2.5, le=2.5)] = 0.5


class TimeTagger:
    """A `Detector` with the inputs 1, 2, … as connectors. `api` stands in for Swabian's module."""

    def __init__(self, config: InstrumentConfig, api: Any = None) -> None:
        self.options = options = Options.parse(config.options)
        wired = connectors(config, [str(n + 1) for n in range(_INPUTS)])
        self._gates: dict[int, dict[str, int]] = {}
        if options.count_gate is not None and options.count_gate == options.herald_gate:
            raise InputError("count_gate and herald_gate are the same input; move one of them")
        for connector, name in wired.items():
            channel = gate_of(name)
            if (gate := getattr(options, f"{channel}_gate")) is None:
                raise InputError(f"{channel}_gate is missing; name the input that gets `{channel}`")
            if str(gate) in wired:
                raise InputError(f"{channel}_gate = {gate}: {wired[str(gate)]} is there; move one")
            self._gates.setdefault(gate, {})[name] = int(connector)
        self._inputs = [*self._gates, *map(int, wired)]
        self._where = f"Time Tagger {options.serial}"
        self._api = api
        self._tagger: Any = None
        self._counters: dict[int, Any] = {}

    def prepare(self, windows: Mapping[str, float]) -> int:
        """Take each measurement's gate length in seconds, and return the most shots in a block."""
        self._windows = dict(windows)
        return 1_000_000

    def connect(self) -> str:
        """Open the tagger, refuse one that lacks a wired input, and return its identity."""
        self.close()
        self._api = self._api or require("Swabian.TimeTagger", "timetagger")
        with talking_to(self._where):
            self._tagger = tagger = self._api.createTimeTagger(self.options.serial)
            for n in set(self._inputs) - set(tagger.getChannelList()):
                raise InstrumentError(f"this {tagger.getModel()} has no input {n}; use another")
            return f"Swabian Instruments,{tagger.getModel()},{tagger.getSerial()}"

    def arm(self, block: Block) -> None:
        """Set the thresholds, and start a fresh counter for each gate."""
        self.safe()
        tagger, threshold = self._tagger, self.options.threshold
        with talking_to(self._where):
            for n in self._inputs:
                if abs(tagger.getTriggerLevel(n) - threshold) > 0.005:
                    tagger.setTriggerLevel(n, threshold)
                    if abs((level := tagger.getTriggerLevel(n)) - threshold) > 0.005:
                        raise InstrumentError(
                            f"input {n} triggers at {level:g} V, not {threshold:g} V; choose a "
                            "threshold within the model's range"
                        )
            for gate, clicks in self._gates.items():
                # One value more than is due, so that an extra gate shows.
                self._counters[gate] = self._api.GatedCounter(
                    tagger,
                    list(clicks.values()),
                    gate,
                    tagger.getInvertedChannel(gate),
                    len(block.order) + 1,
                )
            self._sync(block)
            tagger.getOverflowsAndClear()

    def read(self, block: Block) -> Mapping[str, Ints]:
        """Each measurement's counts (gates,). Raises if a gate had the wrong length."""
        outcomes: dict[str, Ints] = {}
        with talking_to(self._where):
            self._sync(block)
            if self._tagger.getOverflows():
                raise InstrumentError("time tags were lost in an overflow; lower the count rate")
            for gate, clicks in self._gates.items():
                counter = self._counters[gate]
                counter.stop()
                widths, data = np.asarray(counter.getBinWidths()), np.asarray(counter.getData())
                if data.shape != (len(clicks), len(block.order) + 1):
                    raise InstrumentError(f"its counts arrived in the wrong shape, {data.shape}")
                widths = widths[widths > 0] * 1e-12
                # A glitch that makes up for a missed gate leaves their number right.
                window = self._windows[next(iter(clicks))]
                for width in widths[np.abs(widths - window) > 0.01 * window + 2e-8]:
                    raise InstrumentError(
                        f"a gate on input {gate} lasted {width:.3g} s, not {window:.3g} s; check "
                        "its cable and the threshold"
                    )
                outcomes |= dict(zip(clicks, data[:, : len(widths)].astype(np.int64), strict=True))
        return outcomes

    def _sync(self, block: Block) -> None:
        """Wait until the settings hold, and all tags up to now have been counted."""
        if not self._tagger.sync(round(block.timeout * 1e3)):
            raise InstrumentError(f"no data for {block.timeout:g} s; check its USB cable")

    def safe(self) -> None:
        """Stop the counters."""
        counters, self._counters = self._counters, {}
        with talking_to(self._where):
            for counter in counters.values():
                counter.stop()

    def close(self) -> None:
        """Release the tagger."""
        tagger, self._tagger, self._counters = self._tagger, None, {}
        if tagger is not None:
            with talking_to(self._where):
                self._api.freeTimeTagger(tagger)
