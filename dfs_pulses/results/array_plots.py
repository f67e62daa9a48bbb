"""Plots over the array: the fields' shapes, the groups, and the field that was measured."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial import distance_matrix

from dfs_pulses import units
from dfs_pulses.arrays import Floats
from dfs_pulses.config import Config, profiles
from dfs_pulses.config.model import Source
from dfs_pulses.display import Z95
from dfs_pulses.results.canvas import MOST_PANELS, label, panels, shown_vertices, vertex_title
from dfs_pulses.results.history import Log
from dfs_pulses.views.plan import Plan
from dfs_pulses.views.result import Result

_CURVE_POINTS = 200
_HIGHEST_POWER = 8  # of the length in a unit such as nT/um^2
_FIELD_UNITS = "T", "Hz"  # per length, these are gradients, whereas V/m is a field itself
_MARKERS = {1: ("^", "k > 0"), -1: ("v", "k < 0"), 0: ("s", "k = 0")}
_IDLE = 1e-9  # a k that is zero but for rounding


@dataclass(frozen=True)
class _Layout:
    """The sensors' `places` (n, 3), and the one or two `axes` along which they spread most."""

    config: Config
    places: Floats
    axes: list[int]

    @classmethod
    def of(cls, config: Config) -> Self:
        places = np.array(config.positions or [(j, 0, 0) for j in range(config.qubits)], float)
        widest = np.argsort(-np.ptp(places, axis=0), kind="stable")[:2].tolist()
        return cls(config, places, sorted(widest) if np.ptp(places[:, widest[1]]) else widest[:1])

    @property
    def is_line(self) -> bool:
        return len(self.axes) == 1

    @property
    def points(self) -> Floats:
        """(n, axes) the places as they are drawn."""
        return self.places[:, self.axes]

    @property
    def dot_size(self) -> float:
        return min(200, 3500 / len(self.places))

    def name_axes(self, axis: Any) -> None:
        names = [label("xyz"[index], self.config.position_unit) for index in self.axes]
        axis.set_xlabel(names[0] if self.config.positions else "sensor")
        if not self.config.positions:
            axis.locator_params(axis="x", integer=True)
        if not self.is_line:
            axis.set_ylabel(names[1])
            axis.margins(0.15)

    def colour_dots(self, axis: Any, values: Any, title: str, signed: bool = True) -> None:
        """`values` (n,) on the sensors of a plane."""
        peak = np.abs(values).max() or 1
        colours, least = ("coolwarm", -peak) if signed else ("viridis", 0)
        dots = axis.scatter(
            *self.points.T, self.dot_size, values, cmap=colours, vmin=least, vmax=peak
        )
        axis.set_title(title, fontsize="medium")
        self.name_axes(axis)
        axis.figure.colorbar(dots)


def fields_figure(plan: Plan) -> Figure:
    """The shapes of the signals and of the noise."""
    config, layout = plan.config, _Layout.of(plan.config)
    sources: list[tuple[str, Source]] = [("signal", s) for s in config.signals[:MOST_PANELS]]
    sources += [("noise", s) for s in config.noises[:MOST_PANELS]]
    if not layout.is_line:
        figure, axes = panels(len(sources), columns=4 if len(sources) > 3 else 3)
        for axis, (kind, source) in zip(axes, sources, strict=True):
            layout.colour_dots(axis, source.values, f"{kind}: {label(source.name)}")
        return figure
    order, size = np.argsort(layout.points[:, 0]), min(6, layout.dot_size**0.5 / 2)
    figure, (axis,) = panels(1)
    for kind, source in sources:
        style, text = "o-" if kind == "signal" else "x--", f"{kind}: {label(source.name)}"
        values = np.array(source.values)[order]
        values = values / (np.abs(values).max() or 1)
        axis.plot(layout.points[order, 0], values, style, ms=size, label=text)
    axis.set_ylabel("profile / its peak")
    layout.name_axes(axis)
    figure.legend(loc="outside right upper", frameon=False)
    return figure


