"""From a qupulse program to the table that the experiment plays. All times are in ns."""

import cmath
import math
from bisect import bisect_right
from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from dfs_drivers.artiq import rtio
from dfs_drivers.artiq.devices import Dds, Devices, Options, Tone, gate_of
from dfs_drivers.artiq.rtio import CYCLE, TONE_LENGTH, TONE_UPDATE, Row
from dfs_drivers.artiq.server import BEGIN, COOL, DETECT, END, GATE, RESUME, SWITCH, TONE, TTL
from dfs_drivers.common.traces import Trace, render
from dfs_pulses.errors import InputError

if TYPE_CHECKING:
    from qupulse.program.loop import Loop

FULL_SCALE = 2**14 - 1  # an AD9910's amplitude word
FULL_TURN = 2**16  # its phase word
CALLS = {"cool": COOL, "detect": DETECT}
# An update keeps this far from the pulses on either side, for the DDS's pipeline and the switch.
GUARD = 200


class _Pulse(NamedTuple):
    """A stretch in which a channel is on. On a DDS, `word` holds its amplitude and phase."""

    start: int
    end: int
    word: int = 0


class _Change(NamedTuple):
    """A write to a DDS channel that has to start from `earliest` to `latest`."""

    latest: int
    earliest: int
    device: int
    word: int


def lower(program: "Loop", devices: Devices, options: Options) -> list[Row]:
    """One shot's rows, in the order in which they are submitted. Raises InputError.

    The lab's kernels cut a shot into stretches, each of which begins when the kernel before it
    has ended. But a wired `sync` promises that the pulses follow it as scheduled, which an
    oscillating signal relies on. The cooling kernel then has to fit into its time.
    """
    traces = render(program, devices.channels)
    tones = [_dds_pulses(dds, traces) for dds in devices.dds]
    lines = _lines(devices, traces, tones)
    calls = sorted(_calls(devices, traces))
    for (action, _), (channel, pulses) in lines.items():
        _check_spacing(channel, pulses)
        _check_clear_of(calls, channel, pulses, may_span=action != SWITCH)
    edges = [
        Row(time, action, device, level)
        for (action, device), (_, pulses) in lines.items()
        for pulse in pulses
        for time, level in ((pulse.start, 1), (pulse.end, 0))
    ]
    table: list[Row] = []
    start = 0
    for last in [*calls, Row(round(float(program.duration)), END)]:
        inside = [[pulse for pulse in each if start <= pulse.start < last.time] for each in tones]
        rows = [row for row in edges if start <= row.time <= last.time]
        rows = sorted(rows + _tone_rows(inside, devices.dds, start, last.time))
        keeps_time = bool(table) and table[-1].action == COOL and "sync" in devices.channels
        first = Row(_beginning(rows, start, options), RESUME if keeps_time else BEGIN)
        table += [first, *rows, last]
        start = last.time + last.value
    return table


def idle_time(table: Sequence[Row]) -> int:
    """The ns that a shot takes beyond its schedule, at the least."""
    leads = [
        before.time + before.value - row.time
        for before, row in pairwise(table)
        if row.action == BEGIN
    ]
    return rtio.SLACK - table[0].time + sum(leads)


def _lines(
    devices: Devices, traces: Mapping[str, Trace], tones: Sequence[list[_Pulse]]
) -> dict[tuple[int, int], tuple[str, list[_Pulse]]]:
    """The channel and the pulses of all that is switched on and off, by action and device."""
    lines = {(SWITCH, n): (dds.x, tones[n]) for n, dds in enumerate(devices.dds)}
    for n, channel in enumerate(devices.ttl):
        lines[TTL, n] = channel, _digital_pulses(channel, traces[channel])
    for n, gate in enumerate(map(gate_of, devices.counters)):
        lines[GATE, n] = gate, _digital_pulses(gate, traces[gate])
        if (gates := len(lines[GATE, n][1])) != 1:
            raise InputError(f"channel {gate} opens {gates} times in a shot; open it once")
    return lines


def _digital_pulses(channel: str, trace: Trace) -> list[_Pulse]:
    if not np.isin(trace.values, (0, 1)).all():
        raise InputError(
            f"channel {channel} has levels other than 0 and 1; wire it to an AD9910 channel that "
            "is listed under `dds`"
        )
    edges = trace.edges.astype(np.int64).tolist()
    return [_Pulse(edges[n], edges[n + 1]) for n in np.flatnonzero(trace.values)]


