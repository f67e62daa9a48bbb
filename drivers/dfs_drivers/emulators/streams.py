"""What comes out of an emulated AWG during one block, with idle time still unsampled."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dfs_drivers.common.lowering import Runs, gather
from dfs_drivers.common.traces import Trace
from dfs_pulses.arrays import Floats, Ints


def compress(samples: Floats) -> Runs:
    """Samples (samples, connectors) as runs."""
    changes = np.flatnonzero(np.diff(samples, axis=0).any(axis=1)) + 1
    return Runs(np.concatenate([[0], changes, [len(samples)]]), samples[np.append(0, changes)])


def constant(samples: int, levels: Sequence[float] | Floats) -> Runs:
    """One run that holds `levels` (connectors,) for this many samples."""
    return Runs(np.array([0, samples]), np.array([levels], float))


def join(pieces: Sequence[Runs]) -> Runs:
    """The pieces, one after another."""
    lengths = np.concatenate([np.diff(piece.edges) for piece in pieces])
    return Runs(np.append(0, np.cumsum(lengths)), np.concatenate([x.levels for x in pieces]))


@dataclass(frozen=True)
class Stream:
    """What some `connectors` put out: `pieces` played in this `order`, at `rate` samples per ns.

    Each piece has a column for each connector. Analog levels are in volts, digital ones are 0 or 1.
    `waits` has the places in the `order` before which a trigger was awaited, which takes no time.
    """

    connectors: Sequence[str]
    rate: float
    pieces: Sequence[Runs]
    order: Ints
    waits: Sequence[int] = ()

    @cached_property
    def _starts(self) -> Ints:
        lengths = np.array([piece.edges[-1] for piece in self.pieces])
        return np.append(0, np.cumsum(lengths[self.order]))

    @property
    def duration(self) -> float:
        """The length of the whole block, in ns."""
        return float(self._starts[-1] / self.rate)

    @property
    def triggered_at(self) -> Floats:
        """When in the block a trigger was awaited, in ns."""
        return self._starts[list(self.waits)] / self.rate

    def trace(self, connector: str) -> Trace:
        """One output over the whole block."""
        column = self.connectors.index(connector)
        pieces = [compress_column(piece, column) for piece in self.pieces]
        picked = gather(np.array([len(piece.levels) for piece in pieces]), self.order)
        whole = join(pieces)
        return Trace.from_runs(np.diff(whole.edges)[picked], whole.levels[picked], self.rate)

    def windows(self, times: Floats) -> list[tuple[int, int, bytes]]:
        """A key for each stretch between these times in ns. Equal keys mean equal output."""
        samples = np.rint(times * self.rate).astype(np.int64)
        first = np.searchsorted(self._starts, samples[:-1], side="right") - 1
        last = np.searchsorted(self._starts, samples[1:], side="left")
        offsets, lengths = samples[:-1] - self._starts[first], np.diff(samples)
        order = self.order.astype(np.int64)
        return [
            (offset, length, order[a:b].tobytes())
            for offset, length, a, b in zip(
                offsets.tolist(), lengths.tolist(), first, last, strict=True
            )
        ]

    def window(self, key: tuple[int, int, bytes]) -> dict[str, Trace]:
        """Each connector's output during a stretch, given its key from `windows`."""
        offset, length, order = key
        silence = constant(offset + length, np.zeros(len(self.connectors)))
        runs = join([*(self.pieces[n] for n in np.frombuffer(order, np.int64)), silence])
        lengths = np.diff(runs.edges.clip(offset, offset + length)).astype(float)
        return {
            connector: Trace.from_runs(lengths[lengths > 0], levels[lengths > 0], self.rate)
            for connector, levels in zip(self.connectors, runs.levels.T, strict=True)
        }


def compress_column(runs: Runs, column: int) -> Runs:
    """The runs of one connector alone, with levels (runs,)."""
    starts = np.flatnonzero(np.diff(runs.levels[:, column], prepend=np.nan))
    return Runs(np.append(runs.edges[starts], runs.edges[-1]), runs.levels[starts, column])
