"""What every estimator does, whether the signals hold still or wander."""

from dataclasses import dataclass
from typing import Protocol

from dfs_pulses.arrays import Floats
from dfs_pulses.estimation.fringes import Fringes
from dfs_pulses.estimation.ladder import Phases
from dfs_pulses.estimation.steering import Needs
from dfs_pulses.estimation.tally import Outcomes, Tally

LONGEST_ROUND = 10_000  # shots; longer rounds would save no time, and use more memory


@dataclass(frozen=True)
class Conclusion:
    """What all shots so far say.

    Attributes:
        value, covariance: (s,) and (s, s) of the amplitudes, as far as the model fixes them.
        ambiguous: whether some phase may still be off by whole turns.
        response: (s, L) how the amplitudes move with the phases of the longest fringes.
        spare: what is left of those phases once the signals' part is taken off.
        tally: the shots, summed up.
        fringes: each fringe's own fit to the tally.
        foretold: (F,) the phase that each fringe should have there, by all that is known.
        crowding: (s,) how many times larger the variances are because groups err together.
        losses: the shots in which a filter had lost the fringe, each time.
    """

    value: Floats
    covariance: Floats
    ambiguous: bool
    response: Floats
    spare: Phases
    tally: Tally
    fringes: Fringes
    foretold: Floats
    crowding: Floats | float = 1.0
    losses: tuple[range, ...] = ()


class Estimator(Protocol):
    """Takes the shots in rounds, and steers each round by those before it.

    Where a round ends depends on the outcomes before it alone. So does every rate and every logged
    estimate, however the shots were cut into blocks or interrupted.

    Attributes:
        tally: the shots that have been absorbed.
        round: the shots of the round under way. A block must not reach beyond it.
    """

    tally: Tally
    round: range

    def needs(self) -> Needs:
        """Of the round under way."""

    def absorb(self, block: Outcomes) -> None:
        """Take a block, and do only the work that `round` and `needs` call for."""

    def logged(self) -> tuple[Floats, Floats]:
        """The estimate and its variance (shots, signals) after each shot of the newest block."""

    def conclude(self) -> Conclusion:
        """The best estimate from all shots so far."""
