"""Plots of what will be played."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from scipy.optimize import linprog

from dfs_pulses.arrays import Floats
from dfs_pulses.config.groups import Partition
from dfs_pulses.display import duration
from dfs_pulses.results.canvas import label, panels, shown_vertices, vertex_title
from dfs_pulses.sequencing.pulses import Pulse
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
_MOST_QUBITS, _FEWEST_OF_A_GROUP = 12, 4  # that get a row of a schedule
_DIRECTIONS = 48  # in which the DFS is probed for its corners


def dfs_figure(plan: Plan) -> Figure:
    """The DFS as the first two signals see it, and the chosen vertices sensor by sensor.

    Each group is a point of its own, and the DFS is drawn for no more sensors than a group has.
    """
    config, vertices = plan.config, plan.vertices
    partitions = plan.experiment.record.partitions[: len(vertices)]
    rows = np.array([*(s.values for s in config.signals[:2]), np.eye(1, config.qubits)[0]])[:2]
    names = [*(f"S·k of {label(s.name)}" for s in config.signals[:2]), "k of sensor 0"]
    largest = max(len(group) for groups in partitions for group in groups)
    figure, (body, table) = panels(2, columns=2, height=3.4)
    inside = _outline(rows, config.noise_coupling, largest)
    body.fill(*inside.T, facecolor="0.92", edgecolor="0.5", label="all noise cancels")
    if not (is_exact := np.array([x.mean_std is None for x in config.noises], bool)).all():
        outside = _outline(rows, config.noise_coupling[is_exact], largest)
        body.fill(*outside.T, fill=False, edgecolor="0.5", ls="--", label="some may leak")
        body.legend(frameon=False, fontsize="small", ncols=2, loc="lower center")
    played = np.full(vertices.shape, np.nan)
    for index, (k, groups, rate) in enumerate(zip(vertices, partitions, plan.rates, strict=True)):
        points = np.array([rows[:, group] @ k[group] for group in map(list, groups)])
        size = 20 + 300 * rate / len(groups)
        body.scatter(*np.vstack([points, -points]).T, size, f"C{index % 10}", zorder=3)
        body.annotate(str(index), points[0], xytext=(9, 7), textcoords="offset points")
        members = np.concatenate(groups)
        played[index, members] = k[members]
    title = "DFS and vertices, sized by rate"
    if largest < config.qubits:
        title = f"DFS for Σ|k| ≤ {largest}, and each vertex's groups"
    body.set(xlabel=names[0], ylabel=names[1], title=title)
    body.margins(0.18)
    shades = colormaps["coolwarm"].with_extremes(bad="black")
    image = table.imshow(played, cmap=shades, vmin=-1, vmax=1, aspect="auto", interpolation="none")
    ticks = np.arange(0, len(vertices), -(-len(vertices) // 12))
    table.set_yticks(ticks, [f"{i}: {plan.rates[i]:.1%}" for i in ticks])
    table.locator_params(axis="x", integer=True)
    table.set_xlabel("sensor" + " (black: sits out)" * bool(np.isnan(played).any()))
    table.set_ylabel("vertex: rate")
    figure.colorbar(image, label="k")
    return figure


def _outline(rows: Floats, noise: Floats, largest: int) -> Floats:
    """(corners, 2) of all `rows` (2, n) @ k with `noise` @ k = 0, |k| ≤ 1 and Σ|k| ≤ `largest`.

    k is split into its positive and its negative part, which makes the last condition linear.
    """
    noise = np.vstack([noise, np.zeros(rows.shape[1])])
    noise, even = (x / (np.abs(x).max(axis=1, keepdims=True) + 1e-300) for x in (noise, rows))
    noise, even, rows = (np.hstack([x, -x]) for x in (noise, even, rows))
    corners: list[Floats] = []
    for angle in np.linspace(0, np.pi, _DIRECTIONS, endpoint=False) + 0.01:  # along no edge
        aim = -(np.cos(angle) * even[0] + np.sin(angle) * even[1])
        total = np.ones((1, len(aim)))
        best = linprog(aim, total, [largest], noise, np.zeros(len(noise)), bounds=(0, 1))
        corners += [rows @ best.x] if best.x is not None else []
    return np.concatenate([corners, -np.array(corners)])


def schedule_figure(plan: Plan) -> Figure:
    """One shot of the most played vertices. Each stretch is as wide as the log of its length."""
    experiment, vertices = plan.experiment, shown_vertices(plan)
    timelines = []
    for vertex in vertices:
        setting = int(np.argmax(experiment.settings.fringe == experiment.tops[vertex]))
        groups = experiment.record.partitions[vertex]
        timelines.append(_lines(experiment.schedule(setting).pulses, groups))
    figure, axes = panels(len(vertices), height=1.3 + 0.17 * max(map(len, timelines)))
    for axis, vertex, lines in zip(axes, vertices, timelines, strict=True):
        _timeline(axis, lines)
        playing = sum(map(len, experiment.record.partitions[vertex]))
        title = vertex_title(plan, vertex)
        title += f", {plan.config.qubits - playing} sitting out" * (playing < plan.config.qubits)
        title += f"; only {_MOST_QUBITS} qubits are drawn" * (playing > _MOST_QUBITS)
        axis.set_title(title, loc="left", fontsize="medium")
    axes[-1].set_xlabel("length of each stretch (logarithmic widths)")
    roles = {pulse.role for lines in timelines for own in lines.values() for pulse in own}
    handles = [Patch(color=colour, label=role) for role, colour in _ROLES.items() if role in roles]
    figure.legend(handles=handles, loc="outside upper center", ncols=len(handles), frameon=False)
    return figure


def _lines(pulses: Sequence[Pulse], groups: Partition) -> dict[str, list[Pulse]]:
    """The pulses by the name of their row, from the top. The first few groups share the rows."""
    each = max(_FEWEST_OF_A_GROUP, _MOST_QUBITS // len(groups))
    ranked = sorted(  # a group's two ends come first, since they tend to have opposite signs
        (2 * min(place, len(group) - place - 0.5) >= each, number, qubit)
        for number, group in enumerate(groups)
        for place, qubit in enumerate(group)
    )
    group_of = {qubit: number for _, number, qubit in ranked[:_MOST_QUBITS]}

    def place(pulse: Pulse) -> tuple[bool, int, int]:
        qubit = -1 if pulse.qubit is None else pulse.qubit
        return pulse.role == "readout", group_of.get(qubit, -1), qubit

    lines: dict[str, list[Pulse]] = {}
    for pulse in sorted(pulses, key=place):
        if pulse.qubit is not None:
            is_shown = pulse.qubit in group_of
            name = pulse.line + f", group {group_of.get(pulse.qubit)}" * (len(groups) > 1)
        else:  # the `select` lines only repeat the gates, and fixed groups have lines of their own
            is_own = pulse.line[-1].isdigit() and not group_of.keys() & set(pulse.targets)
            is_shown, name = not (is_own or pulse.line.startswith("select")), pulse.line
        if is_shown and pulse.role in _ROLES:
            lines.setdefault(name, []).append(pulse)
    return lines


def _timeline(axis: Any, lines: dict[str, list[Pulse]]) -> None:
    pulses = [pulse for own in lines.values() for pulse in own]
    edges = np.unique([t for pulse in pulses for t in (pulse.start, pulse.end)])
    lengths = np.diff(edges)
    widths = np.log10(1 + 3 * lengths / min(pulse.length for pulse in pulses))
    places = dict(zip(edges.tolist(), np.concatenate([[0], np.cumsum(widths)]), strict=True))
    for row, own in enumerate(lines.values()):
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
    axis.set_yticks(range(len(lines)), list(lines), fontsize="small")
    axis.vlines(list(places.values()), -0.6, len(lines) - 0.4, color="0.9", linewidth=0.5, zorder=0)
    axis.set(ylim=(len(lines) - 0.4, -0.6), xlim=(0, widths.sum()))
    axis.grid(axis="y", color="0.85", linewidth=0.5)
    axis.set_axisbelow(True)
