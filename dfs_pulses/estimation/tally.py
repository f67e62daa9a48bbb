"""All that the estimator keeps of past shots. Its size does not grow with their number."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from dfs_pulses.arrays import Bools, Floats, Ints

_SIZES = np.array([0.25, 0.5, 0.7, 0.85, 0.95, 0.99])
_EDGES = np.concatenate([-_SIZES[::-1], [0], _SIZES])
_BINS = len(_EDGES) + 1
_EPOCHS = 32


@dataclass(frozen=True)
class Epoch:
    """A stretch of the campaign. `sums` (2, settings) are those of Λ and Λ², where Λ = Π λ_j.

    `kept` shots were heralded, and `ones` (qubits,) counts their bits.
    """

    shots: int
    kept: int
    sums: Floats
    ones: Floats

    def __add__(self, other: Self) -> "Epoch":
        return Epoch(
            self.shots + other.shots,
            self.kept + other.kept,
            self.sums + other.sums,
            self.ones + other.ones,
        )


@dataclass(frozen=True)
class Tally:
    """`binned` (2, settings, bins) holds the sums of Λ and Λ² over shots with similar Λ."""

    binned: Floats
    epochs: tuple[Epoch, ...] = ()

    @classmethod
    def empty(cls, settings: int) -> Self:
        return cls(np.zeros((2, settings, _BINS)))

    def plus(self, order: Ints, weights: Floats, kept: Bools) -> Self:
        """With more shots: their settings, each qubit's λ (shots, qubits), and which to keep."""
        weights = weights[kept]
        parity = weights.prod(axis=1)
        cells = order[kept].astype(int) * _BINS + np.searchsorted(_EDGES, parity)
        binned = np.array([np.bincount(cells, w, self.binned[0].size) for w in (parity, parity**2)])
        binned = binned.reshape(self.binned.shape)
        epochs = [
            *self.epochs,
            Epoch(len(order), len(parity), binned.sum(axis=2), (weights < 0).sum(axis=0)),
        ]
        if len(epochs) > _EPOCHS:
            pair = min(range(_EPOCHS), key=lambda i: epochs[i].shots + epochs[i + 1].shots)
            epochs[pair : pair + 2] = [epochs[pair] + epochs[pair + 1]]
        return replace(self, binned=self.binned + binned, epochs=tuple(epochs))

    @property
    def sums(self) -> Floats:
        """(2, settings)"""
        return np.asarray(self.binned.sum(axis=2))

    def cells(self) -> tuple[Ints, Floats, Floats]:
        """Each filled bin as a setting, a number of shots and their common Λ.

        That is exact where a bin holds one value, as with bits. Otherwise it keeps Σ Λ and Σ Λ²,
        and so the log-likelihood Σ log(1 + x Λ) to second order, however weak the readout.
        """
        setting, place = np.nonzero(self.binned[1])
        first, second = self.binned[:, setting, place]
        return setting, first**2 / second, second / first
