"""What the tests of health see: by stretch and by fringe, what was foretold and what came."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dfs_pulses.arrays import Complexes, Floats, Ints
from dfs_pulses.estimation.estimator import Conclusion
from dfs_pulses.estimation.fringes import Projection, project
from dfs_pulses.estimation.model import Model
from dfs_pulses.experiment.experiment import Experiment
from dfs_pulses.health.scatter import Scatter

SIGMAS = 4.5  # about one false alarm in 100,000 tests


@dataclass(frozen=True)
class Finding:
    """A warning of some `kind`, about these `shots` if it can place its cause.

    That cause also `explains` findings of other kinds, which are then left unsaid.
    """

    kind: str
    text: str
    shots: range | None = None
    explains: tuple[str, ...] = ()

    def is_cause_of(self, other: "Finding") -> bool:
        """Not if the two lie in different shots."""
        a, b = self.shots, other.shots
        is_apart = a is not None and b is not None and (a.stop <= b.start or b.stop <= a.start)
        return other.kind in self.explains and not is_apart


@dataclass(frozen=True)
class Record:
    """A campaign in K stretches. `systematic` (s,) is each signal's further error."""

    experiment: Experiment
    conclusion: Conclusion
    scatter: Scatter
    systematic: Floats
    file: str

    @property
    def model(self) -> Model:
        return self.experiment.model

    @cached_property
    def edges(self) -> Ints:
        """(K + 1,) the first shot of each stretch, and the number of shots."""
        tally = self.conclusion.tally
        return np.append(np.arange(0, tally.shots, tally.length), tally.shots)

    @property
    def stretches(self) -> int:
        return len(self.edges) - 1

    @property
    def times(self) -> Floats:
        """(K + 1,) the lab times of the `edges`."""
        tally = self.conclusion.tally
        return np.append(tally.begun[: self.stretches], tally.elapsed)

    @property
    def sums(self) -> Complexes:
        """(4, K, F) the `moments` of the parities."""
        return self.conclusion.tally.by_stretch[:, : self.stretches]

    @cached_property
    def seen(self) -> Projection:
        """(K, F) the parities, along and across the fringe that was foretold."""
        return project(self.sums, self.conclusion.foretold)

    @property
    def contrast_shares(self) -> tuple[Floats, Floats]:
        """(K, F) twice. Summed over any cells, their ratio is the contrast over the expected one.

        The second sum is also that ratio's inverse variance.
        """
        expected = self.model.contrast
        return self.seen.along * expected, self.seen.along_weight * expected**2

    @property
    def answers(self) -> Ints:
        """(2, K, measurements) how many answers of ±1 each gave, and their sum."""
        return self.conclusion.tally.answers[:, : self.stretches]

    def pieces(self, count: int) -> Ints:
        """The stretches at which so many about equal pieces of the campaign begin."""
        return np.unique(np.arange(count) * self.stretches // count)
