"""Whether a tracked fringe is still the right one, judged by how well it foretells the parities.

A slip by one turn leaves the longest fringe as it was, but shifts the next shorter one by a third
to a half of a turn. See docs/tracking.md, "Losing the fringe".
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from dfs_pulses.arrays import Floats
from dfs_pulses.estimation.fit import HIGHEST_CONTRAST
from dfs_pulses.estimation.inversion import Apparatus
from dfs_pulses.estimation.phasors import TINY

# Each fringe's doubt is a running log-likelihood ratio of "slipped" against "right" that cannot
# fall below zero (Page's CUSUM). By chance alone it exceeds a level x with a probability exp(-x).
SETTLED = 4.0  # above this, a fringe gets more shots that test it
UNSURE = 8.0  # above this, the result is ambiguous
UNTESTED = 12.0  # where a fringe starts
LOST = 22.0  # above this, the search begins anew
_WHEN_RIGHT = 0.8  # of the foretold parity; less than all of it, as the contrast is inexact
_WHEN_SLIPPED = -0.4  # cos(2π/3) times that
_CONTRAST_PRIOR = 0.15  # how far the contrast may miss its expected value, as a share of it
_LOWEST_CONTRAST = 0.25  # of the expected one; below that, a lost fringe is the likelier cause
_HASTES = 1, 4, 16  # a signal much faster than stated shows best in a short memory


@dataclass(slots=True)
class _Lag:
    """A filter that lags behind corrects in the same direction again and again.

    So each score is multiplied by a `memory` of those before it, which fades `haste` times as fast
    as the filter's own. If the filter keeps up, the `total` of these products is zero on average.

    Its variance is both summed as `seen` and as `expected`, and the larger one counts. Near the top
    of a fringe it comes from rare wrong parities, and without one all scores have the same sign.
    """

    haste: int
    memory: float = 0.0
    total: float = 0.0
    seen: float = TINY
    expected: float = 0.0

    def observe(self, score: float, information: float, gain: float) -> None:
        product = score * self.memory
        self.total += product
        self.seen += product * product
        self.expected += information * self.memory * self.memory
        self.memory = (self.memory + score) * max(0.0, 1 - self.haste * gain)

    def excess(self, information: float) -> tuple[float, float]:
        """The total in sigmas, and the ratio of the real to the claimed variance that it implies.

        For a Kalman filter its mean is (ratio - 1) · information / (1 + haste).
        """
        ratio = 1 + (1 + self.haste) * self.total / (information + TINY)
        return self.total / math.sqrt(max(self.seen, self.expected)), ratio


class Lock:
    """Running sums for each fringe. They are lists, which are faster than arrays shot by shot."""

    def __init__(self, expected_contrast: Floats) -> None:
        self._expected = np.maximum(expected_contrast, TINY)
        size = len(expected_contrast)
        self.doubt = [UNTESTED] * size
        # The regression of the parities on the foretold fringe, whose slope is the contrast.
        self._agreement, self._weight = [0.0] * size, [0.0] * size
        self._trusted = list(self._agreement), list(self._weight)
        self._lags = [[_Lag(haste) for haste in _HASTES] for _ in range(size)]
        self._information = [0.0] * size  # on each phase
        # The scores themselves, and with the sign of k. Both are zero on average.
        self._pull, self._signed_pull = [0.0] * size, 0.0

    def observe(self, fringe: int, shape: float, contrast: float) -> None:
        """Take a shot's Λ times the parity that was foretold for a contrast of 1."""
        self._agreement[fringe] += shape
        self._weight[fringe] += shape * shape
        foretold = contrast * shape
        evidence = math.log((1 + _WHEN_SLIPPED * foretold) / (1 + _WHEN_RIGHT * foretold))
        self.doubt[fringe] = max(0.0, self.doubt[fringe] + evidence)

    def observe_score(
        self, fringe: int, sign: int, score: float, information: float, gain: float
    ) -> None:
        """Take a shot's sign of k, its score on the phase, and that score's expected square.

        `gain` is the share of the phase's error that the shot removes.
        """
        self._pull[fringe] += score
        self._signed_pull += sign * score
        self._information[fringe] += information
        for lag in self._lags[fringe]:
            lag.observe(score, information, gain)

    def trust(self) -> None:
        """Mark all shots so far as taken on the right fringe."""
        self._trusted = list(self._agreement), list(self._weight)

    def start_over(self, drop_untrusted: bool) -> None:
        """Shots on a wrong fringe say nothing about the contrast, so they can be dropped."""
        self.doubt = [UNTESTED] * len(self.doubt)
        for lag in itertools.chain(*self._lags):
            lag.memory = 0.0
        if drop_untrusted:
            self._agreement, self._weight = map(list, self._trusted)

    def measured_contrast(self) -> tuple[Floats, Floats]:
        """(F,) from the shots alone, and its standard error."""
        weight = np.array(self._weight) + TINY
        return np.clip(self._agreement / weight, 0, 1), weight**-0.5

    def working_contrast(self) -> Floats:
        """(F,) for the filter: the expected contrast, corrected as the shots come in."""
        prior = 1 / (_CONTRAST_PRIOR * self._expected) ** 2
        contrast = (prior * self._expected + self._agreement) / (prior + self._weight)
        return np.asarray(np.clip(contrast, _LOWEST_CONTRAST * self._expected, HIGHEST_CONTRAST))

    def leftover_phases(self) -> tuple[Floats, Floats]:
        """(F,) by how much each fringe has stayed ahead of the belief, and its variance."""
        information = np.array(self._information) + TINY
        return self._pull / information, 1 / information

    def apparatus(self) -> Apparatus:
        information = sum(self._information) + TINY
        return Apparatus(self._signed_pull / information, information)

    def worst_lag(self) -> tuple[float, float]:
        """The surest excess of a phase's error in sigmas, and its variance over the claimed."""
        return max(
            lag.excess(information)
            for lags, information in zip(self._lags, self._information, strict=True)
            for lag in lags
        )
