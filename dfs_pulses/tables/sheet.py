"""Columns of numbers from text files, whichever spreadsheet or script wrote them."""

import csv
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import SupportsIndex

import numpy as np

from dfs_pulses.arrays import Floats, Ints
from dfs_pulses.errors import InputError
from dfs_pulses.tables.headings import Heading, parse_heading, possible_units, unit_factor, words_of
from dfs_pulses.tables.layout import MISSING, SPACES, Layout, find_layout, is_bare_column
from dfs_pulses.text import NUMBER, may_be_thousands, read_text, to_float, ungrouped

MAX_MEGABYTES = 100
_SUMMARIES = {"total", "totals", "grand total", "sum", "mean", "average", "summe", "mittelwert"}
_TRUTH = {"true": 1.0, "false": 0.0, "yes": 1.0, "no": 0.0, "on": 1.0, "off": 0.0}
# East Asian keyboards type full-width forms of the ASCII signs.
_NARROW = {code + 0xFEE0: code for code in range(ord("!"), ord("~") + 1)}
_NUMBER = re.compile(NUMBER)
_THOUSANDS = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
_LARGEST = 2**31  # of a reading or a count; sums of them stay exact


def rounded_if_whole(values: Floats) -> Floats:
    """Arithmetic leaves 57.99999999999999 for 58, or in single precision 57.999996."""
    whole = np.round(values)
    return np.where(np.abs(values - whole) <= np.clip(1e-6 * whole, 1e-9, 1e-3), whole, values)


@dataclass(frozen=True)
class Column:
    """The cells under one heading, as text, with the number of each one's line in the file.

    `remarked` holds the words outside the header that may be units, each with its line.
    """

    path: Path
    heading: str
    name: str
    unit: str
    cells: list[str]
    lines: Ints
    remarked: Mapping[str, int]

    def refuse(self, row: SupportsIndex, why: str) -> InputError:
        """The error for one cell."""
        return InputError(f"{self.path}, line {self.lines[row]}, column {self.name}: {why}")

    def numbers(self, *, truth: bool = False) -> Floats:
        """(rows,) with NaN for an empty cell. With `truth`, True is 1 and False is 0."""
        values, plain = {}, {cell: ungrouped(cell) for cell in dict.fromkeys(self.cells)}
        for cell, number in plain.items():
            if cell.lower() in MISSING:
                values[cell] = np.nan
            elif truth and cell.lower() in _TRUTH:
                values[cell] = _TRUTH[cell.lower()]
            elif _NUMBER.fullmatch(number) and np.isfinite(to_float(number)):
                values[cell] = to_float(number)
            else:
                row = self.cells.index(cell)
                raise self.refuse(row, f"{cell!r} is not a number; correct it or remove the row")
        commas = [cell for cell in plain if "," in plain[cell]]
        if commas and (all(map(may_be_thousands, commas)) or "." in "".join(plain.values())):
            why = f"{commas[0]!r} may have a decimal or a thousands comma; use decimal points"
            raise self.refuse(self.cells.index(commas[0]), why)
        return np.array([values[cell] for cell in self.cells], dtype=float)

    def whole_numbers(self) -> Floats:
        """(rows,) as floats, so that an empty cell can be NaN."""
        cells = [cell for cell in dict.fromkeys(self.cells) if cell.lower() not in MISSING]
        marked = [cell for cell in cells if re.search("[.,]", cell)]
        if len(marked) < len(cells) and (thousands := [*filter(_THOUSANDS.fullmatch, marked)]):
            # Beside 17, 1.033 is whole only as 1033. But 2.000 is whole in both readings.
            if thousands != marked or all(cell.endswith("000") for cell in marked):
                mark = "point" if "." in thousands[0] else "comma"
                why = f"{thousands[0]!r} may have a thousands {mark}; write whole numbers without"
                raise self.refuse(self.cells.index(thousands[0]), why)
            return replace(self, cells=[re.sub("[.,]", "", x) for x in self.cells]).whole_numbers()
        values = rounded_if_whole(self.numbers(truth=True))
        for row in np.flatnonzero((values % 1 > 0) | (values < 0) | (values >= _LARGEST)):
            why = f"{self.cells[row]} is not a whole number from 0 to {_LARGEST - 1}"
            if values[row] == -1:
                why += "; write bits as 0 and 1"
            elif 0 < values[row] < 1:
                why += "; head probabilities `probability`, with the `shots` beside them"
            raise self.refuse(row, why)
        return values

    def factor(self, to: str) -> float:
        """How many of `to` make the heading's unit; 1 if the heading states none."""
        if not self.unit:
            self._refuse_remarked_unit(to)
            return 1.0
        try:
            return unit_factor(self.unit, to)
        except ValueError as error:
            raise InputError(f"{self.path}, column {self.name}: {error}") from None

    def _refuse_remarked_unit(self, to: str) -> None:
        """Only a heading says for sure which column a unit is for."""
        for unit, line in self.remarked.items():
            factor = 1.0
            with suppress(ValueError):  # it is no unit, or one of another kind
                factor = unit_factor(unit, to)
            if factor != 1:
                raise InputError(
                    f"{self.path}, line {line}: it mentions {unit!r}, but the column "
                    f"{self.heading!r} would be read in {to}. Put the unit in its heading, as in "
                    f'"{self.name} ({unit})" or "{self.name} ({to})"'
                )


