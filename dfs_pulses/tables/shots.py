"""The one reader of a lab's files of shots. docs/files.md describes them."""

import math
import os
import re
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

import numpy as np

from dfs_pulses.arrays import Floats, Ints
from dfs_pulses.errors import InputError
from dfs_pulses.tables.headings import words_of
from dfs_pulses.tables.layout import MISSING
from dfs_pulses.tables.sheet import Column, Sheet, read_sheet

_UNITS = {"phase": "rad", "theta": "rad", "time": "s", "sensing_time": "s"}
_REPEATS = ("count", "counts", "shots")
_HERALDS = ("herald", "heralded")
_BIT_STRINGS = r"bits|bit[ _]?strings?|outcomes?|states?|results?|(?:q\d+[ _]?){2,}"
_SCAN = "|".join(["phase", r"q\d+", *_HERALDS, *_REPEATS, _BIT_STRINGS])
_CAMPAIGN = _SCAN + r"|setting|vertex|source|time|sensing_time|theta|counts\d+"
_THOUSANDS = re.compile(r"[1-9]\d{0,2}\.\d{3}")
_LARGEST = 2**31  # of a reading or a count; sums of them stay exact
_SHORTEST_NUMBERING = 5  # fewer rows may count 1, 2, 3 shots by chance
_LEAST_REPEATS = 7  # single shots that should repeat so often do so in all but 1 in 1000 tables

# What the heading of each optional column may look like, as patterns for `Sheet.lookalikes`.
# Our own exports have est_NAME and the like, where NAME is any signal's.
_OWN = "^(?!est |std |true )(.* )?"
_LOOKALIKES = {
    "count": _OWN + r"n?(counts?|shots|occurr?ences|repeats|repetitions|weights?)(?! \d)|^n$",
    "herald": _OWN + r"herald\w*",
    "phase": _OWN + "phases?",
    "setting": _OWN + "settings?",
    "vertex": _OWN + "(vertex|vertices)",
    "source": _OWN + "sources?",
    "sensing_time": _OWN + "sensing times?",
    "time": "^(lab |elapsed )?time(s|stamps?)?",
}


@dataclass(frozen=True)
class ShotTable:
    """The complete rows of a file of shots. Every array is (rows,), or None if the file lacks it.

    `readings` holds whole numbers by name: `q0`, `q1`, … (perhaps with gaps), and `herald` and
    `counts0`, `counts1`, … where the file has them. Angles are in rad and times in s. A row stands
    for `repeats` shots, at least one, and is on line `lines` of the file. `incomplete` counts the
    shots that were left out for an empty cell. Only a scan has `warnings`.
    """

    readings: dict[str, Ints]
    phase: Floats | None
    setting: Ints | None
    vertex: Ints | None
    source: Ints | None
    time: Floats | None
    sensing_time: Floats | None
    theta: Floats | None
    repeats: Ints
    lines: Ints
    incomplete: int
    warnings: tuple[str, ...] = ()


def read_shots(
    path: str | os.PathLike[str], *, order_matters: bool, scan: bool = False
) -> ShotTable:
    """Read a table with a column `phase` or `setting`, and the qubits' readings.

    With `order_matters`, bit strings are refused unless their heading says where qubit 0 is.
    A `scan` needs `phase`, and no other column that says how or when a shot was played is read.
    A column that only looks like an optional one is refused, or in a scan warned of.
    """
    path = Path(path)
    keys, wanted = (("phase",), _SCAN) if scan else (("phase", "setting"), _CAMPAIGN)
    sheet = read_sheet(path, keys, wanted, _UNITS)
    lookalikes = tuple(_lookalikes(sheet, wanted))
    if lookalikes and not scan:
        raise InputError(f"{path}: {lookalikes[0]}")
    readings, labels = _readings(path, sheet, order_matters), _labels(sheet)
    repeats = _repeats(path, sheet)
    if not lookalikes and not sheet.columns.keys() & _REPEATS:
        _refuse_unnamed_counts(path, sheet, readings, labels)
    complete = ~np.isnan([*readings.values(), *labels.values(), repeats]).any(axis=0)
    kept = complete & (repeats > 0)
    if not kept.any():
        needed = ", ".join([*labels, *readings][:8])
        raise InputError(f"{path}: no complete shot; each needs a value for {needed}")

    def whole(name: str) -> Ints | None:
        return labels[name][kept].astype(np.int64) if name in labels else None

    def real(name: str) -> Floats | None:
        return labels[name][kept] if name in labels else None

    return ShotTable(
        readings={name: values[kept].astype(np.int64) for name, values in readings.items()},
        phase=real("phase"),
        setting=whole("setting"),
        vertex=whole("vertex"),
        source=whole("source"),
        time=real("time"),
        sensing_time=real("sensing_time"),
        theta=real("theta"),
        repeats=repeats[kept].astype(np.int64),
        lines=sheet.lines[kept],
        incomplete=int(np.nan_to_num(repeats[~complete], nan=1).sum()),
        warnings=tuple(f"{text[0].upper()}{text[1:]}." for text in lookalikes),
    )


