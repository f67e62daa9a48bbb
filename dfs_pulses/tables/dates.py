"""A column of dates and clock times, in whichever way a lab's software spells them."""

import re
from collections.abc import Iterable
from contextlib import suppress
from datetime import date, datetime, timedelta, timezone, tzinfo
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from dateutil import parser, tz

from dfs_pulses.arrays import Floats
from dfs_pulses.tables.layout import MISSING
from dfs_pulses.tables.sheet import Column

DAY = 86_400  # seconds
_HOUR = 3600
_UNIX_EPOCH = datetime(1970, 1, 1)
_EXAMPLE = "write seconds, or dates like 2026-03-24 14:05:09.25+01:00"
# Hours east of UTC. Names with several common meanings, such as CST and IST, are left out.
_OFFSETS = {
    **dict.fromkeys(("Z", "UT", "UTC", "GMT", "WET"), 0),
    **dict.fromkeys(("CET", "MEZ", "WEST", "BST"), 1),
    **dict.fromkeys(("CEST", "MESZ", "EET"), 2),
    **{"EEST": 3, "SGT": 8, "JST": 9, "KST": 9, "AEST": 10, "AEDT": 11},
    **{"EDT": -4, "EST": -5, "CDT": -5, "MDT": -6, "MST": -7, "PDT": -7, "PST": -8},
}
_CLOCK = re.compile(
    r"(?<![\d:])(\d{1,5}):(\d\d)(?::(\d\d(?:[.,]\d+)?))?(?![\d:.])(?:\s*([ap])\.?\s?m\b\.?)?", re.I
)
# The clock of ISO 8601's basic format, or with signs that a file's name may hold.
_OTHER_CLOCK = re.compile(r"^(\d{8}|\d{4}-\d\d-\d\d)[T_ ]?(\d\d)[-._]?(\d\d)[-._]?(\d\d)(?!\d)")
_ZONE = re.compile(
    r"\s*(?:([A-Z][a-z]+/[\w/-]+)|(?:UTC|GMT)?\s*([-+−])(\d\d?):?(\d\d)?(?:\s+[A-Z]{3,5}\b)?"
    r"|([A-Z]{1,5})\b)\s*(?:\[.*\]|\(.*\))?"
)
_THREE_NUMBERS = re.compile(r"(?:[^\W\d]+\.?,?\s)?(\d{1,4})[-./年\s]\s?(\d\d?)\D\s?(\d{1,4})\D?")
_WHOLE_DAYS = re.compile(r"(?:(\d+) days?)?")  # as Python and pandas print a duration
_WORDS = parser.parserinfo()
_ORDERS = {"day first": "%d %m %y", "month first": "%m %d %y", "year first": "%y %m %d"}


class Dates(NamedTuple):
    """`seconds` is (rows,), with NaN for an empty cell.

    They are Unix times if `zoned`. Else they count on a wall clock from 1970 if `dated`, and else
    from an unknown midnight.
    """

    seconds: Floats
    dated: bool
    zoned: bool


class _Cell(NamedTuple):
    day: str
    seconds: float  # since that day's midnight
    zone: str


def read_dates(column: Column) -> Dates:
    """The heading may state a zone and an order, as in "time (Europe/Vienna, day first)"."""
    rows = [row for row, text in enumerate(column.cells) if text.lower() not in MISSING]
    cells = []
    for row in rows:
        if (cell := _split(column.cells[row])) is None:
            raise column.refuse(row, f"{column.cells[row]!r} is no time; {_EXAMPLE}")
        cells.append(cell)
    first_rows = {cell.day: row for row, cell in zip(rows[::-1], cells[::-1], strict=True)}
    dated = not all(map(_WHOLE_DAYS.fullmatch, first_rows))
    midnights = _midnights(column, first_rows) if dated else _durations(first_rows)
    wall = np.array([midnights[cell.day] + cell.seconds for cell in cells])
    offsets = _offsets(column, rows, [cell.zone for cell in cells], wall)
    seconds = np.full(len(column.cells), np.nan)
    seconds[rows] = wall if offsets is None else wall - offsets
    return Dates(seconds, dated, dated and offsets is not None)


def _split(text: str) -> _Cell | None:
    text = _OTHER_CLOCK.sub(r"\1 \2:\3:\4", text.lstrip("'"))
    if (clock := _CLOCK.search(text)) is None:
        return None if ":" in text or _WHOLE_DAYS.fullmatch(text) else _Cell(text, 0, "")
    before, after = text[: clock.start()], text[clock.end() :]
    zone = _ZONE.match(after)
    if zone and zone[5] and (_WORDS.month(zone[5]) or _WORDS.weekday(zone[5]) is not None):
        zone = None
    day = re.sub(r"(?<=\d)T$|\bat\s*$", "", before) + " " + after[zone.end() if zone else 0 :]
    day = day.strip().strip(",_").strip()
    hours, minutes = int(clock[1]), int(clock[2])
    seconds = float((clock[3] or "0").replace(",", "."))
    if half := clock[4]:
        if not 1 <= hours <= 12:
            return None
        hours = hours % 12 + 12 * (half in "pP")
    if not (day or clock[3] or half):  # hours and minutes, or minutes and seconds
        return None
    if minutes > 59 or seconds >= 61 or (day and hours > 24):  # 60 is a leap second
        return None
    return _Cell(day, hours * _HOUR + minutes * 60 + seconds, zone[0].strip() if zone else "")


