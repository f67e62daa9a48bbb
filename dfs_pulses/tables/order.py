"""The order in which a table's rows were taken, and the rows that only repeat others."""

from collections.abc import Sequence

import numpy as np

from dfs_pulses.arrays import Floats, Ints
from dfs_pulses.tables.times import Times

_NO_CHANCE = 20  # so many pairs of different shots all agree in under 1 in a million tables
_SHUFFLED = 0.25  # of the steps from row to row go back; in a random order, half do


def classes(columns: Sequence[Floats]) -> Ints:
    """(rows,) for each row, the first one that equals it in all `columns`."""
    first = np.zeros(len(columns[0]), dtype=int)
    for column in columns:
        pairs = first * len(column) + np.unique(column, return_inverse=True)[1]
        _, places, inverse = np.unique(pairs, return_index=True, return_inverse=True)
        first = places[inverse]
    return first


def originals(stamps: list[Floats], played: list[Floats], readings: list[Floats]) -> Ints:
    """(rows,) the row that each one is a copy of, or else itself.

    `stamps` are shot numbers and times. Different shots may share those, under a coarse clock or if
    each phase is numbered anew. So rows are copies only if all that share a stamp agree.
    """
    rows = np.arange(len(readings[0]))
    if stamps and not np.array_equal(classes(stamps), rows):
        same = classes([*stamps, *played, *readings])
        copies = np.flatnonzero(same != rows)
        readings_vary = not np.array_equal(classes([*played, *readings]), classes(played))
        many = readings_vary and len(copies) >= _NO_CHANCE
        apart = bool((copies - same[copies] > 1).all())
        if np.array_equal(classes(stamps), same) and (many or apart or len(stamps) > 1):
            return same
        if many and np.array_equal(classes([*stamps, *played]), same):
            return same
    return rows


def in_order(rows: Ints, numbers: Floats | None, times: Times | None, played: list[Floats]) -> Ints:
    """These `rows` of the file as they were taken, by their shot `numbers` and their `times`.

    A table that was sorted or shuffled is put back. Any other step back in time is refused, since
    sorting by a clock that was set back would mix up shots from before and after.
    """
    if numbers is not None and len(np.unique(numbers[rows])) == len(rows):
        rows = rows[np.argsort(numbers[rows])]
    if times is None:
        return rows
    seconds = times.seconds[rows]
    steps = np.diff(seconds)
    falls = np.flatnonzero(steps < 0)
    if len(falls) > 1 and (steps <= 0).all():
        return rows[::-1]
    if len(falls) and not _rearranged(falls, steps, [column[rows] for column in played]):
        pieces = sorted((piece[0], piece[-1]) for piece in np.split(seconds, falls + 1))
        if not times.absolute or (np.diff(np.ravel(pieces)) < 0).any():
            before, after = rows[falls[0]], rows[falls[0] + 1]
            cells = times.column.cells
            raise times.column.refuse(
                after,
                f"the time steps back by {-steps[falls[0]]:.6g} s, from {cells[before]} to "
                f"{cells[after]}. If the clocks went back, name their zone, as in the heading "
                '"time (Europe/Vienna)". If tables were joined, remove their common rows and '
                "count time from one start. If the times are right, sort the rows by them",
            )
    return rows[np.argsort(seconds, kind="stable")]


def _rearranged(falls: Ints, steps: Floats, played: list[Floats]) -> bool:
    """Whether the rows were shuffled, or sorted by one of the columns that say what was played."""
    if len(falls) > max(1, _SHUFFLED * np.count_nonzero(steps)):
        return True
    changes = (np.diff(column) for column in played)
    return any(((x >= 0).all() or (x <= 0).all()) and x[falls].all() for x in changes)
