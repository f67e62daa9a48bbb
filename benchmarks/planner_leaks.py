"""Judge the planner's leaks: one signal against CVXPY with Clarabel, several against brute force.

    pip install -e '.[bench]'
    python benchmarks/planner_leaks.py

Prints a Markdown table, and exits with status 1 if a target is missed.
"""

import sys
import warnings
from pathlib import Path

import cvxpy as cp
import numpy as np
from scipy.optimize import minimize_scalar
from threadpoolctl import threadpool_limits

from dfs_pulses.errors import InputError
from dfs_pulses.planning import ContrastModel, optimize_groups

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from planning.group_references import brute_force, errors, partitions, random_shapes

SHOTS = 10_000
STARTS = 6  # of the brute force, for each partition


def draw(seed, n, s, most_sources):
    """Signals, exact noise, the contrast and steady parts. Odd seeds have steady parts."""
    rng = np.random.default_rng(seed)
    m, p = int(n > s + 3 and rng.random() < 0.3), rng.integers(1, most_sources + 1)
    rows = random_shapes(rng, s + m + p, n)
    rms = 10 ** rng.uniform(-1, 1.5) * rng.uniform(0.2, 1, p)
    model = ContrastModel(
        n,
        by_size=np.arange(n) * np.log1p(-rng.uniform(0, 0.1)),
        dephasing=rng.uniform(0, 2 / n, n) * (rng.random() < 0.3),
        leaking=rows[s + m :],
        rms=rms,
    )
    return rows[:s], rows[s : s + m], model, rms * 10 ** rng.uniform(-3, -0.5) * (seed % 2)


def convex_optimum(signal, noise, model, steady):
    """The least total for one signal. It is convex in k at a fixed slope, which is scanned."""
    n = model.sensors
    k, slope = cp.Variable(n), cp.Parameter()
    loss = cp.sum_squares(2 * model.rms[:, None] * model.leaking @ k) + 2 * model.dephasing @ k**2
    loss -= 2 * model.by_size[-1]
    limits = [cp.abs(k) <= 1] + [row @ k == 0 for row in noise]

    def total():
        plan = [k.value.clip(-1, 1)], [[list(range(n))]], [1]
        merit, bias = errors(signal, np.eye(1), model, steady, *plan)
        return merit + SHOTS * bias.sum()

    cp.Problem(cp.Maximize(2 * cp.log(signal[0] @ k) - loss), limits).solve(cp.CLARABEL)
    unbiased, first = total(), signal[0] @ k.value
    if not steady.any():
        return unbiased
    bias = SHOTS * cp.sum_squares(2 * steady[:, None] * model.leaking @ k)
    problem = cp.Problem(cp.Minimize(cp.exp(loss) + bias), [*limits, signal[0] @ k == slope])

    def at(log_share):
        slope.value = first * np.exp(log_share)
        try:
            problem.solve(cp.CLARABEL)
        except cp.SolverError:
            return 1e9 * unbiased
        return 1e9 * unbiased if k.value is None else total()

    scan = minimize_scalar(at, bounds=(-6, 0.3), method="bounded", options={"xatol": 3e-3})
    return min(unbiased, scan.fun)


def one_signal(seed):
    n = (3, 4, 6, 8, 12, 20, 40)[seed // 2 % 7]
    signal, noise, model, steady = draw(seed, n, 1, 2 * n)
    return (signal, noise, model, steady, None), convex_optimum(signal, noise, model, steady)


def several_signals(seed):
    n, s = ((3, 2), (4, 2), (5, 2), (4, 3))[seed // 2 % 4]
    signal, noise, model, steady = draw(seed, n, s, n + 1)
    problem = signal, noise, np.eye(s), model, steady, SHOTS
    best = brute_force(*problem, [list(range(n))], s * (s + 1) // 2, STARTS)
    return (signal, noise, model, steady, None), best


def fixed_groups(seed):
    signal, noise, model, steady = draw(seed, 5, 2, 4)
    groups = [[0, 2, 4], [1, 3]]
    best = brute_force(signal, noise, np.eye(2), model, steady, SHOTS, groups, 3, STARTS)
    return (signal, noise, model, steady, groups), best


def chosen_groups(seed):
    """The brute force tries every partition, but keeps it for all vertices."""
    signal, noise, model, steady = draw(seed, 4, 2, 4)
    problem = signal, noise, np.eye(2), model, steady, SHOTS
    best = min(
        brute_force(*problem, list(map(list, groups)), 2, 2) for groups in partitions(range(4), 4)
    )
    return (signal, noise, model, steady, "auto"), best


def cancelling(signal, noise, model, groups):
    """The merit if nothing leaks."""
    platform = ContrastModel(model.sensors, by_size=model.by_size, dephasing=model.dephasing)
    try:
        every = np.vstack([noise, model.leaking])
        return optimize_groups(signal, every, groups=groups, contrast=platform).merit
    except InputError:
        return np.inf


def main():
    warnings.filterwarnings("ignore", "Solution may be inaccurate")  # `errors` judges each k
    print(
        "| Case | Arrays | Total / reference: least | median | most | Most floor / reference "
        "| Most total / floor | Most total / exact plan |"
    )
    print("| --- " * 8 + "|")
    met = True
    for name, case, count, most in [
        ("one signal, against Clarabel", one_signal, 84, 1.02),
        ("2 or 3 signals, against brute force", several_signals, 32, 1.05),
        ("2 signals, fixed groups", fixed_groups, 16, 1.05),
        ('2 signals, "auto"', chosen_groups, 12, 1.05),
    ]:
        ratios = []
        for seed in range(count):
            (signal, noise, model, steady, groups), best = case(seed)
            design = optimize_groups(
                signal, noise, groups=groups, contrast=model, steady_rms=steady, shots=SHOTS
            )
            total, floor = design.total, design.total_bound
            exact = cancelling(signal, noise, model, groups)
            ratios.append([total / best, floor / best, total / floor, total / exact])
        worst, low = np.max(ratios, axis=0), np.quantile(ratios, [0, 0.5], axis=0)[:, 0]
        print(f"| {name} | {count} | {' | '.join(f'{x:.4f}' for x in [*low, *worst])} |")
        met &= worst[0] <= most and worst[1] <= 1 + 1e-6 and worst[3] <= 1 + 1e-6
    print("\nAll targets met" if met else "\nMISSED")
    return 0 if met else 1


if __name__ == "__main__":
    with threadpool_limits(1):
        sys.exit(main())
