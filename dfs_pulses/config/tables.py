"""Columns of numbers from CSV files, whichever spreadsheet wrote them."""

import csv
import io
import itertools
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from dfs_pulses.arrays import Floats, Ints
from dfs_pulses.config import units
from dfs_pulses.config.text import NUMBER, may_be_thousands, read_text, to_float
from dfs_pulses.errors import InputError

MAX_MEGABYTES = 100
_MAX_TITLE_ROWS = 100
_HEADING = re.compile(r"(\w+)\s*(?:[(\[/]\s*(.*?)\s*[)\]]?)?")
_MISSING = {"", "-", "na", "n/a", "#n/a", "nan", "null", "none"}
_SUMMARIES = {"total", "totals", "grand total", "sum", "mean", "average", "summe", "mittelwert"}
_COMMENT = re.compile(r"#+(\s|$)")  # neither a label such as #1, nor a spreadsheet's #DIV/0!
_NUMBER = re.compile(NUMBER)


def read_columns(
    path: Path, key: str, wanted: str, unit_of: dict[str, str]
) -> tuple[dict[str, Floats], Ints]:
    """The columns whose lower-case names match the pattern `wanted`, and each row's line number.

    The header is the first row with a column `key`. Empty cells become NaN. A heading may carry
    a unit, as in "x (mm)"; the column is then converted to `unit_of` its name.
    """
    text, _ = read_text(path, MAX_MEGABYTES)
    try:
        header, rows = _after_header(path, text, key)
        places = {}
        for index, heading in enumerate(header):
            match = _HEADING.fullmatch(heading)
            if match and re.fullmatch(wanted, name := match[1].lower()):
                if name in places:
                    raise InputError(f"{path}: two columns are named {name!r}; rename one")
                places[name] = index, match[2]
        cells: dict[str, list[str]] = {name: [] for name in places}
        lines = []
        for line, row in rows:
            if not any(row) or _COMMENT.match(row[0]) or row == header:
                continue
            if row[0].lower().rstrip(":") in _SUMMARIES:
                raise InputError(f"{path}, line {line}: {row[0]!r} is no row of data; remove it")
            if any(row[len(header) :]):
                raise InputError(
                    f"{path}, line {line}: more cells than headings. With decimal commas, "
                    "separate the columns by semicolons"
                )
            lines.append(line)
            for name, (index, _) in places.items():
                cells[name].append(row[index] if index < len(row) else "")
    except csv.Error as error:
        raise InputError(f"{path}: not a CSV file: {error}") from None
    columns = {}
    for name, (_, unit) in places.items():
        columns[name] = _numbers(path, name, cells[name], lines)
        if unit and name in unit_of:
            try:
                columns[name] *= units.factor(unit, unit_of[name])
            except ValueError as error:
                raise InputError(f"{path}, column {name}: {error}") from None
    return columns, np.array(lines, dtype=int)


def _rows(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    for row in reader:
        yield reader.line_num, [cell.strip() for cell in row]


def _after_header(
    path: Path, text: str, key: str
) -> tuple[list[str], Iterator[tuple[int, list[str]]]]:
    found = []
    for delimiter in ";\t,|":  # a single column takes the first, so its commas mark decimals
        rows = _rows(text, delimiter)
        for _, row in itertools.islice(rows, _MAX_TITLE_ROWS):
            if any((match := _HEADING.fullmatch(cell)) and match[1].lower() == key for cell in row):
                found.append((row, rows))
                break
    if not found:
        raise InputError(
            f"{path}: no header row with a column {key!r}. Name the columns, "
            "and separate them by commas, semicolons or tabs"
        )
    return max(found, key=lambda candidate: len(candidate[0]))


def _numbers(path: Path, name: str, cells: list[str], lines: list[int]) -> Floats:
    def refuse(cell: str, why: str) -> InputError:
        return InputError(f"{path}, line {lines[cells.index(cell)]}, column {name}: {cell!r} {why}")

    values = {}
    for cell in dict.fromkeys(cells):
        if cell.lower() in _MISSING:
            values[cell] = np.nan
        elif _NUMBER.fullmatch(cell) and np.isfinite(to_float(cell)):
            values[cell] = to_float(cell)
        else:
            raise refuse(cell, "is not a number; correct it or remove the row")
    commas = [cell for cell in values if "," in cell]
    if commas and (all(map(may_be_thousands, commas)) or any("." in cell for cell in values)):
        raise refuse(commas[0], "may have a decimal or a thousands comma; use decimal points")
    return np.array([values[cell] for cell in cells], dtype=float)
