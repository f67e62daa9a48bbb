"""What one shot's waveforms do to the qubits, by the lab's own calibration. Times are in ns."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from dfs_drivers.common.traces import Trace
from dfs_pulses.arrays import Complexes, Floats
from dfs_pulses.config.platform import Platform, line_of

_STEPS = 16  # a shaped pulse is averaged over this many stretches
_OFF = Trace(np.zeros(1), np.zeros(0))


@dataclass(frozen=True)
class Drive:
    """One pulse on one qubit: from edges[i] to edges[i + 1] it turns by turns[i] = θx + iθy."""

    edges: Floats
    turns: Complexes


@dataclass(frozen=True)
class Shot:
    """`gate` is the start, the end and the share of a full entangling pulse, if there is one.

    `exposure` is the share of a full detection. `coherent` says that the qubits were pumped
    before their first pulse, and saw no light until after their last.
    """

    drives: tuple[tuple[Drive, ...], ...]
    gate: tuple[float, float, float] | None
    exposure: float
    coherent: bool


def decode(traces: Mapping[str, Trace], platform: Platform) -> Shot:
    def arriving(channel: str) -> Trace:
        trace = traces.get(channel, _OFF)
        return Trace(trace.edges + _delay(platform, channel), trace.values)

    drives = tuple(
        _drives([*map(arriving, (*platform.drive_channels(qubit), "global"))], platform, qubit)
        for qubit in range(platform.qubits)
    )
    entangle, gate = arriving("entangle"), None
    if len(on := np.flatnonzero(entangle.values)):
        share = float(entangle.values @ np.diff(entangle.edges)) / (platform.gate_time * 1e9)
        gate = float(entangle.edges[on[0]]), float(entangle.edges[on[-1] + 1]), share
    pump, light = arriving(platform.pump_channel), arriving(platform.detect_channel)
    count = arriving("count")
    edges = np.union1d(light.edges, count.edges)
    lit = light.at(edges[:-1]) * count.at(edges[:-1])
    times = [t for pulses in drives for d in pulses for t in d.edges[[0, -1]]] + [*(gate or ())[:2]]
    first, last = min(times, default=np.inf), max(times, default=-np.inf)
    dark = all(_area(t, first, last) < 1 for t in (pump, light, arriving("cool")))
    return Shot(
        drives,
        gate,
        exposure=float(lit @ np.diff(edges)) / (platform.detection_time * 1e9),
        coherent=dark and _area(pump, -np.inf, first) >= platform.pump_time * 1e9 / 2,
    )


def _delay(platform: Platform, channel: str) -> float:
    return round(platform.delays.get(line_of(channel), 0.0) * 1e9, 6)


def _area(trace: Trace, start: float, end: float) -> float:
    return float(trace.values @ np.diff(np.clip(trace.edges, start, end))) if start < end else 0.0


def _drives(traces: list[Trace], platform: Platform, qubit: int) -> tuple[Drive, ...]:
    x, y, both = traces
    edges = np.unique(np.concatenate([x.edges, y.edges, both.edges]))
    starts = edges[:-1]
    rate = np.asarray(x.at(starts) + 1j * y.at(starts), dtype=complex)
    rate *= np.pi / (platform.pi_time[qubit] * 1e9)
    if platform.intermediate_frequency:
        # A run that outlasts a period of the mixer's offset is not on resonance: it averages out.
        turns = platform.intermediate_frequency / 1e9
        beyond = np.maximum(np.diff(edges) - 1, 0)
        sent = starts - _delay(platform, f"q{qubit}") + beyond / 2
        rate *= np.exp(-2j * np.pi * turns * sent) * np.sinc(turns * beyond)
    rate += both.at(starts) * np.pi / (platform.global_pi_time * 1e9)
    bounds = np.flatnonzero(np.diff(rate != 0, prepend=False, append=False)).reshape(-1, 2)
    pulses = (_drive(edges[a : b + 1], rate[a:b]) for a, b in bounds)
    return tuple(pulse for pulse in pulses if np.abs(pulse.turns).sum() > 1e-5)


def _drive(edges: Floats, rate: Complexes) -> Drive:
    area = np.concatenate([[0], np.cumsum(rate * np.diff(edges))])
    keep = np.arange(len(edges))
    if np.abs(rate - rate[0]).max() < 1e-3 * abs(rate[0]):
        keep = keep[[0, -1]]
    elif len(rate) > _STEPS:
        jumps = np.flatnonzero(np.abs(np.diff(rate)) > 0.2 * np.abs(rate).max()) + 1
        keep = np.union1d(np.linspace(0, len(rate), _STEPS + 1).astype(int), jumps[: 4 * _STEPS])
    return Drive(edges[keep], np.diff(area[keep]))
