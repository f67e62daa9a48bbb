"""The DFS {k : N k = 0, |k| ≤ 1} as a polytope: all its vertices, or the best in a direction."""

import math
from itertools import combinations

import numpy as np

from dfs_pulses.arrays import Bools, Floats, Ints

TOLERANCE = 1e-9
"""Rows of unit length count as dependent below this singular value; entries this near ±1 are ±1."""


def unit_rows(rows: Floats) -> tuple[Floats, Floats]:
    """The rows at unit length, and their lengths. A zero row stays zero, with length one."""
    peak = np.abs(rows).max(axis=1, initial=0)
    peak[peak == 0] = 1
    length = peak * np.maximum(np.linalg.norm(rows / peak[:, None], axis=1), 1)
    return rows / length[:, None], length


def row_space(rows: Floats) -> tuple[Floats, Floats]:
    """An orthonormal basis (rank, n) of the rows, whatever their sizes, and its singular values."""
    _, values, basis = np.linalg.svd(unit_rows(rows)[0], full_matrices=False)
    return basis[values > TOLERANCE], values[values > TOLERANCE]


def spanning_rows(rows: Floats) -> Ints:
    """Indices of rows that span all of them, greedily by volume. The columns are independent."""
    rest = rows.copy()
    chosen = np.zeros(rows.shape[1], dtype=int)
    for i in range(len(chosen)):
        chosen[i] = np.einsum("ij,ij->i", rest, rest).argmax()
        axis = rest[chosen[i]] / np.linalg.norm(rest[chosen[i]])
        rest -= np.outer(rest @ axis, axis)
    return chosen


def snap(points: Floats) -> Floats:
    """Remove rounding errors from entries that are 0 or ±1."""
    nearest = np.rint(points) + 0.0  # adding zero turns -0 into 0
    near = np.abs(points - nearest) <= np.where(nearest == 0, 1e-14, TOLERANCE)
    return np.where(near, nearest, points)


def orient(points: Floats) -> Floats:
    """Of each pair ±k, the one whose first entry of largest size is positive."""
    first = points[np.arange(len(points)), np.abs(points).argmax(axis=1)]
    return points * np.where(first < 0, -1.0, 1.0)[:, None] + 0.0


def distinct(vertices: Floats) -> Ints:
    """Where each vertex first occurs. The bounds that a vertex touches identify it."""
    touched = np.ascontiguousarray(vertices, dtype=np.int8)
    return np.sort(np.unique(touched.view(f"V{vertices.shape[1]}"), return_index=True)[1])


def reading_order(points: Floats) -> Ints:
    """Indices that sort the points by their first entry, then their second, largest first."""
    return np.lexsort(-points.round(9).T[::-1])


def can_enumerate(sensors: int, rank: int) -> bool:
    """Whether all vertices can be listed in about a second. True for every array up to n = 16."""
    free = sensors - rank
    return free <= 18 and math.comb(sensors, rank) * (2**free * sensors + 2 * rank**3) <= 15e7


