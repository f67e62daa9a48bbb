"""Floors under the merit that need no search. docs/planner.md derives them.

Both rest on one fact. For a group's loss Q(k) and any d ≥ 0 that sums to δ ≤ 1 over the group,
(Q(k) + Σ d k²) exp(-Q(k)) ≤ exp(δ - 1), because |k| ≤ 1.
"""

import numpy as np

from dfs_pulses.arrays import Floats
from dfs_pulses.planning.groups.task import Task, padded

_SHARES = (1.0, 0.6, 0.3, 0.1, 1e-3)  # the values of δ to try; each gives a proof
_ELLIPSOID_STEPS = 30


def floor(task: Task) -> float:
    """No allowed strategy has a smaller statistical merit."""
    return max(ceiling_floor(task, np.zeros((task.sensors + 1, 0))), _ellipsoid_floor(task))


def ceiling_floor(task: Task, steady: Floats) -> float:
    """A floor under the total error with the `steady` table, from a ceiling on K = Σ r C² k kᵀ.

    For a flat contrast this is Cauchy-Schwarz: K ⪯ max (m C²) × the projector on N k = 0. The best
    linear estimator, which fits the steady parts too, has no more error than the campaign's.
    """
    sizes, kept = _best_cases(task)
    # The most that the contrasts² of one shot's groups can add up to.
    count = (kept / sizes).max(axis=0).sum()
    best = 0.0
    for share in _SHARES if not task.flat else _SHARES[:1]:
        reach = (kept / (share / sizes + task.curvature[:-1])).max(axis=0)
        nuisance = np.hstack([task.leak / np.sqrt(count), steady * np.exp((share - 1) / 2)])
        triangle = _information_root(task, reach, nuisance)
        merit = (_solved(triangle, task.problem.target) ** 2).sum()
        best = max(best, float(merit * np.exp(1 - share)))
    return best


def most_information(task: Task) -> float:
    """The highest contrast² of any group that could cancel the noise."""
    sizes, kept = _best_cases(task)
    # A lone sensor cannot cancel a source that it feels.
    lone = (sizes == 1) & (np.abs(task.exact[:-1]) > 1e-6).any(axis=1)
    return float(np.where(lone, 0, kept).max())


def _best_cases(task: Task) -> tuple[Floats, Floats]:
    """Sizes (·, 1 or n), and the most information (·, n) of a group of that size with sensor j."""
    n, fixed = task.sensors, task.rules.fixed
    if fixed is not None:
        members = padded(fixed, n)
        sizes, kept = np.ones(n + 1), np.zeros(n + 1)
        sizes[members] = task.sizes(members)[:, None]
        kept[members] = np.exp(task.log_base(members))[:, None]
        return sizes[None, :-1], kept[None, :-1]
    own = task.by_sensor[:-1]
    ranked = np.sort(own)[::-1][: task.rules.largest]
    others = task.by_size[1:] + np.cumsum(ranked) - ranked
    sizes = np.arange(1.0, len(ranked) + 1)
    # Groups past the peak of size × information lead in no respect, and are left out.
    peak = 2 + (others + np.log(sizes))[1:].argmax() if len(sizes) > 1 else 1
    return sizes[:peak, None], np.exp(others[:peak, None] + np.minimum(own, ranked[:peak, None]))


def _ellipsoid_floor(task: Task) -> float:
    """`bounds.ellipsoid_bound` with losses. It is the better floor while one group is best.

    One d spans all sensors, so several groups share its sum. Their losses Q do not add up that
    way, and are left out: that is a proof only if no source leaks.
    """
    best_case, n = most_information(task), task.sensors
    if (task.leak.size and not task.rules.one_group) or not best_case:
        return 0.0
    curvature = task.curvature[:-1] * task.rules.one_group
    present = _best_cases(task)[1].any(axis=0)
    d, best = present / present.sum(), 0.0
    for _ in range(_ELLIPSOID_STEPS):
        reach = present / (d + curvature + ~present)
        triangle = _information_root(task, reach, task.leak)
        left, values, _ = np.linalg.svd(_solved(triangle, task.problem.target), full_matrices=False)
        best = max(best, float(values.sum() ** 2 * np.exp(1 - d.sum()) / best_case))
        # The ellipsoid's own optimum has these mean k², and the best d brings them to one.
        shapes = _residual(task, reach, task.leak)[:n] @ _solved(triangle.T, left)
        d = d * np.sqrt(reach * (shapes**2 @ values) / values.sum()) + 1e-9 / n * present
        d /= max(d.sum(), 1)
    return best


def _residual(task: Task, reach: Floats, nuisance: Floats) -> Floats:
    """(n + p, r) rows whose Gram matrix is A (diag(1 / reach) + nuisance nuisanceᵀ)⁻¹ Aᵀ.

    The inverse is taken on N k = 0. `reach` is (n,), and `nuisance` a table (n + 1, p).
    """
    root, count = np.sqrt(reach)[:, None], nuisance.shape[1]
    left, values, _ = np.linalg.svd(root * task.exact[:-1], full_matrices=False)
    exact = left[:, values > 1e-9 * root.max()]
    rows = root * np.hstack([nuisance, task.signal])[:-1]
    rows = np.vstack([rows - exact @ (exact.T @ rows), np.eye(count, rows.shape[1])])
    basis = np.linalg.qr(rows[:, :count])[0]
    return np.asarray(rows[:, count:] - basis @ (basis.T @ rows[:, count:]))


def _information_root(task: Task, reach: Floats, nuisance: Floats) -> Floats:
    """(r, r) a triangle with that Gram matrix, and a trace more so that it has an inverse."""
    rows = _residual(task, reach, nuisance)
    ridge = 1e-13 * np.sqrt(reach.max()) * np.eye(rows.shape[1])
    return np.asarray(np.linalg.qr(np.vstack([rows, ridge]), mode="r"))


def _solved(triangle: Floats, right: Floats) -> Floats:
    return np.asarray(np.linalg.solve(triangle.T, right))
