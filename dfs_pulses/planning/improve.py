"""The paper's three steps from any strategy to one that plays vertices. K never shrinks."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from dfs_pulses.arrays import Floats
from dfs_pulses.planning.polytope import TOLERANCE, orient, reading_order, snap
from dfs_pulses.planning.strategies import Sequential, Strategy, Superposition, populations
from dfs_pulses.planning.subspaces import require_dfs


def symmetrize(strategy: Strategy) -> Superposition:
    """Step 1: share each label's weight evenly between k and -k. A pure state's K gains k̄ k̄ᵀ.

    Args:
        strategy: a `Sequential`, `Superposition` or `MixedState` on n sensors.
    """
    pairs = sequentialize(strategy)
    twin = pairs.labels.any(axis=1)  # the zero label is its own opposite
    amplitudes = np.sqrt(pairs.rates / (1 + twin))
    return Superposition(
        np.vstack([pairs.labels, -pairs.labels[twin]]),
        np.concatenate([amplitudes, amplitudes[twin]]),
    )


def sequentialize(strategy: Strategy) -> Sequential:
    """Step 2: play the GHZ state of each pair ±k in turn. A symmetric state keeps its K.

    Args:
        strategy: a `Sequential`, `Superposition` or `MixedState` on n sensors.
    """
    labels, chances = populations(strategy)
    labels, chances = labels[chances > 0], chances[chances > 0]
    keys = orient(labels.round(12))
    _, first, group = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    labels, rates = orient(labels[first]), np.bincount(group.ravel(), chances)
    order = reading_order(labels)
    return Sequential(labels[order], rates[order])


def decompose(strategy: Strategy, noise: ArrayLike | None) -> Sequential:
    """Step 3: replace each label by DFS vertices of which it is the mean. It lists no vertices.

    Args:
        strategy: a `Sequential`, `Superposition` or `MixedState` on n sensors.
        noise: N (m, n), one profile a row; None for no noise.
    """
    basis = require_dfs(strategy, noise)
    pairs = sequentialize(strategy)
    parts = [
        (vertex, rate * share)
        for label, rate in zip(pairs.labels, pairs.rates, strict=True)
        for vertex, share in _convex_parts(label, basis)
    ]
    return sequentialize(Sequential([part[0] for part in parts], [part[1] for part in parts]))


def _convex_parts(point: Floats, noise: Floats) -> Iterator[tuple[Floats, float]]:
    """Carathéodory's construction: the ray from a vertex through the point meets a smaller face."""
    left = 1.0
    while left > 1e-12:
        point = _settle(point, noise)
        vertex = _settle(_corner(point, noise), noise)
        if (np.abs(vertex) == 1).sum() == (np.abs(point) == 1).sum():
            yield vertex, left
            return
        direction = point - vertex
        reach = _reach(point, direction)
        yield vertex, left * reach / (1 + reach)
        point, left = snap(point + reach * direction), left / (1 + reach)


def _corner(point: Floats, noise: Floats) -> Floats:
    """A vertex of the smallest face that holds the point."""
    while len(free := np.flatnonzero(np.abs(point) < 1)[: len(noise) + 1]):
        _, values, right = np.linalg.svd(noise[:, free])
        if (values > TOLERANCE / 100).sum() == len(free):
            break
        direction = np.zeros(len(point))
        direction[free] = right[-1]
        point = snap(point + _reach(point, direction) * direction)
    return point


def _reach(point: Floats, direction: Floats) -> float:
    """How far the point can move before an entry passes ±1."""
    moving = np.abs(direction) > 1e-100
    return float(((np.sign(direction) - point)[moving] / direction[moving]).min())


def _settle(point: Floats, noise: Floats) -> Floats:
    """Put the point back into the DFS along its face; each ray magnifies rounding errors."""
    point = snap(point)
    free = np.abs(point) < 1
    point[free] -= np.linalg.lstsq(noise[:, free], noise @ point, rcond=1e-6)[0]
    return snap(point.clip(-1, 1))
