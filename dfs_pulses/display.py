"""Plans and results as tables of plain text, for the terminal, notebooks and the report."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from html import escape

Z95 = 1.959964  # standard errors to either side of a 95% interval


@dataclass(frozen=True)
class Table:
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]

    def text(self) -> str:
        rows = [self.header, *self.rows] if self.header else self.rows
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
        return printable("\n  ".join([self.title, *lines]))

    def html(self) -> str:
        def row(cells: Sequence[str], tag: str) -> str:
            opening = f'<{tag} style="text-align:left">'
            return "<tr>" + "".join(f"{opening}{escape(c)}</{tag}>" for c in cells) + "</tr>"

        body = row(self.header, "th") * bool(self.header) + "".join(row(r, "td") for r in self.rows)
        caption = f'<caption style="text-align:left"><b>{escape(self.title)}</b></caption>'
        return printable(f'<table class="tex2jax_ignore mathjax_ignore">{caption}{body}</table>')


class Displayed:
    """Shows itself by its tables and its warnings, as text and in a notebook."""

    def tables(self) -> list[Table]:
        """What the command line prints."""
        raise NotImplementedError

    def _with_warnings(self) -> list[Table]:
        rows = [[warning] for warning in getattr(self, "warnings", ())]
        return self.tables() + [Table("Warnings", (), rows)] * bool(rows)

    def __repr__(self) -> str:
        return "\n\n".join(table.text() for table in self._with_warnings())

    def __str__(self) -> str:
        return repr(self)

    def _repr_html_(self) -> str:
        return "".join(table.html() for table in self._with_warnings())


def printable(text: object) -> str:
    """Text that can be written as UTF-8, even a file's name that the locale cannot decode."""
    return str(text).encode(errors="surrogateescape").decode(errors="replace")


def time_unit(seconds: float) -> tuple[str, float]:
    """The name and the seconds of the largest unit that is no longer than this time."""
    steps = ("years", 31_557_600), ("days", 86_400), ("h", 3600), ("min", 60), ("s", 1)
    small = ("ms", 1e-3), ("µs", 1e-6)
    return next(((n, s) for n, s in steps + small if abs(seconds) >= s), ("ns", 1e-9))


def duration(seconds: float) -> str:
    """A time to three digits, in a unit that suits it."""
    name, size = time_unit(seconds)
    return f"{float(f'{seconds / size:.3g}'):g} {name}"


def measured(value: float, std: float, unit: str = "", systematic: float = 0.0) -> str:
    """The statistical error to two digits, and the value and any systematic error to match."""
    if not math.isfinite(value + std) or std <= 0:
        return "not fixed by this plan"
    digits = 1 - math.floor(math.log10(std))
    if -3 <= digits <= 8:
        shown = [f"{round(x, digits):.{max(digits, 0)}f}" for x in (value, std, systematic)]
    else:
        places = max(1, digits + math.floor(math.log10(max(abs(value), std))))
        shown = [f"{value:.{places}e}", f"{std:.1e}", f"{systematic:.1e}"]
    errors = f"{shown[1]} (statistical) ± {shown[2]} (systematic)" if systematic > 0 else shown[1]
    return f"{shown[0]} ± {errors} {unit}".rstrip()
