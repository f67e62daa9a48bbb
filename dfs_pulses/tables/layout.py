"""Where a table starts in a text file, and what separates its cells."""

import csv
import io
import itertools
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from dfs_pulses.text import NUMBER

Row = tuple[int, list[str]]  # a line number, and the cells on that line
SPACES = " "
MISSING = {"", "-", "na", "n/a", "#n/a", "nan", "null", "none"}

_DELIMITERS = (";", "\t", ",", "|", SPACES)  # a single column takes the first: commas are decimal
_MAX_TITLE_ROWS = 100
_COMMENT = re.compile(r"#+(\s|$)")  # neither a label such as #1, nor a spreadsheet's #DIV/0!
_RULE = re.compile(r"[-=:]*|```\w*")  # no value, a line under the header, or Markdown's fence
_HEADER_MARK = re.compile(r"^#+\s*(?:columns?\s*:\s*)?", re.IGNORECASE)
_NUMBER = re.compile(NUMBER)
# Between spaces, a heading keeps its unit: x (um), x [um], x / um, x in um.
_WORD = re.compile(r'"[^"]*"|(?:\s*[(\[][^)\]]*[)\]]|\s*/\s*|\s+in\s+(?=\S)|\S)+')


@dataclass(frozen=True)
class Layout:
    """The `headings` on line `line`, and the `delimiter` of the rows below them.

    A header is `commented` if it follows a #, as `numpy.savetxt` writes it.
    """

    headings: list[str]
    line: int
    delimiter: str
    commented: bool

    def rows(self, text: str, after: int = 0) -> Iterator[Row]:
        """The rows below the header, without blank ones, comments and repeats of the header."""
        for line, cells in _rows(text, self.delimiter):
            if line > max(self.line, after) and _holds_data(cells) and cells != self.headings:
                yield line, cells

    def remarks(self, text: str) -> Iterator[tuple[int, str]]:
        """The titles and comments above the first row of data, with their line numbers."""
        first, _ = next(self.rows(text), (0, []))
        for line, content in zip(range(1, first), io.StringIO(text), strict=False):
            if line != self.line:
                yield line, content


def find_layout(text: str, is_key: Callable[[str], bool]) -> Layout | None:
    """The header that has a heading for which `is_key` holds. Raises csv.Error.

    A title or a comment may mention a key too. The header is the one that the data below fit.
    """
    top = {d: list(itertools.islice(_rows(text, d), _MAX_TITLE_ROWS + 1)) for d in _DELIMITERS}
    numeric = sorted({line for rows in top.values() for line, row in rows if _all_numbers(row)})
    ranked = []
    for layout in _candidates(top, is_key):
        below = (row for row in top[layout.delimiter] if row[0] > layout.line)
        line, cells = next((row for row in below if _holds_data(row[1])), (0, []))
        keys = [cell for name, cell in zip(layout.headings, cells, strict=False) if is_key(name)]
        fits = any(_NUMBER.fullmatch(cell) or cell.lower() in MISSING for cell in keys)
        same_width = len(cells) == len(layout.headings)
        rank = fits, -line * fits, same_width, not layout.commented, len(layout.headings)
        ranked.append(((*rank, layout.line), layout))
    if not ranked:
        return None
    # A header further down, where two files were joined, must not hide the rows above it.
    first = min(layout.line for _, layout in ranked)
    end = next((line for line in numeric if line > first), len(text) + 1)
    return max((x for x in ranked if x[1].line < end), key=lambda x: x[0])[1]


def is_bare_column(text: str) -> bool:
    """Whether the text is one number a line, and nothing else."""
    lines = [line.strip() for line in text.split("\n") if line.strip()]
    return _all_numbers(lines) and "," not in text


def _candidates(top: dict[str, list[Row]], is_key: Callable[[str], bool]) -> Iterator[Layout]:
    for delimiter, rows in top.items():
        for line, cells in rows:
            commented = bool(cells) and cells[0].startswith("#")
            if commented and delimiter == SPACES:
                cells = _words(_HEADER_MARK.sub("", " ".join(cells)))
            elif commented:
                cells = [_HEADER_MARK.sub("", cells[0]), *cells[1:]]
            if any(map(is_key, cells)):
                yield Layout(cells, line, delimiter, commented)
                # savetxt takes its header as text, whatever it puts between the numbers.
                for other in _DELIMITERS if commented else ():
                    yield Layout(cells, line, other, commented)


def _rows(text: str, delimiter: str) -> Iterator[Row]:
    if delimiter == SPACES:
        for line, content in enumerate(io.StringIO(text), start=1):
            yield line, _words(re.sub(r"(?<=\S)\s+#\s.*", "", content))
        return
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    for row in reader:
        yield reader.line_num, [cell.strip() for cell in row]


def _words(line: str) -> list[str]:
    if not re.search(r'["(\[/]| in ', line):
        return line.split()
    return [word.strip().strip('"') for word in _WORD.findall(" ".join(line.split()))]


def _holds_data(cells: list[str]) -> bool:
    return any(not _RULE.fullmatch(cell) for cell in cells) and not _COMMENT.match(cells[0])


def _all_numbers(cells: list[str]) -> bool:
    return bool(cells) and all(map(_NUMBER.fullmatch, cells))
