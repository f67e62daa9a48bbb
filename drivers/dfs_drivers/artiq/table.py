"""From a qupulse program to the table that the experiment plays. All times are in ns."""

import cmath
import math
from bisect import bisect_right
from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from dfs_drivers.artiq import rtio
from dfs_drivers.artiq.devices import Dds, Devices, Options, Tone
from dfs_drivers.artiq.rows import (
    BEGIN,
    COOL,
    DETECT,
    END,
    ENTANGLE,
    FOLLOW,
    FULL_SCALE,
    FULL_TURN,
    GATE,
    MEMBER,
    ON_TIME,
    RESUME,
    SWITCH,
    TONE,
    TRIGGER,
    TRIGGER_TIME,
    TTL,
)
from dfs_drivers.artiq.rtio import CYCLE, TONE_LENGTH, TONE_UPDATE, Row
from dfs_drivers.artiq.scheme import Scheme
from dfs_drivers.common.traces import Trace, render
from dfs_pulses.errors import InputError
from dfs_pulses.instruments.wiring import gate_of

if TYPE_CHECKING:
    from qupulse.program.loop import Loop

CALLS = {"cool": COOL, "detect": DETECT}
# An update keeps this far from the pulses on either side, for the DDS's pipeline and the switch.
GUARD = 200
_TRIGGER_PERIODS = 2.5  # without an edge for so long, the line trigger is taken to be missing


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


class _Call(NamedTuple):
    """The `rows` by which the lab's kernels take over from `start` to `end`."""

    start: int
    end: int
    action: int
    rows: tuple[Row, ...]


def tables_of(
    programs: Sequence["Loop"], devices: Devices, options: Options, scheme: Scheme
) -> list[list[Row]]:
    """Each program's rows, in the order in which they are submitted. Raises InputError."""
    tables = [_lower(program, devices, options, scheme) for program in programs]
    if scheme.line_period:
        # One time for all, so that every setting meets the mains at the same phase.
        time = min(table[0].time for table in tables)
        for table in tables:
            table[0] = Row(time, TRIGGER, 0, round(_TRIGGER_PERIODS * scheme.line_period))
    return tables


def _lower(program: "Loop", devices: Devices, options: Options, scheme: Scheme) -> list[Row]:
    """One shot's rows.

    The lab's kernels cut a shot into stretches, each of which begins when the kernel before it
    has ended. But a wired `sync` or a line trigger promises that the pulses follow it as scheduled.
    The cooling kernel then has to fit into its time.
    """
    traces = render(program, list(dict.fromkeys([*devices.channels, *scheme.channels])))
    tones = [_dds_pulses(dds, traces) for dds in devices.dds]
    lines = _lines(devices, traces, tones)
    keeps_time = "sync" in devices.channels or bool(scheme.line_period)
    calls = sorted([*_calls(devices, traces), *_gate_calls(scheme, traces, keeps_time)])
    for (action, _), (channel, pulses) in lines.items():
        _check_spacing(channel, pulses)
        _check_clear_of(calls, channel, pulses, may_span=action != SWITCH)
    edges = [
        Row(time, action, device, level)
        for (action, device), (_, pulses) in lines.items()
        for pulse in pulses
        for time, level in ((pulse.start, 1), (pulse.end, 0))
    ]
    end = round(float(program.duration))
    table: list[Row] = []
    stretch: list[Row] = []  # since the CPU last got ahead of the clock, at `ahead_at`
    start, ahead_at, before, first = 0, 0, END, BEGIN
    for call in [*calls, _Call(end, end, END, (Row(end, END),))]:
        inside = [[pulse for pulse in each if start <= pulse.start < call.start] for each in tones]
        rows = [row for row in edges if start <= row.time <= call.start]
        # After the gate the qubits are sensing, so no time may be put in for the DDS writes.
        rows += _tone_rows(inside, devices.dds, start, call.start, in_time=before == ENTANGLE)
        stretch += sorted(rows)
        if call.action != ENTANGLE:
            table += [Row(_beginning(stretch, ahead_at, options), first), *stretch, *call.rows]
            stretch, ahead_at = [], call.end
            first = RESUME if call.action == COOL and keeps_time else BEGIN
        else:
            stretch += call.rows
        start, before = call.end, call.action
    return table