def all_vertices(noise: Floats, offset: Floats | None = None) -> Floats:
    """The vertices (V, n) for orthonormal noise rows (m, n), one of each pair ±v.

    With an `offset` (m,), every vertex of {k : noise k = offset, |k| ≤ 1}, which has no pairs.
    A vertex has n - m entries at ±1, and the noise fixes the other m.
    """
    m, n = noise.shape
    count = 2 ** (n - m) if offset is not None else 2 ** (n - m) // 2
    signs = 1.0 - 2 * (np.arange(count) >> np.arange(n - m)[:, None] & 1)
    inner = np.array(list(combinations(range(n), m)), dtype=int)
    is_outer = np.ones((len(inner), n), dtype=bool)
    np.put_along_axis(is_outer, inner, False, axis=1)
    outer = np.nonzero(is_outer)[1].reshape(len(inner), n - m)
    found: list[Floats] = [np.zeros((0, n))]
    step = max(1, 2**17 // (1 + m * (count + m)))
    for start in range(0, len(inner), step):
        inside, outside = inner[start : start + step], outer[start : start + step]
        square = noise.T[inside].mT
        regular = _regular(square)
        inside, outside, square = inside[regular], outside[regular], square[regular]
        values = np.linalg.solve(square, -noise.T[outside].mT) @ signs
        if offset is not None:
            values += np.linalg.solve(square, offset[None, :, None])
        choice, pattern = np.nonzero((np.abs(values) <= 1 + TOLERANCE).all(axis=1))
        block = np.empty((len(choice), n))
        np.put_along_axis(block, inside[choice], snap(values[choice, :, pattern]), axis=1)
        np.put_along_axis(block, outside[choice], signs.T[pattern], axis=1)
        found.append(orient(block) if offset is None else block)
    vertices = np.concatenate(found)
    return vertices[distinct(vertices)]


def _regular(squares: Floats) -> Bools:
    # No singular value exceeds one, so the cheap determinant bounds the smallest from below.
    regular: Bools = np.abs(np.linalg.det(squares)) > 1e-11
    if not regular.all():
        regular[~regular] = np.linalg.svd(squares[~regular], compute_uv=False)[:, -1] > 1e-11
    return regular


class Simplex:
    """Maximises c·k over the DFS for many c at once, by the dual simplex method with long steps.

    The dual is min over μ of |c - Nᵀμ|₁, and any μ bounds the maximum. The bounds therefore hold
    even if the iteration is cut short.
    """

    def __init__(self, noise: Floats) -> None:
        self.noise = noise
        self.start = spanning_rows(noise.T)
        self.work = 0.0
        """Effort so far, in array entries passed over. Budgets count this so that plans repeat."""
        # Symmetric arrays give ties, on which the method could cycle.
        self._nudge = np.random.default_rng(0).uniform(-1e-9, 1e-9, noise.shape[1])

    def maximize(self, costs: Floats, bases: Ints | None = None) -> tuple[Floats, Floats, Ints]:
        """Best vertices (B, n), upper bounds (B,) and bases (B, m) for `costs` (B, n).

        A basis lists the entries that the noise fixes; one from a similar cost saves steps. A row
        of zeros stands in for a vertex that was not reached.
        """
        bases = np.tile(self.start, (len(costs), 1)) if bases is None else bases.copy()
        step = max(1, 2**16 // costs.shape[1])  # small enough to stay in the cache
        parts = [
            self._pivot(costs[i : i + step], bases[i : i + step])
            for i in range(0, len(costs), step)
        ]
        return np.vstack([p[0] for p in parts]), np.concatenate([p[1] for p in parts]), bases

    def _pivot(self, costs: Floats, bases: Ints) -> tuple[Floats, Floats]:
        """Vertices and bounds. `bases` are updated in place."""
        noise = self.noise
        m, n = noise.shape
        nudged = costs + np.abs(costs).mean(axis=1, keepdims=True) * self._nudge
        vertices, duals = np.zeros_like(costs), np.zeros((len(costs), m))
        active = np.arange(len(costs))
        for _ in range(50 + 20 * m):
            self.work += len(active) * (n + 2 * m * m + 30) + 3000
            basis, cost, row = bases[active], nudged[active], np.arange(len(active))[:, None]
            inverse = np.linalg.inv(noise.T[basis].mT)
            duals[active] = np.einsum("bi,bij->bj", cost[row, basis], inverse)
            residual = cost - duals[active] @ noise
            k = np.copysign(1.0, residual)
            k[row, basis] = 0
            inner = -np.einsum("bij,bj->bi", inverse, k @ noise.T)
            excess = np.abs(inner) - 1
            go = (excess > TOLERANCE).any(axis=1)
            k[row[~go], basis[~go]] = snap(inner[~go])
            vertices[active[~go]] = k[~go]
            if not go.any():
                break
            active, row = active[go], row[: go.sum()]
            leave = (excess[go] / np.linalg.norm(inverse[go], axis=2)).argmax(axis=1)
            edge = -np.sign(inner[go, leave])[:, None] * inverse[go, leave]
            # Along the edge the dual falls at the rate `excess`. Each residual that changes sign
            # takes twice its own speed off that rate; the one that ends the fall enters.
            speed = np.maximum(edge @ noise * k[go], 1e-200)
            order = np.argsort((np.abs(residual[go]) + 1e-100) / speed, axis=1)
            needed = (excess[go, leave] - TOLERANCE / 2) / 2
            stop = (np.cumsum(speed[row, order], axis=1) >= needed[:, None]).argmax(axis=1)
            bases[active, leave] = order[row[:, 0], stop]
        return vertices, np.abs(costs - duals @ noise).sum(axis=1)
