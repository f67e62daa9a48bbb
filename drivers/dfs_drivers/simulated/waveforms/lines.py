"""One shot's traces as they arrive at the qubits, and a little arithmetic on traces."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from dfs_drivers.common.traces import Trace
from dfs_pulses.arrays import Bools, Floats, Ints

UNPLUGGED = Trace(np.zeros(1), np.zeros(0))
_HIGH = 0.5  # the level above which a digital channel is on


@dataclass(frozen=True)
class Lines:
    """The `traces` that are sent, and each channel's delay. A missing channel stays at zero."""

    traces: Mapping[str, Trace]
    delays: Mapping[str, float]

    def arriving(self, channel: str) -> Trace:
        trace = self.traces.get(channel, UNPLUGGED)
        return Trace(trace.edges + self.delays.get(channel, 0.0), trace.values)

    def digest(self, *channels: str) -> bytes:
        """The same for two shots if these channels play the same in both."""
        digest = hashlib.blake2b()
        for channel in channels:
            trace = self.traces.get(channel, UNPLUGGED)
            digest.update(channel.encode() + trace.edges.tobytes() + trace.values.tobytes())
        return digest.digest()


def area(trace: Trace, start: float = -np.inf, end: float = np.inf) -> float:
    """The integral from `start` to `end`."""
    return float(trace.values @ np.diff(np.clip(trace.edges, start, end))) if start < end else 0.0


def areas(trace: Trace, spans: Floats) -> Floats:
    """The integrals (count,) over `spans` (count, 2)."""
    reached = np.append(0, np.cumsum(trace.values * np.diff(trace.edges)))
    return np.asarray(np.diff(np.interp(spans, trace.edges, reached))[:, 0])


def product(one: Trace, other: Trace) -> Trace:
    edges = np.union1d(one.edges, other.edges)
    levels = one.at(edges[:-1]) * other.at(edges[:-1])
    starts = np.flatnonzero(np.diff(levels, prepend=np.nan))
    return Trace(np.append(edges[starts], edges[-1]), levels[starts])


def high_spans(trace: Trace) -> Floats:
    """(count, 2) when a digital channel rises and falls."""
    return trace.edges[runs(trace.values > _HIGH)]


def runs(on: Bools) -> Ints:
    """(count, 2) the first index of each run of True, and the index after its last."""
    padded = np.concatenate([[False], on, [False]])
    return np.flatnonzero(padded[1:] != padded[:-1]).reshape(-1, 2)
