"""What all plots share. Figures are made without pyplot, so they need no display."""

import base64
import io
import warnings
from html import escape
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from dfs_pulses.arrays import Ints
from dfs_pulses.estimation.model import Model
from dfs_pulses.health.record import Record
from dfs_pulses.views.plan import Plan

MOST_PANELS = 6
_MOST_VERTICES = 4
_RASTER_DPI = 150  # of the maps within a vector picture


class NotebookFigure(Figure):
    """Shows as a picture in a notebook, even if pyplot was never imported there."""

    def _repr_png_(self) -> bytes:
        return rendered(self, "png")


class Figures(dict[str, Figure]):
    """Figures by name, which a notebook shows one below the other."""

    def _repr_html_(self) -> str:
        return "".join(
            f'<p><b>{escape(name)}</b></p><img alt="{escape(name)}" src="{address(figure)}">'
            for name, figure in self.items()
        )


def rendered(figure: Figure, kind: str) -> bytes:
    """The figure as a "png" or "svg" file."""
    buffer, undated = io.BytesIO(), {"Creator": None, "Date": None} if kind == "svg" else None
    with warnings.catch_warnings():  # the tables beside the plots show such a name in full
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(
            buffer, format=kind, metadata=undated, dpi=_RASTER_DPI if undated else "figure"
        )
    return buffer.getvalue()


def address(figure: Figure) -> str:
    """The figure as a URL that holds it."""
    return "data:image/svg+xml;base64," + base64.b64encode(rendered(figure, "svg")).decode()


def shown_signals(plan: Plan) -> list[int]:
    """The numbers of the signals that get a panel."""
    return [int(index) for index in np.flatnonzero(plan.experiment.model.estimable)[:MOST_PANELS]]


def shown_vertices(plan: Plan) -> list[int]:
    """The numbers of the most played vertices, which get a panel."""
    return sorted(np.argsort(-plan.rates, kind="stable")[:_MOST_VERTICES].tolist())


def vertex_title(plan: Plan, vertex: int) -> str:
    groups = plan.experiment.record.partitions[vertex]
    title = f"vertex {vertex} of {len(plan.rates)}, rate {plan.rates[vertex]:.1%}"
    return title + f", {len(groups)} groups" * (len(groups) > 1)


def shown_fringes(record: Record) -> Ints:
    """(L,) the longest fringes, or for a tracked campaign the rung of each that has most shots."""
    if not record.experiment.tracking:
        return record.model.longest
    shots = record.sums[0].real.sum(axis=0)
    return np.array([rungs[shots[rungs].argmax()] for rungs in record.model.rungs])


def fringe_name(model: Model, fringe: int) -> str:
    """With its sensing time only if that is not the longest."""
    name = model.names[fringe]
    return name.partition(" at ")[0] if model.top[fringe] == fringe else name


def panels(count: int, columns: int = 1, height: float = 2.6, **options: Any) -> tuple[Figure, Any]:
    """A figure and a flat array of `count` axes."""
    columns = min(count, columns)
    rows = -(-count // columns)
    figure = NotebookFigure(figsize=(9, rows * height + 0.4), layout="constrained")
    axes = np.ravel(figure.subplots(rows, columns, squeeze=False, **options))
    for unused in axes[count:]:
        unused.remove()
    for axis in axes[:count]:
        axis.spines[["top", "right"]].set_visible(False)
    return figure, axes[:count]


def label(name: str, unit: str = "") -> str:
    """A user's text, which matplotlib must take neither for a formula nor for a hidden label."""
    text = (name if len(name) <= 30 else name[:29] + "…") + (f" ({unit})" if unit else "")
    return (" " + text if text.startswith("_") else text).replace("$", r"\$")
