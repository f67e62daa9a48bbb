"""A planning task with groups in the coordinates of the search, and the vertices that solve it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dfs_pulses.arrays import Floats, Ints
from dfs_pulses.planning.checks import efficiencies
from dfs_pulses.planning.polytope import TOLERANCE, orient
from dfs_pulses.planning.problem import Problem

GroupEfficiency = Callable[[Floats, list[list[int]]], ArrayLike]
_Entry = TypeVar("_Entry", bound=np.generic)

LEAST_INFORMATION = 1e-100
"""A group that keeps less of the ideal information counts as dead, before variances overflow."""

_CHEAP_ROWS = 8  # this many rows double the time of a group's convex program
_NEGLIGIBLE_PHASE = 1e-6  # rad: a pattern of noise that no k can feel more of is left out


@dataclass(frozen=True)
class Rules:
    """Which groups a vertex may have.

    Attributes:
        fixed: the only groups allowed, or None if the planner chooses.
        largest: the most sensors in a group.
        neighbours: whether chosen groups must be runs of consecutive sensors.
    """

    fixed: list[list[int]] | None
    largest: int
    neighbours: bool = False

    @property
    def one_group(self) -> bool:
        return self.fixed is not None and len(self.fixed) == 1


@dataclass(frozen=True)
class ShotKind:
    """One kind of shot: `members` and `labels` (G, width), and the caller's `factors` (G,)."""

    members: Ints
    labels: Floats
    factors: Floats

    def spelled_out(self, sensors: int) -> tuple[Floats, list[list[int]]]:
        """k (n,), and the groups as lists."""
        k = np.zeros(sensors + 1)
        k[self.members] = self.labels
        return k[:-1], [row[row < sensors].tolist() for row in self.members]


@dataclass(frozen=True)
class Task:
    """A group with the label k keeps the share exp(log_base - |leakᵀk|² - Σ curvature k²).

    Attributes:
        problem: the signals and weights, with the noise that must cancel projected out.
        by_size: (largest + 1,) the log information that a group of each size keeps, from size 0.
        by_sensor, curvature: (n + 1,) each member's log information, and its loss for k² = 1.
        leak: (n + 1, ·) independent patterns of rms phase, in rad.
        steady: (n + 1, ·) the same for the steady parts, times the root of the number of shots.
        quick: whether to search with less effort.
    """

    problem: Problem
    rules: Rules
    by_size: Floats
    by_sensor: Floats
    curvature: Floats
    leak: Floats
    steady: Floats
    efficiency: GroupEfficiency | None = None
    quick: bool = False

    @property
    def sensors(self) -> int:
        return len(self.by_sensor) - 1

    @cached_property
    def signal(self) -> Floats:
        """(n + 1, r) the table of the problem's signals."""
        return table(self.problem.signal)

    @cached_property
    def exact(self) -> Floats:
        """(n + 1, m) the table of the noise that each group must cancel."""
        return table(self.problem.noise)

    @property
    def flat(self) -> bool:
        """Whether the contrast is free of k, so that the best labels are corners of a polytope."""
        return not self.leak.size and not self.curvature.any()

    @property
    def coupled(self) -> bool:
        """Whether leaks cost more than contrast: as a bias, or by correlating a shot's groups."""
        return bool(self.steady.size or (self.leak.size and not self.rules.one_group))

    def cost(self, size: int) -> float:
        """How much dearer a label of this size is for the rows that it has. Budgets count this."""
        rows = min(size, self.exact.shape[1]) + min(size, self.leak.shape[1])
        return 1 + (rows / _CHEAP_ROWS) ** 2

    def sizes(self, members: Ints) -> Ints:
        return np.asarray((members < self.sensors).sum(axis=-1))

    def log_base(self, members: Ints) -> Floats:
        """(G,) the log information that each group keeps at k = 0."""
        return np.asarray(self.by_size[self.sizes(members)] + self.by_sensor[members].sum(axis=1))

    def information(self, members: Ints, labels: Floats) -> Floats:
        """(G,) the squared contrasts."""
        loss = (felt(self.leak, members, labels) ** 2).sum(axis=1)
        loss += (self.curvature[members] * labels**2).sum(axis=1)
        return np.asarray(np.exp(self.log_base(members) - loss))

    def vertex(self, members: Ints, labels: Floats) -> ShotKind | None:
        """These groups in a standard form, less those that learn nothing. None if all do."""
        seen = np.linalg.norm(felt(self.signal, members, labels), axis=1)
        useful = seen > TOLERANCE * np.linalg.norm(labels, axis=1)
        useful &= self.information(members, labels) > LEAST_INFORMATION
        if not useful.any():
            return None
        members, labels = members[useful], labels[useful]
        order = np.argsort(members, axis=1)[:, : self.sizes(members).max()]
        members = np.take_along_axis(members, order, axis=1)
        labels = orient(np.take_along_axis(labels, order, axis=1) * (members < self.sensors))
        rows = np.argsort(members[:, 0]) if self.rules.fixed is None else np.arange(len(members))
        return ShotKind(members[rows], labels[rows], np.ones(len(rows)))

    def rated(self, vertex: ShotKind) -> ShotKind:
        """The vertex with the factors that the caller gives it."""
        if self.efficiency is None:
            return vertex
        k, groups = vertex.spelled_out(self.sensors)
        factors = efficiencies(self.efficiency(k, groups), len(vertex.factors), "group", "groups")
        return replace(vertex, factors=factors)


def table(rows: Floats) -> Floats:
    """Rows (P, n) as a table (n + 1, P) that padded `members` can index."""
    return np.vstack([rows.T, np.zeros(len(rows))])


def felt(patterns: Floats, members: Ints, labels: Floats) -> Floats:
    """(G, P) the product of each group's label with each pattern of a table (n + 1, P)."""
    return np.asarray((labels[:, None, :] @ patterns[members])[:, 0])


def principal_patterns(phases: Floats, cancelled: Floats) -> Floats:
    """A table of orthogonal patterns with the same Σ (row·k)² as `phases` (p, n).

    That holds for every k that cancels the orthonormal rows `cancelled` (m, n).
    """
    _, values, rows = np.linalg.svd(phases - phases @ cancelled.T @ cancelled, full_matrices=False)
    rounding = 1e-14 * np.linalg.norm(phases)
    kept = values > max(_NEGLIGIBLE_PHASE / np.sqrt(phases.shape[1]), rounding)
    return table(rows[kept] * values[kept, None])


def padded(groups: Sequence[Sequence[int]], sensors: int) -> Ints:
    """Lists of sensors as `members`."""
    members = np.full((len(groups), max(map(len, groups))), sensors)
    for row, group in zip(members, groups, strict=True):
        row[: len(group)] = group
    return members


def widened(rows: NDArray[_Entry], width: int, filler: float) -> NDArray[_Entry]:
    """Members or labels (G, ·), padded to (G, width)."""
    wide = np.full_like(rows, filler, shape=(len(rows), width))
    wide[:, : rows.shape[1]] = rows
    return wide
