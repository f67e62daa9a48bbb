"""How many shots each row of a table stands for: one, a count, or a share of a total."""

import math
import re
from contextlib import suppress
from dataclasses import replace

import numpy as np

from dfs_pulses.arrays import Floats, Ints
from dfs_pulses.errors import InputError
from dfs_pulses.tables.headings import words_of
from dfs_pulses.tables.order import classes
from dfs_pulses.tables.sheet import Column, Sheet, one_of

NAMES = ("count", "counts", "shots")
_SHARES = r"\b(prob\w*|fractions?|populations?|percent\w*)\b"
_SHORTEST_NUMBERING = 5  # fewer rows may count 1, 2, 3 shots by chance
_ROUNDING = 0.02  # of a sum of probabilities, if each has two digits
_UNLIKELY = 1e-3  # the chance that single shots are refused for never repeating an outcome


def read_repeats(sheet: Sheet, played: list[Floats], readings: list[Floats], guess: bool) -> Floats:
    """(rows,) with NaN for an empty cell. `played` and `readings` are the other columns' values.

    With `guess`, a table that looks counted is refused if no column is named for the counts.
    """
    point, outcome = classes(played), classes([*played, *readings])
    each_once = np.array_equal(outcome, np.arange(len(outcome)))
    counts = {name: sheet.columns[name].whole_numbers() for name in NAMES if name in sheet.columns}
    counts = {name: values for name, values in counts.items() if not _numbers_the_rows(values)}
    for name, values in list(counts.items()):  # a total beside the counts adds nothing
        others = (x for other, x in counts.items() if other != name)
        if any(np.array_equal(values, _sums(point, x)) for x in others):
            del counts[name]
    column = one_of([sheet.columns[name] for name in counts])
    if shares := _shares(sheet, point, outcome, each_once):
        return _from_shares(*shares, point, counts[column.name] if column else None)
    if column:
        return counts[column.name]
    if guess and each_once and _should_repeat(point, readings):
        raise InputError(
            f"{sheet.path}: no outcome appears twice, as in a table of counts, but no column is "
            f"named 'count'. Add the counts, or rename the one of {sheet.other_headings[:8]} "
            "that has them"
        )
    return np.ones(len(point))


def _numbers_the_rows(values: Floats) -> bool:
    return len(values) >= _SHORTEST_NUMBERING and bool((np.diff(values) == 1).all())


def _sums(point: Ints, values: Floats) -> Floats:
    """(rows,) over all rows that played the same."""
    return np.asarray(np.bincount(point, np.nan_to_num(values))[point], dtype=float)


def _shares(
    sheet: Sheet, point: Ints, outcome: Ints, each_once: bool
) -> tuple[Column, Floats] | None:
    """A column of probabilities, which is known by its sums, and its values from 0 to 1."""
    passes = np.zeros(len(point))
    np.maximum.at(passes, point, np.bincount(outcome)[outcome])
    named = [text for text in sheet.other_headings if re.search(_SHARES, words_of(text))]
    for column in sheet.unread(sheet.other_headings if each_once else named):
        with suppress(InputError):  # it holds no numbers
            values = replace(column, cells=[x.rstrip("% ") for x in column.cells]).numbers()
            if not (column.heading in named or (values % 1 > 0).any()) or (values < 0).any():
                continue
            for whole in 1, 100:
                if np.allclose(_sums(point, values) / passes[point], whole, rtol=_ROUNDING, atol=0):
                    return column, values / whole
    if named and each_once and np.bincount(point).max(initial=0) > 1:
        raise InputError(
            f"{sheet.path}: the column {named[0]!r} looks like probabilities, but they do not add "
            "up to 1 for each phase or setting. List every outcome, or give counts in `count`"
        )
    return None


def _from_shares(column: Column, shares: Floats, point: Ints, counts: Floats | None) -> Floats:
    if counts is None:
        raise InputError(
            f"{column.path}: the column {column.heading!r} holds probabilities, and the error "
            "bars depend on the number of shots behind them. Add a column `shots` with that "
            "number, or give each outcome's `count`"
        )
    expected = shares * _sums(point, counts) / _sums(point, shares)
    if not (np.abs(expected - counts) > _ROUNDING * _sums(point, counts)).any():
        return counts
    for row in np.flatnonzero(np.abs(counts - counts[point]) > 0):
        why = "the number of shots is neither this outcome's count nor the same for all outcomes"
        raise column.refuse(row, why)
    return np.round(shares * counts)


def _should_repeat(point: Ints, readings: list[Floats]) -> bool:
    """The birthday problem, for outcomes that are all equally likely, when repeats are rarest."""
    outcomes = math.prod(len(np.unique(values)) for values in readings)
    earlier = np.concatenate([np.arange(size) for size in np.bincount(point, minlength=1)])
    return bool(np.prod(1 - earlier / min(outcomes, 1e300)) < _UNLIKELY)
