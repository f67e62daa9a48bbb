"""The one reader of a lab's files of shots. docs/files.md describes them."""

import os
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from dfs_pulses.arrays import Bools, Floats, Ints
from dfs_pulses.errors import InputError
from dfs_pulses.tables import repeats, times
from dfs_pulses.tables.headings import words_of
from dfs_pulses.tables.layout import MISSING
from dfs_pulses.tables.order import in_order, originals
from dfs_pulses.tables.sheet import Column, Sheet, one_of, read_sheet

_UNITS = {"phase": "rad", "theta": "rad", "sensing_time": "s"}
_HERALDS = ("herald", "heralded")
_SHOT_NUMBERS = r"shot(?:[ _]?(?:number|no\.?|nr\.?|index|id|#))?"
_BIT_STRINGS = r"bits|bit[ _]?strings?|outcomes?|states?|results?|(?:q\d+[ _]?){2,}"
_SCAN = "|".join(
    [
        "phase",
        "valid",
        r"q\d+",
        *_HERALDS,
        *repeats.NAMES,
        *times.NAMES,
        _SHOT_NUMBERS,
        _BIT_STRINGS,
    ]
)
_CAMPAIGN = _SCAN + r"|setting|vertex|source|sensing_time|theta|counts\d+|herald\d+"
_OF_GROUPS = r"|theta\d+|parity\d+"
_FLAGS = {
    "source": "write 1 for a source that is on, and 0 for off",
    "valid": "write 1 for a shot that is valid, and 0 for one to leave out",
}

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
    "valid": _OWN + "(in)?valid",
    "time": "^(lab |elapsed |date |utc |unix |local )?time(s|stamps?)?",
}


