"""The shots of one campaign so far, and the choice of the next ones. It needs no file."""

import numpy as np

from dfs_pulses.arrays import Bools, Floats, Ints
from dfs_pulses.estimation.steering import better_shifts, steer
from dfs_pulses.experiment.clock import LabClock, Span
from dfs_pulses.experiment.experiment import Experiment
from dfs_pulses.experiment.records import Aim
from dfs_pulses.sequencing.lab_time import heralding_waits
from dfs_pulses.sequencing.order import draw

_FIRST_AIM = 400  # shots; before that, no phase is known well enough for new settings to last
_AIM_SPACING = 2  # a new aim waits until the campaign is this many times as long as at the last


class Acquisition:
    """The `seed` and the outcomes so far fix every later setting.

    Attributes:
        may_aim: whether the `experiment` gets new settings whenever those put the groups of a shot
            on their slopes together much better than the present ones.
        unprepared: the valid shots in which no group's herald succeeded.
    """

    def __init__(self, experiment: Experiment, seed: int) -> None:
        self.experiment, self.seed, self.may_aim = experiment, seed, False
        self.estimator = experiment.estimator()
        self.last_time, self.unprepared = 0.0, 0
        self._clock = LabClock()
        self._drawn: tuple[range, Ints] = range(0), np.zeros(0, dtype=int)

    @property
    def shots(self) -> int:
        return self.estimator.tally.shots

    @property
    def left_in_round(self) -> int:
        """The most shots that the next block may have."""
        return self.estimator.round.stop - self.shots

    def next_block(self, most: int) -> Ints:
        """The settings of the next shots. A round is drawn whole, so blocks do not matter."""
        current = self.estimator.round
        if self._drawn[0] != current:
            self._drawn = current, self._draw(current)
        return self._drawn[1][self.shots - current.start :][:most]

    def _draw(self, shots: range) -> Ints:
        model, needs, aims = (
            self.experiment.model,
            self.estimator.needs(),
            self.experiment.record.aims,
        )
        shifts = np.array(aims[-1].shifts) if aims else np.zeros(len(model.time))
        is_due = shots.start >= (aims[-1].first_shot * _AIM_SPACING if aims else _FIRST_AIM)
        if self.may_aim and is_due and self.experiment.settings.probes.shape[1] > 1:
            better = better_shifts(model, needs, shifts, self.experiment.phase_step)
            if better is not None:
                shifts, aim = better, Aim(first_shot=shots.start, shifts=better.tolist())
                self.experiment = self.experiment.aiming(aim)
        settings = self.experiment.settings
        probe = settings.probes[: settings.planned, 0]
        rates = steer(model, needs, shifts)[probe] / np.bincount(probe)[probe]
        return self.experiment.in_use.start + draw(rates, len(shots), self.seed, shots.start)

    def times(self, order: Ints, span: Span | None = None) -> Floats:
        """The lab time of each shot of the next block; see `LabClock.times`.

        A `span` shows how long the failed attempts at heralding took. Without one, they are drawn.
        """
        waits = (
            None
            if span
            else heralding_waits(self.experiment.config, self.seed, self.shots, len(order))
        )
        return self._clock.times(self.experiment.least_durations[order], span, waits)

    def absorb(
        self,
        order: Ints,
        readings: Ints,
        times: Floats,
        ended: float | None = None,
        valid: Bools | None = None,
    ) -> None:
        """Take a block that ended when the computer's clock read `ended`.

        A stored block may span rounds, if shots were excluded or another release cut it.
        """
        done = 0
        while done < len(order):
            part = slice(done, done := done + self.left_in_round)
            counted = None if valid is None else valid[part]
            block = self.experiment.outcomes(order[part], readings[part], times[part], counted)
            self.estimator.absorb(block)
            self.unprepared += int((block.answers.any(axis=1) & ~block.kept.any(axis=1)).sum())
        self.last_time = float(times[-1])
        self._clock.advance(
            self.last_time, float(self.experiment.least_durations[order[-1]]), ended
        )

    def logged(self) -> tuple[Floats, Floats]:
        """The estimate and its error (shots, signals) after each shot of the newest block."""
        values, variances = self.estimator.logged()
        hidden = self.experiment.model.hidden
        return values + hidden, np.sqrt(variances) + hidden
