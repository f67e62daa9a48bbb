"""What one shot's waveforms do to the qubits, by the lab's own calibration. Times are in ns."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from dfs_drivers.common.traces import Trace
from dfs_drivers.simulated.world import NS
from dfs_pulses.arrays import Bools, Complexes, Floats, Ints
from dfs_pulses.config.platform import Platform, line_of

_UNPLUGGED = Trace(np.zeros(1), np.zeros(0))
_HIGH = 0.5  # the level above which a digital channel is on
_STRAY_LIGHT = 1.0  # ns of full light that the qubits survive: one sample, for rounded edges
_LEAST_PUMPING = 0.5  # of pump_time, to leave the qubits in |0…0⟩
_LEAST_TURN = 1e-5  # rad; anything smaller is a DAC's rounding, and no pulse
_FLAT_WITHIN = 1e-3  # a pulse whose rate varies by less than this share is square
_SHAPE_STEPS = 16  # a shaped pulse is averaged over this many equal steps
_JUMP = 0.2  # of a pulse's peak; a sudden change by more, as in a composite pulse, ends a step
_MOST_JUMPS = 64  # so that a ragged waveform does not get a step for each sample


@dataclass(frozen=True)
class Drive:
    """One pulse on one qubit: from edges[i] to edges[i + 1] it turns by turns[i] = θx + iθy."""

    edges: Floats
    turns: Complexes


@dataclass(frozen=True)
class Gate:
    """The entangling pulse. `area` is its share of a full `gate_time`, and 0 if there is none."""

    start: float = 0.0
    end: float = 0.0
    area: float = 0.0


@dataclass(frozen=True)
class Shot:
    """One program as it arrives at the qubits, after each line's delay.

    Attributes:
        drives: each qubit's pulses, in order.
        exposure: the share of a full detection for which the light and the counter are both on.
        coherent: whether the qubits were pumped before their first pulse, and saw no light until
            after their last.
        sync: when `sync` first rises, if it does.
        source: (count, 2) when `source` rises and falls.
    """

    drives: tuple[tuple[Drive, ...], ...]
    gate: Gate
    exposure: float
    coherent: bool
    sync: float | None
    source: Floats
    duration: float

    @property
    def entangles(self) -> bool:
        """False for a reference shot, which has no gate and at most one pulse a qubit."""
        return self.gate.end > self.gate.start or max(map(len, self.drives)) > 1


def decode(traces: Mapping[str, Trace], platform: Platform) -> Shot:
    """The shot that these waveforms play, by channel. A channel that is missing stays at zero."""

    def arriving(channel: str) -> Trace:
        trace = traces.get(channel, _UNPLUGGED)
        return Trace(trace.edges + _delay(platform, channel), trace.values)

    drives = []
    for qubit in range(platform.qubits):
        x, y = map(arriving, platform.drive_channels(qubit))
        drives.append(_pulses(*_rabi_rate(x, y, arriving("global"), platform, qubit)))
    gate = _gate(arriving("entangle"), platform)
    pump, light = arriving(platform.pump_channel), arriving(platform.detect_channel)
    first, last = _busy_span(drives, gate)
    pumped = _area(pump, -np.inf, first) >= _LEAST_PUMPING * platform.pump_time * NS
    dark = all(_area(beam, first, last) < _STRAY_LIGHT for beam in (pump, light, arriving("cool")))
    syncs = _high_spans(arriving("sync"))
    return Shot(
        tuple(drives),
        gate,
        exposure=_overlap(light, arriving("count")) / (platform.detection_time * NS),
        coherent=pumped and dark,
        sync=float(syncs[0, 0]) if len(syncs) else None,
        source=_high_spans(arriving("source")),
        duration=max((float(trace.edges[-1]) for trace in traces.values()), default=0.0),
    )


def _delay(platform: Platform, channel: str) -> float:
    return round(platform.delays.get(line_of(channel), 0.0) * NS, 6)


def _gate(entangle: Trace, platform: Platform) -> Gate:
    on = np.flatnonzero(entangle.values)
    if not len(on):
        return Gate()
    area = _area(entangle, -np.inf, np.inf) / (platform.gate_time * NS)
    return Gate(float(entangle.edges[on[0]]), float(entangle.edges[on[-1] + 1]), area)


def _busy_span(drives: list[tuple[Drive, ...]], gate: Gate) -> tuple[float, float]:
    """From the first pulse's start to the last one's end."""
    times = [time for pulses in drives for drive in pulses for time in drive.edges[[0, -1]]]
    if gate.end > gate.start:
        times += [gate.start, gate.end]
    return min(times, default=np.inf), max(times, default=-np.inf)


def _area(trace: Trace, start: float, end: float) -> float:
    return float(trace.values @ np.diff(np.clip(trace.edges, start, end))) if start < end else 0.0


def _overlap(one: Trace, other: Trace) -> float:
    """The integral of their product."""
    edges = np.union1d(one.edges, other.edges)
    return float((one.at(edges[:-1]) * other.at(edges[:-1])) @ np.diff(edges))


def _high_spans(trace: Trace) -> Floats:
    return trace.edges[_runs(trace.values > _HIGH)]


def _runs(on: Bools) -> Ints:
    """(count, 2) the first index of each run of True, and the index after its last."""
    return np.flatnonzero(np.diff(on, prepend=False, append=False)).reshape(-1, 2)


def _rabi_rate(
    x: Trace, y: Trace, common: Trace, platform: Platform, qubit: int
) -> tuple[Floats, Complexes]:
    """Edges, and Ωx + iΩy in rad/ns between them, from a qubit's own line and the global beam."""
    edges = np.unique(np.concatenate([x.edges, y.edges, common.edges]))
    starts = edges[:-1]
    rate = np.asarray(x.at(starts) + 1j * y.at(starts), dtype=complex)
    rate *= np.pi / (platform.pi_time[qubit] * NS)
    if platform.intermediate_frequency:
        sent = edges - _delay(platform, f"q{qubit}")
        rate *= _mixer(sent, platform.intermediate_frequency / NS)
    rate += common.at(starts) * np.pi / (platform.global_pi_time * NS)
    return edges, rate


