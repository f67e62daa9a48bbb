"""Vertices with a high score Σ C² |Rᵀk|², when the allowed groups can be listed.

Here and in the other searches, `images` is the table R (n + 1, q).
"""

import math
from itertools import product

import numpy as np

from dfs_pulses.arrays import Floats
from dfs_pulses.planning.groups.labels import FINE, ROUGH, Groups, unit
from dfs_pulses.planning.groups.packing import Catalogue
from dfs_pulses.planning.groups.task import ShotKind, Task, widened
from dfs_pulses.planning.polytope import all_vertices

_MOST_CORNERS = 200_000  # candidates for corners that are worth listing, over all groups
_TIE = 1e-9  # of a group's value for each member, so that a sensor that adds nothing sits out
_TILTS = 6  # further scores tried in each round, since several new vertices save rounds
_SEARCH_ENTRIES = 6_000  # labels' entries in one batch of the climb, if that allows two starts
_MOST_STARTS = 24
_MOST_ROUNDS = 32
_ROUND_ENTRIES = 10_000  # a longer list gets fewer rounds
_PROOF_ENTRIES = 150_000
_FINEST_NET = 48  # directions along an edge of the cube; this proves a score to (q - 1) / 48²


class Corners:
    """Scores every corner of every group's polytope, which is exact if the contrast is flat."""

    gap = 1e-4
    rounds = 100

    def __init__(self, groups: Groups, listing: Catalogue) -> None:
        task = self._task = groups.task
        self._listing, self._rng = listing, np.random.default_rng(0)
        width, sizes = listing.members.shape[1], task.sizes(listing.members)
        corners = []
        for exact, size in zip(groups.exact, sizes, strict=True):
            noise = exact[exact.any(axis=1), :size]
            found = all_vertices(noise) if len(noise) < size else np.zeros((1, size))
            corners.append(widened(found, width, 0))
        self._labels = np.vstack(corners)
        self._first = np.cumsum([0, *map(len, corners)])
        bases = np.exp(task.log_base(listing.members) / 2)
        self._points = np.vstack(
            [
                base * found @ task.signal[row]
                for base, found, row in zip(bases, corners, listing.members, strict=True)
            ]
        )
        self._ties, self._factors = 1 - _TIE * sizes, np.ones(len(self._labels))

    @staticmethod
    def affordable(groups: Groups) -> bool:
        """Whether this search applies, and listing the corners takes a moment only."""
        sizes = groups.task.sizes(groups.members).tolist()
        ranks = groups.exact.any(axis=2).sum(axis=1).tolist()
        count = sum(math.comb(m, r) << (m - r) for m, r in zip(sizes, ranks, strict=True))
        return groups.task.flat and count <= 2 * _MOST_CORNERS

    def propose(self, dual: Floats, played: list[ShotKind]) -> list[ShotKind | None]:
        """The vertex with the highest score, and the best for a few scores near it."""
        q = dual.shape[1]
        tilts = np.eye(q) + self._rng.normal(size=(_TILTS * (q > 1), q, q)) / (5 * q**0.5)
        found = []
        for tilted in [dual, *(dual @ tilts)]:
            scores, best = self._scores(tilted, self._factors)
            rows = self._listing.pack(best * self._ties)
            picks = [self._first[g] + scores[slice(*self._first[g : g + 2])].argmax() for g in rows]
            found.append(self._task.vertex(self._listing.members[rows], self._labels[picks]))
        return found

    def learn(self, vertex: ShotKind) -> None:
        """Expect each corner to keep its factor, so that the search turns to untried ones."""
        width = vertex.members.shape[1]
        for row, label, factor in zip(vertex.members, vertex.labels, vertex.factors, strict=True):
            if factor < 1:
                wide = widened(row[None], self._listing.members.shape[1], self._task.sensors)
                group = (self._listing.members == wide).all(axis=1).argmax()
                first, end = self._first[group : group + 2]
                same = np.abs(self._labels[first:end, :width] - label).sum(axis=1).argmin()
                self._factors[first + same] = factor

    def ceiling(self, images: Floats) -> float:
        """The highest score of any allowed vertex. Only the signals' part of `images` counts."""
        if not self._listing.complete:
            return math.inf
        best = self._scores(self._task.signal.T @ images, 1.0)[1]
        return float(best[self._listing.pack(best)].sum())

    def _scores(self, dual: Floats, factors: Floats | float) -> tuple[Floats, Floats]:
        """Of each corner, and the highest in each group."""
        seen = self._points @ dual
        scores = factors * np.einsum("ij,ij->i", seen, seen)
        return scores, np.maximum.reduceat(scores, self._first[:-1])


