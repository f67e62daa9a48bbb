"""Was the apparatus well? The detectors and the contrast against lab time."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from dfs_pulses.arrays import Floats, Ints
from dfs_pulses.health.record import Record
from dfs_pulses.results.canvas import fringe_name, panels, shown_fringes
from dfs_pulses.results.history import History, marked_shots
from dfs_pulses.results.time_plots import finish_time_axes
from dfs_pulses.views.result import Result

_MOST_CURVES = 4  # in one panel; more become the rows of a map
_MOST_TICKS = 16  # on the rows of a map
_MOST_PIECES = 64
_PIECE_READINGS = 100  # of a detector, which fix its mean to a tenth
_PIECE_ERROR = 0.17  # of the expected contrast, at which a dip of a half is three errors deep
_FEWEST_PIECES = 6
_USELESS_ERROR = 0.6  # of the expected contrast: such a point cannot tell a fringe from none
_NO_DATA = "white"


def detectors_figure(result: Result, history: History) -> Figure:
    """Each detector's mean reading, and each herald's share of successes."""
    record, sums = result.assessment.record, history.detectors
    platform = record.experiment.config.platform
    count, names = len(platform.detector_groups), platform.measurements
    used = np.flatnonzero(sums.counts.any(axis=0))
    reading = "mean counts" if platform.readout == "counts" else "mean reading"
    kinds = [(reading, used[used < count]), ("share of successes", used[used >= count])]
    kinds = [(text, own) for text, own in kinds if len(own)]
    figure, axes = panels(len(kinds), height=_height(len(used)), sharex=True)
    for axis, (text, own) in zip(axes, kinds, strict=True):
        usual = np.median(sums.counts[:, own].sum(axis=0))
        starts = _pieces(record, usual / _PIECE_READINGS)
        total, counts = (np.add.reduceat(x[:, own], starts) for x in (sums.sums, sums.counts))
        means, times = total / np.where(counts > 0, counts, np.nan), _times(result, history, starts)
        rows = [names[index] for index in own]
        if len(own) > _MOST_CURVES:
            _map(axis, times, means, rows, text, "viridis", None)
            continue
        for name, mean in zip(rows, means.T, strict=True):
            axis.stairs(mean, times, baseline=None, lw=1.3, label=name)
        top = np.nanmax(means) or 1
        axis.set(ylabel=text, ylim=(-0.04 * top, 1.15 * top))
    finish_time_axes(axes, history.time_axis)
    return figure


def contrast_figure(result: Result, history: History) -> Figure:
    """The part of each fringe that lies at its foretold phase, for all fringes and for each."""
    record = result.assessment.record
    expected, fringes = record.model.contrast, shown_fringes(record)
    along, weight = record.contrast_shares
    has_many = len(fringes) > 1
    figure, axes = panels(1 + has_many, height=_height(len(fringes)), sharex=True)
    relative = "contrast / expected"

    def middles(times: Floats, offset: float = 0.0) -> Floats:
        return history.time_axis.outside_pauses(times[:-1] + (0.5 + offset) * np.diff(times))

    if has_many:
        together = (x.sum(axis=1, keepdims=True) for x in (along, weight))
        times, share, std = _shares(result, history, *together)
        _points(axes[0], middles(times), share[:, 0], std[:, 0], 1.0, "k", "all fringes together")
        axes[0].set(ylabel=relative, ylim=(-0.4, 1.6))
    times, share, std = _shares(result, history, along[:, fringes], weight[:, fringes])
    names = [fringe_name(record.model, fringe) for fringe in fringes]
    if len(fringes) > _MOST_CURVES:
        _map(axes[-1], times, share, names, relative, "RdYlBu", (0, 2))
    else:
        for index, size in enumerate(expected[fringes]):
            value, error = share[:, index] * size, std[:, index] * size
            offset = 0.15 * (index - (len(fringes) - 1) / 2)  # so that no bar hides another
            _points(axes[-1], middles(times, offset), value, error, size, f"C{index}", names[index])
        axes[-1].set(ylabel="contrast", ylim=np.array([-0.4, 1.6]) * expected[fringes].max())
    finish_time_axes(axes, history.time_axis)
    return figure


def _height(rows: int) -> float:
    """Of a panel, in inches."""
    return 2.4 if rows <= _MOST_TICKS else 3.2


def _pieces(record: Record, wanted: float) -> Ints:
    return record.pieces(int(np.clip(wanted, _FEWEST_PIECES, _MOST_PIECES)))


def _times(result: Result, history: History, starts: Ints) -> Floats:
    """(pieces + 1,) the edges of the pieces that begin at these stretches, on the time axis."""
    times = result.assessment.record.times
    return np.append(times[starts] / history.time_axis.seconds, history.time_axis.end)


def _shares(
    result: Result, history: History, along: Floats, weight: Floats
) -> tuple[Floats, Floats, Floats]:
    """The pieces' times, and the contrast over the expected one with its error (pieces, columns).

    `along` and `weight` (K, columns) are the record's `contrast_shares`.
    Pieces are long, so they are also cut at the ends of whatever is excluded or warned of.
    """
    record = result.assessment.record
    starts = _pieces(record, np.median(weight.sum(axis=0)) * _PIECE_ERROR**2)
    marked = [shot for span in marked_shots(result) for shot in (span.start, span.stop)]
    cuts = np.abs(record.edges - np.array(marked)[:, None]).argmin(axis=1)
    is_clear = np.abs(starts[:, None] - cuts) > record.stretches / len(starts) / 2  # no slivers
    starts = np.unique([0, *starts[is_clear.all(axis=1)], *cuts[cuts < record.stretches]])
    along, weight = np.add.reduceat(along, starts), np.add.reduceat(weight, starts)
    weight = np.where(weight > _USELESS_ERROR**-2, weight, np.nan)
    return _times(result, history, starts), along / weight, weight**-0.5


def _points(
    axis: Any, times: Floats, value: Floats, std: Floats, expected: float, colour: str, text: str
) -> None:
    axis.errorbar(times, value, std, fmt="o", ms=3.5, lw=1, zorder=3, color=colour, label=text)
    axis.axhline(expected, color=colour, lw=0.8, ls=":")
    axis.axhline(0, color="0.8", lw=0.8, zorder=0)


def _map(
    axis: Any,
    times: Floats,
    values: Floats,
    rows: Sequence[str],
    text: str,
    colours: str,
    limits: tuple[float, float] | None,
) -> None:
    """`values` (pieces, rows) as colours, from zero on unless there are `limits`."""
    low, high = limits or (0, None)
    shades, places = colormaps[colours].with_extremes(bad=_NO_DATA), np.arange(len(rows) + 1) - 0.5
    mesh = axis.pcolormesh(times, places, values.T, cmap=shades, vmin=low, vmax=high)
    mesh.set_rasterized(True)  # thousands of cells would make a large page
    step = -(-len(rows) // _MOST_TICKS)
    axis.set_yticks(range(0, len(rows), step), rows[::step], fontsize="small")
    axis.invert_yaxis()
    axis.figure.colorbar(mesh, label=text, pad=0.01)
