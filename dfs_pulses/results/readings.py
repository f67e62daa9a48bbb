"""What the report takes from the raw readings, a block at a time. Its size does not grow."""

import numpy as np

from dfs_pulses.arrays import Floats, Ints
from dfs_pulses.estimation.tally import Outcomes
from dfs_pulses.experiment.experiment import Experiment
from dfs_pulses.storage.campaign_file import Shots

_PHASE_BINS = 32  # of a fringe's plot; an imported scan may have hundreds of phases
_UNFELT = 1e-9  # rad: no phase at all, from an amplitude of the model's `scale`


class DetectorSums:
    """The readings in the stretches between `edges` (K + 1,), in excluded shots too.

    `counts` (K, measurements) is how many took part in a parity or heralded one, and `sums` their
    sum. A herald reads 1 for a success.
    """

    def __init__(self, experiment: Experiment, edges: Ints) -> None:
        platform = experiment.config.platform
        self._edges, self._heralds = edges, slice(len(platform.detector_groups), None)
        self.counts, self.sums = np.zeros((2, len(edges) - 1, len(platform.measurements)))

    def take(self, block: Shots, outcomes: Outcomes) -> None:
        shots = block.first + np.arange(len(block.time))
        stretch = np.searchsorted(self._edges, shots, "right") - 1
        took_part, readings = outcomes.answers != 0, block.readings.astype(float)
        readings[:, self._heralds] = readings[:, self._heralds] > 0
        firsts = np.flatnonzero(np.diff(stretch, prepend=-1))
        self.counts[stretch[firsts]] += np.add.reduceat(took_part, firsts, dtype=float)
        self.sums[stretch[firsts]] += np.add.reduceat(readings * took_part, firsts)


class ParitySums:
    """The parities of the valid shots, by fringe and by angle.

    The angle is θ. In a tracked campaign the phase of the estimate that was logged before the shot
    is added, so that the fringe stands still and no parity has a say in its own place.
    """

    def __init__(self, experiment: Experiment) -> None:
        self._model = model = experiment.model
        self._slopes = model.slopes * experiment.tracking
        self._previous = np.zeros((1, len(model.scale)))
        self._sums = np.zeros((3, len(model.time) * _PHASE_BINS))  # of Λ², Λ and Λ² · angle

    @property
    def has_angles(self) -> bool:
        """False if a phase depends on a tracked signal for which the log has no value."""
        felt = np.abs(self._slopes * self._model.scale) > _UNFELT
        return not felt[:, ~self._model.estimable].any()

    def take(self, block: Shots, outcomes: Outcomes) -> None:
        logged = np.vstack([self._previous, np.nan_to_num(block.estimate)])
        shot, group = np.nonzero(outcomes.kept & block.valid[:, None])
        probe, parity = outcomes.probe[shot, group], outcomes.parity[shot, group]
        fringe, angle = self._model.probes.fringe[probe], outcomes.theta[shot, group]
        angle = angle + (self._slopes[fringe] * logged[shot]).sum(axis=1)
        turns, place = np.divmod(np.rint(angle / (2 * np.pi) * _PHASE_BINS), _PHASE_BINS)
        angle, cell = angle - 2 * np.pi * turns, fringe * _PHASE_BINS + place.astype(int)
        for total, term in zip(self._sums, (parity**2, parity, parity**2 * angle), strict=True):
            np.add.at(total, cell, term)
        self._previous = logged[-1:]

    def points(self, fringe: int) -> tuple[Floats, Floats, Floats]:
        """Angles, and the mean parity at each with its largest error, corrected for the readout."""
        own = slice(fringe * _PHASE_BINS, (fringe + 1) * _PHASE_BINS)
        weight = self._sums[0, own]
        seen = weight > 0.5  # of one perfectly read shot
        total, angle = self._sums[1:, own][:, seen] / weight[seen]
        return angle, total, weight[seen] ** -0.5
