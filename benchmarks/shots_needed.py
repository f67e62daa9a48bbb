"""The shots that `plan` foretells for a target, against those of runs that stop at it.

python benchmarks/shots_needed.py [RUNS [CASE ...]]

Each run has its own amplitudes, drawn from the ranges. The target "any" is met as soon as the
fringes are resolved. The others are what 1,000 and 5,000 shots would give at the Cramér-Rao bound.
"""

import sys
import tempfile
import tomllib
from pathlib import Path

import numpy as np
from labs import ion_pair, twelve_ions

import dfs_pulses

EXAMPLES = Path(__file__).parents[1] / "configs"


def example(name):
    return tomllib.loads((EXAMPLES / f"{name}.toml").read_text("utf-8"))


CASES = {
    "no ladder": lambda: ion_pair({"range": "100 pT"}, sensing={"time": "5 ms"}),
    "short ladder": lambda: example("ion-chain"),
    "long ladder": ion_pair,
    "low contrast": lambda: ion_pair({"range": "50 pT"}, platform={"gate_error": 0.7}),
    "long ladder, low contrast": lambda: ion_pair(platform={"gate_error": 0.6}),
    "open to hum": twelve_ions,
    "chopped": lambda: ion_pair({"range": "1 nT"}, sensing={"chop": True}),
    "heralded pairs": lambda: example("ion-pairs"),
    "groups": lambda: example("ion-groups"),
}


def median_run(tables, target, runs):
    signals, generator, shots = dfs_pulses.load_config(tables).signals, np.random.default_rng(1), []
    for seed in range(runs):
        truth = {x.name: f"{x.range * generator.uniform(-1, 1)} {x.unit}" for x in signals}
        with tempfile.TemporaryDirectory() as folder:
            lab, out = tables | {"simulation": {"truth": truth}}, Path(folder) / "run.dfs"
            shots.append(dfs_pulses.run(lab, out=out, target=target, seed=seed).shots)
    return np.median(shots)


def report(tables, runs):
    plan, parts = dfs_pulses.plan(tables), []
    for shots in (1e-6, 1000, 5000):
        target = {
            signal.name: f"{np.sqrt(variance / shots)} {signal.unit}"
            for signal, variance in zip(plan.config.signals, np.diag(plan.covariance), strict=True)
        }
        said, needed = plan.shots_for(target), median_run(tables, target, runs)
        parts.append(
            f"{shots if shots > 1 else 'any'}: {said} / {needed:.0f} = {said / needed:.2f}"
        )
    return "; ".join(parts)


if __name__ == "__main__":
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 15
    for name in sys.argv[2:] or CASES:
        print(f"{name}: {report(CASES[name](), count)}", flush=True)
