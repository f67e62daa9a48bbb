"""The best rates for given points y: minimise tr(Cᵀ M⁻ C) over M = Σ rate y yᵀ.

Throughout, `points` is (V, r) and `target` is C (r, q). A `dual` U (r, q) gives each point the
score |Uᵀy|², and no strategy has a merit below ⟨C, U⟩² / (highest score), by Cauchy-Schwarz.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import chain
from typing import NamedTuple

import numpy as np

from dfs_pulses.arrays import Floats, Ints
from dfs_pulses.planning.polytope import TOLERANCE, row_space, spanning_rows, unit_rows

MIN_RATE = 1e-6
"""A vertex that is needed at all gets at least about this rate."""


@dataclass(frozen=True)
class Solution:
    """Rates on some rows of the points. `dual` is scaled so that a score above one is a gain."""

    rows: Ints
    rates: Floats
    merit: float
    dual: Floats

    def scores(self, points: Floats) -> Floats:
        """(V,) The optimum over these points is at least `merit` over their highest score."""
        images = points @ self.dual
        scores: Floats = np.einsum("ij,ij->i", images, images)
        return scores


class Expansion(NamedTuple):
    """tr(Cᵀ M(x)⁻¹ C) to second order about some unnormalised rates x (V,).

    Attributes:
        dual: U = M⁻¹ C.
        scores: (V,) minus the gradient.
        curvature: (V, V) the Hessian for relative changes of x.
    """

    value: float
    dual: Floats
    scores: Floats
    curvature: Floats


def solve(points: Floats, target: Floats, rows: Ints, gap: float = 1e-9) -> Solution:
    """The best rates on `rows`, to a relative `gap`. No rate is exactly zero."""
    span = row_space(points[rows])[0]
    y, triangle = np.linalg.qr(points[rows] @ span.T)
    whiten = span.T @ np.linalg.inv(triangle)
    c = whiten.T @ target
    # One multiplicative step, which is already exact for independent points.
    start = np.linalg.norm(y @ c, axis=1)
    size = start.sum()
    start = np.maximum(start / size, 1e-13 if len(y) == len(span) else 0.1 / len(y))
    c = c / size

    def expand(x: Floats) -> Expansion:
        root = np.sqrt(x)[:, None]
        q, triangle = np.linalg.qr(root * y)
        inverse = np.linalg.inv(triangle)
        half = inverse.T @ c
        u = inverse @ half
        images = y @ u
        scores = np.einsum("ij,ij->i", images, images)
        images *= root
        return Expansion(float(np.vdot(half, half)), u, scores, 2 * (q @ q.T) * (images @ images.T))

    merit, rates, dual = descend(expand, start, gap)
    return Solution(rows, rates, float(merit * size**2), whiten @ dual * np.sqrt(merit))


def descend(
    expand: Callable[[Floats], Expansion], start: Floats, gap: float
) -> tuple[float, Floats, Floats]:
    """The least merit, its rates (V,), and U / ⟨C, U⟩ of the best proof, for a merit near one."""
    dual: Floats = np.zeros(0)
    merit, bound, rates = np.inf, 0.0, start
    # Bold steps nearly always arrive, but rates many decades apart can throw them off the path.
    for x, here in chain(_path(expand, start, gap, True), _path(expand, start, gap, False)):
        value, highest = here.value, here.scores.max()
        if value * x.sum() < merit:
            merit, rates = value * x.sum(), x / x.sum()
        if value**2 / highest > bound:
            bound, dual = value**2 / highest, here.dual / value
        if merit <= bound * (1 + gap):
            break
    return merit, rates, dual


def _path(
    expand: Callable[[Floats], Expansion], x: Floats, gap: float, bold: bool
) -> Iterator[tuple[Floats, Expansion]]:
    """Primal-dual interior-point steps for the least tr(Cᵀ M(x)⁻¹ C) + Σx over x ≥ 0.

    The minimiser is proportional to the rates.
    """
    slack = np.ones(len(x))
    stride = 0.99 if bold else 0.6
    for _ in range(30 if bold else 150):
        here = expand(x)
        yield x, here
        mean = x @ slack / len(x)
        if mean * len(x) < gap * 1e-3:
            return
        newton = here.curvature + np.diag(x * slack + 1e-15 * x)
        # Optimality is score + slack = 1. The power -1/2 of it is far more nearly linear in x.
        total = here.scores + slack
        residual = x * (2 * total * (np.sqrt(total) - 1))
        steps = np.linalg.solve(newton, np.stack([residual - x * slack, np.ones(len(x))], axis=1))
        # The barrier must not fall far below the error that is left, or a needed rate gets stuck.
        if bold:
            reach = 1 / max(1, -steps[:, 0].min(), 1 + steps[:, 0].max())
            centre = max(mean * max((1 - reach) ** 2, 0.01), 0.1 * np.abs(residual).mean())
        else:
            centre = max(mean * 0.4, np.abs(residual).max())
        centre = min(centre, mean)
        dx = steps[:, 0] + centre * steps[:, 1]  # relative changes
        ds = centre / (x * slack) - 1 - dx
        x = x * (1 + dx / max(1, -dx.min() / stride))
        slack = slack * (1 + ds / max(1, -ds.min() / stride))


def solve_all(
    points: Floats, target: Floats, rows: Ints | None = None, gap: float = 1e-8
) -> Solution:
    """The best rates on any number of points, working on a few at a time, from `rows` on."""
    batch = 24 + target.size // 2
    if len(points) <= 2 * batch:
        return solve(points, target, np.arange(len(points)), gap / 10)
    frame = spanning_rows(points @ row_space(points)[0].T)
    rows = frame if rows is None else np.union1d(rows, frame)
    last = np.inf
    for _ in range(200):
        solution = solve(points, target, rows, gap / 10)
        scores = solution.scores(points)
        better = np.flatnonzero(scores > max(1 + gap, scores[rows].max()))
        if not len(better):
            break
        better = better[np.argsort(-scores[better], kind="stable")[: 50 * batch]]
        # The best points crowd round one peak, so take turns between the played ones' vicinities.
        played = unit_rows(points[rows[solution.rates > 1e-3 / len(rows)]])[0]
        nearest = np.abs(points[better] @ played.T).argmax(axis=1)
        turn = np.cumsum(nearest[:, None] == np.arange(len(played)), axis=0)
        better = better[np.argsort(turn[np.arange(len(better)), nearest], kind="stable")[:batch]]
        if solution.merit < last * (1 - 1e-7):  # forgetting points without progress could cycle
            rank = np.argsort(-solution.rates, kind="stable")
            rows = np.union1d(rows[rank[: len(played) + batch]], frame)
        rows, last = np.union1d(rows, better), solution.merit
    return solution


def outside(rows: Floats, points: Floats) -> Floats:
    """What is left of the rows (·, r) once the span of the points is projected out."""
    span = row_space(points)[0]
    return rows - rows @ span.T @ span


def thin(points: Floats, target: Floats, needed: Floats, best: Solution) -> tuple[Ints, Floats]:
    """Rows and rates as good as `best`, on at most r (r + 1) / 2 points that span `needed`."""
    for cut in (1e-3, 1e-5, 1e-7, 1e-9, 0):
        rows = best.rows[best.rates > cut]
        rows = _complete(points, needed, _independent(points, best, rows))
        trial = solve(points, target, rows)
        if trial.merit <= best.merit * (1 + 1e-7):
            break
    large = trial.rates > MIN_RATE / 10
    if not large.all() and np.abs(outside(needed, points[rows[large]])).max() <= TOLERANCE:
        fewer = solve(points, target, rows[large])
        trial = fewer if fewer.merit <= trial.merit * (1 + MIN_RATE) else trial
    rates = np.maximum(trial.rates, MIN_RATE)
    return trial.rows, rates / rates.sum()


def _independent(points: Floats, best: Solution, rows: Ints) -> Ints:
    """Carathéodory's reduction: shift rate between points, keeping M U, until few are left."""
    rates = best.rates[np.isin(best.rows, rows)]
    y, length = unit_rows(points[rows])
    moments, size = unit_rows((y[:, :, None] * (y @ best.dual)[:, None, :]).reshape(len(rows), -1))
    size = size * length**2
    while True:
        left, values, _ = np.linalg.svd(moments)
        if (values > 1e-11).sum() == len(rows):
            return rows
        shift = left[:, -1] / size
        shift = shift if shift.sum() >= 0 else -shift  # never spend more time than before
        rates = rates - shift / (shift / rates).max()
        kept = rates > max(rates.min(), 1e-15)
        rows, rates, moments, size = rows[kept], rates[kept], moments[kept], size[kept]


def _complete(points: Floats, needed: Floats, rows: Ints) -> Ints:
    """Add points until all of `needed` can be estimated, however little it adds to the merit."""
    for _ in range(points.shape[1]):
        missing = outside(needed, points[rows])
        if np.abs(missing).max() <= TOLERANCE:
            break
        rest = outside(points, points[rows])
        length = np.linalg.norm(rest, axis=1)
        # Points that lie along what is missing come first: they need no others to help them.
        along = np.linalg.norm(rest @ missing.T, axis=1) ** 2 / np.maximum(length, 1e-100)
        along[length <= TOLERANCE * np.linalg.norm(points, axis=1)] = 0
        rows = np.union1d(rows, [along.argmax()])
    return rows