class Climb:
    """Lets each group climb from several directions: best label, its direction, and so on."""

    gap = 1e-3

    def __init__(self, task: Task, listing: Catalogue) -> None:
        self._task, self._listing, self._rng = task, listing, np.random.default_rng(0)
        q = task.problem.target.shape[1]
        self._work = listing.members.size * task.cost(listing.members.shape[1])
        starts = np.clip(_SEARCH_ENTRIES / self._work, 2, min(6 * q, _MOST_STARTS))
        self._starts = int(starts) if len(task.problem.signal) > 1 else 1
        rounds = _MOST_ROUNDS / (4 if task.quick else 1)
        self.rounds = int(np.clip(rounds * _ROUND_ENTRIES / self._work, 2, rounds))
        self._groups = Groups(task, np.tile(listing.members, (self._starts, 1)))
        self._points = np.zeros((len(self._groups.members), len(task.problem.signal)))

    def propose(self, dual: Floats, played: list[ShotKind]) -> list[ShotKind | None]:
        """The best vertex of all starts together, and that of each start."""
        task, groups, members = self._task, self._groups, self._listing.members
        images, count = task.signal @ dual, len(members)
        # The better half of each group's starts goes on from where it was; the others start anew.
        seen: Floats = self._points @ dual
        fresh = np.asarray(~seen.any(axis=1))
        fresh[(self._starts + 1) // 2 * count :] = True
        seen[fresh] = self._rng.normal(size=(fresh.sum(), dual.shape[1]))
        for gap in (ROUGH, FINE) if dual.shape[1] > 1 else (FINE,):
            labels = groups.respond(images, unit(seen), gap).labels
            scores, seen = groups.scores(images, labels)
        labels = groups.tidied(labels).reshape(self._starts, count, -1)
        scores = scores.reshape(self._starts, count) * (1 - _TIE * task.sizes(members))
        order, each = np.argsort(-scores, axis=0, kind="stable"), np.arange(count)
        self._points = np.einsum("sgw,gwr->sgr", labels[order, each], task.signal[members])
        self._points = self._points.reshape(len(seen), -1)
        found = []
        for start in order[: 1 if dual.shape[1] == 1 else None]:
            rows = self._listing.pack(scores[start, each])
            found.append(task.vertex(members[rows], labels[start[rows], rows]))
        return found

    def learn(self, vertex: ShotKind) -> None:
        """A factor says nothing about other labels."""

    def ceiling(self, images: Floats) -> float:
        """A proven bound on the score of any allowed vertex, from a net of directions.

        The net is a grid with `steps` points an edge on the faces of a cube. Any direction makes
        an angle with sin² ≤ (q - 1) / steps² with one of them, along which a label keeps cos².
        """
        members, q = self._listing.members, images.shape[1]
        budget = _PROOF_ENTRIES / (8 if self._task.quick else 1) / self._work / q
        steps = min(_FINEST_NET, int(budget ** (1 / max(q - 1, 1)))) if q > 1 else 1
        if not self._listing.complete or steps**2 < 2 * (q - 1):
            return math.inf
        face = list(product((2 * np.arange(steps) + 1) / steps - 1, repeat=q - 1))
        net = unit(np.array([(*point[:i], 1, *point[i:]) for i in range(q) for point in face]))
        groups = Groups(self._task, np.tile(members, (len(net), 1)))
        directions = np.repeat(net, len(members), axis=0)
        ceilings = groups.respond(images, directions, ROUGH if q > 1 else FINE).ceilings
        best = ceilings.reshape(len(net), -1).max(axis=0) / (1 - (q - 1) / steps**2)
        return float(best[self._listing.pack(best)].sum())