def _dds_pulses(dds: Dds, traces: Mapping[str, Trace]) -> list[_Pulse]:
    axes = {1: traces[dds.x]} | ({1j: traces[dds.y]} if dds.y else {})
    edges = np.unique(np.concatenate([trace.edges for trace in axes.values()]))
    levels = np.sum([axis * trace.at(edges[:-1]) for axis, trace in axes.items()], axis=0)
    if ((levels[1:] != 0) & (levels[:-1] != 0)).any():
        raise InputError(
            f"channel {dds.x} changes its level or phase within a pulse, and {dds.name!r} plays "
            'square pulses only; set platform.pulse_shape = "square", leave out '
            "intermediate_frequency, and part the pulses of a stage of your own by 3 us"
        )
    if not (peak := np.abs(levels).max()) <= 1 + 1e-9:
        raise InputError(f"channel {dds.x} reaches {peak:g}; keep the size of its level within 1")
    return [
        _Pulse(int(edges[n]), int(edges[n + 1]), _word(complex(levels[n]), dds.tone))
        for n in np.flatnonzero(levels)
    ]


def _word(level: complex, tone: Tone) -> int:
    turns = cmath.phase(level) / math.tau / tone.phase_factor
    amplitude = round(abs(level) * tone.amplitude * FULL_SCALE)
    return amplitude * FULL_TURN + round(turns * FULL_TURN) % FULL_TURN


def _calls(devices: Devices, traces: Mapping[str, Trace]) -> Iterator[Row]:
    """A lab's kernel stands for its channels, from their first rise to their last fall."""
    for kernel, channels in devices.kernels.items():
        if pulses := [x for name in channels for x in _digital_pulses(name, traces[name])]:
            start, end = min(x.start for x in pulses), max(x.end for x in pulses)
            yield Row(start, CALLS[kernel], 0, end - start)


def _check_spacing(channel: str, pulses: Sequence[_Pulse]) -> None:
    steps = np.diff([time for pulse in pulses for time in (pulse.start, pulse.end)])
    if (shortest := steps.min(initial=CYCLE)) < CYCLE:
        raise InputError(
            f"channel {channel} has a pulse or gap of {shortest} ns, whose edges could collide in "
            f"one cycle of the RTIO clock; lengthen it to {CYCLE} ns or more, or set "
            f'platform.grid = "{CYCLE} ns"'
        )


def _check_clear_of(
    calls: Sequence[Row], channel: str, pulses: Sequence[_Pulse], may_span: bool
) -> None:
    """A kernel takes as long as it likes, so no edge can be timed within it."""
    for call in calls:
        start, end = call.time, call.time + call.value
        for pulse in pulses:
            spans = pulse.start <= start and end <= pulse.end
            if pulse.start < end and start < pulse.end and not (spans and may_span):
                raise InputError(
                    f"channel {channel} plays while the lab's own kernel has the timeline, from "
                    f"{start} to {end} ns of a shot; leave that channel to the kernel, or take "
                    "its entry or the kernel's out of platform.delays"
                )


def _tone_rows(
    tones: Sequence[Sequence[_Pulse]], dds: Sequence[Dds], start: int, end: int
) -> list[Row]:
    """The DDS writes for the pulses from `start` to `end`, one at a time as on one SPI bus.

    Another shot or a lab's kernel may have left anything behind, so each channel is written before
    `start`. After that it is written only for a change, as early as the bus is free.
    """
    used = [device for device, pulses in enumerate(tones) if pulses]
    first = _cycle_start(start) - len(used) * TONE_LENGTH
    rows = [
        Row(first + n * TONE_LENGTH, TONE, device, tones[device][0].word)
        for n, device in enumerate(used)
    ]
    for change in sorted(_changes(tones, end)):
        time = max(change.earliest, _cycle_start(start))
        place = bisect_right(rows, time - TONE_LENGTH, key=lambda row: row.time)
        while place < len(rows) and rows[place].time < time + TONE_LENGTH:
            time, place = rows[place].time + TONE_LENGTH, place + 1
        if time > change.latest:
            raise InputError(
                f"channel {dds[change.device].x} lacks {time - change.latest} ns for the phase "
                f"change at {change.latest + TONE_UPDATE} ns of a shot. A change needs a pause of "
                f"{2 * GUARD} ns, and all DDS channels together make one in {TONE_LENGTH} ns; "
                "lengthen platform.settle_time, or lower sensing.frequency"
            )
        rows.insert(place, Row(time, TONE, change.device, change.word))
    return rows


def _changes(tones: Sequence[Sequence[_Pulse]], end: int) -> Iterator[_Change]:
    for device, pulses in enumerate(tones):
        for before, after in pairwise(pulses):
            if after.word != before.word:
                latest = min(after.start - GUARD - TONE_UPDATE, end - TONE_LENGTH)
                earliest = _cycle_start(before.end + GUARD - TONE_UPDATE + CYCLE - 1)
                yield _Change(latest, earliest, device, after.word)


def _beginning(rows: Sequence[Row], start: int, options: Options) -> int:
    """A time so early that the slack is enough for the CPU to submit every row in time."""
    submit = rtio.latest_start(rtio.event_times(rows), options.lanes, options.event_time * 1e9)
    return _cycle_start(min(start, submit + rtio.SLACK, *(row.time for row in rows[:1])))


def _cycle_start(time: float) -> int:
    return int(time // CYCLE) * CYCLE
