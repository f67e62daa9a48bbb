"""What the noise means for a strategy: the DFS, its affine siblings, and what survives in them."""

import numpy as np
from numpy.typing import ArrayLike

from dfs_pulses.arrays import Bools, Floats
from dfs_pulses.errors import InputError
from dfs_pulses.planning.checks import noise_rows, real_array, sensor_rows
from dfs_pulses.planning.polytope import (
    TOLERANCE,
    all_vertices,
    can_enumerate,
    reading_order,
    row_space,
    unit_rows,
)
from dfs_pulses.planning.strategies import (
    MixedState,
    Strategy,
    Superposition,
    as_mixed,
    populations,
)


def dfs_vertices(noise: ArrayLike, offset: ArrayLike | None = None) -> Floats:
    """The vertices (V, n) of the DFS of `noise` (m, n), one of each pair ±v.

    With an `offset` κ (m,), all vertices of the affine DFS N k = κ, and none if that is empty.
    A row of zeros stands for no noise. The DFS of n independent rows is {0} and has no pairs.
    """
    unit, size = unit_rows(sensor_rows(noise, "noise"))
    basis = row_space(unit)[0]
    m, n = basis.shape
    if not can_enumerate(n, m):
        raise InputError(
            f"{n} sensors under {m} independent noise sources have too many vertices to list; "
            "use 16 sensors or fewer, or call optimize, which needs no list"
        )
    if offset is None:
        vertices = all_vertices(basis)
    else:
        offset = np.atleast_1d(real_array(offset, "offset"))
        if offset.shape != size.shape:
            raise InputError(f"offset has shape {offset.shape}; give one number a noise row")
        shift = np.linalg.lstsq(unit @ basis.T, offset / size)[0]
        if np.abs(unit @ basis.T @ shift - offset / size).max() > TOLERANCE * n:
            return np.zeros((0, n))
        vertices = all_vertices(basis, shift)
    return vertices[reading_order(vertices)]


def dephase(strategy: Strategy, noise: ArrayLike | None) -> MixedState:
    """What infinitely strong `noise` (m, n) leaves: coherence within each affine DFS only.

    Args:
        strategy: a `Sequential`, `Superposition` or `MixedState` on n sensors.
        noise: N (m, n), one profile a row; None for no noise.
    """
    state = as_mixed(strategy)
    return MixedState(state.labels, state.density * _same_subspace(state.labels, noise))


def recenter(state: Superposition, noise: ArrayLike | None) -> Superposition:
    """The factor-four construction: a state in the DFS with a quarter of the dephased state's K.

    Each label k becomes (k - k̄) / 2, where k̄ is the mean label in the affine DFS of k (paper,
    "Upper-bounding the advantage").

    Args:
        state: a `Superposition` on n sensors.
        noise: N (m, n), one profile a row; None for no noise.
    """
    if not isinstance(state, Superposition):
        raise InputError(f"a {type(state).__name__} cannot be recentred; give a Superposition")
    # The floor gives a mean even to a subspace that holds no amplitude.
    shares = _same_subspace(state.labels, noise) * np.maximum(populations(state)[1], 1e-200)
    means = shares / shares.sum(axis=1, keepdims=True) @ state.labels
    return Superposition((state.labels - means) / 2, state.amplitudes)


def has_maximal_trace(strategy: Strategy, noise: ArrayLike | None) -> bool:
    """The trace criterion for a strategy in the DFS. True proves it extremal; False proves nothing.

    No strategy in the DFS has a tr K above the squared length of the longest vertex.

    Args:
        strategy: a `Sequential`, `Superposition` or `MixedState` on n sensors.
        noise: N (m, n), one profile a row; None for no noise.
    """
    basis = require_dfs(strategy, noise)
    trace, n = strategy.k_matrix().trace(), basis.shape[1]
    if not len(basis) or trace >= n * (1 - TOLERANCE):
        return bool(trace >= n * (1 - TOLERANCE))
    longest = (dfs_vertices(basis) ** 2).sum(axis=1).max(initial=0)
    return bool(trace >= longest * (1 - TOLERANCE))


def require_dfs(strategy: Strategy, noise: ArrayLike | None) -> Floats:
    """Orthonormal noise rows (m, n), once it is clear that every occupied label cancels them."""
    labels, chances = populations(strategy)
    n = labels.shape[1]
    basis = row_space(noise_rows(noise, n))[0]
    distances = np.linalg.norm(labels @ basis.T, axis=1) * (chances > 0)
    if distances.max() > 10 * TOLERANCE * n:
        raise InputError(
            f"label {labels[distances.argmax()]} lies {distances.max():.2g} from the DFS; "
            "project it onto the kernel of the noise, or recenter a state in an affine DFS"
        )
    return basis


def _same_subspace(labels: Floats, noise: ArrayLike | None) -> Bools:
    """(L, L) whether two labels have the same N k."""
    n = labels.shape[1]
    energies = labels @ row_space(noise_rows(noise, n))[0].T
    group = np.full(len(labels), -1)
    for i, energy in enumerate(energies):  # by groups, because closeness alone is not transitive
        if group[i] < 0:
            close = np.linalg.norm(energies - energy, axis=1) <= 20 * TOLERANCE * n
            group[close & (group < 0)] = i
    same: Bools = group[:, None] == group
    return same
