"""Plots of what was measured."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from dfs_pulses.campaign.analysis import Result
from dfs_pulses.campaign.plans import Plan
from dfs_pulses.campaign.studies import Study
from dfs_pulses.display import duration, measured
from dfs_pulses.results.canvas import MOST_PANELS, label, panels
from dfs_pulses.results.history import History


def shown_signals(plan: Plan) -> list[int]:
    return [int(index) for index in np.flatnonzero(plan._model.estimable)[:MOST_PANELS]]


def estimates_figure(result: Result, history: History) -> Figure:
    config, shown = result.plan.config, shown_signals(result.plan)
    figure, axes = panels(len(shown), columns=2, height=2.8)
    for axis, index in zip(axes, shown, strict=True):
        signal, value, std = (
            config.signals[index],
            history.estimate[:, index],
            history.std[:, index],
        )
        axis.fill_between(
            history.shots, value - 1.96 * std, value + 1.96 * std, alpha=0.25, label="95%"
        )
        axis.plot(history.shots, value, label="estimate")
        if result.simulated:
            axis.axhline(config.simulation.truth[index], color="k", ls="--", lw=1, label="truth")
        reach = min(25 * std[-1], 3 * std.max())
        final = measured(result.estimate[signal.name], result.std[signal.name], signal.unit)
        axis.set(xscale="log", xlabel="shots", ylabel=label(signal.name, signal.unit), title=final)
        axis.set_ylim(value[-1] - reach, value[-1] + reach)
    axes[0].legend(frameon=False, loc="lower right", fontsize="small")
    return figure


def errors_figure(result: Result, history: History) -> Figure:
    plan, shown = result.plan, shown_signals(result.plan)
    figure, axes = panels(len(shown), columns=2)
    for axis, index in zip(axes, shown, strict=True):
        signal = plan.config.signals[index]
        axis.loglog(history.shots, history.std[:, index], label="error bar")
        bound = np.sqrt(plan.covariance[index, index] / history.shots)
        axis.loglog(history.shots, bound, "k--", lw=1, label="bound at the expected contrast")
        axis.set(xlabel="shots", ylabel=label(signal.name, signal.unit))
    axes[0].legend(frameon=False, fontsize="small")
    return figure


def fringes_figure(result: Result) -> Figure:
    """Parities by analysis phase, corrected for the readout, with the joint fit."""
    model, fit = result.plan._model, result._fit
    fringes = model.longest[:MOST_PANELS]
    figure, axes = panels(len(fringes), columns=3, sharey=True)
    sums, angles = result._tally.sums, np.linspace(0, 2 * np.pi, 100)
    for axis, fringe in zip(axes, fringes, strict=True):
        seen = (model.fringe == fringe) & (sums[1] > 0.5)
        signal, weight = sums[:, seen]
        axis.errorbar(model.theta[seen], signal / weight, weight**-0.5, fmt="o", ms=4)
        if fit.used[fringe]:
            phase = model.design[fringe] @ fit.point
            axis.plot(angles, fit.contrast[fringe] * np.cos(phase + angles), "k", lw=1)
        title = f"vertex {model.vertex[fringe]}: C = {fit.contrast[fringe]:.2f}"
        axis.set(title=title, xlabel="analysis phase θ", ylim=(-1.3, 1.3))
        axis.set_xticks([0, np.pi, 2 * np.pi], ["0", "π", "2π"])
    axes[0].set_ylabel("mean parity")
    return figure


def allan_figure(result: Result, history: History) -> Figure:
    plan, shown = result.plan, shown_signals(result.plan)
    figure, axes = panels(len(shown), columns=2)
    shots, deviation = history.allan()
    for axis, index in zip(axes, shown, strict=True):
        signal, seconds = plan.config.signals[index], shots * plan.shot_duration
        axis.loglog(seconds, deviation[:, index], "o-", ms=4, label="Allan deviation")
        white = result.std[signal.name] * np.sqrt(result.shots / shots)
        axis.loglog(seconds, white, "k--", lw=1, label="shot noise alone")
        axis.xaxis.set_major_locator(LogLocator(subs=(1, 3)))
        axis.xaxis.set_major_formatter("{x:g}")
        axis.tick_params(axis="x", which="minor", labelbottom=False)
        axis.set(xlabel="averaging time (s of lab time)", ylabel=label(signal.name, signal.unit))
    axes[0].legend(frameon=False, fontsize="small")
    return figure


def study_figure(study: Study) -> Figure:
    """The baselines take the same lab time as the plan's shots."""
    plan = study.plan
    figure, (axis,) = panels(1, height=4)
    axis.loglog(study.shots, study.merit**0.5, "o-", ms=4, label=f"{len(study.errors)} dry runs")
    axis.loglog(study.shots, study.bound**0.5, "k--", label="Cramér-Rao bound")
    for name, gain in plan._forecast.gains(plan.merit * plan.shot_duration).items():
        text = name.replace("_", " ")
        if gain < 1e12:
            axis.loglog(study.shots, (study.bound * gain) ** 0.5, ":", lw=2, label=text)
        else:
            axis.plot([], [], " ", label=f"{text}: cannot measure this")
    units = {signal.unit for signal in plan.config.signals}
    axis.set(
        xlabel=f"shots, of {duration(plan.shot_duration)} each",
        ylabel=label("√ tr(W·MSE)", units.pop() if len(units) == 1 else ""),
    )
    axis.legend(frameon=False)
    return figure
