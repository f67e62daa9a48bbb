"""Find the vertices worth playing: from the full list, or by generating them as needed."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from dfs_pulses.arrays import Floats
from dfs_pulses.planning.bounds import ellipsoid_bound, highest_score
from dfs_pulses.planning.checks import efficiencies
from dfs_pulses.planning.polytope import (
    TOLERANCE,
    Simplex,
    all_vertices,
    can_enumerate,
    distinct,
    orient,
)
from dfs_pulses.planning.problem import NotEstimableError, Problem
from dfs_pulses.planning.rates import Solution, outside, solve_all

Efficiency = Callable[[Floats], ArrayLike]

_RATED = 4096  # vertices whose efficiency is asked for, at most
_LAZY_BATCH = 4  # vertices to rate before solving again
_SEARCH_WORK = 6e7  # budgets, in the units of Simplex.work
_PROOF_WORK = 1.2e8
_CONE_DIMENSIONS = 6  # beyond it the budget buys less than the ellipsoid gives


@dataclass(frozen=True)
class Candidates:
    """Vertices (V, n), their points √efficiency A v (V, r), the best rates, and a proven bound."""

    vertices: Floats
    points: Floats
    solution: Solution
    bound: float


def search(
    problem: Problem, efficiency: Efficiency | None, at_most: Efficiency | None = None
) -> Candidates:
    """The best strategy that can be found, and a bound on all that exist."""
    m, n = problem.noise.shape
    if not can_enumerate(n, m):
        ideal = _generate(problem)
        if efficiency is None:
            return ideal
        return _rate_generated(problem, ideal, efficiency, at_most)
    vertices = all_vertices(problem.noise)
    if efficiency is not None:
        return _rate_listed(problem, vertices, efficiency)
    points = vertices @ problem.signal.T
    solution = solve_all(points, problem.target)
    return Candidates(vertices, points, solution, solution.merit / solution.scores(points).max())


def _generate(problem: Problem) -> Candidates:
    """Column generation: add vertices that score above one until a proof shows few are left."""
    signal, target = problem.signal, problem.target
    n, q = signal.shape[1], target.shape[1]
    simplex, rng = Simplex(problem.noise), np.random.default_rng(0)
    slack = 1e-6 if n <= 256 or q <= 3 else 2e-3
    vertices = _spanning_vertices(simplex, signal)
    solution = solve_all(vertices @ signal.T, target)

    def extend(new: Floats) -> None:
        nonlocal vertices, solution
        rows = solution.rows
        spare = np.argsort(-solution.scores(vertices @ signal.T), kind="stable")[:1000]
        # The first vertices stay for good, because they keep every direction within reach.
        pool = np.vstack([vertices[: len(signal)], vertices[rows], vertices[spare], orient(new)])
        start = distinct(pool[: len(signal) + len(rows)])
        vertices = pool[distinct(pool)]
        solution = solve_all(vertices @ signal.T, target, np.arange(len(start)), slack / 100)

    bound, proof_work = 0.0, 0.0
    for _ in range(8):
        for _ in range(100):
            played = vertices[solution.rows[solution.rates > 1e-5]]
            new = _climb(simplex, solution.dual.T @ signal, played, rng)
            scores = solution.scores(new @ signal.T)
            extend(new[scores > 1])
            if scores.max() <= 1 + slack / 10 or simplex.work - proof_work > _SEARCH_WORK:
                break
        if q > _CONE_DIMENSIONS:
            break
        before = simplex.work
        budget = (_PROOF_WORK - proof_work) * 0.7
        ceiling, new = highest_score(simplex, solution.dual.T @ signal, slack, budget)
        proof_work += simplex.work - before
        bound = max(bound, solution.merit / ceiling)
        if len(new):
            extend(new)
        if solution.merit <= bound * (1 + 3 * slack) or simplex.work - before > budget:
            break
    if solution.merit > bound * (1 + 3 * slack):
        bound = max(bound, ellipsoid_bound(problem))
    return Candidates(vertices, vertices @ signal.T, solution, bound)


def _spanning_vertices(simplex: Simplex, signal: Floats) -> Floats:
    """r vertices with independent points: each the best in a direction the others do not see."""
    vertices = np.zeros((0, signal.shape[1]))
    for _ in signal:
        unseen = outside(np.eye(len(signal)), vertices @ signal.T)
        cost = unseen[[np.linalg.norm(unseen, axis=1).argmax()]] @ signal
        vertices = np.vstack([vertices, orient(simplex.maximize(cost)[0])])
    return vertices


def _climb(simplex: Simplex, images: Floats, played: Floats, rng: np.random.Generator) -> Floats:
    """Vertices with a high score |R k|², found uphill of the played ones and of random starts."""
    q = len(images)
    near = np.tile(played @ images.T, (3, 1))
    near += rng.normal(size=near.shape) * np.repeat([0, 0.05, 0.2], len(played))[:, None] / q**0.5
    directions = np.vstack([near, rng.normal(size=(8 * (q - 1), q))])
    found, bases, last = [], None, np.zeros(len(directions))
    for _ in range(6):
        vertices, _, bases = simplex.maximize(directions @ images, bases)
        directions = vertices @ images.T
        scores = (directions**2).sum(axis=1)
        rising = scores > last * (1 + 1e-9)
        found.append(vertices[~rising])
        directions, bases, last = directions[rising], bases[rising], scores[rising]
        if not rising.any():
            break
    return np.vstack([*found, vertices[rising]])


def _rate_listed(problem: Problem, vertices: Floats, efficiency: Efficiency) -> Candidates:
    """Ask for every vertex's efficiency, or for that of the most promising if they are many."""
    points = vertices @ problem.signal.T
    factors, rated = np.ones(len(points)), np.zeros(len(points), dtype=bool)
    new, bound = np.arange(len(points)), 0.0
    if len(points) > _RATED:
        ideal = solve_all(points, problem.target)
        bound = ideal.merit / ideal.scores(points).max()
        new = np.union1d(ideal.rows, new[:: 4 * len(points) // _RATED])
    while True:
        factors[new], rated[new] = _ask(efficiency, vertices[new]), True
        best = _solve_rated(problem, vertices[rated], factors[rated])
        # A vertex not yet asked about counts as perfect, which keeps the bound valid.
        scores = best.solution.scores(points) * factors
        bound = max(bound, best.solution.merit / scores.max())
        new = np.flatnonzero(~rated & (scores > 1))
        new = new[np.argsort(-scores[new], kind="stable")[: min(1024, _RATED - rated.sum())]]
        if not len(new):
            return Candidates(best.vertices, best.points, best.solution, bound)


def _rate_generated(
    problem: Problem, ideal: Candidates, efficiency: Efficiency, at_most: Efficiency | None
) -> Candidates:
    """Choose by efficiency among the ideal search's vertices and others on the body's surface."""
    simplex, rng = Simplex(problem.noise), np.random.default_rng(1)
    vertices = ideal.vertices
    factors, rated = np.ones(len(vertices)), np.zeros(len(vertices), dtype=bool)
    bounded = rated.copy()

    def solve_lazily() -> Candidates:
        """Ask only about vertices that would improve on the best so far if they met `at_most`."""
        points = vertices @ problem.signal.T
        new = np.flatnonzero(~rated)
        if at_most is not None:
            spanning = np.arange(len(problem.signal))  # `_generate` keeps these first
            best_rows = ideal.solution.rows[ideal.solution.rates > 1e-5]
            new = np.intersect1d(new, np.union1d(spanning, best_rows))
        while True:
            if len(new):
                factors[new], rated[new] = _ask(efficiency, vertices[new]), True
            try:
                best = _solve_rated(problem, vertices[rated], factors[rated])
            except NotEstimableError:  # the few rated so far may all have lost their contrast
                if not len(new := np.flatnonzero(~rated)):
                    raise
                continue
            scores = best.solution.scores(points) * ~rated
            if at_most is not None and (open_ := ~bounded & (scores > 1)).any():
                factors[open_], bounded[open_] = _ask(at_most, vertices[open_]), True
            scores *= factors
            new = np.argsort(-scores, kind="stable")[: min(_LAZY_BATCH, (scores > 1).sum())]
            if not len(new):
                return best

    centres = ideal.points[ideal.solution.rows] @ ideal.solution.dual @ ideal.solution.dual.T
    for spread in (3.0, 0.5, 0.2, 0.05):
        costs = centres[rng.integers(len(centres), size=128)] @ problem.signal
        costs += spread * costs.std(axis=1, keepdims=True) * rng.normal(size=costs.shape)
        pool = np.vstack([vertices, orient(simplex.maximize(costs)[0])])
        new = pool[distinct(pool)][len(vertices) :]
        new = new[new.any(axis=1)][: _RATED - len(vertices)]
        if len(new):
            vertices = np.vstack([vertices, new])
            factors = np.append(factors, np.ones(len(new)))
            rated, bounded = (np.append(x, np.zeros(len(new), bool)) for x in (rated, bounded))
        best = solve_lazily()
        played = best.points[best.solution.rows[best.solution.rates > 1e-5]]
        centres = played @ best.solution.dual @ best.solution.dual.T
        centres /= np.abs(centres).max()
    return Candidates(best.vertices, best.points, best.solution, ideal.bound)


def _ask(efficiency: Efficiency, vertices: Floats) -> Floats:
    return efficiencies(efficiency(vertices.copy()), len(vertices), "vertex", "vertices")


def _solve_rated(problem: Problem, vertices: Floats, factors: Floats) -> Candidates:
    points = vertices @ problem.signal.T
    useful = factors > max(1e-16 * factors.max(), 1e-100)
    useful &= np.linalg.norm(points, axis=1) > TOLERANCE
    points = points[useful] * np.sqrt(factors[useful])[:, None]
    if np.abs(outside(problem.needed, points)).max() > TOLERANCE:
        raise NotEstimableError(
            f"{useful.sum()} of {len(vertices)} vertices keep any contrast and signal, too "
            "few to estimate every weighted signal; shorten the sensing time, use fewer sensors "
            "or weight fewer signals"
        )
    return Candidates(vertices[useful], points, solve_all(points, problem.target), 0.0)
