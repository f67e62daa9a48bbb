"""When a table's shots were taken: seconds, dates, Unix times or a spreadsheet's serial days."""

import re
from dataclasses import dataclass, replace
from datetime import datetime, timedelta

import numpy as np

from dfs_pulses.arrays import Floats
from dfs_pulses.errors import InputError
from dfs_pulses.tables.dates import DAY, read_dates
from dfs_pulses.tables.layout import MISSING
from dfs_pulses.tables.sheet import Column, Sheet
from dfs_pulses.text import NUMBER, ungrouped

NAMES = ("time", "timestamp", "datetime", "utc", "date")  # the first that a table has is read
_UNIX_TIMES = 1e9, 2.5e9  # the years 2001 to 2049. LabVIEW's seconds since 1904 lie above
_UNIX_TICKS = {"s": 1.0, "ms": 1e-3, "µs": 1e-6, "ns": 1e-9}
_SERIAL_DAYS = 36_526, 73_051  # the years 2000 to 2099, as spreadsheets count
_SERIAL_1970 = 25_569
_LONGEST_DAYS = 31  # serial days that span more would hold too many shots to pass for seconds
_NUMBER = re.compile(NUMBER)
_DIGITS_OF_A_DATE = re.compile(r"20\d\d[01]\d[0-3]\d[0-2]\d[0-5]\d[0-5]\d(\.\d+)?")


@dataclass(frozen=True)
class Times:
    """The `seconds` (rows,) of a `column`, with NaN for an empty cell.

    Attributes:
        zero: the Unix time that 0 stands for, if the table has dates.
        absolute: whether they are on a clock that is never set back or started anew.
        notes: what had to be assumed.
    """

    column: Column
    seconds: Floats
    zero: float | None = None
    absolute: bool = False
    notes: tuple[str, ...] = ()


def read_times(sheet: Sheet) -> Times | None:
    """The column `time`, or else one of the other `NAMES`."""
    columns = {name: sheet.columns[name] for name in NAMES if name in sheet.columns}
    day = columns.pop("date", None)
    if day and any(":" in cell for cell in day.cells):
        columns["date"], day = day, None
    if not columns:
        return None
    column, *others = columns.values()
    if day and all(re.match(r"\d\d?:", cell) for cell in _filled(column)):
        pairs = zip(day.cells, column.cells, strict=True)
        cells = [f"{a} {b}" if b.lower() not in MISSING else b for a, b in pairs]
        column = replace(column, cells=cells, unit=f"{day.unit}, {column.unit}")
    times = _read(column)
    if times.zero is None and "utc" in [other.name for other in others]:  # as in our own exports
        utc = _read(columns["utc"])
        if utc.zero is not None and np.isfinite(lead := utc.seconds - times.seconds).any():
            times = replace(times, zero=utc.zero + float(lead[np.isfinite(lead)][0]))
    return times


def _filled(column: Column) -> list[str]:
    return [cell for cell in column.cells if cell.lower() not in MISSING]


def _read(column: Column) -> Times:
    if not (filled := _filled(column)):
        return Times(column, column.numbers())
    if _NUMBER.fullmatch(ungrouped(filled[0])) and not all(
        map(_DIGITS_OF_A_DATE.fullmatch, filled)
    ):
        return _from_numbers(column)
    dates = read_dates(column)
    first = float(dates.seconds[np.isfinite(dates.seconds)][0])
    seconds = (dates.seconds - first).round(6)  # a Unix time is good to 0.2 µs
    if dates.zoned:
        return Times(column, seconds, first, absolute=True)
    return _on_a_wall_clock(column, seconds, first) if dates.dated else Times(column, seconds)


def _from_numbers(column: Column) -> Times:
    if column.unit.upper() == "UTC":
        column = replace(column, unit="")
    values, factor = column.numbers(), column.factor("s")
    low, high = float(np.nanmin(values)), float(np.nanmax(values))
    for unit, tick in ({column.unit: factor} if column.unit else _UNIX_TICKS).items():
        if _UNIX_TIMES[0] <= low * tick and high * tick <= _UNIX_TIMES[1]:
            notes = (f"The times were read as {unit} since 1970.",) * (tick != factor)
            return Times(column, (values - low) * tick, low * tick, True, notes)
    serial = _SERIAL_DAYS[0] <= low and high <= _SERIAL_DAYS[1]
    if serial and (factor == DAY or (not column.unit and high - low < 1)):
        times = _on_a_wall_clock(column, (values - low) * DAY, (low - _SERIAL_1970) * DAY)
        note = 'The times were read as a spreadsheet\'s days. If they are not, write "time (s)".'
        return replace(times, notes=(note,) * (not column.unit) + times.notes)
    if serial and not column.unit and high - low < _LONGEST_DAYS:
        raise InputError(
            f"{column.path}, column {column.name}: {low:g} to {high:g} could be seconds or a "
            f'spreadsheet\'s days. Head the column "{column.name} (s)" or "{column.name} (days)"'
        )
    return Times(column, values * factor)


def _on_a_wall_clock(column: Column, seconds: Floats, since_1970: float) -> Times:
    """Only the date depends on this computer's zone, and no interval does."""
    reading = datetime(1970, 1, 1) + timedelta(seconds=since_1970)
    try:
        zero = reading.timestamp()
    except (OSError, OverflowError, ValueError):  # Windows knows no local time before 1970
        return Times(column, seconds)
    note = (
        f"The times state no zone that is known, so {reading:%Y-%m-%d %H:%M} was taken as this "
        "computer's local time. That affects only the column `utc` of exports."
    )
    return Times(column, seconds, zero, notes=(note,))
