"""Plans and results as tables of plain text, for the terminal, notebooks and the report."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from html import escape
from typing import Any

_SHOWN = 8  # entries of a list, before it is cut short


@dataclass(frozen=True)
class Table:
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]

    def text(self) -> str:
        rows = [self.header, *self.rows] if self.header else self.rows
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
        return "\n  ".join([self.title, *lines])

    def html(self) -> str:
        def row(cells: Sequence[str], tag: str) -> str:
            opening = f'<{tag} style="text-align:left">'
            return "<tr>" + "".join(f"{opening}{escape(c)}</{tag}>" for c in cells) + "</tr>"

        body = row(self.header, "th") * bool(self.header) + "".join(row(r, "td") for r in self.rows)
        caption = f'<caption style="text-align:left"><b>{escape(self.title)}</b></caption>'
        return f'<table class="tex2jax_ignore mathjax_ignore">{caption}{body}</table>'


class Displayed:
    """Shows itself by its tables and its warnings."""

    def _tables(self) -> list[Table]:
        raise NotImplementedError

    def _with_warnings(self) -> list[Table]:
        rows = [[warning] for warning in getattr(self, "warnings", ())]
        return self._tables() + [Table("Warnings", (), rows)] * bool(rows)

    def __repr__(self) -> str:
        return "\n\n".join(table.text() for table in self._with_warnings())

    def _repr_html_(self) -> str:
        return "".join(table.html() for table in self._with_warnings())


def duration(seconds: float) -> str:
    steps = ("years", 31_557_600), ("days", 86_400), ("h", 3600), ("min", 60), ("s", 1)
    small = ("ms", 1e-3), ("µs", 1e-6)
    name, size = next(((n, s) for n, s in steps + small if abs(seconds) >= s), ("ns", 1e-9))
    return f"{float(f'{seconds / size:.3g}'):g} {name}"


def measured(value: float, std: float, unit: str = "") -> str:
    """The error to two digits, and the value to match."""
    if not math.isfinite(value + std) or std <= 0:
        return "not fixed by this plan"
    digits = 1 - math.floor(math.log10(std))
    if -3 <= digits <= 8:
        shown = (f"{round(x, digits):.{max(digits, 0)}f}" for x in (value, std))
        return f"{' ± '.join(shown)} {unit}".rstrip()
    places = max(1, digits + math.floor(math.log10(max(abs(value), std))))
    return f"{value:.{places}e} ± {std:.1e} {unit}".rstrip()


def _listed(items: Sequence[str]) -> str:
    return " ".join(items[:_SHOWN]) + (f" … ({len(items)} in all)" if len(items) > _SHOWN else "")


def _gain(ratio: float) -> str:
    if math.isinf(ratio):
        return "cannot measure these signals"
    if abs(ratio - 1) < 0.005:
        return "takes as long"
    return f"takes {ratio:.3g} times as long" + ", so it is the better way" * (ratio < 1)


def plan_tables(plan: dict[str, Any], merit: str, noise_known: bool) -> list[Table]:
    """From what `Plan.to_dict` gives."""
    runs, flips = [], []
    for index, vertex in enumerate(plan["vertices"]):
        times = plan["sensing_times"][index]
        runs.append(
            [
                str(index),
                f"{plan['rates'][index]:.4f}",
                _listed([f"{k + 0:+.3f}" for k in vertex]),
                f"{plan['contrast'][index]:.3g}",
                f"{max(plan['leakage'][index], default=0):.1e}",
            ]
        )
        ladder = f"{len(times)} from {duration(times[0])}" if len(times) > 1 else "1"
        first = _listed(
            [f"{qubit[0] / times[-1] + 1e-12:.4f}" for qubit in plan["flip_times"][index]]
        )
        flips.append([str(index), duration(times[-1]), ladder, str(plan["cycles"][index]), first])
    errors = [
        [name, f"{error:.3g} {unit}", f"{plan['error_per_root_hz'][name]:.3g} {unit}/√Hz"]
        if math.isfinite(error := plan["error_per_shot"][name])
        else [name, "not fixed alone", ""]
        for name, unit in plan["unit"].items()
    ]
    best = plan["best_time"]
    caveat = "" if noise_known else " (if noise without a `std` does not dephase it)"
    outlook = [
        ["merit per shot", merit],
        ["one shot", duration(plan["shot_duration"])],
        ["readout keeps", f"{plan['readout_efficiency']:.3g} of the information"],
        ["best sensing time", duration(best) if best else "the longest: no dephasing is stated"],
        ["unentangled sensing", _gain(plan["gain"]["unentangled"]) + caveat],
        ["one signal at a time", _gain(plan["gain"]["one_at_a_time"])],
    ]
    return [
        Table("Runs", ["vertex", "rate", "k", "contrast", "leakage N k"], runs),
        Table("Timing", ["vertex", "T", "rungs", "cycles", "first flips / T"], flips),
        Table("Predicted errors", ["signal", "per shot", "per √Hz"], errors),
        Table("Outlook", (), outlook),
    ]
