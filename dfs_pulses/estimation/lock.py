"""Whether a tracked fringe is still the right one, judged by how well it foretells the parities.

A slip by one turn leaves the longest fringe as it was, but shifts the next shorter one by a third
to a half of a turn. See docs/tracking.md, "Losing the fringe".
"""

import math

import numpy as np

from dfs_pulses.arrays import Floats
from dfs_pulses.estimation.fit import HIGHEST_CONTRAST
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


class Lock:
    """Running sums for each fringe. They are lists, which are faster than arrays shot by shot."""

    def __init__(self, expected_contrast: Floats) -> None:
        self._expected = np.maximum(expected_contrast, TINY)
        size = len(expected_contrast)
        self.doubt = [UNTESTED] * size
        # The regression of the parities on the foretold fringe, whose slope is the contrast.
        self._agreement, self._weight = [0.0] * size, [0.0] * size
        self._trusted = list(self._agreement), list(self._weight)
        # Each shot's score times the fading sum of those before, which is zero on average if the
        # filter keeps up; the variance of that; and the squared scores.
        self._memory, self._lag, self._lag_variance, self._scores = ([0.0] * size for _ in range(4))

    def observe(self, fringe: int, shape: float, contrast: float) -> None:
        """Take a shot's Λ times the parity that was foretold for a contrast of 1."""
        self._agreement[fringe] += shape
        self._weight[fringe] += shape * shape
        foretold = contrast * shape
        evidence = math.log((1 + _WHEN_SLIPPED * foretold) / (1 + _WHEN_RIGHT * foretold))
        self.doubt[fringe] = max(0.0, self.doubt[fringe] + evidence)

    def observe_score(self, fringe: int, score: float, gain: float) -> None:
        """Take a shot's score on the phase, and the share of the phase's error that it removes."""
        product = score * self._memory[fringe]
        self._lag[fringe] += product
        self._lag_variance[fringe] += product * product
        self._scores[fringe] += score * score
        self._memory[fringe] = (self._memory[fringe] + score) * max(0.0, 1 - gain)

    def trust(self) -> None:
        """Mark all shots so far as taken on the right fringe."""
        self._trusted = list(self._agreement), list(self._weight)

    def start_over(self, drop_untrusted: bool) -> None:
        """Shots on a wrong fringe say nothing about the contrast, so they can be dropped."""
        self.doubt = [UNTESTED] * len(self.doubt)
        self._memory = [0.0] * len(self.doubt)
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

    def lag(self) -> tuple[Floats, Floats]:
        """(F,) the real variance of each phase over the claimed one, and its excess in sigmas.

        A filter that lags behind makes corrections in the same direction again and again. For a
        Kalman filter, the mean of score × memory is half the relative excess times that of score².
        """
        lag = np.array(self._lag)
        ratio = 1 + 2 * lag / (np.array(self._scores) + TINY)
        return ratio, lag / np.sqrt(np.array(self._lag_variance) + TINY)