def idle_time(table: Sequence[Row]) -> int:
    """The ns that a shot takes beyond its schedule, at the least."""
    leads = [
        before.time + before.value - row.time
        for before, row in pairwise(table)
        if row.action == BEGIN
    ]
    watching = rtio.SLACK + TRIGGER_TIME if table[0].action == TRIGGER else 0
    return watching + rtio.SLACK - table[0].time + sum(leads)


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
    amplitude = round(abs(level) * FULL_SCALE)
    return amplitude * FULL_TURN + round(turns * FULL_TURN) % FULL_TURN


def _span(channels: Sequence[str], traces: Mapping[str, Trace]) -> _Pulse | None:
    """From the first rise of these channels to their last fall."""
    if pulses := [x for name in channels for x in _digital_pulses(name, traces[name])]:
        return _Pulse(min(x.start for x in pulses), max(x.end for x in pulses))
    return None


def _calls(devices: Devices, traces: Mapping[str, Trace]) -> Iterator[_Call]:
    """The lab's cooling and detection each stand for the span of their channels."""
    for kernel, action in CALLS.items():
        if span := _span(devices.kernels.get(kernel, ()), traces):
            row = Row(span.start, action, 0, span.end - span.start)
            yield _Call(span.start, span.end, action, (row,))


def _gate_calls(scheme: Scheme, traces: Mapping[str, Trace], keeps_time: bool) -> Iterator[_Call]:
    """One call for all of a shot's gates, each of which is played at its own scheduled time.

    A GHZ state senses from its gate's end on. So either the shot follows the one gate whenever that
    ends, or each gate has to end on time.
    """
    gates = sorted(_gates(scheme, traces))
    follows = scheme.repeats or not (keeps_time or scheme.grouped)
    rows = []
    for (start, end, _), qubits in gates:
        rows += [Row(start, MEMBER, 0, qubit) for qubit in qubits]
        rows += [Row(start, ENTANGLE, len(qubits), end - start)]
        rows += [Row(end, FOLLOW if follows else ON_TIME)]
    if gates:
        yield _Call(rows[0].time, max(span.end for span, _ in gates), ENTANGLE, tuple(rows))


def _gates(scheme: Scheme, traces: Mapping[str, Trace]) -> Iterator[tuple[_Pulse, tuple[int, ...]]]:
    """The span and the qubits of each gate that the lab's kernel plays."""
    for gate in scheme.gates:
        if gate.qubits is not None:
            if span := _span(gate.lines, traces):
                yield span, gate.qubits
            continue
        selects = [traces[name] for name in scheme.selects]
        edges = np.unique(np.concatenate([traces[name].edges for name in scheme.channels]))
        on = np.any([traces[line].at(edges[:-1]) for line in gate.lines], axis=0)
        selected = np.column_stack([select.at(edges[:-1]) for select in selects])
        spans: dict[tuple[int, ...], _Pulse] = {}
        for n in np.flatnonzero(on):
            qubits = tuple(np.flatnonzero(selected[n]).tolist())
            start = spans[qubits].start if qubits in spans else int(edges[n])
            spans[qubits] = _Pulse(start, int(edges[n + 1]))
        yield from ((span, qubits) for qubits, span in spans.items())


def _check_spacing(channel: str, pulses: Sequence[_Pulse]) -> None:
    steps = np.diff([time for pulse in pulses for time in (pulse.start, pulse.end)])
    if (shortest := steps.min(initial=CYCLE)) < CYCLE:
        raise InputError(
            f"channel {channel} has a pulse or gap of {shortest} ns, whose edges could collide in "
            f"one cycle of the RTIO clock; lengthen it to {CYCLE} ns or more, or set "
            f'platform.grid = "{CYCLE} ns"'
        )


