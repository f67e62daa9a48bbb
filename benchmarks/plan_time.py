"""Time all that `plan` does against the planner alone, on 1024 sensors and one core.

    pip install -e '.[bench]'
    python benchmarks/plan_time.py [--moving]

Prints a Markdown table of CPU times, and exits with status 1 if a ratio misses the target. With
--moving the noise has a correlation time, so that `plan` must schedule each candidate vertex.
"""

import json
import sys
import time

import numpy as np
from threadpoolctl import threadpool_limits

import dfs_pulses
from dfs_pulses.planning import optimize

SENSORS = 1024
MOST_RATIO = 3
CASES = [  # profiles, signals, noise sources, preset
    ("polynomial", 4, 4, "ideal"),
    ("polynomial", 4, 4, "ca40"),
    ("random", 4, 4, "ideal"),
    ("random", 4, 4, "ca40"),
]


def config_of(layout, signals, noises, preset, **noise_keys):
    if layout == "random":
        rows = np.random.default_rng(1).normal(size=(noises + signals, SENSORS))
    else:
        rows = np.polynomial.legendre.legvander(np.linspace(-1, 1, SENSORS), noises + signals - 1).T
    sources = [{"name": f"f{i}", "unit": "pT", "values": r.tolist()} for i, r in enumerate(rows)]
    return {
        "signal": [source | {"range": "1 pT"} for source in sources[noises:]],
        "noise": [source | {"std": "100 pT"} | noise_keys for source in sources[:noises]],
        "sensing": {"time": "1 ms"},
        "platform": {"preset": preset},
    }


def whole_plan(tables):
    """From the tables to both forms of the command's output."""
    plan = dfs_pulses.plan(tables)
    return str(plan), json.dumps(plan.to_dict())


def cpu_seconds(function, *arguments):
    with threadpool_limits(1):
        start = time.process_time()
        function(*arguments)
        return time.process_time() - start


def main():
    whole_plan(dfs_pulses.load_config(config_of("polynomial", 1, 1, "ideal")))  # imports, once
    print("| Profiles | Signals | Noise sources | Preset | optimize (s) | plan (s) | Ratio |")
    print("| --- " * 7 + "|")
    ratios = []
    moving = {"correlation_time": "1 s"} if "--moving" in sys.argv else {}
    for case in CASES[:1] if moving else CASES:
        tables = config_of(*case, **moving)
        config = dfs_pulses.load_config(tables)
        alone = cpu_seconds(optimize, config.signal_coupling, config.noise_coupling)
        whole = cpu_seconds(whole_plan, tables)
        ratios.append(whole / alone)
        print(f"| {' | '.join(map(str, case))} | {alone:.2f} | {whole:.2f} | {ratios[-1]:.2f} |")
    return 0 if max(ratios) < MOST_RATIO else 1


if __name__ == "__main__":
    sys.exit(main())