@dataclass(frozen=True)
class Sheet:
    """The wanted `columns` of a file by name, the `other_headings`, and each row's line number."""

    path: Path
    columns: dict[str, Column]
    other_headings: list[str]
    lines: Ints
    layout: Layout
    text: str

    def unread(self, headings: list[str]) -> Iterator[Column]:
        """The columns under some of the `other_headings`."""
        lines = set(self.lines.tolist()) if headings else set()
        rows = [row for line, row in self.layout.rows(self.text) if line in lines] if lines else []
        for heading in headings:
            index = self.layout.headings.index(heading)
            cells = [row[index] if index < len(row) else "" for row in rows]
            yield Column(self.path, heading, heading, "", cells, self.lines, {})

    def lookalikes(self, name: str, words: str) -> Iterator[str]:
        """A sentence for each unread heading in whose `words_of` the pattern `words` is found."""
        for heading in self.other_headings:
            if re.search(rf"\b(?:{words})\b", words_of(heading)):
                yield (
                    f"the column {heading!r} looks like {name!r} but is not read. If it is that, "
                    f"head it {name!r}; if not, remove it or give it another name"
                )


def read_sheet(path: Path, keys: tuple[str, ...], wanted: str, unit_of: Mapping[str, str]) -> Sheet:
    """The columns whose lower-case names match the pattern `wanted`.

    The header is the row that names one of `keys`. `unit_of` is as for `parse_heading`.
    """
    text, _ = read_text(path, MAX_MEGABYTES)
    text = text.translate(_NARROW)
    try:
        layout = find_layout(text, lambda cell: parse_heading(cell, unit_of).name in keys)
        if layout is None and re.fullmatch(wanted, "x") and is_bare_column(text):
            layout = Layout(["x"], 0, SPACES, commented=False)
        if layout is None:
            raise InputError(
                f"{path}: no header row with a column {' or '.join(map(repr, keys))}. Name the "
                "columns in a row above the numbers; numpy.savetxt does so with `header=`"
            )
        headings = [parse_heading(heading, unit_of) for heading in layout.headings]
        places = _places(path, headings, wanted)
        cells: dict[int, list[str]] = {index: [] for index in places.values()}
        numbers: list[int] = []
        for line, row in layout.rows(text):
            if not numbers and (with_units := _with_units(headings, row, unit_of)):
                headings = with_units
                continue
            if _is_summary(row) and all(
                _is_summary(further) for _, further in layout.rows(text, line)
            ):
                break
            if flaw := _flaw(row, layout):
                raise InputError(f"{path}, line {line}: {flaw}")
            numbers.append(line)
            for index, column in cells.items():
                column.append(row[index] if index < len(row) else "")
    except csv.Error as error:
        raise InputError(f"{path}: not a CSV file: {error}") from None
    lines = np.array(numbers, dtype=int)
    remarked = {
        unit: line
        for line, remark in layout.remarks(text)
        for unit in possible_units(remark, len(headings))
    }
    columns = {
        name: Column(
            path, layout.headings[index], name, headings[index].unit, cells[index], lines, remarked
        )
        for name, index in places.items()
    }
    others = [heading for index, heading in enumerate(layout.headings) if index not in cells]
    return Sheet(path, columns, others, lines, layout, text)


