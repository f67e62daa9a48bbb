"""How much each detector reading says about its qubit."""

from collections.abc import Sequence
from typing import Self

import numpy as np
from scipy.special import gammaln, xlogy

from dfs_pulses.arrays import Floats, Ints
from dfs_pulses.config.platform import Platform

_PRIOR_SHOTS = 20  # the weight of the fitted Poisson shape beside a measured histogram


class Readout:
    """Built from `chances` (2, qubits, readings): p(reading | 0) and p(reading | 1).

    The last reading stands for all higher ones too. A shot's likelihood is proportional to
    1 + C cos(φ + θ) Π λ_j, with λ = (p(c|0) - p(c|1)) / (p(c|0) + p(c|1)).
    """

    def __init__(self, chances: Floats) -> None:
        zero, one = chances + 1e-300
        self._weights = (zero - one) / (zero + one)
        self._qubits = np.arange(len(zero))
        # Far out in the tails both chances underflow; the last reading that counts speaks for them.
        for weights, total in zip(self._weights, zero + one, strict=True):
            seen = np.flatnonzero(total > 1e-200)
            weights[: seen[0]], weights[seen[-1] :] = weights[seen[0]], weights[seen[-1]]
        self.efficiencies: Floats = ((zero + one) / 2 * self._weights**2).sum(axis=1)
        self.share_of_ones: Floats = ((zero + one) / 2 * (self._weights < 0)).sum(axis=1)

    @classmethod
    def of(cls, platform: Platform, histograms: Sequence[Sequence[Sequence[int]]] = ()) -> Self:
        """From the platform's figures, or from measured `histograms` (2, qubits, readings)."""
        if histograms:
            seen = np.array(histograms, dtype=float)
            shots = seen.sum(axis=2, keepdims=True)
            if platform.readout == "bits":
                return cls((seen + 0.5) / (shots + 1))
            size = 2 * seen.shape[2] + 10
            shape = _poisson((seen @ np.arange(seen.shape[2]) + 0.5) / shots[..., 0], size)
            seen = np.pad(seen, ((0, 0), (0, 0), (0, size - seen.shape[2])))
            return cls((seen + _PRIOR_SHOTS * shape) / (shots + _PRIOR_SHOTS))
        if platform.readout == "bits":
            pure: Floats = np.eye(2)[:, None, :]
        else:
            means = np.array([platform.counts_0, platform.counts_1])
            pure = _poisson(means, int(means.max() + 10 * means.max() ** 0.5 + 10))
        wrong = np.array([platform.readout_error_0, platform.readout_error_1])[:, :, None]
        return cls((1 - wrong) * pure + wrong * pure[::-1])

    @property
    def efficiency(self) -> float:
        """The share of a perfect readout's information that is left: the mean of (Π λ)²."""
        return float(np.prod(self.efficiencies))

    def weights(self, readings: Ints) -> Floats:
        """λ for readings (shots, qubits)."""
        last = self._weights.shape[1] - 1
        return np.asarray(self._weights[self._qubits, np.minimum(readings, np.int64(last))])

    def bits(self, readings: Ints) -> Ints:
        """The likelier state of each qubit."""
        return (self.weights(readings) < 0).astype(np.int8)


def _poisson(means: Floats, size: int) -> Floats:
    counts = np.arange(size)
    return np.asarray(
        np.exp(xlogy(counts, means[..., None]) - means[..., None] - gammaln(counts + 1))
    )
