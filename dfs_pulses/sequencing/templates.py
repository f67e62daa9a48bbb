"""From a schedule to a qupulse template: slices between all edges, idles as ConstantPT."""

import cmath
import math
import warnings
from dataclasses import replace
from itertools import pairwise
from typing import Any

from dfs_pulses.sequencing.pulses import Controls, Pulse
from dfs_pulses.sequencing.schedule import Schedule

warnings.filterwarnings("ignore", "gmpy2 not found")  # gmpy2 is LGPL, and qupulse works without

_Levels = tuple[tuple[str, float | str], ...]


class Templates:
    """Builds the templates of a campaign. Slices that settings have in common are built once."""

    def __init__(self, controls: Controls) -> None:
        self._controls = controls
        extra = set().union(*(stage.extra_channels for stage in controls.stages.values()))
        self._idle = dict.fromkeys((*controls.platform.channels, *sorted(extra)), 0.0)
        self._slices: dict[tuple[int, _Levels], Any] = {}

    def build(self, schedule: Schedule, name: str) -> Any:
        from qupulse.pulses import SequencePT

        waiting = sorted(
            (replace(p, start=p.start - self._controls.delay(p.line)) for p in schedule.pulses),
            key=lambda pulse: -pulse.start,
        )
        windows = [window for pulse in waiting for window in self._windows(pulse)]
        edges = {0, schedule.duration} | {t for pulse in waiting for t in (pulse.start, pulse.end)}
        slices = []
        active: list[Pulse] = []
        for start, end in pairwise(sorted(edges)):
            active = [pulse for pulse in active if pulse.end > start]
            while waiting and waiting[-1].start == start:
                active.append(waiting.pop())
            slices.append(self._slice(active, start, end - start))
        return SequencePT(*slices, identifier=name, measurements=windows, registry={})

    def _windows(self, pulse: Pulse) -> list[tuple[str, int, int]]:
        heralds = pulse.line == "herald" or pulse.stage == "prepare"
        if not (heralds or pulse.line == "count" or pulse.stage == "readout"):
            return []
        stages = self._controls.stages
        offset, length = stages[pulse.stage].window() if pulse.stage else (0, pulse.length)
        names = self._controls.platform.measurements
        return [(n, pulse.start + offset, length) for n in names if (n == "herald") == heralds]

    def _slice(self, active: list[Pulse], start: int, length: int) -> Any:
        from qupulse.pulses import AtomicMultiChannelPT, ConstantPT, FunctionPT, ParallelChannelPT

        source = {pulse.line: 1 for pulse in active if pulse.role == "source"}
        for pulse in active:
            if pulse.stage:
                if len(active) > 1 + len(source) or length != pulse.length:
                    raise AssertionError(f"{pulse} must play alone, but overlaps {active}")
                own = self._controls.stages[pulse.stage]
                template = own.template(pulse.qubit or 0, pulse.phase, pulse.start)
                others = self._idle.keys() - template.defined_channels
                return ParallelChannelPT(template, dict.fromkeys(sorted(others), 0) | source)
        levels = tuple(level for pulse in active for level in self._levels(pulse, start))
        if (length, levels) not in self._slices:
            table: dict[str, float | str] = self._idle | dict(levels)
            shaped = [FunctionPT(v, length, name) for name, v in levels if isinstance(v, str)]
            flat = ConstantPT(length, {n: v for n, v in table.items() if not isinstance(v, str)})
            self._slices[length, levels] = AtomicMultiChannelPT(flat, *shaped) if shaped else flat
        return self._slices[length, levels]

    def _levels(self, pulse: Pulse, start: int) -> _Levels:
        """The pulse's channels from `start` on, as constants or as formulas of t."""
        platform = self._controls.platform
        if pulse.qubit is None:
            return ((pulse.line, 1.0),)
        x, y = platform.drive_channels(pulse.qubit)
        if platform.drive == "digital":
            return ((y if pulse.phase else x, 1.0),)
        shape = ""
        if platform.pulse_shape == "hann":
            shape = f"*sin(pi*(t + {start - pulse.start})/{pulse.length})**2"
        if omega := 2 * math.pi * platform.intermediate_frequency / 1e9:
            angle = f"({omega!r}*t + {(omega * start + pulse.phase) % (2 * math.pi)!r})"
            size = f"{pulse.amplitude!r}{shape}"
            return (x, f"{size}*cos{angle}"), (y, f"{size}*sin{angle}")
        peak = cmath.rect(pulse.amplitude, pulse.phase)
        parts = (x, round(peak.real, 12)), (y, round(peak.imag, 12))
        return tuple((name, f"{v!r}{shape}" if shape else v) for name, v in parts if v)
