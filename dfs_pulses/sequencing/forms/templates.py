"""From a schedule to qupulse. A shot is cut at every edge, and each slice is a template."""

import cmath
import copy
import math
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import pairwise
from typing import TYPE_CHECKING, Any

from dfs_pulses.sequencing.pulses import Controls, Pulse
from dfs_pulses.sequencing.schedule import Schedule

if TYPE_CHECKING:
    from qupulse.program.loop import Loop

warnings.filterwarnings("ignore", "gmpy2 not found")  # gmpy2 is LGPL, and qupulse works without

_Levels = tuple[tuple[str, float | str], ...]  # channels, each with a constant or a formula of t
_Window = tuple[str, int, int]  # a measurement's name, start and length

_LEVEL_DIGITS = 12  # drops the floating-point noise of cos(π/2), which would switch a channel on
_ANGLE_DIGITS = 9  # and that of a carrier's phase, which would keep like slices apart


class Templates:
    """Builds the templates of a campaign. Slices that settings have in common are built once."""

    def __init__(self, controls: Controls) -> None:
        self._controls = controls
        extra = set().union(*(stage.extra_channels for stage in controls.stages.values()))
        self._idle = dict.fromkeys((*controls.platform.channels, *sorted(extra)), 0.0)
        self._place = {name: place for place, name in enumerate(sorted(self._idle))}
        self._templates: dict[tuple[int, _Levels], Any] = {}
        self._waveforms: dict[tuple[int, _Levels], Any] = {}
        self._channels: dict[tuple[int, str, float | str], Any] = {}

    def build(self, schedule: Schedule, name: str) -> Any:
        """The schedule as a qupulse `SequencePT`, whose identifier is `name`."""
        from qupulse.pulses import SequencePT

        slices, windows = self._cut(schedule, self._template)
        return SequencePT(*slices, identifier=name, measurements=windows, registry={})

    def program(self, schedule: Schedule) -> "Loop":
        """What `build(...).create_program()` gives, many times faster."""
        from qupulse.program.loop import Loop

        if self._controls.stages:  # a lab's own template may hold any tree of waveforms
            program: Loop = self.build(schedule, "shot").create_program()
            return program
        slices, windows = self._cut(schedule, self._waveform)
        return Loop(children=[Loop(waveform=part) for part in slices], measurements=windows)

    def _cut(
        self, schedule: Schedule, make: Callable[[int, _Levels], Any]
    ) -> tuple[list[Any], list[_Window]]:
        """The slices and the measurement windows of a shot, as it leaves the AWG.

        `make` gives a slice of built-in pulses from its length in ns and its levels.
        """
        delay = self._controls.delay
        sent = [
            replace(pulse, start=pulse.start - delay(pulse.line)) if delay(pulse.line) else pulse
            for pulse in schedule.pulses
        ]
        waiting = sorted(sent, key=lambda pulse: -pulse.start)  # the next one is last
        windows = [window for pulse in waiting for window in self._windows(pulse)]
        edges = {0, schedule.duration} | {t for pulse in waiting for t in (pulse.start, pulse.end)}
        slices = []
        active: list[Pulse] = []
        for start, end in pairwise(sorted(edges)):
            active = [pulse for pulse in active if pulse.end > start]
            while waiting and waiting[-1].start == start:
                active.append(waiting.pop())
            if any(pulse.stage for pulse in active):
                slices.append(self._own_slice(active, end - start))
            else:
                levels = tuple(level for pulse in active for level in self._levels(pulse, start))
                slices.append(make(end - start, levels))
        return slices, windows

    def _windows(self, pulse: Pulse) -> Iterator[_Window]:
        """The measurements for which this pulse is the detectors' gate."""
        heralds = pulse.line == "herald" or pulse.stage == "prepare"
        if heralds or pulse.line == "count" or pulse.stage == "readout":
            stages = self._controls.stages
            offset, length = stages[pulse.stage].window() if pulse.stage else (0, pulse.length)
            for name in self._controls.platform.measurements:
                if name.startswith("herald") == heralds:
                    yield name, pulse.start + offset, length

    def _own_slice(self, active: list[Pulse], length: int) -> Any:
        """A lab's own template, whole. Only the signals' source may be on beside it."""
        from qupulse.pulses import ParallelChannelPT

        source = {pulse.line: 1 for pulse in active if pulse.role == "source"}
        pulse, *others = (pulse for pulse in active if pulse.role != "source")
        if others or length != pulse.length or pulse.stage is None:
            raise AssertionError(f"a lab's own stage must play alone, but these overlap: {active}")
        stage = self._controls.stages[pulse.stage]
        template = stage.template(pulse.qubit or 0, pulse.phase, pulse.start)
        unused = self._idle.keys() - template.defined_channels
        return ParallelChannelPT(template, dict.fromkeys(sorted(unused), 0) | source)

    def _template(self, length: int, levels: _Levels) -> Any:
        """A slice in which all channels but those of `levels` are idle."""
        from qupulse.pulses import AtomicMultiChannelPT, ConstantPT, FunctionPT

        if (length, levels) not in self._templates:
            table: dict[str, float | str] = self._idle | dict(levels)
            shaped = [FunctionPT(v, length, name) for name, v in levels if isinstance(v, str)]
            flat = ConstantPT(length, {n: v for n, v in table.items() if not isinstance(v, str)})
            whole = AtomicMultiChannelPT(flat, *shaped) if shaped else flat
            self._templates[length, levels] = whole
        return self._templates[length, levels]

    def _waveform(self, length: int, levels: _Levels) -> Any:
        """The waveform of that `_template`.

        For each slice, qupulse would make, sort and check a waveform for each of hundreds of
        channels. So it does that only for the idle slice, whose copies get the few busy channels.
        """
        from qupulse.program.waveforms import ConstantWaveform

        if (length, levels) in self._waveforms:
            return self._waveforms[length, levels]
        if levels:
            waveform = copy.copy(self._waveform(length, ()))
            parts = list(waveform.compare_key)  # one for each channel, in the order of the names
            for name, level in levels:
                parts[self._place[name]] = self._channel(length, name, level)
            waveform._sub_waveforms = tuple(parts)  # noqa: SLF001 - qupulse's version is pinned
        else:
            waveform = ConstantWaveform.from_mapping(length, self._idle)
        self._waveforms[length, levels] = waveform
        return waveform

    def _channel(self, length: int, name: str, level: float | str) -> Any:
        """The waveform of one busy channel."""
        from qupulse.program.waveforms import ConstantWaveform
        from qupulse.pulses import FunctionPT

        if (length, name, level) not in self._channels:
            self._channels[length, name, level] = (
                FunctionPT(level, length, name).build_waveform({}, {name: name})
                if isinstance(level, str)
                else ConstantWaveform(length, level, name)
            )
        return self._channels[length, name, level]

    def _levels(self, pulse: Pulse, start: int) -> _Levels:
        """The pulse's channels in a slice that begins at `start`, where t = 0."""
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
            phase = round((omega * start + pulse.phase) % (2 * math.pi), _ANGLE_DIGITS)
            angle, size = f"({omega!r}*t + {phase!r})", f"{pulse.amplitude!r}{shape}"
            return (x, f"{size}*cos{angle}"), (y, f"{size}*sin{angle}")
        peak = cmath.rect(pulse.amplitude, pulse.phase)
        parts = (x, round(peak.real, _LEVEL_DIGITS)), (y, round(peak.imag, _LEVEL_DIGITS))
        return tuple((name, f"{v!r}{shape}" if shape else v) for name, v in parts if v)
