"""Vertices with their rates: the error that they will have, and the rates that make it least."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dfs_pulses.arrays import Floats, Ints
from dfs_pulses.planning.groups.task import LEAST_INFORMATION, ShotKind, Task, felt, widened
from dfs_pulses.planning.polytope import TOLERANCE
from dfs_pulses.planning.rates import Expansion, descend

LEAST_RATE = 1e-3
"""A vertex that is needed at all gets about this rate or more, which costs as much of the merit."""
VERTEX_PRICE = 2e-3
"""The share of the merit that a further vertex must gain, since it costs the lab programs."""

_RATE_GAP = 1e-6
_DEAD = 500  # rad²: groups that share this much have no contrast, and sinh would soon overflow
_FAINTEST = 1e-12  # of the brightest group's contrast; below it, rounding would swamp a group


@dataclass(frozen=True)
class Mixture:
    """Vertices at their `rates` (V,). Its errors are in units of the problem's `scale`.

    The arrays below run over the groups of all vertices, G in all.
    """

    task: Task
    vertices: list[ShotKind]
    rates: Floats

    @cached_property
    def owners(self) -> Ints:
        """(G,) the vertex of each group."""
        return np.repeat(np.arange(len(self.rates)), [len(v.members) for v in self.vertices])

    @cached_property
    def members(self) -> Ints:
        width = max(v.members.shape[1] for v in self.vertices)
        return np.vstack([widened(v.members, width, self.task.sensors) for v in self.vertices])

    @cached_property
    def labels(self) -> Floats:
        return np.vstack([widened(v.labels, self.members.shape[1], 0) for v in self.vertices])

    @cached_property
    def contrasts(self) -> Floats:
        """(G,) with the caller's factors."""
        factors = np.concatenate([v.factors for v in self.vertices])
        return np.sqrt(self.task.information(self.members, self.labels) * factors)

    @cached_property
    def amplitudes(self) -> Floats:
        """(G,) the root of each group's information about its phase, per shot of the campaign."""
        return np.asarray(self.contrasts * np.sqrt(self.rates[self.owners]))

    def felt(self, patterns: Floats) -> Floats:
        """(G, P) for a table (n + 1, P)."""
        return felt(patterns, self.members, self.labels)

    @cached_property
    def span(self) -> Floats:
        """(·, r) orthonormal rows that span what the groups with any contrast see."""
        alive = self.contrasts > max(_FAINTEST * self.contrasts.max(), LEAST_INFORMATION**0.5)
        seen = self.felt(self.task.signal) / np.linalg.norm(self.labels, axis=1, keepdims=True)
        _, values, rows = np.linalg.svd(seen[alive], full_matrices=False)
        return rows[values > TOLERANCE / 2]

    def unseen(self, rows: Floats) -> Floats:
        """What is left of `rows` (·, r) outside the span."""
        return rows - rows @ self.span.T @ self.span

    @property
    def complete(self) -> bool:
        """Whether all that the weights ask for can be estimated."""
        return bool(np.abs(self.unseen(self.task.problem.needed)).max() <= 10 * TOLERANCE)

    @cached_property
    def root(self) -> Floats:
        """(r, ·) with M⁺ = root rootᵀ, for M = Σ rate C² y yᵀ."""
        points = self.amplitudes[:, None] * self.felt(self.task.signal) @ self.span.T
        return np.asarray(self.span.T @ np.linalg.inv(np.linalg.qr(points, mode="r")))

    @cached_property
    def points(self) -> Floats:
        """(G, ·) the weighted y of each group, in coordinates where M is the identity."""
        return np.asarray(self.amplitudes[:, None] * self.felt(self.task.signal) @ self.root)

    @cached_property
    def target(self) -> Floats:
        """(·, q) the problem's C in those coordinates."""
        return self.root.T @ self.task.problem.target

    @property
    def plain_merit(self) -> float:
        """tr(Cᵀ M⁻ C): the merit if the groups of a shot were independent."""
        return float((self.target**2).sum())

    def shifts(self, patterns: Floats) -> Floats:
        """(·, P) how far steady phases, as a table (n + 1, P), move the estimate there."""
        return self.points.T @ (self.amplitudes[:, None] * self.felt(patterns))

    @cached_property
    def correlations(self) -> Floats:
        """(V, ·, ·) what each vertex adds to the covariance there, as its groups share a leak.

        See `ContrastModel.phase_covariance`. A vertex whose correlations would lower the merit
        counts as having none, so that no plan relies on them.
        """
        extras = np.zeros((len(self.rates), *2 * self.points.shape[1:]))
        if self.task.leak.size:
            phases, weighted = self.felt(self.task.leak), self.points * self.contrasts[:, None]
            for vertex in range(len(self.rates)):
                own = self.owners == vertex
                shared = phases[own] @ phases[own].T * (1 - np.eye(own.sum()))
                shared = np.sinh(shared.clip(-_DEAD, _DEAD))
                extra = weighted[own].T @ shared @ weighted[own]
                extras[vertex] = extra * (np.vdot(self.target, extra @ self.target) > 0)
        return extras

    @property
    def scatter(self) -> Floats:
        """(·, ·) the estimate's covariance per shot there."""
        return np.asarray(np.eye(self.points.shape[1]) + self.correlations.sum(axis=0))

    @cached_property
    def merit(self) -> float:
        """The weighted statistical variance per shot."""
        return float(np.vdot(self.target, self.scatter @ self.target)) if self.complete else np.inf

    @cached_property
    def total(self) -> float:
        """The merit, and the bias variance times the number of shots."""
        if not self.complete:
            return np.inf
        return self.merit + float(((self.target.T @ self.shifts(self.task.steady)) ** 2).sum())

    def only(self, rows: Ints) -> "Mixture":
        """Some of the vertices, at rates in the same proportion."""
        rates = self.rates[rows]
        return Mixture(self.task, [self.vertices[i] for i in rows], rates / rates.sum())

    def floored(self) -> "Mixture":
        """With no rate much below the least."""
        rates = np.maximum(self.rates, LEAST_RATE)
        return Mixture(self.task, self.vertices, rates / rates.sum())


