"""Qubits that blink, go dark or lose their gate, and what `exclude` makes of that.

python benchmarks/dropouts.py [LABS [CASE ...]]

Each lab draws its own truth, and the start and the length of its fault, evenly.
"""

import re
import sys
import tempfile
from collections import Counter
from pathlib import Path

import numpy as np

import dfs_pulses

SHOTS = 6000
WANDER = {"wander": "0.15 nT", "correlation_time": "16 h"}


def pair(time, span, signal=None, **platform):
    return {
        "array": {"unit": "um", "positions": [-3, 3]},
        "signal": [{"name": "d", "profile": "x / 6", "unit": "nT", "range": span} | (signal or {})],
        "noise": [{"name": "uniform", "profile": "1"}],
        "sensing": {"time": time},
        "platform": {"preset": "ideal", "sensitivity": "28 GHz/T", **platform},
    }


def centres(generator, stated):
    """Two NV centres, each in the right charge state in three shots of four."""
    blinking = {"presence": 0.75}
    dipolar = {"species": "nv", "preparation": "dipolar", "dipolar_coupling": "50 kHz"}
    tables = pair("50 us", "250 nT", **dipolar, **(blinking if stated else {"contrast": 0.5625}))
    lab = blinking | {"contrast": None}
    return tables | {
        "simulation": {"truth": {"d": f"{generator.uniform(-250, 250)} nT"}, "platform": lab}
    }


def ions(generator, kind=None, **fault):
    first, last = np.sort(generator.integers(SHOTS, size=2)).tolist()
    world = {"truth": {"d": f"{generator.uniform(-0.5, 0.5)} nT"}}
    world["dropout"] = [{"kind": kind, "first": first, "last": last, **fault}] if kind else []
    return pair("5 ms", "0.5 nT", gate_error=0.1) | {"simulation": world}


def tracked(generator, fails):
    """The gate fails for good in the last 600 of 1800 shots."""
    dropout = [{"kind": "gate", "first": int(generator.integers(1200, 1800))}] * fails
    return pair("500 ms", "0.02 nT", WANDER, gate_error=0.1) | {"simulation": {"dropout": dropout}}


# name: the config of one lab from a generator, and its shots
CASES = {
    "presence stated": (lambda g: centres(g, True), 20_000),
    "blinking": (lambda g: centres(g, False), 50_000),
    "blinking, short": (lambda g: centres(g, False), 5000),
    "one dark": (lambda g: ions(g, "dark", qubits=[1]), SHOTS),
    "both lost": (lambda g: ions(g, "lost"), SHOTS),
    "failed gate": (lambda g: ions(g, "gate"), SHOTS),
    "failed gate, tracked": (lambda g: tracked(g, True), 1800),
    "clean": (ions, SHOTS),
    "clean, tracked": (lambda g: tracked(g, False), 1800),
}


def errors_off(result):
    config = result.plan.config
    truth = config.simulation.truth[0]
    if config.signals[0].wander:
        truth = float(dfs_pulses.to_xarray(result.file)["true_d"][-1])
    return abs(result.estimate["d"] - truth) / np.hypot(result.std["d"], result.systematic["d"])


def play(name, labs):
    make, shots = CASES[name]
    before, after, kinds = [], [], Counter()
    for seed in range(labs):
        with tempfile.TemporaryDirectory() as folder:
            tables = make(np.random.default_rng([seed, len(name)]))
            result = dfs_pulses.run(tables, shots=shots, seed=seed, out=Path(folder) / "x.dfs")
            before.append((errors_off(result), result.reliable))
            kinds.update(list(result.health))
            spans = re.findall(r"exclude \S+ (\d+) (\d+)", " ".join(result.health.values()))
            if spans and "tracked" not in name:
                for first, last in spans:
                    dfs_pulses.exclude(result.file, int(first), int(last), why="as advised")
                result = dfs_pulses.analyze(result.file)
                after.append((errors_off(result), result.reliable))
    off, reliable = np.array(before).T
    line = (
        f"{name}: {np.mean(off < 1.96):.1%} covered, {reliable.mean():.1%} reliable, "
        f"{np.sum((off > 4) * reliable):.0f} reliable and over four errors off; {dict(kinds)}"
    )
    if after:
        off, reliable = np.array(after).T
        line += (
            f"\n  after `exclude` in {len(after)}: {np.mean(off < 1.96):.1%} covered, "
            f"{reliable.mean():.1%} reliable"
        )
    return line


if __name__ == "__main__":
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 300
    for case in sys.argv[2:] or CASES:
        print(play(case, count), flush=True)
