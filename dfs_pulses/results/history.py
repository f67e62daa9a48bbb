"""A campaign's course in time, boiled down to a size that does not depend on its length."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from dfs_pulses.arrays import Floats, Ints
from dfs_pulses.display import time_unit
from dfs_pulses.estimation.steady import round_ends
from dfs_pulses.health.course import course
from dfs_pulses.results.readings import DetectorSums, ParitySums
from dfs_pulses.storage.campaign_file import CampaignFile, Shots
from dfs_pulses.views.result import Result

_POINTS = 500  # of a curve
_MOST_BINS, _LEAST_BIN_SHOTS = 4096, 10  # of the Allan deviation's finest division of the shots
_PIECES = 24  # of the campaign, each with an estimate of its own
_SETTLED = 3.0  # a logged estimate counts once its error bar is within this factor of the usual
_LINEAR = 1.0  # rad: within such a swing, a fringe is nearly straight
_PAUSED = 2.0  # two windows that take this many times as long as is usual have a pause in them
_NOTABLE_PAUSE = 0.01  # of the campaign's lab time
_PAUSE_SHOTS = 20  # a shorter gap may be a trigger that came late, or a clock's rounding


@dataclass(frozen=True)
class Log:
    """Some shots of the file: after `shots` (points,) of them, at the lab `time` (points,).

    `estimate`, `std` and the simulated `truth` (zero for a real lab) are (points, signals).
    """

    shots: Ints
    time: Floats
    estimate: Floats
    std: Floats
    truth: Floats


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


@dataclass(frozen=True)
class Timeline:
    """The axis of lab time from 0 to `end`, in a `unit` of so many `seconds`.

    In that unit, it has the spans that are `excluded`, the `pauses`, and those of the findings of
    each kind.
    """

    unit: str
    seconds: float
    end: float
    excluded: list[Floats]
    pauses: list[Floats]
    findings: dict[str, list[Floats]]

    def outside_pauses(self, times: Floats) -> Floats:
        """A stretch may span a pause. Its point then goes to the pause's start, not into it."""
        for start, end in self.pauses:
            times = np.where((start < times) & (times < end), start, times)
        return times


@dataclass(frozen=True)
class History:
    """All that the plots need of the file.

    The two logs have shots that are evenly spaced on a logarithmic axis and on a linear one.
    """

    by_shots: Log
    by_time: Log
    series: Series
    detectors: DetectorSums
    parities: ParitySums
    timeline: Timeline

    @classmethod
    def of(cls, result: Result, campaign: CampaignFile) -> Self:
        """From one pass through the file."""
        shots, experiment = result.shots, campaign.experiment
        by_shots = _Sampler(result, np.geomspace(min(10, shots), shots, _POINTS))
        by_time = _Sampler(result, np.linspace(1, shots, 2 * _POINTS))
        bins, marks, parities = _Bins(result), _Marks(result), ParitySums(experiment)
        detectors = DetectorSums(experiment, result.assessment.record.edges)
        for block in campaign.blocks(shots):
            for part in by_shots, by_time, bins, marks:
                part.take(block)
            outcomes = experiment.outcomes(block.setting, block.readings, block.time)
            detectors.take(block, outcomes)
            parities.take(block, outcomes)
        series = _from_the_fringes(result) or bins.series()
        return cls(by_shots.log(), by_time.log(), series, detectors, parities, marks.timeline())


def marked_shots(result: Result) -> list[range]:
    """Those of each exclusion, and of each finding that names some."""
    excluded = [range(x.first, x.last + 1) for x in result.exclusions]
    return excluded + [x.shots for x in result.assessment.findings if x.shots]


class _Marks:
    """Finds the pauses, and the lab times of the shots that exclusions and findings name."""

    def __init__(self, result: Result) -> None:
        self._result, self._shot = result, result.plan.shot_duration
        self._end = result.assessment.record.times[-1] + self._shot
        self._shortest_pause = max(_NOTABLE_PAUSE * self._end, _PAUSE_SHOTS * self._shot)
        self._excluded = marked_shots(result)[: len(result.exclusions)]
        self._found = [(x.kind, x.shots) for x in result.assessment.findings if x.shots]
        ends = [shot for span in marked_shots(result) for shot in self._ends(span)]
        self._sampler = _Sampler(result, np.array([0, *ends]) + 1.0)
        self._pauses, self._last = list[Floats](), 0.0

    def _ends(self, shots: range) -> Ints:
        return np.minimum([shots[0], shots[-1]], self._result.shots - 1)

    def take(self, block: Shots) -> None:
        self._sampler.take(block)
        times = np.append(self._last, block.time)
        for before in np.flatnonzero(np.diff(times) > self._shortest_pause):
            self._pauses.append(times[before : before + 2] + np.array([self._shot, 0]))
        self._last = float(times[-1])

    def timeline(self) -> Timeline:
        log, (unit, seconds) = self._sampler.log(), time_unit(self._end)

        def span(shots: range) -> Floats:
            first, last = log.time[np.searchsorted(log.shots, self._ends(shots) + 1)]
            return np.array([first / seconds, (last + self._shot) / seconds])

        findings: dict[str, list[Floats]] = {}
        for kind, shots in self._found:
            findings.setdefault(kind, []).append(span(shots))
        excluded, pauses = list(map(span, self._excluded)), [x / seconds for x in self._pauses]
        return Timeline(unit, seconds, self._end / seconds, excluded, pauses, findings)


class _Sampler:
    """Keeps the log's rows after the `wanted` numbers of shots."""

    def __init__(self, result: Result, wanted: Floats) -> None:
        self._shots = np.unique(wanted.round().astype(int))
        self._steady_truth = np.array(result.plan.config.simulation.truth) * result.simulated
        self._parts: list[tuple[Floats, ...]] = []

    def take(self, block: Shots) -> None:
        rows = self._shots - 1 - block.first
        rows = rows[(rows >= 0) & (rows < len(block.time))]
        steady = np.tile(self._steady_truth, (len(rows), 1))
        truth = steady if block.truth is None else block.truth[rows]
        if len(rows):
            self._parts.append((block.time[rows], block.estimate[rows], block.std[rows], truth))

    def log(self) -> Log:
        return Log(self._shots, *map(np.concatenate, zip(*self._parts, strict=True)))


class _Bins:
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
