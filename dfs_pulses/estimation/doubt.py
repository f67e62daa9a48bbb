"""Whether a tracked fringe is still there, judged by how well the filter foretells the parities.

A slip by one turn leaves the longest fringe as it was, but shifts the next shorter one by a third
of a turn or more. A failed gate leaves no fringe at all. See "Losing the fringe" in
docs/tracking.md.
"""

import math

import numpy as np

from dfs_pulses.arrays import Bools, Floats

# A fringe's doubt is a running log-likelihood ratio of "gone" against "as foretold" that cannot
# fall below zero (Page's CUSUM). By chance alone it exceeds a level x with a probability exp(-x).
_CALM = 1.5  # above this, a fringe gets more shots that test it
_SUSPECT = 3.0  # above this, the error bar widens
_UNSURE = 8.0  # above this, the result is ambiguous
_UNTESTED = 10.0  # where a fringe starts
_LOST = 19.0  # above this, the search begins anew
_WHEN_RIGHT = 0.9  # of the foretold parity; less than all of it, as the contrast is inexact


class Doubt:
    """One level for each of so many `fringes`. `played` (F,) marks those that count at present."""

    def __init__(self, fringes: int, ladders: int) -> None:
        self._margin = math.log(ladders)  # the highest of many levels is higher by this, by chance
        self._levels = np.full(fringes, _UNTESTED + self._margin)

    def observe(self, fringe: int, agreement: float) -> None:
        """Take a shot's Λ times the parity that was foretold."""
        self._levels[fringe] = max(0.0, self._levels[fringe] - math.log1p(_WHEN_RIGHT * agreement))

    def start_over(self) -> None:
        self._levels[:] = _UNTESTED + self._margin

    def tests(self, contrast: Floats) -> Floats:
        """(F,) the share of tests that each fringe calls for. A faint one makes them dearer."""
        levels = self._levels - self._margin
        return np.asarray((levels > _CALM) * np.minimum(1, levels * contrast / _SUSPECT))

    def is_calm(self, played: Bools) -> bool:
        return bool(self._levels[played].max() < _CALM + self._margin)

    def suspects(self, played: Bools) -> bool:
        return bool(self._levels[played].max() > _SUSPECT + self._margin)

    def is_unsure(self, played: Bools) -> bool:
        return bool(self._levels[played].max() > _UNSURE + self._margin)

    def is_lost(self) -> bool:
        return bool(self._levels.max() > _LOST + self._margin)
