"""Proofs that no strategy is much better, for arrays whose vertices cannot be listed."""

from itertools import product

import numpy as np

from dfs_pulses.arrays import Floats, Ints
from dfs_pulses.planning.polytope import Simplex
from dfs_pulses.planning.problem import Problem


def ellipsoid_bound(problem: Problem) -> float:
    """A lower bound on tr(Cᵀ M⁻ C) that costs little in any dimension.

    For d ≥ 0 with Σd = 1, every k in the DFS has Σ d k² ≤ 1. So y = A k lies in an ellipsoid
    |E y| ≤ 1, and by Cauchy-Schwarz the merit is at least the squared nuclear norm of E C. Every d
    gives a proof; the iteration only looks for a good one. The best equals the relaxation
    K ⪰ 0, N K = 0, diag K ≤ 1.
    """
    rows = np.vstack([problem.noise, problem.signal])
    m, n = problem.noise.shape
    d, best = np.full(n, 1 / n), 0.0
    for _ in range(100):
        q, triangle = np.linalg.qr((rows / np.sqrt(d)).T)
        squeezed = np.linalg.solve(triangle[m:, m:].T, problem.target)
        left, values, _ = np.linalg.svd(squeezed, full_matrices=False)
        best = max(best, float(values.sum()) ** 2)
        d = np.sqrt(d * ((q[:, m:] @ left) ** 2 @ values / values.sum())) + 1e-9 / n
        d /= d.sum()
    return best


def highest_score(
    simplex: Simplex, images: Floats, slack: float, budget: float
) -> tuple[float, Floats]:
    """An upper bound on |R k|² over the DFS for `images` R (q, n), and vertices that exceed one.

    The maximum of |R k| is that of h(u) = max uᵀ R k over unit vectors u. Directions are split
    into simplicial cones, and h, being convex, is bounded in each by its values at the corners.
    The worst cones are halved until the bound is within `slack` of one or of the best vertex, or
    until the simplex has done `budget` more work.
    """
    q, n = images.shape
    limit = simplex.work + budget
    batch = max(16, 2**17 // max(n, 256))
    corners = np.zeros((0, q))  # u / h(u): points of the polar body
    bases = np.zeros((0, len(simplex.start)), dtype=int)
    found, highest = [np.zeros((0, n))], 1.0

    def add(directions: Floats, start: Ints | None) -> None:
        nonlocal corners, bases, highest
        vertices, heights, ends = simplex.maximize(directions @ images, start)
        # The floor keeps corners finite where R is flat; a larger h is still a bound.
        corners = np.vstack([corners, directions / np.maximum(heights, 1e-3)[:, None]])
        bases = np.vstack([bases, ends])
        scores = ((vertices @ images.T) ** 2).sum(axis=1)
        top = np.argsort(-scores, kind="stable")[:32]
        found.append(vertices[top[scores[top] > 1 + 1e-8]])
        highest = max(highest, scores.max())

    add(np.vstack([np.eye(q), -np.eye(q)]), None)
    # h is even, so the orthants with u₀ ≥ 0 cover everything.
    cones = np.array([(0, *rest) for rest in product((0, q), repeat=q - 1)]) + np.arange(q)
    ceilings = _ceilings(corners[cones])
    middles: dict[int, int] = {}
    closed = 0.0
    while True:
        still_open = ceilings > highest * (1 + slack)
        closed = max(closed, ceilings[~still_open].max(initial=0))
        cones, ceilings = cones[still_open], ceilings[still_open]
        if not len(cones) or simplex.work > limit:
            return float(ceilings.max(initial=closed)), np.vstack(found)
        count = min(len(cones), max(4 * batch, len(cones) // 8))
        worst = np.argpartition(-ceilings, count - 1)[:count]
        parents, row = cones[worst], np.arange(count)
        units = corners[parents] / np.linalg.norm(corners[parents], axis=2, keepdims=True)
        # Halving the longest edge, ties broken by index, lets neighbours share the new corner.
        keys = parents[:, :, None] << 32 | parents[:, None, :]
        lengths = (2 - units @ units.mT).round(12) * (parents[:, :, None] <= parents[:, None, :])
        longest = lengths == lengths.max(axis=(1, 2), keepdims=True)
        a, b = np.divmod(np.where(longest, keys, -1).reshape(count, -1).argmax(axis=1), q)
        edges, first, which = np.unique(keys[row, a, b], return_index=True, return_inverse=True)
        known = len(corners)
        index = np.array([middles.setdefault(e, 2 * q + len(middles)) for e in edges.tolist()])
        new = first[index >= known]
        for start in range(0, len(new), batch):
            part = new[start : start + batch]
            middle = units[part, a[part]] + units[part, b[part]]
            middle /= np.linalg.norm(middle, axis=1, keepdims=True)
            add(middle, bases[parents[part, a[part]]])
        halves = np.vstack([parents, parents])
        halves[row, a] = halves[count + row, b] = index[which]
        inherited = np.tile(ceilings[worst], 2)
        simplex.work += 8 * q * q * count + 10_000
        cones = np.vstack([np.delete(cones, worst, axis=0), halves])
        ceilings = np.concatenate(
            [np.delete(ceilings, worst), np.minimum(_ceilings(corners[halves]), inherited)]
        )


def _ceilings(corners: Floats) -> Floats:
    """Bounds (B,) on h² over the unit vectors of cones with corners w = u / h(u), (B, q, q).

    If p·w ≥ 1 at every corner, then h(u) ≤ p·u ≤ |p| throughout the cone. Any p can be scaled to
    satisfy this, so the proof does not rest on the accuracy of the two that are tried: the normal
    of the plane through all corners, and that of the plane through those that it leans on.
    """
    gram = corners @ corners.mT
    eye = np.eye(corners.shape[1])
    used = np.ones((*corners.shape[:2], 1))
    best = np.full(len(corners), np.inf)
    for _ in range(2):
        mix = np.linalg.solve(gram * (used * used.mT + 1e-13 * eye) + eye * (1 - used), used)
        p = corners.mT @ mix
        least = np.maximum((corners @ p).min(axis=(1, 2)), 1e-100)
        best = np.minimum(best, (p**2).sum(axis=(1, 2)) / least**2)
        used = (mix > 0).astype(float)
    return best
