"""A config as the planner's objective: the error that its campaign will have."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from dfs_pulses.arrays import Bools, Floats
from dfs_pulses.config.groups import Partition
from dfs_pulses.experiment.vertices.leaks import could_leak, may_leak, unknown_means
from dfs_pulses.experiment.vertices.runs import RunPair, Vertex, run_pair
from dfs_pulses.experiment.vertices.smooth import SmoothContrast
from dfs_pulses.planning import ContrastModel, merit_floor, optimize, optimize_groups
from dfs_pulses.planning.problem import NotEstimableError, Problem, reduce
from dfs_pulses.sequencing.contrast import contrast_bounds
from dfs_pulses.sequencing.schedule import Sequencer

_LEAST_CONTRAST_SHARE = 1e-40  # of the model's, so that no vertex has an efficiency of zero
_MOST_TO_PROVE = 16  # sensors in groups; with more, a search proves no more than `merit_floor`


@dataclass(frozen=True)
class Choice:
    """The `vertices`, their `rates` (V,), and a floor for the merit per shot of any plan."""

    vertices: list[Vertex]
    rates: Floats
    lower_bound: float


@dataclass(frozen=True, eq=False)
class Objective:
    """The weighted variance, statistical and from leaks, that a window of `time` seconds gives.

    The planner searches with a `SmoothContrast`. Where runs differ in more than that knows, its
    candidates are scheduled, and rated by their predicted contrast and their length.

    Attributes:
        share: the share of their information that chopping and checks leave to the signals.
        admitted: (noise sources,) those that may leak, if not the ones with a `mean_std`.
        only: the number of a signal, to measure that alone and cancel the others.
    """

    sequencer: Sequencer
    time: float
    share: float = 1.0
    admitted: Bools | None = None
    only: int | None = None

    def choose(self) -> Choice:
        """The vertices and rates that give the least error per second, and a proof."""
        if not self.sequencer.config.platform.groups:  # else the planner says which keep nothing
            self._smooth.require_information()
        try:
            found = self._search(self.sequencer.lengths_differ)
        except NotEstimableError as error:
            raise NotEstimableError(f"{error}{self._leak_hint()}") from None
        return replace(found, lower_bound=self._lower_bound(found))

    def runs(self, quick: bool = False) -> tuple[list[Vertex], Floats]:
        """The vertices and their rates (V,) alone. A `quick` search schedules no candidate."""
        if quick:
            found = self._in_groups(self._smooth.expected, self._campaign, quick=True)
        else:
            found = self._search(self.sequencer.lengths_differ)
        return found.vertices, found.rates

    def problem(self) -> Problem:
        """The signals, their weights and the noise that must cancel, for a window of one second."""
        signal, noise, weights = self._arrays
        return reduce(signal / (2 * self._smooth.half_exposure), noise, weights)

    def floor(self) -> float:
        """A merit per shot that no allowed plan can beat, found without a search."""
        return merit_floor(*self._arrays, **self._rules, contrast=self._smooth.ceiling)

    def pair(self, vertex: Vertex, time: float) -> RunPair:
        """The runs that play a vertex for `time` seconds in this campaign."""
        return run_pair(self.sequencer, vertex, time)

    @cached_property
    def unknown_means(self) -> Floats:
        """(noise sources,) the rms of each one's mean over the campaign, about its `mean`."""
        config = self.sequencer.config
        return unknown_means(config, config.run.shots * self._usual_length)

    @cached_property
    def biasing_shifts(self) -> Floats:
        """(leaking sources, n) the rms steady shift in rad/s, times the root of the shots."""
        shifts = self.sequencer.config.noise_coupling[self._leaks] * self._steady_rms[:, None]
        return np.asarray(shifts * self._campaign**0.5)

    # What the planner is told

    @property
    def _steady_rms(self) -> Floats:
        return np.asarray(np.hypot(self.unknown_means, self._smooth.strengths.locked)[self._leaks])

    @cached_property
    def _leaks(self) -> Bools:
        return may_leak(self.sequencer.config) if self.admitted is None else self.admitted

    @cached_property
    def _smooth(self) -> SmoothContrast:
        return SmoothContrast(self.sequencer, self.time, self._leaks)

    @cached_property
    def _arrays(self) -> tuple[Floats, Floats, Floats]:
        """The planner's S, N and W."""
        config, only = self.sequencer.config, self.only
        signal = config.signal_coupling * self._smooth.half_exposure
        noise = config.noise_coupling[~self._leaks]
        if only is None:
            return signal, noise, np.array(config.weights)
        return signal[[only]], np.vstack([noise, np.delete(signal, only, axis=0)]), np.eye(1)

    @property
    def _rules(self) -> dict[str, Any]:
        sequencer = self.sequencer
        if (groups := sequencer.config.platform.groups) != "auto":
            return {"groups": groups}
        largest, neighbours = sequencer.largest_group, sequencer.neighbours_only
        return {"groups": groups, "largest_group": largest, "neighbours": neighbours}

    @property
    def _campaign(self) -> float:
        return self.sequencer.config.run.shots * self.share

    @property
    def _names(self) -> dict[str, Any]:
        """For the planner's messages."""
        config = self.sequencer.config
        cancelled = [x.name for x, leak in zip(config.noises, self._leaks, strict=True) if not leak]
        return {"names": config.names, "noise_names": cancelled} if self.only is None else {}

    # The search

    def _search(self, per_second: bool) -> Choice:
        """Per second, the planner counts lab time in shots of the shortest length."""
        sequencer = self.sequencer
        rated = per_second or (sequencer.runs_differ and not sequencer.config.platform.contrast)
        if self._smooth.corners_only:
            found = self._among_corners(rated, per_second)
        else:
            shots = self._campaign * (self._usual_length / self._shortest_length) ** per_second
            rating = partial(self._rating, per_second=per_second) if rated else None
            found = self._in_groups(self._smooth.expected, shots, efficiency=rating)
        rates = found.rates
        if per_second:  # from shares of time to shares of shots
            rates = rates / np.array([self._played(vertex)[1] for vertex in found.vertices])
        return replace(found, rates=rates / rates.sum())

    def _in_groups(self, model: ContrastModel, shots: float | None, **options: Any) -> Choice:
        """Without `shots`, no bias counts."""
        signal, noise, weights = self._arrays
        options |= self._rules | self._names
        if shots and self._leaks.any():
            options |= {"steady_rms": self._steady_rms, "shots": shots}
        found = optimize_groups(signal, noise, weights, contrast=model, **options)
        vertices = [self._vertex(*each) for each in zip(found.vertices, found.groups, strict=True)]
        return Choice(vertices, found.rates, found.lower_bound)

    def _among_corners(self, rated: bool, per_second: bool) -> Choice:
        """The paper's problem. It has thousands of candidates, and only few are scheduled."""
        (signal, noise, weights), n = self._arrays, self.sequencer.config.qubits
        idle, everyone, record = np.zeros(n), [list(range(n))], 0.0

        def at_most(corners: Floats) -> Floats:
            bounds = contrast_bounds(self.sequencer, corners, self.time)[:, 0]
            shares = bounds / max(self._smooth.before_readout(idle, everyone)[0], 1e-300)
            return np.asarray(np.clip(shares, _LEAST_CONTRAST_SHARE, 1) ** 2)

        def of_each(corners: Floats) -> Floats:
            return np.concatenate([self._rating(k, everyone, per_second) for k in corners])

        def of_contenders(corners: Floats) -> Floats:
            """A single signal takes one corner, so one that cannot set a record keeps its bound."""
            nonlocal record
            shares, promise = at_most(corners), (corners @ signal[0]) ** 2
            for row in np.argsort(-promise * shares, kind="stable"):
                if promise[row] * shares[row] >= record:
                    shares[row] = of_each(corners[[row]])[0]
                    record = max(record, promise[row] * shares[row])
            return shares

        efficiency = (of_each if self.only is None else of_contenders) if rated else None
        found = optimize(
            signal, noise, weights, efficiency=efficiency, at_most=at_most, **self._names
        )
        information = math.exp(2 * self._smooth.expected.log_contrast(idle)[0])
        vertices = [self._vertex(k, everyone) for k in found.vertices]
        return Choice(vertices, found.rates, found.lower_bound / max(information, 1e-300))

    def _rating(self, k: Floats, groups: list[list[int]], per_second: bool) -> Floats:
        """(G,) the share of the smooth model's information that the scheduled runs keep."""
        vertex, shares = self._vertex(k, groups), np.ones(len(groups))
        contrasts, length = self._played(vertex)
        if not self.sequencer.config.platform.contrast:
            own = contrasts[[vertex.groups.index(tuple(group)) for group in groups]]
            shares = own / np.maximum(self._smooth.before_readout(k, groups), 1e-300)
        shares = np.clip(shares, _LEAST_CONTRAST_SHARE, 1) ** 2
        return shares / max(1, length / self._shortest_length) if per_second else shares

    def _lower_bound(self, found: Choice) -> float:
        """The search's own proof holds if its model is a ceiling and the proof is per shot.

        Only that for one GHZ state takes the runs' ratings, and so their lengths, into account.
        """
        smooth, config = self._smooth, self.sequencer.config
        per_shot = config.platform.groups or not self.sequencer.lengths_differ
        if smooth.ceiling is smooth.expected and per_shot:
            return found.lower_bound
        if smooth.corners_only:
            return self._search(per_second=False).lower_bound
        if config.platform.groups == "auto" and config.qubits > _MOST_TO_PROVE:
            return self.floor()
        return self._in_groups(smooth.ceiling, None, quick=True).lower_bound

    def _leak_hint(self) -> str:
        """What to state, if there would be a plan once all noise may leak."""
        config = self.sequencer.config
        names = [x.name for x, leak in zip(config.noises, self._leaks, strict=True) if not leak]
        try:
            replace(self, admitted=np.ones(len(config.noises), dtype=bool)).floor()
        except NotEstimableError:
            return ""
        keys = "`mean_std`" if could_leak(config).all() else "`std` and `mean_std`"
        return (
            f" A noise source is cancelled exactly unless it has {keys}. To let "
            f"{', '.join(map(repr, names))} leak, state how well the steady part is known."
        ) * bool(names)

    def _vertex(self, k: Floats, groups: list[list[int]]) -> Vertex:
        """Fixed groups all play, even one that the planner has no use for."""
        platform = self.sequencer.config.platform
        is_free = platform.groups == "auto"
        return Vertex(k, tuple(map(tuple, groups)) if is_free else platform.partition)

    @cached_property
    def _known(self) -> dict[tuple[bytes, Partition], tuple[Floats, float]]:
        return {}

    def _played(self, vertex: Vertex) -> tuple[Floats, float]:
        """Its groups' predicted contrasts (G,), and the seconds that a shot takes."""
        if (key := (vertex.k.tobytes(), vertex.groups)) not in self._known:
            pair = self.pair(vertex, self.time)
            self._known[key] = pair.contrasts, pair.duration
        return self._known[key]

    def _length(self, groups: Partition | None) -> float:
        sequencer, idle = self.sequencer, np.zeros(self.sequencer.config.qubits)
        return sequencer.lab_time(sequencer.run(idle, self.time, 1, groups))

    @cached_property
    def _usual_length(self) -> float:
        return self._length(None)

    @cached_property
    def _shortest_length(self) -> float:
        """In seconds, of one qubit alone, or else of the preparation and the window."""
        if self.sequencer.config.platform.groups == "auto":
            return self._length(((0,),))
        return self.time + self.sequencer.preparation.end / 1e9