def _durations(days: Iterable[str]) -> dict[str, float]:
    return {day: DAY * int(day.partition(" ")[0] or 0) for day in days}


def _midnights(column: Column, first_rows: dict[str, int]) -> dict[str, float]:
    """When each day began, in the one order of day, month and year that suits the whole column."""
    orders = [order for order in _ORDERS if order in column.unit.lower()] or list(_ORDERS)
    readings: dict[str, dict[str, date]] = {order: {} for order in orders}
    for day, row in sorted(first_rows.items(), key=lambda item: item[1]):
        found = {order: _date(day, order) for order in readings}
        readings = {order: days for order, days in readings.items() if found[order]}
        if not readings:
            why = "is no date" if not any(_date(day, x) for x in _ORDERS) else "is in another order"
            raise column.refuse(row, f"{column.cells[row]!r} {why}; {_EXAMPLE}")
        for order, days in readings.items():
            days[day] = found[order] or date.min
    if len(readings) > 1 and "year first" in readings and not _may_lead(readings):
        del readings["year first"]
    (order, days), *others = readings.items()
    for other, other_days in others:
        for day in (day for day in days if days[day] != other_days[day]):
            raise column.refuse(
                first_rows[day],
                f"{day!r} could be {order} or {other}, and no row settles it. Head the column "
                f'"{column.name} ({order})" or "{column.name} ({other})"',
            )
    return {day: DAY * (found - _UNIX_EPOCH.date()).days for day, found in days.items()}


def _may_lead(readings: dict[str, dict[str, date]]) -> bool:
    """A year of two digits comes first only before a hyphen, or if that brings the days closer."""
    spans = {order: max(days.values()) - min(days.values()) for order, days in readings.items()}
    hyphens = any("-" in day for day in readings["year first"])
    return hyphens or spans.pop("year first") < min(spans.values())


def _date(text: str, order: str) -> date | None:
    """dateutil swaps day and month where one order fails, so it gets only what has no order."""
    with suppress(ValueError, OverflowError):
        if (numbers := _THREE_NUMBERS.fullmatch(text)) and not _WORDS.month(text[:3]):
            first, second, third = numbers.groups()
            form = "%Y %m %d" if len(first) == 4 else _ORDERS[order]
            form = form.replace("%y", "%Y") if len(third) == 4 else form
            return datetime.strptime(f"{first} {second} {third}", form).date()
        if re.fullmatch(r"\d{8}", text) or re.search(r"[A-Za-z]{3}", text):
            # What the text leaves out comes from the default, and so differs between the two.
            one, other = (
                parser.parse(text, default=datetime(year, year % 12, year % 12), ignoretz=True)
                for year in (2001, 2002)
            )
            return one.date() if one == other else None
    return None


def _offsets(column: Column, rows: list[int], zones: list[str], wall: Floats) -> Floats | None:
    """(cells,) the seconds that each clock reading is ahead of UTC, if that is known."""
    stated = [part.strip() for part in column.unit.split(",") if _zone(part.strip())]
    default = "UTC" if column.name == "utc" else "".join(stated[:1])
    zones = [zone or default for zone in zones]
    if len(set(zones)) == 1 and _zone(zones[0]) is None:
        return None
    offsets, repeated = np.zeros(len(wall)), []
    for index, name in enumerate(zones):
        if (zone := _zone(name)) is None:
            what = f"the zone {name!r} is not known" if name else "it has no zone"
            raise column.refuse(rows[index], f"{what}, and other rows have another; {_EXAMPLE}")
        moment = (_UNIX_EPOCH + timedelta(seconds=wall[index])).replace(tzinfo=zone)
        early, late = ((moment.replace(fold=x).utcoffset() or timedelta()) for x in (0, 1))
        offsets[index] = early.total_seconds()
        if early > late:  # the hour that comes twice, of which only the rows' order tells
            repeated.append(index)
            if index and wall[index] - offsets[index] < wall[index - 1] - offsets[index - 1]:
                offsets[index] = late.total_seconds()
    if repeated and (np.diff(wall - offsets) < 0).any():
        why = "that hour came twice, and the rows are not in order; give each time its offset"
        raise column.refuse(rows[repeated[0]], why)
    return offsets


@lru_cache(maxsize=256)
def _zone(text: str) -> tzinfo | None:
    if (match := _ZONE.fullmatch(text.upper() if text.isalpha() else text)) is None:
        return None
    place, sign, hours, minutes, name = match.groups()
    if place:
        return tz.gettz(place)
    if sign and int(hours) < 24:
        offset = timedelta(hours=int(hours), minutes=int(minutes or 0) % 60)
        return timezone(offset if sign == "+" else -offset)
    return timezone(timedelta(hours=_OFFSETS[name])) if name in _OFFSETS else None
