"""How unentangled qubits can use flips: to scale their couplings so that beats survive the noise.

A scaling (n,) holds each qubit's mean sign, from 0 to 1. Under the scaling |k|, the beat sign(k)
survives if k lies in the DFS. A beat loses half of its contrast with each further qubit, so those
of few qubits matter most.
"""

from itertools import combinations

import numpy as np
from scipy.linalg import null_space

from dfs_pulses.arrays import Floats
from dfs_pulses.planning.polytope import TOLERANCE, row_space

_LEADS = 6  # of the smallest protected groups each start a scaling


class Scalings:
    """The scalings to try, for the `noise` (m, n) and the plan's `vertices` (V, n).

    Attributes:
        fixed: (·, n) no flips, the sizes of each vertex, and those that even out one source.
    """

    def __init__(self, noise: Floats, vertices: Floats) -> None:
        self.qubits = noise.shape[1]
        self.fixed = _unique([np.ones(self.qubits), *np.abs(vertices), *map(_evened, noise)])
        self._groups = _smallest_groups(noise)

    def promising(self, shapes: Floats) -> Floats:
        """(·, n) the fixed ones, and sets of small groups that see much of the `shapes` (n, q)."""
        sizes = np.count_nonzero(self._groups, axis=1)
        promise = np.sum((self._groups @ shapes) ** 2, axis=1) / 4.0**sizes
        ranked = np.abs(self._groups[np.argsort(-promise, kind="stable")])
        return _unique([*self.fixed, *(_packed(lead, ranked) for lead in ranked[:_LEADS])])


def _evened(coupling: Floats) -> Floats:
    """The scaling at which all qubits that feel this source feel it alike."""
    sizes, scaling = np.abs(coupling), np.ones(len(coupling))
    felt = sizes > TOLERANCE * sizes.max()
    scaling[felt] = sizes[felt].min(initial=np.inf) / sizes[felt]
    return scaling


def _smallest_groups(noise: Floats) -> Floats:
    """(·, n) a k in the DFS for each choice of one qubit more than there are noise sources."""
    basis, n = row_space(noise)[0], noise.shape[1]
    choices = [list(members) for members in combinations(range(n), len(basis) + 1)]
    groups = np.zeros((len(choices), n))
    for k, members in zip(groups, choices, strict=True):
        k[members] = null_space(basis[:, members])[:, -1] if len(basis) else 1
    groups /= np.abs(groups).max(axis=1, keepdims=True)
    return np.where(np.abs(groups) > TOLERANCE, groups, 0)


def _packed(lead: Floats, ranked: Floats) -> Floats:
    """The group `lead`, and each of the `ranked` (·, n) that still finds its qubits free."""
    scaling = lead.copy()
    for group in ranked:
        if not (scaling * group).any():
            scaling += group
    return np.where(scaling > 0, scaling, 1)


def _unique(rows: list[Floats]) -> Floats:
    first = np.unique(np.round(rows, 9), axis=0, return_index=True)[1]
    return np.array(rows)[np.sort(first)]
