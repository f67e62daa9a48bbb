"""What each part of a campaign says of the signals by itself, and their Allan deviation."""

from dataclasses import dataclass

import numpy as np

from dfs_pulses.arrays import Floats
from dfs_pulses.estimation.steady import round_ends
from dfs_pulses.health.course import course
from dfs_pulses.storage.campaign_file import Shots
from dfs_pulses.views.result import Result

_MOST_BINS, _LEAST_BIN_SHOTS = 4096, 10  # of the Allan deviation's finest division of the shots
_PIECES = 24  # of the campaign, each with an estimate of its own
_SETTLED = 3.0  # a logged estimate counts once its error bar is within this factor of the usual
_LINEAR = 1.0  # rad: within such a swing, a fringe is nearly straight
_PAUSED = 2.0  # two windows that take this many times as long as is usual have a pause in them


@dataclass(frozen=True)
class Series:
    """What the shots in each bin say of the signals, taken alone. All bins are equally long.

    `time` (bins,) is each one's mean lab time. `sums` (bins, signals) is its deviation from the
    final estimate, times its `counts` of shots. The `piece_…` arrays are a coarser division:
    (pieces,), and (pieces, signals) twice.
    """

    time: Floats
    sums: Floats
    counts: Floats
    piece_time: Floats
    piece_value: Floats
    piece_std: Floats

    def allan(self, signal: int) -> tuple[Floats, Floats, Floats]:
        """Averaging times up to a third of the campaign, their shots, and the Allan deviation.

        It is the overlapping kind. Windows with a pause, or with few counted shots, are left out.
        """
        sums, counts = (np.cumsum(np.pad(x[:, signal], (1, 0))) for x in (self.sums, self.counts))
        third, rows = len(self.sums) // 3, []
        steps = np.diff(self.time)
        step = steps[steps <= _PAUSED * np.quantile(steps, 0.9)].mean() if third else 0.0
        for span in np.unique(np.geomspace(1, third or 1, third.bit_length()).round().astype(int)):
            shots = counts[span:] - counts[:-span]
            means = (sums[span:] - sums[:-span]) / np.maximum(shots, 1)
            filled = shots > shots.max() / 2
            unbroken = (
                self.time[2 * span - 1 :] - self.time[: 1 - 2 * span] <= _PAUSED * 2 * span * step
            )
            if (pairs := filled[span:] & filled[:-span] & unbroken).any():
                changes = (means[span:] - means[:-span])[pairs]
                rows.append((span * step, shots[filled].mean(), np.sqrt(np.mean(changes**2) / 2)))
        seconds, shots, deviation = np.reshape(rows, (-1, 3)).T
        return seconds, shots, deviation


class SeriesSums:
    """A series from the logged estimates.

    That of a wandering signal is its present value. That of a steady one is a running mean, so each
    shot's own part in it is the change of that mean times the shots that the mean is worth. Those
    are fewer than were taken, since a ladder's first shots say little.
    """

    def __init__(self, result: Result) -> None:
        self._result, self._steady = result, result.plan.experiment.motion.wander == 0
        bins = _PIECES * max(1, min(_MOST_BINS, result.shots // _LEAST_BIN_SHOTS) // _PIECES)
        self._bins, signals = min(bins, result.shots), len(self._steady)
        self._sums, self._counts = np.zeros((2, self._bins, signals))
        self._times, self._shots, self._valid_times, self._valid_shots = np.zeros((4, self._bins))
        self._valid, self._deviation, self._settled = (
            0,
            np.zeros((1, signals)),
            np.zeros((1, signals), bool),
        )
        self._shot_std = np.sqrt(
            np.diag(result.assessment.conclusion.covariance) * (result.shots - result.invalid_shots)
        )
        self._refits = [] if result.plan.experiment.tracking else list(round_ends(result.shots))
        self._tracking_std = np.sqrt(np.diag(result.plan.outlook.tracking_covariance))

    def take(self, block: Shots) -> None:
        result = self._result
        place = (block.first + np.arange(len(block.time))) * self._bins // result.shots
        so_far = self._valid + np.cumsum(block.valid)[:, None]
        deviation = block.estimate - result.assessment.conclusion.value
        usual = np.where(
            self._steady, self._shot_std / np.maximum(so_far, 1) ** 0.5, self._tracking_std
        )
        settled = block.std < _SETTLED * usual
        counted = settled & np.concatenate([self._settled, settled[:-1]]) & block.valid[:, None]
        # At a round's end the estimate is fitted anew, and that step is no shot's own.
        counted &= ~(
            self._steady & np.isin(block.first + 1 + np.arange(len(place)), self._refits)[:, None]
        )
        before = np.concatenate([self._deviation, deviation[:-1]])
        worth = (self._shot_std / block.std) ** 2
        parts = np.where(self._steady, before + (deviation - before) * worth, deviation)
        np.add.at(self._sums, place, np.where(counted, parts, 0))
        np.add.at(self._counts, place, counted)
        np.add.at(self._times, place, block.time)
        np.add.at(self._shots, place, 1)
        np.add.at(self._valid_times, place, block.time * block.valid)
        np.add.at(self._valid_shots, place, block.valid * 1.0)
        self._valid, self._settled = int(so_far[-1, 0]), settled[-1:]
        self._deviation = deviation[-1:]

    def series(self) -> Series:
        return _from_the_fringes(self._result) or self._from_the_log()

    def _from_the_log(self) -> Series:
        starts = np.unique(np.arange(_PIECES) * self._bins // _PIECES)
        sums, counts, times, shots = (
            np.add.reduceat(x, starts)
            for x in (self._sums, self._counts, self._valid_times, self._valid_shots)
        )
        counts = np.where(counts > 0, counts, np.nan)
        values = self._result.assessment.conclusion.value + sums / counts
        stds = self._shot_std / np.sqrt(counts)
        return Series(
            self._times / self._shots, self._sums, self._counts, times / shots.clip(1), values, stds
        )


def _from_the_fringes(result: Result) -> Series | None:
    """For a drift so large that it has left the running mean without a meaning."""
    record = result.assessment.record
    if "drift" not in result.health or record.experiment.tracking:
        return None
    values, stds = course(record, _PIECES)
    is_known = np.asarray((stds < _SETTLED * np.median(stds, axis=0)).all(axis=1))
    if np.ptp(values[is_known] @ record.model.slopes.T, axis=0).max() < _LINEAR:
        return None
    edges = np.append(record.pieces(_PIECES), record.stretches)
    time = (record.times[edges[1:]] + record.times[edges[:-1]]) / 2
    counts = np.diff(record.edges[edges])[:, None] * is_known[:, None] * np.ones_like(stds)
    return Series(time, (values - record.conclusion.value) * counts, counts, time, values, stds)
