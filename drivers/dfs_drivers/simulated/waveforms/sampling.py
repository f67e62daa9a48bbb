"""The traces of many programs on many channels, at 1 GS/s.

A large array has hundreds of channels, and its programs have hundreds of pieces, in each of which
nearly all channels are zero. So only what is not zero is listed, once for each distinct piece.
"""

from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from dfs_drivers.common.traces import Trace, leaves, render
from dfs_pulses.arrays import Floats

if TYPE_CHECKING:
    from qupulse.program.loop import Loop


class _Piece(NamedTuple):
    """`changes` (count, 3) holds a channel's number, a time, and its level from then on."""

    duration: float
    changes: Floats
    waveform: Any  # held, so that no other object can take over its id


def sample(programs: Iterable["Loop"], channels: Sequence[str]) -> Iterator[dict[str, Trace]]:
    """What `render` gives for each of the programs."""
    numbers = {channel: number for number, channel in enumerate(channels)}
    known: dict[int, _Piece] = {}
    for program in programs:
        pieces = []
        for waveform in leaves(program):
            if id(waveform) not in known:
                known[id(waveform)] = _piece(waveform, numbers)
            pieces.append(known[id(waveform)])
        yield dict(zip(channels, _joined(pieces, len(channels)), strict=True))


def _piece(waveform: Any, numbers: dict[str, int]) -> _Piece:
    """Each channel that is used in a qupulse waveform returns to zero at its end."""
    from qupulse.program.loop import Loop

    duration = float(waveform.duration)
    constants = waveform.constant_value_dict()
    levels = constants or {channel: waveform.constant_value(channel) for channel in numbers}
    used = {name: level for name, level in levels.items() if level != 0 and name in numbers}
    flat = [
        change
        for name, level in used.items()
        if level is not None
        for change in ((numbers[name], 0, level), (numbers[name], round(duration), 0))
    ]
    changes = [np.array(flat, dtype=float).reshape(-1, 3)]
    shaped = [name for name, level in used.items() if level is None]
    if shaped or not duration.is_integer():  # `render` refuses a piece that is off the grid
        for name, trace in render(Loop(waveform=waveform), shaped).items():
            number = np.full(len(trace.edges), numbers[name])
            changes.append(np.column_stack([number, trace.edges, np.append(trace.values, 0)]))
    return _Piece(round(duration), np.concatenate(changes), waveform)


def _joined(pieces: Sequence[_Piece], channels: int) -> list[Trace]:
    """Each channel's trace, when the pieces follow each other."""
    ends = np.cumsum([piece.duration for piece in pieces], dtype=float)
    counts = [channels, *(len(piece.changes) for piece in pieces), channels]
    at_rest = np.arange(channels)[:, None] * [1.0, 0, 0]  # at the shot's start, and at its end
    changes = np.concatenate([at_rest, *(piece.changes for piece in pieces), at_rest])
    changes[:, 1] += np.repeat([0, 0, *ends], counts)
    channel, time, level = changes[np.argsort(changes[:, 0], kind="stable")].T

    last_word = np.diff(time, append=0) != 0  # of a channel's changes at one moment
    channel, time, level = channel[last_word], time[last_word], level[last_word]
    edge = (time == 0) | (time == ends[-1]) | (np.diff(level, prepend=0) != 0)
    time, level = time[edge], level[edge]
    firsts = np.searchsorted(channel[edge], np.arange(channels + 1)).tolist()
    return [Trace(time[a:b], level[a : b - 1]) for a, b in pairwise(firsts)]
