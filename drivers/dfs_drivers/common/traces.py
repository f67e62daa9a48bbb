"""One channel's output as runs of equal samples, so that idle time is never sampled."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from dfs_pulses.arrays import Floats
from dfs_pulses.errors import InputError

if TYPE_CHECKING:
    from qupulse.program.loop import Loop

MAX_SAMPLED = 20_000_000


@dataclass(frozen=True)
class Trace:
    """The level is values[i] from edges[i] to edges[i + 1], in ns. Neighbouring values differ."""

    edges: Floats
    values: Floats

    @classmethod
    def from_runs(cls, lengths: Floats, values: Floats, samples_per_ns: float = 1.0) -> Self:
        """Join runs, whose lengths are in samples."""
        edges = np.concatenate([[0], np.cumsum(lengths)]) / samples_per_ns
        starts = np.flatnonzero(np.diff(values, prepend=np.nan))
        return cls(np.append(edges[starts], edges[-1]), values[starts])

    def at(self, times: Floats) -> Floats:
        """The level at these times, and zero outside the trace."""
        levels = np.concatenate([[0.0], self.values, [0.0]])
        return levels[np.searchsorted(self.edges, times, side="right")]


def leaves(program: "Loop") -> Iterator[Any]:
    """The qupulse waveforms of a program, in the order in which they play."""
    for _ in range(program.repetition_count):
        if program.is_leaf():
            yield program.waveform
        else:
            for child in program:
                yield from leaves(child)


def render(
    program: "Loop", channels: Iterable[str], samples_per_ns: float = 1.0
) -> dict[str, Trace]:
    """Sample a program's channels wherever they are not constant."""
    runs: dict[str, tuple[list[Any], list[Any]]] = {channel: ([], []) for channel in channels}
    for waveform in leaves(program):
        exact = float(waveform.duration) * samples_per_ns
        if abs(exact - (samples := round(exact))) > 1e-3:
            raise InputError(
                f"a piece of {float(waveform.duration):g} ns is no whole number of samples at "
                f"{samples_per_ns:g} GS/s; put its edges on the grid"
            )
        constants = waveform.constant_value_dict() or {}
        for channel, (lengths, values) in runs.items():
            level = constants[channel] if constants else waveform.constant_value(channel)
            if level is not None:
                lengths.append([samples])
                values.append([float(level)])
            elif samples > MAX_SAMPLED:
                raise InputError(
                    f"channel {channel} has a shaped piece of {samples} samples, and the limit is "
                    f"{MAX_SAMPLED}; shorten it, or write its flat parts as ConstantPT"
                )
            else:
                lengths.append(np.ones(samples))
                values.append(waveform.get_sampled(channel, np.arange(samples) / samples_per_ns))
    return {
        channel: Trace.from_runs(np.concatenate(lengths), np.concatenate(values), samples_per_ns)
        for channel, (lengths, values) in runs.items()
    }