def groups_figure(plan: Plan) -> Figure:
    """The groups of the most played vertices. On a line, each group has a row of its own."""
    layout, shown = _Layout.of(plan.config), shown_vertices(plan)
    partitions = plan.experiment.record.partitions
    most = max(len(partitions[vertex]) for vertex in shown)
    if layout.is_line:
        figure, axes = panels(len(shown), height=min(4, 0.9 + 0.17 * most), sharex=True)
    else:
        figure, axes = panels(len(shown), columns=2, height=3.8)
    size, kinds = min(60, layout.dot_size), set[int]()
    for axis, vertex in zip(axes, shown, strict=True):
        groups, k = partitions[vertex], plan.vertices[vertex]
        signs, points = np.sign(k) * (np.abs(k) > _IDLE), layout.points
        number = np.full(len(k), len(groups))  # of each qubit's group, or the next if it has none
        for index, group in enumerate(groups):
            number[list(group)] = index
        if layout.is_line:
            points = np.column_stack([points, number])
            axis.set(ylabel="group", ylim=(number.max() + 0.6, -0.6))
            rows = np.arange(0, len(groups), -(-len(groups) // 12))
            axis.set_yticks(rows)
        colours = np.array([f"C{index % 10}" for index in number])
        for index, members in enumerate(map(list, groups)):
            if not layout.is_line:
                where = {"xytext": (5, 5), "textcoords": "offset points"}
                axis.annotate(str(index), points[members[0]], color=colours[members[0]], **where)
            links = _links(points[members])
            axis.add_collection(LineCollection(links, colors=colours[members[0]], lw=1, alpha=0.6))
        plays = number < len(groups)
        for sign, (marker, _) in _MARKERS.items():
            if (own := plays & (signs == sign)).any():
                axis.scatter(*points[own].T, size, list(colours[own]), marker=marker, zorder=3)
                kinds.add(sign)
        axis.scatter(*points[~plays].T, size / 2, facecolors="none", edgecolors="0.5")
        axis.set_title(vertex_title(plan, vertex), loc="left", fontsize="medium")
        if not layout.is_line or axis is axes[-1]:
            layout.name_axes(axis)
    handles = [
        Line2D([], [], ls="", marker=marker, color="0.3", label=text)
        for sign, (marker, text) in _MARKERS.items()
        if sign in kinds
    ]
    if any(sum(map(len, partitions[vertex])) < plan.config.qubits for vertex in shown):
        handles.append(Line2D([], [], ls="", marker="o", mfc="none", color="0.5", label="sits out"))
    figure.legend(handles=handles, loc="outside upper right", ncols=4, frameon=False)
    return figure


def _links(points: Floats) -> list[Floats]:
    """The shortest set of lines, each (2, 2), that joins all `points` (m, 2)."""
    tree = minimum_spanning_tree(distance_matrix(points, points))
    return [points[list(pair)] for pair in zip(*tree.nonzero(), strict=True)]


def measured_figure(result: Result, log: Log) -> Figure | None:
    """The sum of the signals over the array. None if the plan fixes neither it nor a signal."""
    config, model = result.plan.config, result.plan.experiment.model
    layout, conclusion = _Layout.of(config), result.assessment.conclusion
    name, factors = _common_unit(config)
    values = np.array([signal.values for signal in config.signals]).T
    at_sensors = config.signal_coupling.T / (2 * np.pi) if factors is None else values * factors
    counted = model.estimable | all(map(model.fixes, at_sensors))
    if not counted.any():
        return None
    moves = np.array([bool(signal.wander) for signal in config.signals])
    remarks = ["at the last shot"] * bool(moves.any())
    if left_out := [label(config.names[index]) for index in np.flatnonzero(~counted)]:
        listed = ", ".join(left_out[:3]) + ", …" * (len(left_out) > 3)
        remarks.append(f"without {listed}, which the plan does not fix alone")

    def field(rows: Floats) -> Floats:
        """(3, points) its value and its two errors, from `rows` (points, signals)."""
        rows, covariances = rows * counted, (conclusion.covariance, budget)
        variances = [np.einsum("pi,ij,pj->p", rows, each, rows) for each in covariances]
        return np.array([rows @ conclusion.value, *np.sqrt(np.maximum(variances, 0))])

    budget = result.assessment.budget.covariance
    if layout.is_line:
        places, rows = layout.points[:, 0], at_sensors
        between = None if factors is None else _between_sensors(layout, factors)
        if between and all(map(model.fixes, between[1] * counted)):
            places, rows = between
        order, amplitudes = np.argsort(places), np.where(moves, log.truth[-1], log.truth.mean(0))
        truth = rows[order] @ (amplitudes * counted) if result.simulated else None
        figure = _along_a_line(places[order], field(rows[order]), truth, name)
        size = min(6, layout.dot_size**0.5 / 2)
        top = figure.axes[0]
        top.plot(layout.points[:, 0], field(at_sensors)[0], "C0o", ms=size, label="sensors")
        figure.legend(loc="outside lower center", ncols=5, frameon=False, fontsize="small")
        layout.name_axes(figure.axes[-1])
    else:
        value, statistical, systematic = field(at_sensors)
        figure, axes = panels(2 + bool(systematic.any()), columns=3, height=2.9)
        layout.colour_dots(axes[0], value, name)
        errors = ("statistical error", statistical), ("systematic error", systematic)
        for axis, (text, error) in zip(axes[1:], errors, strict=False):
            layout.colour_dots(axis, error, text, signed=False)
    if remarks:
        figure.suptitle("; ".join(remarks), fontsize="medium")
    return figure


def _along_a_line(places: Floats, field: Floats, truth: Floats | None, name: str) -> Figure:
    """The bands are often too thin to see, so a second panel has them without the field."""
    value, statistical, systematic = field
    figure, (whole, rest) = panels(2, height=2.1, sharex=True)
    bands = [("95%, with the systematic error", np.hypot(statistical, systematic), "#f2b8b5")]
    bands = [*bands * bool(systematic.any()), ("95%, statistical", statistical, "#b5d2e8")]
    for axis, middle in (whole, value), (rest, 0 * value):
        shown = axis is whole
        for text, std, colour in bands:
            low, high = middle - Z95 * std, middle + Z95 * std
            axis.fill_between(places, low, high, color=colour, lw=0, label=text * shown)
        axis.plot(places, middle, lw=1.2, label="estimate" * shown)
        if truth is not None:
            axis.plot(places, truth - value + middle, "k--", lw=1, label="truth" * shown)
    whole.set_ylabel(name)
    rest.set_ylabel("less the estimate")
    return figure


def _between_sensors(layout: _Layout, factors: Floats) -> tuple[Floats, Floats] | None:
    """Places (points,) on the line, and the profiles (points, signals) times their `factors`.

    None unless every signal has a formula.
    """
    along, formulas = layout.points[:, 0], [signal.profile for signal in layout.config.signals]
    places = np.linspace(
        layout.places[along.argmin()], layout.places[along.argmax()], _CURVE_POINTS
    )
    if all(formulas):
        with suppress(ValueError):  # a formula need not have a value between the sensors
            values = [profiles.evaluate(str(formula), places) for formula in formulas]
            return places[:, layout.axes[0]], np.column_stack(values) * factors
    return None


def _common_unit(config: Config) -> tuple[str, Floats | None]:
    """The name of an axis, and (signals,) how much of its unit each signal's profile of 1 makes.

    A unit such as nT/um gives nT, since the profile has the length. Signals without a common unit,
    such as a field and a frequency, get None: only the qubits' shifts in Hz can be added then.
    """
    own, length = [signal.unit for signal in config.signals], config.position_unit
    if not any(own):
        return "field", np.ones(len(own))

    def factor(unit: str, to: str) -> float:
        for power in range(_HIGHEST_POWER + 1 if length else 1):
            with suppress(ValueError):
                return units.factor(unit + f"*{length}^{power}" * bool(power), to)
        return np.nan

    numerator = own[0].rpartition("/")[0].strip()
    is_gradient = numerator and any(np.isfinite(factor(numerator, unit)) for unit in _FIELD_UNITS)
    for unit in [numerator] * bool(is_gradient) + own:
        if np.isfinite(factors := np.array([factor(each, unit) for each in own])).all():
            return label("field", unit), factors
    return "shift (Hz)", None
