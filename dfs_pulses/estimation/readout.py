"""How much each detector reading says about the parity of the qubits that it sees."""

from collections.abc import Sequence
from typing import Self

import numpy as np
from scipy.special import gammaln, xlogy

from dfs_pulses.arrays import Floats, Ints
from dfs_pulses.config.platform import Platform

Histograms = Sequence[Sequence[Sequence[int]]]

_PRIOR_SHOTS = 20  # the weight of the fitted Poisson shape beside a measured histogram
_HALF_COUNT = 0.5  # added to what was counted, so that nothing is taken to be impossible
_TAIL_SIGMAS = 10  # a table of Poisson chances reaches this far beyond its mean
_TELLING_SHOTS = 10  # so many photon counts would hardly all be 0 or 1
_UNDERFLOW = 1e-200  # smaller chances are too inexact to divide


class Readout:
    """Built from `chances` (2, detectors, readings): p(reading | even) and p(reading | odd).

    A single qubit is even in |0⟩ and odd in |1⟩. The last reading stands for all higher ones too.
    A reading c has the weight λ = (p(c|even) - p(c|odd)) / (p(c|even) + p(c|odd)), and a shot's
    likelihood is proportional to 1 + C cos(φ + θ) Π λ (docs/estimation.md, "One fringe").

    Attributes:
        efficiencies: (detectors,) the mean of λ², which is the share of information kept.
        share_of_ones: (detectors,) how often a reading should point to odd.
    """

    def __init__(self, chances: Floats) -> None:
        even, odd = chances + 1e-300
        self._weights = (even - odd) / (even + odd)
        # Far out in the tails both chances underflow; the last reading that counts speaks for them.
        for weights, total in zip(self._weights, even + odd, strict=True):
            seen = np.flatnonzero(total > _UNDERFLOW)
            weights[: seen[0]], weights[seen[-1] :] = weights[seen[0]], weights[seen[-1]]
        self.efficiencies: Floats = ((even + odd) / 2 * self._weights**2).sum(axis=1)
        self.share_of_ones: Floats = ((even + odd) / 2 * (self._weights < 0)).sum(axis=1)

    @classmethod
    def of(cls, platform: Platform, histograms: Histograms = ()) -> Self:
        """From the platform's figures, or from measured `histograms` (2, detectors, readings).

        Those count each reading with all qubits in |0⟩, and with all in |1⟩.
        """
        groups = [list(group) for group in platform.detector_groups]
        if histograms:
            seen = np.array(histograms, dtype=float)
            own = _measured_chances(platform, seen)
        else:
            own = configured_chances(platform)[:, [group[0] for group in groups]]
        tables = list(own.transpose(1, 0, 2))
        for index, group in enumerate(groups):
            if len(group) > 1:
                figures = _matched(platform, group, seen[:, index]) if histograms else platform
                tables[index] = _by_parity(configured_chances(figures)[:, group])
        size = max(table.shape[1] for table in tables)
        return cls(np.stack([np.pad(t, ((0, 0), (0, size - t.shape[1]))) for t in tables], axis=1))

    @property
    def efficiency(self) -> float:
        """The share of a perfect readout's information that is left: the mean of (Π λ)²."""
        return float(np.prod(self.efficiencies))

    def weights(self, readings: Ints) -> Floats:
        """λ (shots, detectors) for readings of that shape."""
        detectors, size = self._weights.shape
        return np.asarray(
            self._weights[np.arange(detectors), np.minimum(readings, np.int64(size - 1))]
        )


def look_like_bits(platform: Platform, readings: Ints) -> bool:
    """Whether `readings` (shots, measurements) are too small to be the configured photon counts."""
    if platform.readout != "counts":
        return False
    groups = [list(group) for group in platform.detector_groups]
    most = np.array([len(group) for group in groups])
    expected = (np.array(platform.counts_0) + platform.counts_1) / 2
    bright = all(expected[group].mean() > 1 for group in groups)
    return bool(
        bright and len(readings) >= _TELLING_SHOTS and (readings[:, : len(most)] <= most).all()
    )


def configured_chances(platform: Platform) -> Floats:
    """(2, qubits, readings) for each qubit alone, in |0⟩ and in |1⟩."""
    if platform.readout == "bits":
        pure: Floats = np.eye(2)[:, None, :]
    else:
        means = np.array([platform.counts_0, platform.counts_1])
        pure = _poisson(means, int(means.max() + _TAIL_SIGMAS * means.max() ** 0.5 + _TAIL_SIGMAS))
    wrong = np.array([platform.readout_error_0, platform.readout_error_1])[:, :, None]
    return np.asarray((1 - wrong) * pure + wrong * pure[::-1])


def _measured_chances(platform: Platform, seen: Floats) -> Floats:
    """Histograms (2, detectors, readings), smoothed where they are thin."""
    shots = seen.sum(axis=2, keepdims=True)
    if platform.readout == "bits":
        return np.asarray((seen[:, :, :2] + _HALF_COUNT) / (shots + 1))
    size = 2 * seen.shape[2] + _TAIL_SIGMAS
    means = (seen @ np.arange(seen.shape[2]) + _HALF_COUNT) / shots[..., 0]
    seen = np.pad(seen, ((0, 0), (0, 0), (0, size - seen.shape[2])))
    return np.asarray((seen + _PRIOR_SHOTS * _poisson(means, size)) / (shots + _PRIOR_SHOTS))


def _matched(platform: Platform, group: list[int], seen: Floats) -> Platform:
    """The platform with figures that give a shared detector's measured means.

    `seen` (2, readings) shows only the sum, so all qubits of the group are corrected alike.
    """
    per_qubit = (seen @ np.arange(seen.shape[1])) / seen.sum(axis=1) / len(group)
    if platform.readout == "bits":
        least = _HALF_COUNT / seen[0].sum()
        errors = np.clip([per_qubit[0], 1 - per_qubit[1]], least, 1 - least)
        keys, values = (
            ("readout_error_0", "readout_error_1"),
            np.tile(errors[:, None], platform.qubits),
        )
    else:
        chances = configured_chances(platform)[:, group]
        expected = (chances @ np.arange(chances.shape[2])).mean(axis=1)
        wrong = np.array([platform.readout_error_0, platform.readout_error_1])[:, group].mean(
            axis=1
        )
        mixing = [[1 - wrong[0], wrong[0]], [wrong[1], 1 - wrong[1]]]
        change = np.linalg.lstsq(mixing, per_qubit - expected)[0]
        counts = np.array([platform.counts_0, platform.counts_1]) + change[:, None]
        keys, values = ("counts_0", "counts_1"), np.maximum(counts, 0)
    return platform.model_copy(update=dict(zip(keys, map(tuple, values.tolist()), strict=True)))


def _by_parity(chances: Floats) -> Floats:
    """(2, readings) of the sum over qubits with `chances` (2, qubits, readings), by their parity.

    A GHZ state's outcomes are uniform within each parity, so each qubit is |1⟩ half of the time.
    """
    even, odd = chances[:, 0]
    for zero, one in chances[:, 1:].transpose(1, 0, 2):
        even, odd = (
            (np.convolve(even, zero) + np.convolve(odd, one)) / 2,
            (np.convolve(odd, zero) + np.convolve(even, one)) / 2,
        )
    return np.array([even, odd])


def _poisson(means: Floats, size: int) -> Floats:
    """(*means.shape, size) the chances of 0 to size - 1 counts."""
    counts = np.arange(size)
    return np.asarray(
        np.exp(xlogy(counts, means[..., None]) - means[..., None] - gammaln(counts + 1))
    )