@dataclass(frozen=True)
class ShotTable:
    """The complete rows of a file of shots. Every array is (rows,), or None if the file lacks it.

    `readings` holds whole numbers by name: `q0`, `q1`, … (perhaps with gaps), and any heralds and
    `counts0`, `counts1`, … where the file has them. Angles are in rad and times in s. A row stands
    for `repeats` shots, at least one, and is on line `lines` of the file. `incomplete` counts the
    shots that were left out for an empty cell. The rows are in the order in which they were taken,
    as far as the file tells, and `time_zero` is the Unix time for which `time` is 0, if it has
    dates. `thetas` and `parities` hold the columns `theta0`, … and `parity0`, … by the number of
    their group. A scan has only `valid` rows.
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
    valid: Bools
    time_zero: float | None = None
    warnings: tuple[str, ...] = ()
    thetas: dict[int, Floats] = field(default_factory=dict)
    parities: dict[int, Floats] = field(default_factory=dict)


def read_shots(
    path: str | os.PathLike[str], *, order_matters: bool, scan: bool = False, groups: bool = False
) -> ShotTable:
    """Read a table with a column `phase` or `setting`, and the qubits' readings.

    With `order_matters`, bit strings are refused unless their heading says where qubit 0 is.
    A `scan` needs `phase`, and no other column that says how or when a shot was played is read.
    With `groups`, each group's analysis phase and parity are read too.
    A column that only looks like an optional one is refused, or in a scan warned of.
    """
    path = Path(path)
    keys, wanted = (("phase",), _SCAN) if scan else (("phase", "setting"), _CAMPAIGN)
    wanted += _OF_GROUPS * groups
    sheet = read_sheet(path, keys, wanted, _UNITS | dict.fromkeys(times.NAMES, "s"))
    lookalikes = tuple(_lookalikes(sheet, wanted, scan))
    if lookalikes and not scan:
        raise InputError(f"{path}: {lookalikes[0]}")
    warnings = [f"{text[0].upper()}{text[1:]}." for text in lookalikes]
    readings, labels = _readings(path, sheet, order_matters), _labels(sheet)
    valid = labels.pop("valid", np.ones(len(sheet.lines)))
    played, clock = list(labels.values()), None if scan else times.read_times(sheet)
    counts = repeats.read_repeats(sheet, played, list(readings.values()), guess=not lookalikes)
    if clock:
        labels["time"] = clock.seconds
        warnings += clock.notes
    complete = ~np.isnan([*readings.values(), *labels.values(), valid, counts]).any(axis=0)
    rows: Ints = np.flatnonzero(complete & (counts > 0))
    if not len(rows):
        needed = ", ".join([*labels, *readings][:8])
        raise InputError(f"{path}: no complete shot; each needs a value for {needed}")

    numbers = _shot_numbers(sheet)
    stamps = [x for x in (numbers, clock.seconds if clock else _stamps(sheet)) if x is not None]
    parts = stamps, played, [*readings.values(), counts]
    first = rows[originals(*([column[rows] for column in part] for part in parts))]
    np.minimum.at(valid, first, valid[rows])  # an exclusion may have come between two exports
    if len(copies := np.flatnonzero(first != rows)):
        warnings.append(
            f"{len(copies)} rows are copies of others, and were counted once. The first is line "
            f"{sheet.lines[rows[copies[0]]]}, which repeats line {sheet.lines[first[copies[0]]]}."
        )
    rows = in_order(rows[first == rows], numbers, clock, played)
    if not valid[rows].any():
        raise InputError(f"{path}: no shot is valid; {_FLAGS['valid']}")
    if scan and (invalid := int(counts[rows] @ (1 - valid[rows]))):
        warnings.append(f"{invalid} shots that are not valid were left out.")
        rows = rows[valid[rows] > 0]

    def whole(name: str) -> Ints | None:
        return labels[name][rows].astype(np.int64) if name in labels else None

    def real(name: str) -> Floats | None:
        return labels[name][rows] if name in labels else None

    def by_group(prefix: str, unit: str = "") -> dict[int, Floats]:
        return {
            int(match[1]): column.numbers()[rows] * (column.factor(unit) if unit else 1)
            for name, column in sheet.columns.items()
            if (match := re.fullmatch(prefix + r"(\d{1,6})", name))
        }

    return ShotTable(
        readings={name: values[rows].astype(np.int64) for name, values in readings.items()},
        phase=real("phase"),
        setting=whole("setting"),
        vertex=whole("vertex"),
        source=whole("source"),
        time=real("time"),
        sensing_time=real("sensing_time"),
        theta=real("theta"),
        repeats=counts[rows].astype(np.int64),
        lines=sheet.lines[rows],
        incomplete=int(np.nan_to_num(counts[~complete], nan=1).sum()),
        valid=valid[rows] > 0,
        time_zero=clock.zero if clock else None,
        warnings=tuple(warnings),
        thetas=by_group("theta", "rad"),
        parities=by_group("parity"),
    )


def _lookalikes(sheet: Sheet, wanted: str, scan: bool) -> Iterator[str]:
    spellings = {"count": repeats.NAMES, "herald": _HERALDS, "time": times.NAMES[:-1]}
    for name, words in _LOOKALIKES.items():
        needed = re.fullmatch(wanted, name) and not (scan and name == "time")
        if needed and not sheet.columns.keys() & spellings.get(name, (name,)):
            yield from sheet.lookalikes(name, words)


def _labels(sheet: Sheet) -> dict[str, Floats]:
    """The columns that say how a shot was played, and whether it is valid."""
    labels = {}
    for name, column in sheet.columns.items():
        if name in _UNITS:
            labels[name] = column.numbers() * column.factor(_UNITS[name])
        elif name in ("setting", "vertex", *_FLAGS):
            labels[name] = column.whole_numbers()
            for row in np.flatnonzero(labels[name] > 1) if name in _FLAGS else ():
                raise column.refuse(row, _FLAGS[name])
    return labels


def _shot_numbers(sheet: Sheet) -> Floats | None:
    """(rows,) if every row has one."""
    for name, column in sheet.columns.items():
        with suppress(InputError):
            if re.fullmatch(_SHOT_NUMBERS, name) and np.isfinite(numbers := column.numbers()).all():
                return numbers
    return None


def _stamps(sheet: Sheet) -> Floats | None:
    """(rows,) a number for each different time. A scan needs no more, however they are written."""
    for name in times.NAMES:
        if name in sheet.columns:
            return np.unique(sheet.columns[name].cells, return_inverse=True)[1].astype(float)
    return None


def _readings(path: Path, sheet: Sheet, order_matters: bool) -> dict[str, Floats]:
    def numbered(prefix: str) -> dict[str, Floats]:
        names = [name for name in sheet.columns if re.fullmatch(prefix + r"\d+", name)]
        names.sort(key=lambda name: (len(name), name))
        return {name: sheet.columns[name].whole_numbers() for name in names}

    readings = numbered("q")
    strings = [x for name, x in sheet.columns.items() if re.fullmatch(_BIT_STRINGS, name)]
    if not readings and (column := one_of(strings)):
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
    if heralds := numbered("herald"):  # one for each group, which `heralded` only sums up
        return readings | heralds
    if herald := one_of([sheet.columns[name] for name in _HERALDS if name in sheet.columns]):
        readings["herald"] = herald.whole_numbers()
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
