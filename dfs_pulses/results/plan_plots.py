"""Plots of what will be played."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from scipy.optimize import linprog

from dfs_pulses.config.model import Source
from dfs_pulses.display import duration
from dfs_pulses.results.canvas import MOST_PANELS, label, panels
from dfs_pulses.views.plan import Plan

_ROLES = {
    "sync": "k",
    "init": "C7",
    "prepare": "C2",
    "flip": "C3",
    "analysis": "C0",
    "readout": "C1",
    "source": "C4",
}
_MOST_QUBITS = 12


def fields_figure(plan: Plan) -> Figure:
    config = plan.config
    sources: list[tuple[str, Source]] = [("signal", s) for s in config.signals[:MOST_PANELS]]
    sources += [("noise", s) for s in config.noises[:MOST_PANELS]]
    places = np.array(config.positions or [(j, 0, 0) for j in range(config.qubits)])
    first, second = sorted(np.argsort(-np.ptp(places, axis=0), kind="stable")[:2])
    names = [label(axis, config.position_unit) for axis in "xyz"]
    if not (np.ptp(places[:, first]) and np.ptp(places[:, second])):
        along = int(np.argmax(np.ptp(places, axis=0)))
        order = np.argsort(places[:, along])
        figure, (axis,) = panels(1)
        for kind, source in sources:
            style = "o-" if kind == "signal" else "x--"
            values = np.array(source.values)[order]
            text = f"{kind}: {label(source.name)}"
            axis.plot(places[order, along], values / (np.abs(values).max() or 1), style, label=text)
        axis.set(xlabel=names[along] if config.positions else "sensor", ylabel="profile / its peak")
        if not config.positions:
            axis.locator_params(axis="x", integer=True)
        figure.legend(loc="outside right upper", frameon=False)
        return figure
    figure, axes = panels(len(sources), columns=4 if len(sources) > 3 else 3)
    size = min(200, 8000 / config.qubits)
    for axis, (kind, source) in zip(axes, sources, strict=True):
        peak = np.abs(source.values).max() or 1
        dots = axis.scatter(
            *places[:, [first, second]].T,
            size,
            source.values,
            cmap="coolwarm",
            vmin=-peak,
            vmax=peak,
        )
        axis.set(title=f"{kind}: {label(source.name)}", xlabel=names[first], ylabel=names[second])
        axis.margins(0.2)
        figure.colorbar(dots)
    return figure


def dfs_figure(plan: Plan) -> Figure:
    """The DFS as the first two signals see it, and the chosen vertices sensor by sensor."""
    config, vertices = plan.config, plan.vertices
    rows = np.array([*(s.values for s in config.signals[:2]), np.eye(1, config.qubits)[0]])[:2]
    names = [*(f"S·k of {label(s.name)}" for s in config.signals[:2]), "k of sensor 0"]
    noise = np.vstack([config.noise_coupling, np.zeros(config.qubits)])
    noise = noise / (np.abs(noise).max(axis=1, keepdims=True) + 1e-300)
    even = rows / (np.abs(rows).max(axis=1, keepdims=True) + 1e-300)
    corners = []
    for angle in np.linspace(0, np.pi, 48, endpoint=False) + 0.01:
        aim = -(np.cos(angle) * even[0] + np.sin(angle) * even[1])
        best = linprog(aim, A_eq=noise, b_eq=np.zeros(len(noise)), bounds=(-1, 1))
        corners += [rows @ best.x] if best.success else []
    figure, (body, table) = panels(2, columns=2, height=3.2)
    body.fill(*np.concatenate([corners, -np.array(corners)]).T, facecolor="0.92", edgecolor="0.5")
    for index, (point, rate) in enumerate(zip(vertices @ rows.T, plan.rates, strict=True)):
        body.scatter(*np.array([point, -point]).T, 20 + 300 * rate, f"C{index % 10}", zorder=3)
        body.annotate(str(index), point, xytext=(9, 7), textcoords="offset points")
    body.set(xlabel=names[0], ylabel=names[1], title="DFS and vertices, sized by rate")
    body.margins(0.18)
    image = table.imshow(
        vertices, cmap="coolwarm", vmin=-1, vmax=1, aspect="auto", interpolation="none"
    )
    ticks = np.arange(0, len(vertices), -(-len(vertices) // 12))
    table.set_yticks(ticks, [f"{i}: {plan.rates[i]:.1%}" for i in ticks])
    table.locator_params(axis="x", integer=True)
    table.set(xlabel="sensor", ylabel="vertex: rate")
    figure.colorbar(image, label="k")
    return figure


def schedule_figure(plan: Plan) -> Figure:
    """One shot of each of the first vertices. Each stretch is as wide as the log of its length."""
    experiment, shown = plan.experiment, min(plan.config.qubits, _MOST_QUBITS)
    fringes = experiment.tops[:4]
    figure, axes = panels(len(fringes), height=1.5 + 0.2 * (shown + 4))
    for vertex, (axis, fringe) in enumerate(zip(axes, fringes, strict=True)):
        _timeline(axis, plan, int(np.argmax(experiment.settings.fringe == fringe)), shown)
        title = f"vertex {vertex} of {len(plan.rates)}, rate {plan.rates[vertex]:.1%}"
        cut = f", first {shown} qubits" * (shown < plan.config.qubits)
        axis.set_title(title + cut, loc="left", fontsize="medium")
    axes[-1].set_xlabel("length of each stretch (logarithmic widths)")
    handles = [Patch(color=colour, label=role) for role, colour in _ROLES.items()]
    figure.legend(handles=handles, loc="outside upper center", ncols=5, frameon=False)
    return figure


def _timeline(axis: Any, plan: Plan, setting: int, qubits: int) -> None:
    schedule = plan.experiment.schedule(setting)
    pulses = [p for p in schedule.pulses if p.role in _ROLES and (p.qubit or 0) < qubits]
    edges = np.unique([t for pulse in pulses for t in (pulse.start, pulse.end)])
    lengths = np.diff(edges)
    widths = np.log10(1 + 3 * lengths / min(pulse.length for pulse in pulses))
    places = dict(zip(edges.tolist(), np.concatenate([[0], np.cumsum(widths)]), strict=True))
    ordered = sorted(
        pulses, key=lambda p: (p.role == "readout", -1 if p.qubit is None else p.qubit)
    )
    lines = list(dict.fromkeys(pulse.line for pulse in ordered))
    for row, line in enumerate(lines):
        own = [pulse for pulse in pulses if pulse.line == line]
        bars = [(places[p.start], places[p.end] - places[p.start]) for p in own]
        axis.broken_barh(bars, (row - 0.35, 0.7), facecolors=[_ROLES[p.role] for p in own])
    centres, ticks, room = np.cumsum(widths) - widths / 2, list[int](), widths.sum() / 45
    for index in np.argsort(-widths, kind="stable"):
        if all(abs(centres[index] - centres[other]) > room for other in ticks):
            ticks.append(index)
    texts = [duration(lengths[index] / 1e9) for index in ticks]
    axis.set_xticks(
        centres[ticks], texts, rotation=60, ha="right", fontsize="small", rotation_mode="anchor"
    )
    axis.set_yticks(range(len(lines)), lines, fontsize="small")
    axis.vlines(list(places.values()), -0.6, len(lines) - 0.4, color="0.9", linewidth=0.5, zorder=0)
    axis.set(ylim=(len(lines) - 0.4, -0.6), xlim=(0, widths.sum()))
    axis.grid(axis="y", color="0.85", linewidth=0.5)
    axis.set_axisbelow(True)