def _mixer(edges: Floats, frequency: float) -> Complexes:
    """The mean of exp(-2πi f t) over the samples, 1 ns apart, from each edge to the next.

    A level that outlasts a period of the mixer's offset is off resonance, and averages out.
    """
    spread = np.maximum(np.diff(edges) - 1, 0)  # from the first sample to the last
    middle = edges[:-1] + spread / 2
    return np.asarray(np.exp(-2j * np.pi * frequency * middle) * np.sinc(frequency * spread))


def _pulses(edges: Floats, rate: Complexes) -> tuple[Drive, ...]:
    """A pulse lasts for as long as the rate is not zero."""
    pulses = (_in_steps(edges[on : off + 1], rate[on:off]) for on, off in _runs(rate != 0))
    return tuple(pulse for pulse in pulses if np.abs(pulse.turns).sum() > _LEAST_TURN)


def _in_steps(edges: Floats, rate: Complexes) -> Drive:
    """One pulse, with its samples gathered into a few steps of the same area."""
    area = np.concatenate([[0], np.cumsum(rate * np.diff(edges))])
    kept = np.arange(len(edges))
    if np.abs(rate - rate[0]).max() < _FLAT_WITHIN * abs(rate[0]):
        kept = kept[[0, -1]]
    elif len(rate) > _SHAPE_STEPS:
        even = np.linspace(0, len(rate), _SHAPE_STEPS + 1).astype(int)
        jumps = np.flatnonzero(np.abs(np.diff(rate)) > _JUMP * np.abs(rate).max()) + 1
        kept = np.union1d(even, jumps[:_MOST_JUMPS])
    return Drive(edges[kept], np.diff(area[kept]))
