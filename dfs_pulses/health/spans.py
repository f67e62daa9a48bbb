"""Placing a fault in time: every run of consecutive stretches is tried."""

import shlex

import numpy as np

from dfs_pulses.arrays import Floats
from dfs_pulses.health.record import Record

_PLAUSIBLE = 4.0  # a span whose log-likelihood is this close to the best may be the true one


class Spans:
    """All spans of a record."""

    def __init__(self, record: Record) -> None:
        self._record = record
        self._starts, self._stops = np.triu_indices(record.stretches + 1, 1)

    def sums(self, values: Floats) -> Floats:
        """(spans,) of `values` (stretches,)."""
        running = np.append(0, np.cumsum(values))
        return np.asarray(running[self._stops] - running[self._starts])

    def shots(self, log_likelihood: Floats) -> range:
        """Those of all plausible spans (spans,) around the likeliest one.

        A fault begins and ends within a stretch, so one more is added on either side.
        """
        starts, stops, edges = self._starts, self._stops, self._record.edges
        best = log_likelihood.argmax()
        plausible = log_likelihood > log_likelihood[best] - _PLAUSIBLE
        plausible &= (starts < stops[best]) & (stops > starts[best])
        start, stop = starts[plausible].min() - 1, stops[plausible].max() + 1
        return range(edges[max(start, 0)], edges[min(stop, len(edges) - 1)])


def exclude_command(record: Record, shots: range, why: str) -> str:
    """The command that leaves these shots out."""
    return f'`dfs-pulses exclude {shlex.quote(record.file)} {shots[0]} {shots[-1]} --why "{why}"`'
