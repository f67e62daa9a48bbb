"""Plots of the signals against lab time, and of their stability."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from dfs_pulses.display import Z95, time_unit
from dfs_pulses.results.canvas import label, panels, shown_signals
from dfs_pulses.results.history import Log, Series
from dfs_pulses.views.result import Result

_PAUSE = 5  # a step between the points of a curve that is this many times the usual one
_WIDE = 3  # an error bar this many times the usual one does not set the axis' limits


def course_figure(result: Result, log: Log, series: Series) -> Figure:
    """A wandering signal as it was tracked, and a steady one from each piece of the campaign."""
    config, shown = result.plan.config, shown_signals(result.plan)
    figure, axes = panels(len(shown), sharex=True)
    name, seconds = time_unit(log.time[-1])
    for axis, index in zip(axes, shown, strict=True):
        signal = config.signals[index]
        if signal.wander:
            value, std = log.estimate[:, index], log.std[:, index]
            _tracked(axis, log.time / seconds, value, std)
        else:
            value, std = series.piece_value[:, index], series.piece_std[:, index]
            text = "each stretch, ± 1 standard error"
            axis.errorbar(series.piece_time / seconds, value, std, fmt="o", ms=4, label=text)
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
        axis.legend(
            frameon=False, fontsize="small", ncols=3, loc="lower left", bbox_to_anchor=(0, 1)
        )
    axes[-1].set_xlabel(f"lab time ({name})")
    return figure


def _tracked(axis: Any, time: Any, value: Any, std: Any) -> None:
    """The curve is broken at pauses."""
    steps = np.diff(time)
    pauses = (
        np.flatnonzero(steps > _PAUSE * np.median(steps)) + 1 if len(steps) else np.zeros(0, int)
    )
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
        variance = result.std[signal.name] ** 2 * result.shots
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
