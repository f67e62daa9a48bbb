"""All that is kept of past shots. Its size does not grow with their number."""

import copy
from dataclasses import dataclass

import numpy as np

from dfs_pulses.arrays import Bools, Floats, Ints
from dfs_pulses.estimation.fringes import moments
from dfs_pulses.estimation.model import Model

_MOST_STRETCHES = 128  # enough to place a fault in time, and to follow a drift of ten fringes
_FIRST_LENGTH = 8  # shots in a stretch; it doubles whenever all stretches are full


@dataclass(frozen=True)
class Outcomes:
    """Consecutive shots, as the estimator sees them.

    Attributes:
        probe, theta: (shots, groups) what each group played, and its θ with any shift.
        kept: (shots, groups) false for a failed herald, a shot that is not valid, or no group.
        parity: (shots, groups) Λ = Π λ over the group's detectors, and zero unless it is kept.
        answers: (shots, measurements) +1 for a reading that points to |0⟩ and for a herald's
            success, -1 for the opposite, and 0 for one that has no part in any parity.
        time: (shots,) when each shot began, in seconds of lab time.
    """

    probe: Ints
    theta: Floats
    kept: Bools
    parity: Floats
    answers: Ints
    time: Floats


class Tally:
    """Sums that do not depend on where blocks end, not even by rounding.

    Attributes:
        shots: how many were played.
        by_probe: (4, probes) the `moments` of the parities.
        by_stretch: (4, stretches, F) the same for stretches of `length` shots.
        answers: (2, stretches, measurements) how many each gave, and their sum.
        lone: (probes, most) the sum of the answers of each of the fringe's detectors.
        begun: (stretches,) the lab time of each stretch's first shot; `elapsed` is the last shot's.
    """

    def __init__(self, model: Model, measurements: int) -> None:
        self._model, probes = model, len(model.probes.fringe)
        self.shots, self.length, self.elapsed = 0, _FIRST_LENGTH, 0.0
        self.by_probe = np.zeros((4, probes), dtype=complex)
        self.by_stretch = np.zeros((4, _MOST_STRETCHES, len(model.time)), dtype=complex)
        self.answers = np.zeros((2, _MOST_STRETCHES, measurements), dtype=int)
        self.lone = np.zeros((probes, model.detectors.shape[1]))
        self.begun = np.zeros(_MOST_STRETCHES)

    def add(self, block: Outcomes, parity: Floats, foretold: Floats | float = 0.0) -> None:
        """Count a block with these `parity` weights (shots, groups).

        A filter also gives the phase that it `foretold` for each. The sums are then those of a
        fringe that moves along with the signals, and whose phase should be zero.
        """
        probes = self._model.probes
        terms = moments(parity, block.theta + foretold, block.kept.astype(float))
        for total, term in zip(self.by_probe, terms, strict=True):
            np.add.at(total, block.probe.ravel(), term.ravel())

        shot, group = np.nonzero(block.kept)
        probe, most = block.probe[shot, group], self.lone.shape[1]
        own = block.answers[shot[:, None], self._model.detectors[probes.fringe[probe]]]
        np.add.at(
            self.lone.ravel(), (probe[:, None] * most + np.arange(most)).ravel(), 1.0 * own.ravel()
        )

        done = 0
        while done < len(block.time):
            if self.shots == self.length * _MOST_STRETCHES:
                self._join_neighbours()
            part = slice(done, done + self.length * _MOST_STRETCHES - self.shots)
            stretch = (self.shots + np.arange(len(block.time[part]))) // self.length
            cells = stretch[:, None] * len(self._model.time) + probes.fringe[block.probe[part]]
            for total, term in zip(self.by_stretch, terms[:, part], strict=True):
                np.add.at(total.ravel(), cells.ravel(), term.ravel())
            firsts, answers = np.flatnonzero(np.diff(stretch, prepend=-1)), block.answers[part]
            self.answers[:, stretch[firsts]] += np.add.reduceat(
                [answers**2, answers], firsts, 1, int
            )
            new = firsts[(self.shots + firsts) % self.length == 0]
            self.begun[stretch[new]] = block.time[part][new]
            done, self.shots = done + len(stretch), self.shots + len(stretch)
        self.elapsed = float(block.time[-1])

    def copy(self) -> "Tally":
        """One that later shots leave as it is."""
        return copy.deepcopy(self, {id(self._model): self._model})

    def _join_neighbours(self) -> None:
        half = _MOST_STRETCHES // 2
        for table in self.by_stretch, self.answers:
            table[:, :half] = table[:, ::2] + table[:, 1::2]
            table[:, half:] = 0
        self.begun[:half] = self.begun[::2]
        self.length *= 2
