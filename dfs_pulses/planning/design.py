"""The best sequential GHZ strategy for a figure of merit, and the baseline to compare it with."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from dfs_pulses.arrays import Bools, Floats
from dfs_pulses.errors import InputError
from dfs_pulses.planning.checks import noise_rows, sensor_rows, weight_matrix
from dfs_pulses.planning.polytope import TOLERANCE, reading_order, row_space, unit_rows
from dfs_pulses.planning.problem import NotEstimableError, Problem, reduce
from dfs_pulses.planning.rates import MIN_RATE, outside, thin
from dfs_pulses.planning.search import Efficiency, search

MAX_SENSORS = 4096
MAX_SIGNALS = 16
MAX_NOISE_RANK = 32


@dataclass(frozen=True, eq=False)
class Design:
    """Which GHZ states to play and how often. Natural units, T = 1, per shot.

    Attributes:
        vertices: (V, n) the mean sign k of each sensor's coupling, one of each pair ±k.
        rates: (V,) the share of shots for each vertex; they sum to one.
        merit: tr(W F⁻¹) of this design.
        lower_bound: a merit that no strategy of this kind can beat.
        covariance: (s, s) a generalised inverse of F, right on every estimable combination.
        estimable: (s,) whether these vertices determine that signal alone.
    """

    vertices: Floats
    rates: Floats
    merit: float
    lower_bound: float
    covariance: Floats
    estimable: Bools


def optimize(
    signal: ArrayLike,
    noise: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    *,
    names: Sequence[str] | None = None,
    noise_names: Sequence[str] | None = None,
    efficiency: Efficiency | None = None,
    at_most: Efficiency | None = None,
) -> Design:
    """The DFS vertices and rates that minimise tr(W F⁻¹), F = 4 Σ rate efficiency (S v)(S v)ᵀ.

    Args:
        signal: S (s, n), one profile a row.
        noise: N (m, n), one profile a row; None or empty for no noise.
        weights: W (s, s), positive semidefinite, or its diagonal (s,); the identity if None.
        names: of the signals, for messages.
        noise_names: of the noise sources, for messages.
        efficiency: takes vertices (V, n) to the share (V,) of their information that survives,
            between 0 and 1 and the same for ±v. It is asked about at most 4096 vertices.
        at_most: a cheaper upper bound on `efficiency`, which spares most of its calls if the
            vertices are too many to list.

    Raises:
        InputError: the input is malformed or too large, or something weighted cannot be estimated.
    """
    return best_design(
        reduce(*checked_problem(signal, noise, weights), names, noise_names), efficiency, at_most
    )


def one_at_a_time(
    signal: ArrayLike,
    noise: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    *,
    efficiency: Efficiency | None = None,
) -> Design | None:
    """The best design in which each run sees one signal only, or None if there is none.

    Arguments are those of `optimize`. Each k cancels the other signals too, so it is a vertex of a
    smaller polytope than the DFS, and `lower_bound` holds for designs of this kind only.
    """
    signal, noise, weights = checked_problem(signal, noise, weights)
    parts = []

    def alone(index: int) -> float:
        others = np.vstack([noise, np.delete(signal, index, axis=0)])
        parts.append(best_design(reduce(signal[[index]], others, np.eye(1)), efficiency))
        return parts[-1].merit

    merit, shares = in_turn(weights, alone)
    if merit == np.inf:
        return None
    weighted = np.flatnonzero(weights.diagonal())
    weight, merits = weights.diagonal()[weighted], np.array([part.merit for part in parts])
    rates = np.maximum(shares, MIN_RATE)
    rates /= rates.sum()
    variances = np.zeros(len(signal))
    variances[weighted] = merits / rates
    vertices = np.vstack([part.vertices for part in parts])
    order = reading_order(vertices)
    return Design(
        vertices=vertices[order],
        rates=rates[order],
        merit=float(weights.diagonal() @ variances),
        lower_bound=float(np.sqrt(weight * [part.lower_bound for part in parts]).sum() ** 2),
        covariance=np.diag(variances),
        estimable=variances > 0,
    )


def in_turn(weights: Floats, alone: Callable[[int], float]) -> tuple[float, Floats]:
    """The least cost of measuring the weighted signals one at a time, and each one's share of it.

    `alone` gives the cost of a signal by its number. If it cannot be estimated, the cost is
    infinite. The estimates are independent, so Σ W_ii cost_i / share_i is minimised.
    """
    weighted = np.flatnonzero(weights.diagonal()).tolist()
    try:
        roots = np.sqrt([weights[index, index] * alone(index) for index in weighted])
    except NotEstimableError:
        return np.inf, np.zeros(0)
    return float(roots.sum() ** 2), roots / roots.sum()


def checked_problem(
    signal: ArrayLike, noise: ArrayLike | None, weights: ArrayLike | None
) -> tuple[Floats, Floats, Floats]:
    """S (s, n), N (m, n) and W (s, s) as arrays within the planner's limits."""
    signal = sensor_rows(signal, "signal")
    s, n = signal.shape
    check_limit(n, MAX_SENSORS, "sensors", "split the array into smaller ones")
    check_limit(s, MAX_SIGNALS, "signals", "list those that need no estimate as noise")
    noise = noise_rows(noise, n)
    # Too many independent rows mostly show in a small sample, which spares a large decomposition.
    for rows in (noise[:: 1 + len(noise) // 128], noise):
        rank = len(row_space(rows)[0])
        check_limit(rank, MAX_NOISE_RANK, "or more independent noise sources", "keep the strongest")
    return signal, noise, weight_matrix(weights, s)


def check_limit(count: int, limit: int, what: str, cure: str) -> None:
    """Refuse a problem that has too many of `what`."""
    if count > limit:
        raise InputError(f"{count} {what} are past the planner's limit of {limit}; {cure}")


def best_design(
    problem: Problem, efficiency: Efficiency | None, at_most: Efficiency | None = None
) -> Design:
    """`optimize` for a problem that is already reduced."""
    found = search(problem, efficiency, at_most)
    rows, rates = thin(found.points, problem.target, problem.needed, found.solution)
    order = reading_order(found.vertices[rows])
    rows, rates = rows[order], rates[order]
    points = found.points[rows]
    span = row_space(points)[0]
    triangle = np.linalg.qr(np.sqrt(rates)[:, None] * points @ span.T, mode="r")
    root = span.T @ np.linalg.inv(triangle)  # M⁺ = root rootᵀ
    merit = float(((problem.target.T @ root) ** 2).sum())
    spread = problem.amplitudes @ root / 2
    unseen = np.abs(outside(unit_rows(problem.amplitudes)[0], points)).max(axis=1)
    return Design(
        vertices=found.vertices[rows],
        rates=rates,
        merit=problem.scale * merit,
        # The margin covers rounding in the proof and in entries snapped to ±1.
        lower_bound=problem.scale * min(float(found.bound), merit) * (1 - 1e-8),
        covariance=spread @ spread.T,
        estimable=problem.visible & (unseen <= 10 * TOLERANCE),
    )
