"""Error bars under noise that leaks, and under hum that is locked to the shots.

python benchmarks/hum_and_leaks.py [LABS [CASE ...]]

Each lab has its own steady parts, sensitivities and phase of the hum, drawn as the config states.
"""

import sys
import tomllib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from labs import ion_pair, percent

import dfs_pulses

EXAMPLES = Path(__file__).parents[1] / "configs"
POOR_GATES = {"gate_error": 0.15, "groups": "auto"}


def far_sources(mean_std, **changes):
    tables = tomllib.loads((EXAMPLES / "far-sources.toml").read_text("utf-8"))
    for noise in tables["noise"]:
        noise["mean_std"] = mean_std
    return tables | {key: tables[key] | change for key, change in changes.items()}


def slow():
    """The far sources move over a thirtieth of the campaign, and so do not average out."""
    tables = far_sources("0 nT")
    for noise in tables["noise"]:
        noise["correlation_time"] = "2 s"
    return tables


def triggered(span, **sensing):
    """Three ions, and hum in two shapes that they cancel only while it holds still."""
    return {
        "array": {"unit": "um", "positions": [-3, -1, 3]},
        "signal": [{"name": "d", "profile": "x / 6", "unit": "nT", "range": span}],
        "noise": [
            {"name": "uniform", "profile": "1", "hum": {"50 Hz": "0.4 nT", "150 Hz": "0.2 nT"}},
            {"name": "bend", "profile": "(x**2 + 2 * x) / 15", "hum": {"50 Hz": "0.1 nT"}},
        ],
        "sensing": {"time": "13 ms", "line_trigger": "50 Hz", **sensing},
        "platform": {"preset": "ca40"},
    }


def pickup(**sensing):
    """A lock-in source's own uniform field, which sensitivities within 0.5% let in."""
    tables = ion_pair(
        {"range": "500 pT"},
        sensing={"time": "5 ms", "frequency": "2 kHz", **sensing},
        platform={"sensitivity_std": 0.005},
    )
    tables["noise"][0]["hum"] = {"2 kHz": "25 nT"}
    return tables


def in_phase(tables):
    return tables | {"simulation": {"hum_phase": "0 deg"}}


CASES = {
    "leak": lambda: far_sources("0 nT"),
    "leaking_groups": lambda: far_sources("0 nT", platform=POOR_GATES),
    "leaking_groups_long": lambda: far_sources("0 nT", platform=POOR_GATES),
    "steady_parts": lambda: far_sources("0.3 nT"),
    "steady_parts_groups": lambda: far_sources("0.3 nT", platform=POOR_GATES),
    "slow": slow,
    "trigger": lambda: triggered("10 nT"),
    "trigger_one_cycle": lambda: triggered("0.3 nT", cycles=1),
    "trigger_one_cycle_ladder": lambda: triggered("10 nT", cycles=1),
    "pickup": pickup,
    "pickup_in_phase_chopped": lambda: in_phase(pickup(chop=True)),
}
SHOTS = dict.fromkeys(CASES, 5000) | {"leaking_groups_long": 25_000}


def report(tables, labs, shots):
    with ThreadPoolExecutor(1) as executor:
        tables = tables | {"run": {"shots": shots}}
        study = dfs_pulses.study(tables, campaigns=labs, seed=1, vary_truth=True, executor=executor)
    predicted = study.bound[-1] + sum(x**2 for x in study.plan.systematic.values())
    sigmas = np.sqrt(np.mean((study.errors[:, -1] / study.std[:, -1]) ** 2))
    return (
        f"coverage {percent(study.coverage.values())}; {study.reliable.mean():.1%} reliable; mean "
        f"square error {study.merit[-1] / predicted:.2f} of the plan's total; errors are "
        f"{sigmas:.1f} times the statistical ones; {study.wrong_fringes} wrong turns"
    )


if __name__ == "__main__":
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 300
    for name in sys.argv[2:] or CASES:
        print(f"{name} ({count} labs): {report(CASES[name](), count, SHOTS[name])}", flush=True)
