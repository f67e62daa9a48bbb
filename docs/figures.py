"""Draw the manual's pictures from real plans and seeded campaigns.

python docs/figures.py
"""

import tempfile
import tomllib
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import dfs_pulses

DOCS = Path(__file__).parent
CHAIN = DOCS.parent / "configs" / "ion-chain.toml"
GROUPS = DOCS.parent / "configs" / "ion-groups.toml"
SECONDS = 1000  # of lab time, for each of the two campaigns that are compared
PLUS, MINUS = "#e8a598", "#9dbbe0"
THREE_IONS = {
    "array": {"positions": [-1, 0, 1]},
    "signal": [{"name": "curvature", "profile": "x**2"}],
    "noise": [{"name": "uniform", "profile": "1"}, {"name": "gradient", "profile": "x"}],
}
TIMES = np.linspace(0, 1, 1001)  # in units of the window


def signs(plan, vertex):
    """(qubits, times) the sign with which each qubit couples."""
    flips = [np.array(times) / plan.config.sensing_time for times in plan.flip_times[vertex]]
    return np.array([(-1) ** np.searchsorted(times - 1e-4, TIMES, "right") for times in flips])


def draw_signs(axis, plan, vertex, title, qubits=slice(None)):
    own = plan.vertices[vertex, qubits]
    for qubit, (sign, k) in enumerate(zip(signs(plan, vertex)[qubits], own, strict=True)):
        for value, colour, text in (1, PLUS, "+"), (-1, MINUS, "−"):
            if (length := np.mean(sign == value)) > 0.01:
                start = TIMES[np.argmax(sign == value)]
                axis.barh(qubit, length, 0.7, start, color=colour)
                axis.text(start + length / 2, qubit, text, ha="center", va="center")
        axis.plot((1 + k) / 2, qubit, "k|", ms=min(16, 80 / len(own)), mew=3, clip_on=False)
    labels = [f"k = {k:+.2g}" for k in own]
    axis.set_yticks(range(len(labels)), labels)
    axis.set(ylim=(len(labels) - 0.5, -0.5))
    finish(axis, title)


def finish(axis, title):
    axis.set_title(title, fontsize="medium")
    axis.set_xticks([0, 0.5, 1], ["0", "T/2", "T"])
    axis.set(xlim=(0, 1))
    axis.spines[["top", "right"]].set_visible(False)


def flips():
    plan = dfs_pulses.plan(THREE_IONS)
    figure = Figure(figsize=(9, 2.6), layout="constrained")
    first, *others = figure.subplots(1, 3)
    draw_signs(first, plan, 0, "Each ion's sign, and its flip")
    fields = (
        (plan.config.noises[0], "Uniform noise cancels"),
        (plan.config.signals[0], "The curvature stays"),
    )
    for axis, (field, title) in zip(others, fields, strict=True):
        axis.axhline(0, color="0.8", lw=1)
        axis.plot(TIMES, np.cumsum(field.values @ signs(plan, 0)) / len(TIMES), lw=2)
        axis.set(ylim=(-1.1, 1.1), yticks=[0], ylabel="phase of the GHZ state")
        finish(axis, title)
    return figure


def draw_groups(axis, plan, vertex, groups):
    x = np.array(plan.config.positions)[:, 0]
    axis.plot(x, np.full(len(x), -1.2), "k.", ms=5)
    for row, group in enumerate(groups):
        axis.plot(x[group], np.full(len(group), row), color="0.7", lw=1, zorder=1)
        colours = np.where(plan.vertices[vertex, group] > 0, PLUS, MINUS)
        axis.scatter(x[group], np.full(len(group), row), 40, colours, edgecolors="0.3", lw=0.6)
    names = ["all ions", *(f"group {row}" for row in range(len(groups)))]
    axis.set_yticks([-1.2, *range(len(groups))], names)
    axis.set(xlabel="position (µm)", ylim=(len(groups) - 0.4, -1.9))
    axis.set_title(f"{len(x)} ions, dealt into {len(groups)} GHZ groups", fontsize="medium")
    axis.spines[["top", "right"]].set_visible(False)


def campaign(tables, file):
    """The shots of `SECONDS` and a little more, since a ladder's first shots are short."""
    shots = round(1.05 * SECONDS / dfs_pulses.plan(tables).shot_duration)
    result = dfs_pulses.run(tables, shots=shots, seed=1, out=file)
    rows = np.unique(np.geomspace(1, shots - 1, 1500).astype(int))
    return result.plan, dfs_pulses.to_xarray(file).isel(shot=rows)


def estimates(folder):
    tables = tomllib.loads(GROUPS.read_text("utf-8"))
    plan, grouped = campaign(tables, folder / "groups.dfs")
    del tables["platform"]["groups"]
    _, whole = campaign(tables, folder / "whole.dfs")

    figure = Figure(figsize=(9, 5.6), layout="constrained")
    top, bottom = figure.subfigures(2)
    array, flipped = top.subplots(1, 2, width_ratios=(5, 2))
    vertex = int(plan.rates.argmax())
    groups = next(row["groups"] for row in plan.settings() if row["vertex"] == vertex)
    draw_groups(array, plan, vertex, groups)
    draw_signs(flipped, plan, vertex, "Group 0: each ion's sign and flip", groups[0])
    flipped.set_yticks(range(len(groups[0])), [f"ion {ion}" for ion in groups[0]])
    flipped.set_xlabel("time within the sensing window")
    for axis, signal in zip(bottom.subplots(1, 2), plan.config.signals, strict=True):
        for data, colour, text in (
            (whole, "0.55", "one GHZ state of all ions"),
            (grouped, "C2", "groups"),
        ):
            value, std = data[f"est_{signal.name}"], data[f"std_{signal.name}"]
            band = value - 1.96 * std, value + 1.96 * std
            axis.fill_between(data["time"], *band, color=colour, alpha=0.3, lw=0)
            axis.plot(data["time"], value, color=colour, lw=1.2, label=text)
        truth, reach = float(grouped[f"true_{signal.name}"][0]), signal.range / 3
        axis.axhline(truth, color="k", ls="--", lw=1, label="truth")
        axis.set(xscale="log", xlim=(1, SECONDS), ylim=(truth - reach, truth + reach))
        axis.set(xlabel="lab time (s)", ylabel=f"{signal.name} ({signal.unit})")
        axis.spines[["top", "right"]].set_visible(False)
    legend = {"title": "estimates with 95% bands", "ncols": 3, "frameon": False}
    bottom.legend(*axis.get_legend_handles_labels(), loc="outside upper center", **legend)
    return figure


if __name__ == "__main__":
    flips().savefig(DOCS / "flips.png", dpi=110)
    with tempfile.TemporaryDirectory() as scratch:
        estimates(Path(scratch)).savefig(DOCS / "estimates.png", dpi=110)
    dfs_pulses.figures(dfs_pulses.plan(CHAIN))["schedule"].savefig(DOCS / "schedule.png", dpi=100)