def _lookalikes(sheet: Sheet, wanted: str) -> Iterator[str]:
    for name, words in _LOOKALIKES.items():
        spellings = {"count": _REPEATS, "herald": _HERALDS}.get(name, (name,))
        if re.fullmatch(wanted, name) and not sheet.columns.keys() & spellings:
            yield from sheet.lookalikes(name, words)


def _labels(sheet: Sheet) -> dict[str, Floats]:
    """The columns that say how and when a shot was played."""
    labels = {}
    for name, column in sheet.columns.items():
        if name == "time" and any(":" in cell for cell in column.cells):
            labels[name] = _seconds_since_first(column)
        elif name in _UNITS:
            labels[name] = column.numbers() * column.factor(_UNITS[name])
        elif name in ("setting", "vertex", "source"):
            labels[name] = _whole_numbers(column)
    for row in np.flatnonzero(labels.get("source", np.zeros(0)) > 1):
        raise sheet.columns["source"].refuse(row, "write 1 for a source that is on, and 0 for off")
    return labels


def _seconds_since_first(column: Column) -> Floats:
    seconds, first = np.full(len(column.cells), np.nan), None
    for row, cell in enumerate(column.cells):
        if cell.lower() not in MISSING:
            try:
                moment = datetime.fromisoformat(cell)
                first = first or moment
                seconds[row] = (moment - first).total_seconds()
            except (ValueError, TypeError):  # the second if only some have a time zone
                why = f"{cell!r} is no time; write seconds, or all like 2026-03-01 14:05:09.25"
                raise column.refuse(row, why) from None
    return seconds


def _whole_numbers(column: Column) -> Floats:
    """(rows,) as floats, so that an empty cell can be NaN."""
    values = column.numbers(truth=True)
    cells = [cell for cell in dict.fromkeys(column.cells) if cell.lower() not in MISSING]
    if not all("." in cell for cell in cells):
        for cell in filter(_THOUSANDS.fullmatch, cells):
            why = f"{cell!r} may have a thousands point; write whole numbers without one"
            raise column.refuse(column.cells.index(cell), why)
    for row in np.flatnonzero((values % 1 > 0) | (values < 0) | (values >= _LARGEST)):
        why = f"{column.cells[row]} is not a whole number from 0 to {_LARGEST - 1}"
        raise column.refuse(row, why + "; write bits as 0 and 1" * int(values[row] == -1))
    return values


def _one_of(path: Path, columns: list[Column]) -> Column | None:
    if len(columns) > 1:
        raise InputError(
            f"{path}: the columns {columns[0].heading!r} and {columns[1].heading!r} stand for "
            "the same thing; keep the one that is meant, and remove the other"
        )
    return columns[0] if columns else None


def _repeats(path: Path, sheet: Sheet) -> Floats:
    """(rows,) how many shots each row stands for."""
    counts = {
        name: _whole_numbers(sheet.columns[name]) for name in _REPEATS if name in sheet.columns
    }
    columns = [sheet.columns[name] for name in counts if not _numbers_the_rows(counts[name])]
    column = _one_of(path, columns)
    return counts[column.name] if column else np.ones(len(sheet.lines))


