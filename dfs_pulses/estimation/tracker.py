"""The running estimate: a full fit after each round, and one Newton step from it for each shot.

Rounds end at fixed shot numbers. So every logged estimate and every rate is a function of the
outcomes before it alone, however the shots were cut into blocks or interrupted.
"""

from functools import cached_property

import numpy as np

from dfs_pulses.arrays import Bools, Floats, Ints
from dfs_pulses.estimation.fit import Fit, fit, influence
from dfs_pulses.estimation.model import Model
from dfs_pulses.estimation.readout import Readout
from dfs_pulses.estimation.steering import steer
from dfs_pulses.estimation.tally import Tally

# The shots in a round that starts below each shot number
_ROUNDS = {200: 50, 600: 100, 1000: 200, 2000: 250, 5000: 500, 10**4: 1000, 50_000: 2500}
_LONGEST_ROUND = 10_000


class _Round:
    def __init__(self, model: Model, before: Tally, start: int) -> None:
        self._model, self.before, self.start = model, before, start
        sizes = (size for below, size in _ROUNDS.items() if start < below)
        self.end = start + next(sizes, _LONGEST_ROUND)
        self.blocks: list[tuple[Ints, Floats, Bools]] = []
        self._stepped = 0

    @cached_property
    def fit(self) -> Fit:
        return fit(self._model, self.before)

    def tally(self) -> Tally:
        if not self.blocks:
            return self.before
        order, weights, kept = (np.concatenate(part) for part in zip(*self.blocks, strict=True))
        return self.before.plus(order, weights, kept)

    def steps(self) -> tuple[Floats, Floats]:
        """The point (shots, r) and its covariance after each shot of the newest block."""
        if not self._stepped:
            self._sums = np.zeros((1, len(self.fit.point))), self.fit.information[None]
        for order, weights, kept in self.blocks[self._stepped :]:
            added = influence(self._model, self.fit, order, weights.prod(axis=1) * kept)
            score, information = (
                np.cumsum(np.concatenate([old[-1:], new]), axis=0)[1:]
                for old, new in zip(self._sums, added, strict=True)
            )
            self._sums = score, information
        self._stepped = len(self.blocks)
        covariance = np.linalg.inv(self._sums[1])
        return self.fit.point + np.einsum("nij,nj->ni", covariance, self._sums[0]), covariance


class Tracker:
    """`yield_` is the share of shots that are expected to be heralded."""

    def __init__(self, model: Model, readout: Readout, yield_: float = 1.0) -> None:
        self.model, self.readout, self.shots = model, readout, 0
        self._efficiency = readout.efficiency * yield_
        self._round = _Round(model, Tally.empty(len(model.theta)), 0)

    @property
    def round(self) -> range:
        """The shots of the round under way. A block must not reach beyond it."""
        return range(self._round.start, self._round.end)

    def rates(self) -> Floats:
        """(settings,) for the round under way"""
        return steer(self.model, self._round.fit.phasors, len(self.round), self._efficiency)

    def absorb(self, order: Ints, readings: Ints, kept: Bools) -> None:
        """Take a block without working out its estimates."""
        self._round.blocks.append((order, self.readout.weights(readings), kept))
        self.shots += len(order)
        if self.shots >= self._round.end:
            self._round = _Round(self.model, self._round.tally(), self.shots)

    def add(self, order: Ints, readings: Ints, kept: Bools) -> tuple[Floats, Floats]:
        """Take a block, and return the estimate and its error (shots, signals) after each shot."""
        current, basis = self._round, self.model.basis
        self.absorb(order, readings, kept)
        point, covariance = current.steps()
        if current is not self._round:
            point[-1] = self._round.fit.point
            covariance[-1] = np.linalg.inv(self._round.fit.information)
        hidden = self.model.hidden
        variance = np.einsum("nij,sij->ns", covariance, basis[:, :, None] * basis[:, None, :])
        return np.einsum("ni,si->ns", point, basis) + hidden, np.sqrt(variance) + hidden

    def conclude(self) -> tuple[Fit, Tally]:
        """The full fit to all shots so far."""
        tally = self._round.tally()
        return fit(self.model, tally) if self._round.blocks else self._round.fit, tally
