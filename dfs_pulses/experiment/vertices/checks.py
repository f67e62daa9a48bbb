"""Runs that feel neither signals nor noise, and so test the model."""

import math

import numpy as np
from scipy.optimize import linprog

from dfs_pulses.arrays import Floats
from dfs_pulses.config.groups import Partition
from dfs_pulses.experiment.vertices.runs import Vertex
from dfs_pulses.planning.polytope import row_space
from dfs_pulses.sequencing.schedule import Sequencer

_ENOUGH_PHASES = 8  # these fix the size of the shifts to a quarter; more would only thin the shots


def choose_checks(sequencer: Sequencer, groups: Partition) -> list[Vertex]:
    """Independent runs in which each group cancels all that is listed; none if there is no room.

    They use the plan's `groups`. Where those are too small and the planner may choose, they use
    the smallest runs of neighbours that have room.
    """
    config, n = sequencer.config, sequencer.config.qubits
    listed = np.vstack([config.signal_coupling, config.noise_coupling])
    is_free = config.platform.groups == "auto"
    checks = _checks(listed, groups, is_free)
    if is_free and not checks:
        size = min(sequencer.largest_group, len(row_space(listed)[0]) + 1)
        runs = tuple(tuple(range(n)[first : first + size]) for first in range(0, n, size))
        checks = _checks(listed, runs, is_free)
    return checks


def _checks(listed: Floats, groups: Partition, is_free: bool) -> list[Vertex]:
    """A group without room plays k = 0, or sits out if the partition `is_free`."""
    bases = [row_space(listed[:, list(group)])[0] for group in groups]
    rooms = [len(group) - len(basis) for group, basis in zip(groups, bases, strict=True)]
    if not any(rooms):
        return []
    count = min(max(rooms), math.ceil(_ENOUGH_PHASES / np.count_nonzero(rooms)))
    directions, k = np.random.default_rng(0), np.zeros((count, listed.shape[1]))
    for group, basis, room in zip(groups, bases, rooms, strict=True):
        k[:room, list(group)] = _blind_corners(basis, min(count, room), directions)
    return [Vertex(row, tuple(x for x in groups if not is_free or row[list(x)].any())) for row in k]


def _blind_corners(basis: Floats, count: int, directions: np.random.Generator) -> Floats:
    """(count, m) corners of the polytope of those k that cancel the rows `basis` (·, m).

    A corner feels as much of any other shift as it can. Each is the one furthest along a random
    direction at right angles to those before it.
    """
    corners = np.zeros((0, basis.shape[1]))
    for _ in range(count):
        taken = row_space(np.vstack([basis, corners]))[0]
        direction = np.asarray(directions.normal(size=basis.shape[1]))
        direction -= direction @ taken.T @ taken
        best = linprog(-direction, A_eq=basis, b_eq=np.zeros(len(basis)), bounds=(-1, 1))
        corners = np.vstack([corners, np.clip(np.asarray(best.x), -1, 1)])
    return corners
