"""Plots of the signals against lab time, and of their stability."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from dfs_pulses.display import Z95
from dfs_pulses.results.canvas import label, panels, shown_signals
from dfs_pulses.results.history import History, TimeAxis
from dfs_pulses.results.series import Series
from dfs_pulses.views.result import Result

_WIDE = 3  # an error bar this many times the usual one does not set the axis' limits
_FINDING_COLOURS = "#c62828", "#ef8c00", "#7b1fa2"
_BAR = 0.035  # of a panel's height, for the mark of one kind of finding


def course_figure(result: Result, history: History) -> Figure:
    """A wandering signal as it was tracked, and a steady one from each piece of the campaign."""
    config, shown = result.plan.config, shown_signals(result.plan)
    figure, axes = panels(len(shown), sharex=True)
    log, series, seconds = history.by_time, history.series, history.time_axis.seconds
    for axis, index in zip(axes, shown, strict=True):
        signal = config.signals[index]
        if signal.wander:
            value, std = log.estimate[:, index], log.std[:, index]
            _tracked(axis, log.time / seconds, value, std, history.time_axis)
        else:
            value, std = series.piece_value[:, index], series.piece_std[:, index]
            text = "each stretch, ± 1 standard error"
            text += ", and maybe whole fringes" * ("drift" in result.health)
            time = history.time_axis.outside_pauses(series.piece_time / seconds)
            axis.errorbar(time, value, std, fmt="o", ms=4, zorder=3, label=text)
            axis.axhline(result.estimate[signal.name], color="C1", lw=1, label="all shots")
        if result.simulated:
            axis.plot(log.time / seconds, log.truth[:, index], "k--", lw=0.8, label="truth")
        if (known := np.isfinite(value)).any():
            usual = known & (std <= _WIDE * np.median(std[known]))
            limits = [*(value - 3 * std)[usual], *(value + 3 * std)[usual]]
            limits += [*log.truth[:, index]] if result.simulated else []
            axis.set_ylim(min(limits), max(limits))
        else:
            axis.text(0.5, 0.8, "no stretch alone fixes it", ha="center", transform=axis.transAxes)
        axis.set_ylabel(label(signal.name, signal.unit))
    finish_time_axes(axes, history.time_axis)
    return figure


def finish_time_axes(axes: Any, time_axis: TimeAxis) -> None:
    """Blank the pauses, shade what is excluded, mark the findings, and give each panel a legend."""
    for axis in axes:
        first = axis is axes[0]  # only its legend explains the marks
        for number, span in enumerate(time_axis.pauses):
            text = "pause" * (first and not number)
            axis.axvspan(*span, fc="w", ec="0.55", ls=":", zorder=2.2, label=text)
        for number, span in enumerate(time_axis.excluded):
            text = "excluded" * (first and not number)
            axis.axvspan(*span, fc="#88888855", ec="0.55", zorder=2.3, label=text)
        for row, (kind, spans) in enumerate(time_axis.findings.items()):
            colour, low = _FINDING_COLOURS[row % len(_FINDING_COLOURS)], 1 + row * _BAR
            for number, span in enumerate(spans):
                text = f"warning: {kind}" * (first and not number)
                axis.axvspan(*span, low, low + _BAR, color=colour, clip_on=False, label=text)
                for time in span:
                    axis.axvline(time, color=colour, lw=0.8, zorder=2.4)
        axis.set_xlim(0, time_axis.end)
        if axis.get_legend_handles_labels()[0]:
            above = 0, 1 + len(time_axis.findings) * _BAR
            axis.legend(
                frameon=False, fontsize="small", ncols=4, loc="lower left", bbox_to_anchor=above
            )
    axes[-1].set_xlabel(f"lab time ({time_axis.unit})")


def _tracked(axis: Any, time: Any, value: Any, std: Any, time_axis: TimeAxis) -> None:
    """The curve is broken at pauses."""
    pauses = np.searchsorted(time, [start for start, _ in time_axis.pauses])
    time, value, std = (np.insert(column, pauses, np.nan) for column in (time, value, std))
    axis.fill_between(time, value - Z95 * std, value + Z95 * std, alpha=0.3, lw=0, label="95%")
    axis.plot(time, value, lw=1, label="tracked estimate")


def allan_figure(result: Result, series: Series) -> Figure | None:
    """None if the campaign is too short for one."""
    plan = result.plan
    measured = [i for i in shown_signals(plan) if np.isfinite(series.piece_value[:, i]).sum() > 2]
    curves = {index: series.allan(index) for index in measured}
    curves = {
        index: curve for index, curve in curves.items() if len(curve[0]) > 1 and curve[2].all()
    }
    if not curves:
        return None
    figure, axes = panels(len(curves), columns=2)
    for axis, (index, (seconds, shots, deviation)) in zip(axes, curves.items(), strict=True):
        signal = plan.config.signals[index]
        text = "of the tracked estimate" if signal.wander else "Allan deviation"
        axis.loglog(seconds, deviation, "o-", ms=4, label=text)
        variance = result.std[signal.name] ** 2 * (result.shots - result.invalid_shots)
        if signal.wander or result.ambiguous:
            variance = plan.covariance[index, index]
        axis.loglog(seconds, np.sqrt(variance / shots), "k--", lw=1, label="shot noise alone")
        axis.xaxis.set_major_locator(
            LogLocator(subs=(1, 3) if seconds[-1] < 100 * seconds[0] else (1,))
        )
        axis.xaxis.set_major_formatter("{x:g}")
        axis.xaxis.set_minor_formatter(NullFormatter())
        axis.set(xlabel="averaging time (s of lab time)", ylabel=label(signal.name, signal.unit))
        axis.legend(frameon=False, fontsize="small")
    return figure
