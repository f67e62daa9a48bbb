"""What every estimator does, whether the signals hold still or wander."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Protocol

from dfs_pulses.arrays import Floats
from dfs_pulses.estimation.fit import Fit
from dfs_pulses.estimation.inversion import Apparatus
from dfs_pulses.estimation.ladder import VertexPhases
from dfs_pulses.estimation.tally import Outcomes, Tally

LONGEST_ROUND = 10_000  # shots; longer rounds would save no time, and use more memory


@dataclass(frozen=True)
class Conclusion:
    """What all shots so far say.

    Attributes:
        value, covariance: (s,) and (s, s) of the amplitudes, as far as the model fixes them.
        contrast, contrast_std: (F,) of each fringe, as measured.
        ambiguous: whether some phase may still be off by whole turns.
        gain: (s, V) how the amplitudes move with each vertex's phase.
        spare: what is left of each vertex's phase once the signals' part is taken off.
        apparatus: what the data say of the apparatus' phase.
        tally: the shots, summed up.
        fit: the joint fit, if all signals hold still.
        findings: the estimator's own warnings, by kind.
    """

    value: Floats
    covariance: Floats
    contrast: Floats
    contrast_std: Floats
    ambiguous: bool
    gain: Floats
    spare: VertexPhases
    apparatus: Apparatus
    tally: Tally
    fit: Fit | None = None
    findings: Mapping[str, str] = field(default_factory=dict)


class Estimator(Protocol):
    """Takes the shots in rounds, and steers each round by those before it.

    Where a round ends depends on the outcomes before it alone. So does every rate and every logged
    estimate, however the shots were cut into blocks or interrupted.
    """

    @property
    def shots(self) -> int:
        """How many have been absorbed."""

    @property
    def round(self) -> range:
        """The shots of the round under way. A block must not reach beyond it."""

    def rates(self) -> Floats:
        """(settings,) for the round under way."""

    def absorb(self, block: Outcomes) -> None:
        """Take a block, and do only the work that `round` and `rates` need."""

    def logged(self) -> tuple[Floats, Floats]:
        """The estimate and its error (shots, signals) after each shot of the newest block."""

    def conclude(self) -> Conclusion:
        """The best estimate from all shots so far."""
