"""Plots of what was measured."""

import numpy as np
from matplotlib.figure import Figure

from dfs_pulses.display import Z95, duration, measured
from dfs_pulses.estimation.fringes import CLEAR
from dfs_pulses.results.canvas import MOST_PANELS, label, panels, shown_signals
from dfs_pulses.results.history import Log
from dfs_pulses.views.result import Result
from dfs_pulses.views.study import Study

_PHASE_BINS = 32  # of a fringe's plot; an imported scan may have hundreds of phases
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


def fringes_figure(result: Result) -> Figure:
    """Parities by analysis phase, corrected for the readout, with each fringe's fit."""
    model, conclusion = result.plan.experiment.model, result.assessment.conclusion
    probes, tops, fits = model.probes, model.longest[:MOST_PANELS], conclusion.fringes
    figure, axes = panels(len(tops), columns=3, sharey=True)
    _, weight, first, _ = conclusion.tally.by_probe
    theta = probes.theta % (2 * np.pi)
    parity, angles = (first * np.exp(-1j * theta)).real, np.linspace(0, 2 * np.pi, 100)
    bins = np.rint(theta / (2 * np.pi) * _PHASE_BINS).astype(int)
    for axis, top in zip(axes, tops, strict=True):
        for fringe, colour, text in (
            (top, "C0", "source on"),
            (model.reference[top], "C1", "source off"),
        ):
            if fringe < 0:
                continue
            own, terms = probes.fringe == fringe, (parity, weight.real, weight.real * theta)
            total, shots, angle = (np.bincount(bins[own], term[own]) for term in terms)
            seen = shots > 0.5
            points = angle[seen] / shots[seen], total[seen] / shots[seen], shots[seen] ** -0.5
            axis.errorbar(*points, fmt="o", ms=4, color=colour, label=text)
            if fits.significance[fringe] > CLEAR:
                curve = fits.contrast[fringe] * np.cos(fits.phase[fringe] + angles)
                axis.plot(angles, curve, color=colour, lw=1)
        title = f"{model.names[top].partition(' at ')[0]}: C = {fits.contrast[top]:.2f}"
        axis.set(title=title, xlabel="analysis phase θ", ylim=(-1.3, 1.3))
        axis.set_xticks([0, np.pi, 2 * np.pi], ["0", "π", "2π"])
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