def one_of(columns: list[Column]) -> Column | None:
    """The only one of the columns that a table has for one purpose."""
    if len(columns) > 1:
        raise InputError(
            f"{columns[0].path}: the columns {columns[0].heading!r} and {columns[1].heading!r} "
            "stand for the same thing; keep the one that is meant, and remove the other"
        )
    return columns[0] if columns else None


def read_positions(path: Path, unit: str) -> tuple[Floats, list[bool]]:
    """The positions (sensors, 3) in `unit`, and which of the columns x, y and z the file has."""
    sheet = read_sheet(path, ("x",), "[xyz]", dict.fromkeys("xyz", "m"))
    positions = np.zeros((len(sheet.lines), 3))
    for index, axis in enumerate("xyz"):
        if (column := sheet.columns.get(axis)) is None:
            words = rf"(pos|position|coord)?{axis}(s|(pos|coord|loc|val|arr|list)\w*|[uµμnm]m)?"
            for lookalike in sheet.lookalikes(axis, words):
                raise InputError(f"{path}: {lookalike}")
        elif column.unit and not unit:
            raise InputError(f"{path}: {column.heading!r} has a unit, so add array.unit as well")
        else:
            positions[:, index] = column.numbers() * column.factor(unit)
    *first, last = sheet.columns.values()
    prose = sheet.layout.commented or sheet.layout.delimiter == SPACES
    if prose and first and not any(column.unit for column in first) and last.factor(unit) != 1:
        raise InputError(
            f"{path}: the unit in {last.heading!r} may be meant for all columns or for that one; "
            "write a unit after each name"
        )
    for line in sheet.lines[np.isnan(positions).any(axis=1)]:
        raise InputError(f"{path}, line {line}: a coordinate is missing; fill it in")
    if not len(positions):
        raise InputError(f"{path}: there is no row below the header; list at least one position")
    return positions, [axis in sheet.columns for axis in "xyz"]


def _places(path: Path, headings: list[Heading], wanted: str) -> dict[str, int]:
    """Each wanted name's column. Beside `x`, a column `x_mm` only repeats it."""
    plain = {heading.name for heading in headings if heading.plain}
    places = {}
    for index, heading in enumerate(headings):
        if re.fullmatch(wanted, heading.name) and (heading.plain or heading.name not in plain):
            if heading.name in places:
                raise InputError(f"{path}: two columns are named {heading.name!r}; rename one")
            places[heading.name] = index
    return places


def _with_units(
    headings: list[Heading], row: list[str], unit_of: Mapping[str, str]
) -> list[Heading] | None:
    """The headings with the units that a row below them states, if that is all that it does."""
    if any(_NUMBER.fullmatch(cell) for cell in row):
        return None
    stated = list(headings)
    for index, (heading, cell) in enumerate(zip(headings, row, strict=False)):
        if heading.name in unit_of and cell.lower() not in MISSING:
            unit = cell.strip("()[]")
            try:
                unit_factor(unit, unit_of[heading.name])
            except ValueError:
                return None
            if heading.unit not in ("", unit):
                return None
            stated[index] = replace(heading, unit=unit)
    return stated if stated != headings else None


def _is_summary(row: list[str]) -> bool:
    return row[0].lower().rstrip(":") in _SUMMARIES


def _flaw(row: list[str], layout: Layout) -> str | None:
    width = len(layout.headings)
    if _is_summary(row):
        return f"{row[0]!r} is no row of data; remove it"
    if layout.delimiter == SPACES and len(row) != width:
        return (
            f"{len(row)} cells under the {width} headings {layout.headings}. Between spaces, "
            "every column needs a heading of one word, and an empty cell a nan"
        )
    if any(row[width:]):
        return "more cells than headings. With decimal commas, separate the columns by semicolons"
    return None
