"""Time the planner against vectorised enumeration plus CVXPY with Clarabel, on one core.

    pip install -e '.[bench]'
    python benchmarks/planner.py

Prints Markdown tables and exits with status 1 if a target is missed.
"""

import json
import multiprocessing
import platform
import resource
import statistics
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from itertools import combinations, product
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from dfs_pulses.errors import InputError
from dfs_pulses.planning import optimize

CASES = Path(__file__).parents[1] / "tests" / "planning" / "planner.json"
ARRAYS = [  # layout, sensors, signals, noise sources
    ("random", 1024, 4, 4),
    ("polynomial", 1024, 4, 4),
    ("fourier", 1024, 4, 4),
    ("sources", 1024, 4, 4),
    ("random", 256, 10, 4),
    ("polynomial", 256, 10, 4),
    ("random", 64, 5, 4),
    ("random", 64, 6, 4),
    ("random", 256, 4, 32),
    ("random", 4096, 16, 32),
]


def peer(signal, noise, weights):
    """The optimum from every vertex. Needs independent noise rows in general position."""
    import cvxpy as cp  # here, so that it does not count towards the planner's memory

    m, n = noise.shape
    signs = np.array([(1, *rest) for rest in product((1, -1), repeat=n - m - 1)], dtype=float).T
    points = []
    for inner in map(list, combinations(range(n), m)):
        outer = np.setdiff1d(np.arange(n), inner)
        values = np.linalg.solve(noise[:, inner], -noise[:, outer]) @ signs
        inside = (np.abs(values) <= 1 + 1e-9).all(axis=0)
        points.append(signal[:, inner] @ values[:, inside] + signal[:, outer] @ signs[:, inside])
    points = np.hstack(points)
    s, count = points.shape
    size = np.abs(points).max()  # Clarabel is more accurate on numbers near one
    moments = (points[:, None] * points[None]).reshape(s * s, count) / size**2
    rates = cp.Variable(count, nonneg=True)
    fisher = cp.reshape(moments @ rates, (s, s), order="C")
    merit = cp.matrix_frac(np.linalg.cholesky(weights), fisher)
    optimum = cp.Problem(cp.Minimize(merit), [cp.sum(rates) == 1]).solve(solver=cp.CLARABEL)
    return optimum / (4 * size**2), count


def profiles(layout, n, s, m):
    """Signal (s, n) and noise (m, n) rows."""
    rng, x = np.random.default_rng(n + s), np.linspace(-1, 1, n)
    if layout == "random":
        rows = rng.normal(size=(m + s, n))
    elif layout == "polynomial":
        rows = np.polynomial.legendre.legvander(x, m + s - 1).T
    elif layout == "fourier":
        rows = np.array([np.sin(np.pi * (x * (1 + j // 2) + j % 2 / 2)) for j in range(m + s)])
    else:
        offsets = rng.uniform(-1, 1, (n, 2)) - rng.uniform(-1, 1, (m + s, 1, 2))
        rows = 1 / (0.1 + (offsets**2).sum(axis=2))
    return rows[m:], rows[:m]


def timed(function, *arguments, repeats=1):
    seconds = []
    with threadpool_limits(1):
        for _ in range(repeats):
            start = time.perf_counter()
            result = function(*arguments)
            seconds.append(time.perf_counter() - start)
    return result, statistics.median(seconds)


def plan_array(array):
    design, seconds = timed(optimize, *profiles(*array))
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, ru_maxrss starts at the parent's peak
        peak = 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    else:
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return design, seconds, peak / 1e6


def gap(design):
    return design.merit / design.lower_bound - 1


def refused(n, s, m):
    try:
        optimize(np.eye(s, n), np.eye(m, n, s))
    except InputError:
        return True
    return False


def main():
    import cvxpy

    print(f"{platform.machine()}, Python {platform.python_version()}, NumPy {np.__version__}, ")
    print(f"CVXPY {cvxpy.__version__}\n")
    targets = {}
    print("| Case | n | s | Time (ms) | Merit / reference − 1 | Proven gap | Vertices |")
    print("| --- " * 7 + "|")
    for case in json.loads(CASES.read_text()):
        problem = [np.array(case[key]) for key in ("signal", "noise", "weights")]
        design, seconds = timed(optimize, *problem, repeats=5)
        s, n = problem[0].shape
        excess = design.merit / case.get("merit", case.get("merit_at_most")) - 1
        print(
            f"| `{case['name']}` | {n} | {s} | {1e3 * seconds:.1f} | {excess:.1e} "
            f"| {gap(design):.1e} | {len(design.rates)} |"
        )
        targets[f"{case['name']} is met"] = (
            excess <= 1e-5
            and len(design.rates) <= s * (s + 1) // 2
            and (n > 16 or gap(design) <= 1e-4)
        )
        if case["name"] == "random-18":
            race, own_merit, own_seconds = problem, design.merit, seconds

    (merit, count), peer_seconds = timed(peer, *race, repeats=3)
    print(
        f"\nrandom-18: peer {peer_seconds:.2f} s over {count} vertex pairs, merit {merit:.9f}; "
        f"planner {own_seconds:.3f} s, merit {own_merit:.9f}; "
        f"{peer_seconds / own_seconds:.0f} times faster\n"
    )
    targets["random-18 agrees with the peer"] = abs(own_merit / merit - 1) <= 1e-5
    targets["random-18 is 30 times faster"] = peer_seconds >= 30 * own_seconds

    print("| Profiles | n | s | m | Time (s) | Proven gap | Vertices | Peak memory (MB) |")
    print("| --- " * 8 + "|")
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        for array in ARRAYS:
            design, seconds, megabytes = pool.submit(plan_array, array).result()
            print(
                f"| {' | '.join(map(str, array))} | {seconds:.2f} | {100 * gap(design):.2g}% "
                f"| {len(design.rates)} | {megabytes:.0f} |"
            )
            if array[1] == 1024:
                targets[f"{array} within 1%, the peer's time and 500 MB"] = (
                    gap(design) <= 0.01 and seconds <= peer_seconds and megabytes < 500
                )

    print()
    for size in [(4097, 4, 4), (4096, 17, 4), (4096, 4, 1000)]:
        targets[f"{size} is refused"], seconds = timed(refused, *size)
        print(f"Refusing (n, s, m) = {size}: {1e3 * seconds:.1f} ms")
    missed = [name for name, met in targets.items() if not met]
    print(f"\n{len(targets) - len(missed)} of {len(targets)} targets met", *missed, sep="\nMISSED ")
    return 1 if missed else 0


if __name__ == "__main__":
    sys.exit(main())
