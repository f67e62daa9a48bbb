"""A campaign's course in time, boiled down to a size that does not depend on its length."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from dfs_pulses.arrays import Floats, Ints
from dfs_pulses.display import time_unit
from dfs_pulses.results.readings import DetectorSums, ParitySums
from dfs_pulses.results.series import Series, SeriesSums
from dfs_pulses.storage.campaign_file import CampaignFile, Shots
from dfs_pulses.views.result import Result

_POINTS = 500  # of a curve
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
class TimeAxis:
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
    time_axis: TimeAxis

    @classmethod
    def of(cls, result: Result, campaign: CampaignFile) -> Self:
        """From one pass through the file."""
        shots, experiment = result.shots, campaign.experiment
        by_shots = _Sampler(result, np.geomspace(min(10, shots), shots, _POINTS))
        by_time = _Sampler(result, np.linspace(1, shots, 2 * _POINTS))
        bins, marks, parities = SeriesSums(result), _Marks(result), ParitySums(experiment)
        detectors = DetectorSums(experiment, result.assessment.record.edges)
        for block in campaign.blocks(shots):
            for part in by_shots, by_time, bins, marks:
                part.take(block)
            outcomes = experiment.outcomes(block.setting, block.readings, block.time)
            detectors.take(block, outcomes)
            parities.take(block, outcomes)
        series = bins.series()
        return cls(by_shots.log(), by_time.log(), series, detectors, parities, marks.time_axis())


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

    def time_axis(self) -> TimeAxis:
        log, (unit, seconds) = self._sampler.log(), time_unit(self._end)

        def span(shots: range) -> Floats:
            first, last = log.time[np.searchsorted(log.shots, self._ends(shots) + 1)]
            return np.array([first / seconds, (last + self._shot) / seconds])

        findings: dict[str, list[Floats]] = {}
        for kind, shots in self._found:
            findings.setdefault(kind, []).append(span(shots))
        excluded, pauses = list(map(span, self._excluded)), [x / seconds for x in self._pauses]
        return TimeAxis(unit, seconds, self._end / seconds, excluded, pauses, findings)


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