def _refuse_unnamed_counts(
    path: Path, sheet: Sheet, readings: dict[str, Floats], labels: dict[str, Floats]
) -> None:
    """A table of counts has each outcome once for what was played, whereas single shots repeat."""
    played = np.column_stack([labels[name] for name in labels if name != "time"])
    rows = np.column_stack([played, *readings.values()])
    if not sheet.other_headings or len(set(map(bytes, rows))) < len(rows):
        return
    alike = np.unique(played, axis=0, return_counts=True)[1]
    outcomes = math.prod(len(np.unique(values)) for values in readings.values())
    if int(alike @ (alike - 1)) // 2 > _LEAST_REPEATS * outcomes:
        raise InputError(
            f"{path}: no outcome appears twice, as in a table of counts, but no column is named "
            f"'count'. Give that name to the one of {sheet.other_headings[:8]} that holds them"
        )


def _numbers_the_rows(values: Floats) -> bool:
    return len(values) >= _SHORTEST_NUMBERING and bool((np.diff(values) == 1).all())


def _readings(path: Path, sheet: Sheet, order_matters: bool) -> dict[str, Floats]:
    def numbered(prefix: str) -> dict[str, Floats]:
        names = [name for name in sheet.columns if re.fullmatch(prefix + r"\d+", name)]
        names.sort(key=lambda name: (len(name), name))
        return {name: _whole_numbers(sheet.columns[name]) for name in names}

    readings = numbered("q")
    strings = [x for name, x in sheet.columns.items() if re.fullmatch(_BIT_STRINGS, name)]
    if not readings and (column := _one_of(path, strings)):
        readings = _split_bits(column, order_matters)
    readings |= numbered("counts")
    for heading in sheet.other_headings:
        qubit = re.search(r"\b(?:q|qubit|ion|bit) (\d+)\b", words_of(heading))
        if qubit and not re.match("est_|std_|true_", heading) and f"q{qubit[1]}" not in readings:
            raise InputError(
                f"{path}: the column {heading!r} looks like a qubit's but is not read. Head the "
                "qubits' columns q0, q1, …; remove this one if it is something else"
            )
    if not readings:
        raise InputError(
            f"{path}: no column 'q0'; number the qubits' columns q0, q1, …, "
            "or give bit strings in a column 'bits'"
        )
    if herald := _one_of(path, [sheet.columns[name] for name in _HERALDS if name in sheet.columns]):
        readings["herald"] = _whole_numbers(herald)
    return readings


def _split_bits(column: Column, order_matters: bool) -> dict[str, Floats]:
    """A column of strings such as 011, 0b011 or |011>, as a column for each qubit."""
    strings = {}
    for cell in dict.fromkeys(column.cells):
        if cell.lower() not in MISSING:
            strings[cell] = re.sub(r"^0b|[\s,'|>⟩()\[\]]", "", cell)
            if not re.fullmatch("[01]+", strings[cell]):
                why = f"{cell!r} is no string of 0s and 1s; save the column as text"
                raise column.refuse(column.cells.index(cell), why)
    width = max(map(len, strings.values()), default=1)
    for cell, bits in strings.items():
        if len(bits) < width:
            why = (
                f"{cell!r} has {len(bits)} bits, and others have {width}. A spreadsheet drops "
                "leading zeros unless the column is text; export it again"
            )
            raise column.refuse(column.cells.index(cell), why)
    qubits = _bit_order(column, width, order_matters)
    rows = {cell: list(map(int, bits)) for cell, bits in strings.items()}
    table = np.array([rows.get(cell, [np.nan] * width) for cell in column.cells], dtype=float)
    return {f"q{q}": table.reshape(-1, width)[:, qubits.index(q)] for q in sorted(qubits)}


def _bit_order(column: Column, width: int, order_matters: bool) -> list[int]:
    """The qubit of each place in a string, from the left."""
    where = f"{column.path}, column {column.heading!r}"
    if stated := re.search(r"\b0 (first|left|last|right)", words_of(column.unit)):
        return list(range(width))[:: 1 if stated[1] in ("first", "left") else -1]
    if listed := [int(number) for number in re.findall(r"q(\d+)", column.heading.lower())]:
        if len(listed) != width or len(set(listed)) != width:
            raise InputError(f"{where}: its strings have {width} bits; name each qubit once")
        return listed
    if order_matters and width > 1:
        raise InputError(
            f"{where}: the qubits differ, and nothing says which end of a string is qubit 0. "
            'Head the column "bits (q0 first)" or, for Qiskit\'s order, "bits (q0 last)"'
        )
    return list(range(width))
