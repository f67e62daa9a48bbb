"""Draw the manual's pictures from real plans and a seeded campaign.

python docs/figures.py
"""

import tempfile
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import dfs_pulses

DOCS = Path(__file__).parent
CHAIN = DOCS.parent / "configs" / "ion-chain.toml"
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


def draw_signs(axis, plan, vertex, title):
    for qubit, (sign, k) in enumerate(zip(signs(plan, vertex), plan.vertices[vertex], strict=True)):
        for value, colour, text in (1, "#e8a598", "+"), (-1, "#9dbbe0", "−"):
            if (length := np.mean(sign == value)) > 0.01:
                start = TIMES[np.argmax(sign == value)]
                axis.barh(qubit, length, 0.7, start, color=colour)
                axis.text(start + length / 2, qubit, text, ha="center", va="center")
        axis.plot((1 + k) / 2, qubit, "k|", ms=16, mew=3, clip_on=False)
    labels = [f"k = {k:+.2g}" for k in plan.vertices[vertex]]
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


def campaign(file):
    result, data = dfs_pulses.analyze(file), dfs_pulses.to_xarray(file)
    figure = Figure(figsize=(9, 4.8), layout="constrained")
    top, bottom = figure.subfigures(2, height_ratios=(2, 3))
    runs = top.subplots(1, 3)
    for vertex in 0, 1:
        draw_signs(runs[vertex], result.plan, vertex, f"Four ions, run {vertex}")
    draw_signs(runs[2], dfs_pulses.plan(THREE_IONS), 0, "Three ions: flips inside the window")
    for axis, name in zip(bottom.subplots(1, 2), result.plan.signals, strict=True):
        shots, value, std = data["shot"] + 1, data[f"est_{name}"], data[f"std_{name}"]
        axis.fill_between(shots, value - 1.96 * std, value + 1.96 * std, alpha=0.25, label="95%")
        axis.plot(shots, value, label="estimate")
        axis.axhline(
            truth := float(data[f"true_{name}"][0]), color="k", ls="--", lw=1, label="truth"
        )
        axis.set(xscale="log", xlim=(50, result.shots), ylim=(truth - 0.08, truth + 0.08))
        axis.set(xlabel="shots of the four ions", ylabel=f"{name} (nT)")
        axis.spines[["top", "right"]].set_visible(False)
    axis.legend(frameon=False, fontsize="small", loc="lower right")
    return figure


if __name__ == "__main__":
    flips().savefig(DOCS / "flips.png", dpi=110)
    with tempfile.TemporaryDirectory() as folder:
        played = dfs_pulses.run(CHAIN, seed=1, out=Path(folder) / "x.dfs")
        campaign(played.file).savefig(DOCS / "estimates.png", dpi=110)
    dfs_pulses.figures(played.plan)["schedule"].savefig(DOCS / "schedule.png", dpi=100)
