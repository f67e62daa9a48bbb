"""Plots of what was measured."""

import numpy as np
from matplotlib.figure import Figure

from dfs_pulses.display import Z95, duration, measured
from dfs_pulses.estimation.fringes import CLEAR
from dfs_pulses.results.canvas import fringe_name, label, panels, shown_fringes, shown_signals
from dfs_pulses.results.history import Log
from dfs_pulses.results.readings import ParitySums
from dfs_pulses.views.result import Result
from dfs_pulses.views.study import Study

_MOST_FRINGES = 9
_HOPELESS = 1e12  # times as long: such a baseline would only squeeze the plot


def estimates_figure(result: Result, log: Log) -> Figure:
    """The logged estimates against the number of shots, with their statistical errors."""
    config, shown = result.plan.config, shown_signals(result.plan)
    figure, axes = panels(len(shown), columns=2, height=2.8)
    for axis, index in zip(axes, shown, strict=True):
        signal, value, std = config.signals[index], log.estimate[:, index], log.std[:, index]
        low, high = value - Z95 * std, value + Z95 * std
        axis.fill_between(log.shots, low, high, alpha=0.25, label="95%, statistical")
        axis.plot(log.shots, value, label="estimate")
        if result.simulated:
            axis.plot(log.shots, log.truth[:, index], "k--", lw=1, label="truth")
        final = measured(result.estimate[signal.name], result.std[signal.name], signal.unit)
        axis.set(xscale="log", xlabel="shots", ylabel=label(signal.name, signal.unit), title=final)
        if signal.wander:
            settled = std < 3 * std.min()
            axis.set_ylim((low - 5 * std)[settled].min(), (high + 5 * std)[settled].max())
        else:
            reach = max(min(25 * std[-1], 3 * std.max()), 3 * result.systematic[signal.name])
            axis.set_ylim(value[-1] - reach, value[-1] + reach)
    axes[0].legend(frameon=False, loc="lower right", fontsize="small")
    return figure


def errors_figure(result: Result, log: Log) -> Figure:
    """The error bars against the number of shots, beside their bound and their floor."""
    plan, shown = result.plan, shown_signals(result.plan)
    figure, axes = panels(len(shown), columns=2)
    for axis, index in zip(axes, shown, strict=True):
        signal = plan.config.signals[index]
        axis.loglog(log.shots, log.std[:, index], label="statistical error")
        bound = np.sqrt(plan.covariance[index, index] / log.shots)
        bound = np.maximum(bound, plan.tracking_error.get(signal.name, 0))
        axis.loglog(log.shots, bound, "k--", lw=1, label="bound at the expected contrast")
        if systematic := result.systematic[signal.name]:
            axis.axhline(systematic, color="C3", lw=1, label="systematic error")
        axis.set(xlabel="shots", ylabel=label(signal.name, signal.unit))
    axes[0].legend(frameon=False, fontsize="small")
    return figure


def budget_figure(result: Result) -> Figure:
    """The statistical error beside each cause's part of the systematic one."""
    plan, shown = result.plan, shown_signals(result.plan)
    causes = {
        cause: part for cause, part in result.budget.items() if any(x > 0 for x in part.values())
    }
    figure, axes = panels(len(shown), columns=2, height=1.2 + 0.3 * len(causes), sharey=True)
    for axis, index in zip(axes, shown, strict=True):
        signal = plan.config.signals[index]
        errors = [result.std[signal.name], *(part[signal.name] for part in causes.values())]
        bars = axis.barh(["statistical", *causes], errors, color=["C0", *["C3"] * len(causes)])
        axis.bar_label(bars, fmt="{:.2g}", padding=3, fontsize="small")
        axis.set(xlabel=label(signal.name, signal.unit), xlim=(0, 1.25 * max(errors)))
    axes[0].invert_yaxis()
    return figure


def fringes_figure(result: Result, parities: ParitySums) -> Figure:
    """Parities by analysis phase, corrected for the readout, with each fringe's fit."""
    record, angles = result.assessment.record, np.linspace(0, 2 * np.pi, 100)
    model, tracking, every = record.model, record.experiment.tracking, shown_fringes(record)
    fits = record.conclusion.fringes
    shown = np.sort(every[np.argsort(-model.rate[every], kind="stable")[:_MOST_FRINGES]])
    height = 2.6 if len(shown) <= 3 else 1.9
    figure, axes = panels(len(shown), 2 if len(shown) == 4 else 3, height, sharey=True)
    for axis, own in zip(axes, shown, strict=True):
        for fringe, colour, text in (
            (own, "C0", "source on"),
            (model.reference[own], "C1", "source off"),
        ):
            if fringe < 0:
                continue
            axis.errorbar(*parities.points(fringe), fmt="o", ms=3.5, lw=1, color=colour, label=text)
            if fits.significance[fringe] > CLEAR:
                curve = fits.contrast[fringe] * np.cos(fits.phase[fringe] + angles)
                axis.plot(angles, curve, color=colour, lw=1)
        axis.set_title(f"{fringe_name(model, own)}: C = {fits.contrast[own]:.2f}", size="medium")
        axis.set_ylim(-1.3, 1.3)
        axis.set_xticks([0, np.pi, 2 * np.pi], ["0", "π", "2π"])
    name = "analysis phase θ" + " plus the tracked phase" * tracking
    cut = f" ({len(shown)} of the {len(every)} fringes)" * (len(shown) < len(every))
    figure.supxlabel(name + cut, fontsize="medium")
    axes[0].set_ylabel("mean parity")
    handles, texts = axes[0].get_legend_handles_labels()
    if len(handles) > 1:
        figure.legend(handles, texts, loc="outside upper center", ncols=2, frameon=False)
    return figure


def study_figure(study: Study) -> Figure:
    """The baselines take the same lab time as the plan's shots."""
    plan, forecast = study.plan, study.plan.outlook.forecast
    figure, (axis,) = panels(1, height=4)
    axis.loglog(study.shots, study.merit**0.5, "o-", ms=4, label=f"{len(study.errors)} dry runs")
    axis.loglog(study.shots, study.bound**0.5, "k--", label="Cramér-Rao bound")
    for name, gain in forecast.gains(plan.merit * plan.shot_duration).items():
        at_best = name == "unentangled" and forecast.unentangled_is_bound
        text = name.replace("_", " ") + ", at best" * at_best
        if gain < _HOPELESS:
            axis.loglog(
                study.shots, (plan.merit * gain / study.shots) ** 0.5, ":", lw=2, label=text
            )
        else:
            axis.plot([], [], " ", label=f"{text}: cannot measure this")
    if floor := np.mean(study.systematic**2 @ np.diag(plan.config.weights)) ** 0.5:
        axis.axhline(floor, color="C3", lw=1, label="systematic error")
    units = {signal.unit for signal in plan.config.signals}
    axis.set(
        xlabel=f"shots, of {duration(plan.shot_duration)} each",
        ylabel=label("√ tr(W·MSE)", units.pop() if len(units) == 1 else ""),
    )
    axis.legend(frameon=False)
    return figure
