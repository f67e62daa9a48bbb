"""Campaigns of 96 sensors in GHZ groups, with ranges of many fringes, against their plan.

python benchmarks/groups.py [CAMPAIGNS [DRY_RUNS]]

A dry run of 60,000 shots takes about ten seconds. So the many campaigns that a coverage needs draw
their parities from C cos(φ + θ) directly, and some dry runs show that the two labs agree.
"""

import sys
from pathlib import Path

import numpy as np
from labs import percent

import dfs_pulses

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from closed_form_lab import campaigns

SHOTS = 60_000
LINE = {
    "array": {"unit": "mm", "positions": np.linspace(-1, 1, 96).tolist()},
    "signal": [
        {"name": "gradient", "profile": "x", "unit": "nT", "range": "10 nT"},
        {"name": "curvature", "profile": "x**2", "unit": "nT", "range": "10 nT"},
    ],
    "noise": [{"name": "uniform", "profile": "1", "std": "20 nT"}],
    "sensing": {"time": "5 ms"},
    "platform": {
        "preset": "ideal",
        "sensitivity": "28 GHz/T",
        "gate_error": 0.04,
        "groups": "auto",
    },
}


def describe(errors, stds, reliable, bound):
    losses = (errors**2).sum(axis=1) / bound
    return (
        f"variance {losses.mean():.2f} ± {losses.std() / len(losses) ** 0.5:.2f} and squared error "
        f"bars {(stds**2).sum(axis=1).mean() / bound:.3f} times the plan's; coverage "
        f"{percent(np.mean(np.abs(errors) < 1.96 * stds, axis=0))}; {(~reliable).sum()} unreliable"
    )


if __name__ == "__main__":
    count, dry_runs = (int(x) for x in [*sys.argv[1:], *("500", "20")[len(sys.argv) - 1 :]])
    plan = dfs_pulses.plan(LINE)
    fringes = plan.experiment.model.reach.max() / (2 * np.pi)
    print(f"{[len(x) for x in plan.groups]} groups, with ranges of up to ±{fringes:.0f} fringes")
    found = campaigns(LINE, count, SHOTS)
    bound = plan.merit / SHOTS
    print(
        f"{count} campaigns:", describe(found.errors, found.stds, found.reliable, bound), flush=True
    )
    if dry_runs:
        study = dfs_pulses.study(LINE, campaigns=dry_runs, shots=SHOTS, seed=1, vary_truth=True)
        ends = study.errors[:, -1], study.std[:, -1], study.reliable
        print(f"{dry_runs} dry runs:", describe(*ends, bound))