def evenly(task: Task, vertices: list[ShotKind]) -> Mixture:
    """The vertices at equal rates."""
    return Mixture(task, vertices, np.full(len(vertices), 1 / len(vertices)))


def best_rates(even: Mixture) -> tuple[Mixture, float, Floats]:
    """The rates with the least tr(Cᵀ M⁻ C), that value, and a dual U (r, q).

    U is scaled so that a vertex with a score Σ C² |Uᵀy|² above one would lower the value.
    """
    blocks, size = _blocks(even), float(np.linalg.norm(even.target))
    count, _, rank = blocks.shape

    def expand(x: Floats) -> Expansion:
        root = np.sqrt(x)[:, None, None]
        q, triangle = np.linalg.qr((root * blocks).reshape(-1, rank))
        inverse = np.linalg.inv(triangle)
        half = inverse.T @ even.target / size
        images = blocks @ (inverse @ half)
        moved = (q.reshape(blocks.shape).mT @ (root * images)).reshape(count, -1)
        scores = (images**2).sum(axis=(1, 2))
        return Expansion(float(np.vdot(half, half)), inverse @ half, scores, 2 * moved @ moved.T)

    merit, rates, dual = descend(expand, even.rates, _RATE_GAP)
    best = Mixture(even.task, even.vertices, rates)
    return best, merit * size**2, even.root @ dual * np.sqrt(merit)


def thinned(mixture: Mixture) -> Mixture:
    """Nearly as good a mixture of as few of these vertices as can be found."""
    from scipy.optimize import nnls  # slow to import, and `optimize` has no need of it

    limit = mixture.plain_merit * (1 + VERTEX_PRICE)
    # Carathéodory: non-negative least squares reaches the same M with few vertices.
    blocks = _blocks(mixture)
    moments = (blocks.mT @ blocks).reshape(len(blocks), -1) * mixture.rates[:, None]
    moments = np.hstack([moments, mixture.rates[:, None]])
    sizes = np.linalg.norm(moments, axis=1)
    shares = nnls((moments / sizes[:, None]).T, moments.sum(axis=0), maxiter=100 * len(sizes))[0]
    rates = mixture.rates * shares / sizes

    def attempt(rows: Ints) -> Mixture | None:
        fewer = evenly(mixture.task, [mixture.vertices[i] for i in rows]) if len(rows) else None
        if fewer is None or not fewer.complete:
            return None
        fewer, merit, _ = best_rates(fewer)
        return fewer if merit <= limit else None

    large, sparse = np.flatnonzero(rates > LEAST_RATE / 10), np.flatnonzero(rates)
    mixture = attempt(large) or attempt(sparse) or mixture
    for vertex in [mixture.vertices[i] for i in np.argsort(mixture.rates, kind="stable")]:
        mixture = attempt(np.flatnonzero([v is not vertex for v in mixture.vertices])) or mixture
    return mixture.floored()


def _blocks(mixture: Mixture) -> Floats:
    """(V, ·, ·) for each vertex, rows whose outer products sum to its whitened M at full rate."""
    points = mixture.points / np.sqrt(mixture.rates[mixture.owners])[:, None]
    counts = np.bincount(mixture.owners)
    blocks = np.zeros((len(counts), counts.max(), points.shape[1]))
    place = np.arange(len(points)) - (np.cumsum(counts) - counts)[mixture.owners]
    blocks[mixture.owners, place] = points
    return np.asarray(np.linalg.qr(blocks, mode="r")) if counts.max() > points.shape[1] else blocks
