"""All that the estimator keeps of past shots. Its size does not grow with their number."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from dfs_pulses.arrays import Bools, Floats, Ints

# The bins of a shot's weight Λ are finest near ±1, where log(1 + x Λ) bends most.
_SIZES = np.array([0.25, 0.5, 0.7, 0.85, 0.95, 0.99])
_EDGES = np.concatenate([-_SIZES[::-1], [0], _SIZES])
_BINS = len(_EDGES) + 1
_NEIGHBOURS = 16  # consecutive shots, within which even a fast drift hardly moves a phase
_EPOCHS = 32  # enough to place a fault or a drift in time


@dataclass(frozen=True)
class Outcomes:
    """Consecutive shots, as the estimator sees them.

    Attributes:
        setting: (shots,) what was played.
        weights: (shots, detectors) the λ of each reading.
        kept: (shots,) false after a failed herald.
        time: (shots,) when each shot began, in seconds of lab time.
    """

    setting: Ints
    weights: Floats
    kept: Bools
    time: Floats

    @property
    def parity(self) -> Floats:
        """(shots,) Λ = Π λ, and zero after a failed herald."""
        return np.asarray(self.weights.prod(axis=1) * self.kept)

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        names = [field.name for field in fields(cls)]
        return cls(*(np.concatenate([getattr(part, name) for part in parts]) for name in names))


@dataclass(frozen=True)
class Epoch:
    """A stretch of the campaign. `sums` (2, settings) are those of Λ and of Λ².

    `kept` of its `shots` were heralded, and `ones` (detectors,) counts their odd readings.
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
    """`binned` (2, settings, bins) holds the sums of Λ and Λ² over shots with similar Λ.

    `epochs` holds them by time instead, and `elapsed` is the lab time of the last shot. `pairs`
    (2, settings) sums Λ Λ' and Λ² Λ'² over neighbouring shots of one setting.
    """

    binned: Floats
    pairs: Floats
    epochs: tuple[Epoch, ...] = ()
    elapsed: float = 0.0

    @classmethod
    def empty(cls, settings: int) -> Self:
        return cls(np.zeros((2, settings, _BINS)), np.zeros((2, settings)))

    def plus(self, blocks: Sequence[Outcomes]) -> "Tally":
        """This tally with the blocks added, as one more epoch."""
        if not blocks:
            return self
        shots = Outcomes.joined(blocks)
        weights = shots.weights[shots.kept]
        parity = weights.prod(axis=1)
        cells = shots.setting[shots.kept].astype(int) * _BINS + np.searchsorted(_EDGES, parity)
        sums = [np.bincount(cells, term, self.binned[0].size) for term in (parity, parity**2)]
        binned = np.array(sums).reshape(self.binned.shape)
        epoch = Epoch(len(shots.kept), len(parity), binned.sum(axis=2), (weights < 0).sum(axis=0))
        pairs = self.pairs + _pair_sums(shots.setting[shots.kept], parity, self.pairs.shape[1])
        epochs = _thinned([*self.epochs, epoch])
        return Tally(self.binned + binned, pairs, epochs, float(shots.time[-1]))

    @property
    def shots(self) -> int:
        return sum(epoch.shots for epoch in self.epochs)

    @property
    def sums(self) -> Floats:
        """(2, settings) of Λ and of Λ²."""
        return np.asarray(self.binned.sum(axis=2))

    def cells(self) -> tuple[Ints, Floats, Floats]:
        """Each filled bin as a setting, a number of shots and their common Λ.

        That is exact where a bin holds one value, as with bits. Otherwise it keeps Σ Λ and Σ Λ²,
        and so the log-likelihood Σ log(1 + x Λ) to second order, however weak the readout.
        """
        setting, place = np.nonzero(self.binned[1])
        first, second = self.binned[:, setting, place]
        return setting, first**2 / second, second / first


def _pair_sums(setting: Ints, parity: Floats, settings: int) -> Floats:
    """(2, settings). In a group, the sum of x x' over ordered pairs is (Σ x)² - Σ x²."""
    groups = len(setting) // _NEIGHBOURS + 1
    cells = np.arange(len(setting)) // _NEIGHBOURS * settings + setting
    squares = parity**2
    first, second, fourth = (
        np.bincount(cells, term, groups * settings).reshape(groups, settings)
        for term in (parity, squares, squares**2)
    )
    return np.asarray(np.sum([first**2 - second, second**2 - fourth], axis=1))


def _thinned(epochs: list[Epoch]) -> tuple[Epoch, ...]:
    """If there are too many epochs, join the two neighbours that are shortest together."""
    if len(epochs) > _EPOCHS:
        pair = min(range(_EPOCHS), key=lambda i: epochs[i].shots + epochs[i + 1].shots)
        epochs[pair : pair + 2] = [epochs[pair] + epochs[pair + 1]]
    return tuple(epochs)
