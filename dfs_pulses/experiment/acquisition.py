"""The shots of one campaign so far, and the choice of the next ones. It needs no file."""

import numpy as np

from dfs_pulses.arrays import Floats, Ints
from dfs_pulses.experiment.clock import LabClock, Span
from dfs_pulses.experiment.experiment import Experiment
from dfs_pulses.sequencing.order import draw


class Acquisition:
    """The `seed` and the outcomes so far fix every later setting."""

    def __init__(self, experiment: Experiment, seed: int) -> None:
        self.experiment, self.seed = experiment, seed
        self.estimator = experiment.estimator()
        self.last_time = 0.0
        self._clock = LabClock()
        self._drawn: tuple[range, Ints] = range(0), np.zeros(0, dtype=int)

    @property
    def shots(self) -> int:
        return self.estimator.shots

    @property
    def left_in_round(self) -> int:
        """The most shots that the next block may have."""
        return self.estimator.round.stop - self.shots

    def next_block(self, most: int) -> Ints:
        """The settings of the next shots. A round is drawn whole, so blocks do not matter."""
        current = self.estimator.round
        if self._drawn[0] != current:
            order = draw(self.estimator.rates(), len(current), self.seed, current.start)
            self._drawn = current, order
        return self._drawn[1][self.shots - current.start :][:most]

    def times(self, order: Ints, span: Span | None = None) -> Floats:
        """The lab time of each shot of the next block; see `LabClock.times`."""
        return self._clock.times(self.experiment.durations[order], span)

    def absorb(
        self, order: Ints, readings: Ints, times: Floats, ended: float | None = None
    ) -> None:
        """Take a block that ended when the computer's clock read `ended`."""
        self.estimator.absorb(self.experiment.outcomes(order, readings, times))
        self.last_time = float(times[-1])
        self._clock.advance(self.last_time, float(self.experiment.durations[order[-1]]), ended)
