"""Judge the planner's groups against every partition of small arrays, and a ceiling for large.

    pip install -e '.[bench]'
    python benchmarks/planner_groups.py

Prints Markdown tables of merits and CPU times, and exits with status 1 if a target is missed.
"""

import resource
import sys
import time
from functools import partial
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

import dfs_pulses
from dfs_pulses.planning import ContrastModel, merit_floor, optimize, optimize_groups

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from planning.group_references import ceiling, exhaustive, partitions, random_shapes

SMALL_ARRAYS = 100
GATE_ERROR = 0.02
LINES = [  # powers of x in the signals and in the noise, sensors, the most merit over the ceiling
    ((1, 2), (0,), 64, 1.31),
    ((1, 2), (0,), 128, 1.4),
    ((1, 2), (0,), 256, 1.36),
    ((1, 2), (0,), 1024, 1.4),
    ((2, 3), (0, 1), 64, 2.18),
    ((2, 3), (0, 1), 256, 1.98),
]
MOST_TIME_RATIO = 15  # half of what all of `plan` may take, over a plan with one GHZ state
MOST_MEGABYTES = 1000


def gates(n, error, **terms):
    return ContrastModel(n, by_size=np.arange(n) * np.log1p(-error), **terms)


def timed(function, *arguments, **options):
    start = time.process_time()
    return function(*arguments, **options), time.process_time() - start


def small_arrays():
    """Random shapes, weights, gate errors and largest groups on 3 to 8 sensors."""
    excess, floors, gaps = [], [], []
    for seed in range(SMALL_ARRAYS):
        rng = np.random.default_rng(seed)
        n = 3 + seed % 6
        m = rng.integers(0, min(3, n - 1))
        s, largest = rng.integers(1, min(3, n - m) + 1), rng.integers(m + 1, n + 1)
        rows, model = random_shapes(rng, s + m, n), gates(n, rng.uniform(0, 0.25))
        problem = rows[:s], rows[s:], np.diag(10 ** rng.uniform(-1, 1, s))
        design = optimize_groups(*problem, groups="auto", largest_group=largest, contrast=model)
        above, below = exhaustive(*problem, model, list(partitions(range(n), largest)))
        excess.append(design.merit / below - 1)
        floors.append(design.lower_bound / above)
        gaps.append(design.merit / design.lower_bound - 1)
    print(
        f"{SMALL_ARRAYS} arrays of 3 to 8 sensors: the merit is at most {max(excess):.2%} above an "
        f"exhaustive search and {max(gaps):.2%} above its own floor. The floor is at most "
        f"{max(floors):.8f} of the search's merit.\n"
    )
    return {"within 2% of exhaustive": max(excess) <= 0.02, "floor holds": max(floors) <= 1}


def one_state_plan(signal, noise):
    """What `plan` takes for the same line without groups, once its imports are done."""
    source = {"unit": "pT"}
    tables = {
        "signal": [
            source | {"name": f"s{i}", "values": row.tolist(), "range": "1 pT"}
            for i, row in enumerate(signal)
        ],
        "noise": [
            source | {"name": f"n{i}", "values": row.tolist(), "std": "100 pT"}
            for i, row in enumerate(noise)
        ],
        "sensing": {"time": "1 ms"},
        "platform": {"preset": "ideal", "gate_error": GATE_ERROR},
    }
    return min(timed(dfs_pulses.plan, tables)[1] for _ in range(3))


def lines():
    targets = {}
    print(
        "| Signals; noise | Sensors | Merit / ceiling | One GHZ state / merit | Vertices | Groups "
        "| Time (s) | Quick: merit / ceiling | Quick: time (s) |"
    )
    print("| --- " * 9 + "|")
    for signals, noises, n, most in LINES:
        x = np.linspace(-1, 1, n)
        signal, noise = x ** np.c_[list(signals)], x ** np.c_[list(noises)]
        plan = partial(optimize_groups, signal, noise, groups="auto", contrast=gates(n, GATE_ERROR))
        (design, seconds), (quick, quick_seconds) = timed(plan), timed(plan, quick=True)
        floor = ceiling(signal, noise, GATE_ERROR)
        single = optimize(signal, noise).merit / (1 - GATE_ERROR) ** (2 * n - 2)
        name = "; ".join(", ".join(["1", "x", "x²", "x³"][i] for i in p) for p in (signals, noises))
        print(
            f"| {name} | {n} | {design.merit / floor:.3f} | {single / design.merit:.4g} "
            f"| {len(design.rates)} | {max(map(len, design.groups))} | {seconds:.2f} "
            f"| {quick.merit / floor:.3f} | {quick_seconds:.2f} |"
        )
        targets[f"{name} on {n} sensors"] = design.merit < most * floor
        if n == 1024:
            ratio = seconds / one_state_plan(signal, noise)
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    megabytes /= 1e6 if sys.platform == "darwin" else 1e3
    print(f"\n1024 sensors take {ratio:.1f} times as long as `plan` with one GHZ state.")
    print(f"The whole process peaked at {megabytes:.0f} MB.\n")
    return targets | {"time": ratio < MOST_TIME_RATIO, "memory": megabytes < MOST_MEGABYTES}


def advice():
    """The times of what `plan` asks about a config without groups or leaks."""
    print("| Sensors | `merit_floor` (ms) | Groups (ms) | Quick | Leaks (ms) | Quick |")
    print("| --- " * 6 + "|")
    slowest = 0
    for n in (5, 6, 8, 9, 10, 12):
        x = np.linspace(-1, 1, n)
        signal, noise = [x**2, x**3, x**4], [x**0, x]
        grouped = {"noise": noise, "groups": "auto", "contrast": gates(n, 0.1)}
        leaky = {"contrast": gates(n, 0.1, leaking=noise, rms=1)}
        seconds = [timed(merit_floor, signal, **grouped)[1]] + [
            timed(optimize_groups, signal, quick=quick, **options)[1]
            for options in (grouped, leaky)
            for quick in (False, True)
        ]
        slowest = max(slowest, seconds[2], seconds[4])
        print(f"| {n} | {' | '.join(f'{1e3 * t:.0f}' for t in seconds)} |")
    return {"quick advice": slowest < 0.3}


def main():
    with threadpool_limits(1):
        targets = small_arrays() | lines() | advice()
    missed = [name for name, met in targets.items() if not met]
    print(f"\n{len(targets) - len(missed)} of {len(targets)} targets met", *missed, sep="\nMISSED ")
    return 1 if missed else 0


if __name__ == "__main__":
    sys.exit(main())