def _check_clear_of(
    calls: Sequence[_Call], channel: str, pulses: Sequence[_Pulse], may_span: bool
) -> None:
    """A kernel takes as long as it likes, so no edge can be timed within it."""
    for start, end, *_ in calls:
        for pulse in pulses:
            spans = pulse.start <= start and end <= pulse.end
            if pulse.start < end and start < pulse.end and not (spans and may_span):
                raise InputError(
                    f"channel {channel} plays while the lab's own kernel has the timeline, from "
                    f"{start} to {end} ns of a shot; leave that channel to the kernel, or take "
                    "its entry or the kernel's out of platform.delays"
                )


def _tone_rows(
    tones: Sequence[Sequence[_Pulse]], dds: Sequence[Dds], start: int, end: int, in_time: bool
) -> list[Row]:
    """The DDS writes for the pulses from `start` to `end`, one at a time as on one SPI bus.

    Another shot or a lab's kernel may have left anything behind, so each channel is written before
    `start`, or `in_time` for its first pulse. After that it is written only for a change, as early
    as the bus is free.
    """
    used = [device for device, pulses in enumerate(tones) if pulses and not in_time]
    first = _cycle_start(start) - len(used) * TONE_LENGTH
    rows = [
        Row(first + n * TONE_LENGTH, TONE, device, tones[device][0].word)
        for n, device in enumerate(used)
    ]
    for change in sorted(_changes(tones, end, start if in_time else None)):
        time = max(change.earliest, _cycle_start(start + (CYCLE - 1) * in_time))
        place = bisect_right(rows, time - TONE_LENGTH, key=lambda row: row.time)
        while place < len(rows) and rows[place].time < time + TONE_LENGTH:
            time, place = rows[place].time + TONE_LENGTH, place + 1
        if time > change.latest and in_time and change.earliest == start:
            needed = len(dds) * TONE_LENGTH + CYCLE
            raise InputError(
                f"channel {dds[change.device].x} has a pulse too soon after your `entangle` "
                "kernel, which may have used its DDS channel. Writing all of them anew takes "
                f"{needed} ns; lengthen platform.settle_time to that"
            )
        if time > change.latest:
            raise InputError(
                f"channel {dds[change.device].x} lacks {time - change.latest} ns for the phase "
                f"change at {change.latest + TONE_UPDATE} ns of a shot. A change needs a pause of "
                f"{2 * GUARD} ns, and all DDS channels together make one in {TONE_LENGTH} ns; "
                "lengthen platform.settle_time, or lower sensing.frequency"
            )
        rows.insert(place, Row(time, TONE, change.device, change.word))
    return rows


def _changes(tones: Sequence[Sequence[_Pulse]], end: int, start: int | None) -> Iterator[_Change]:
    """With a `start`, each channel's first pulse counts as a change."""

    def latest(pulse: _Pulse) -> int:
        return min(pulse.start - GUARD - TONE_UPDATE, end - TONE_LENGTH)

    for device, pulses in enumerate(tones):
        if pulses and start is not None:
            yield _Change(latest(pulses[0]), start, device, pulses[0].word)
        for before, after in pairwise(pulses):
            if after.word != before.word:
                earliest = _cycle_start(before.end + GUARD - TONE_UPDATE + CYCLE - 1)
                yield _Change(latest(after), earliest, device, after.word)


def _beginning(rows: Sequence[Row], start: int, options: Options) -> int:
    """A time so early that the slack is enough for the CPU to submit every row in time."""
    events = rtio.event_times([row for row in rows if row.action in (TTL, SWITCH, TONE, GATE)])
    submit = rtio.latest_start(events, options.lanes, options.event_time * 1e9)
    return _cycle_start(min(start, submit + rtio.SLACK, *(row.time for row in rows[:1])))


def _cycle_start(time: float) -> int:
    return int(time // CYCLE) * CYCLE
