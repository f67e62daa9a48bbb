"""A config as the planner's objective: the error that its campaign will have."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dfs_pulses.arrays import Floats
from dfs_pulses.config.groups import Partition
from dfs_pulses.errors import InputError
from dfs_pulses.estimation.readout import Readout
from dfs_pulses.experiment.vertices.leaks import may_leak, strengths, unknown_means
from dfs_pulses.experiment.vertices.runs import RunPair, Vertex, run_pair
from dfs_pulses.planning import ContrastModel, GroupDesign, merit_floor, optimize_groups
from dfs_pulses.sequencing.contrast import contrast_terms
from dfs_pulses.sequencing.schedule import Sequencer

LEAST_INFORMATION = 1e-60  # of a perfect shot; with less, variances would overflow
_LEAST_CONTRAST_SHARE = 1e-40  # of the model's, so that no vertex has an efficiency of zero
_MOST_TO_PROVE = 16  # sensors in groups; with more, a search proves no more than `merit_floor`


@dataclass(frozen=True)
class Choice:
    """The `vertices`, their `rates` (V,), and a floor for the merit per shot of any plan."""

    vertices: list[Vertex]
    rates: Floats
    lower_bound: float


class Objective:
    """The weighted variance, statistical and from leaks, that a window of `time` seconds gives.

    The planner searches with a smooth `ContrastModel`. Where runs differ in more than that knows,
    its candidates are scheduled, and rated by their predicted contrast and their length.

    Args:
        shots: the campaign's length, against which a bias is weighed; by default `run.shots`.
        share: the share of their information that chopping and checks leave to the signals.
    """

    def __init__(
        self, sequencer: Sequencer, time: float, shots: float | None = None, share: float = 1.0
    ) -> None:
        config = self._config = sequencer.config
        self._sequencer, self._time, self._shots, self._share = sequencer, time, shots, share
        self._leaks = may_leak(config)
        self._strengths = strengths(config, time)
        # One GHZ state that cancels all noise plays corners of the DFS, as in the paper.
        self._corners_only = not (config.platform.groups or self._leaks.any())
        # The planner's phase is 2 αᵀ S k, so its S is half of the phase per unit of k.
        self._half_exposure = time * sequencer.waveform_factor / 2
        self._pairs: dict[tuple[bytes, Partition], tuple[Floats, float]] = {}

    def choose(self) -> Choice:
        """The vertices and rates that give the least error per second."""
        self._require_information()
        per_second = self._sequencer.lengths_differ
        found = self._search(self._model, per_second)
        vertices = [self._vertex(*each) for each in zip(found.vertices, found.groups, strict=True)]
        rates = found.rates
        if per_second:  # from shares of time to shares of shots
            rates = rates / [self._played(vertex)[1] for vertex in vertices]
        return Choice(vertices, rates / rates.sum(), self._lower_bound(found))

    def floor(self) -> float:
        """A merit per shot that no allowed plan can beat, found without a search."""
        return merit_floor(*self._problem, **self._rules, contrast=self._ceiling)

    def estimate(self) -> GroupDesign:
        """A quick search with the smooth model alone, per shot."""
        return self._optimize(self._model, shots=self._campaign, quick=True)

    def pair(self, vertex: Vertex, time: float) -> RunPair:
        """The runs that play a vertex for `time` seconds in this campaign."""
        heralded = self._shots and self._shots * self._config.platform.herald_rate
        return run_pair(self._sequencer, vertex, time, heralded)

    @cached_property
    def unknown_means(self) -> Floats:
        """(noise sources,) the rms of each one's mean over the campaign, about its `mean`."""
        shots = self._shots or self._config.run.shots
        return unknown_means(self._config, shots * self._usual_length)

    # The smooth model

    @cached_property
    def _problem(self) -> tuple[Floats, Floats, Floats]:
        config = self._config
        signal = config.signal_coupling * self._half_exposure
        return signal, config.noise_coupling[~self._leaks], np.array(config.weights)

    @property
    def _rules(self) -> dict[str, Any]:
        groups, sequencer = self._config.platform.groups, self._sequencer
        if groups != "auto":
            return {"groups": groups}
        largest, neighbours = sequencer.largest_group, sequencer.neighbours_only
        return {"groups": groups, "largest_group": largest, "neighbours": neighbours}

    @cached_property
    def _model(self) -> ContrastModel:
        """A measured contrast cannot say what other groups or leaks would keep."""
        platform = self._config.platform
        measured = platform.contrast if platform.groups != "auto" else None
        return self._contrast_model(measured, self._strengths.varying)

    @cached_property
    def _ceiling(self) -> ContrastModel:
        """No run that the config allows keeps more."""
        measured, least = self._config.platform.contrast, self._strengths.least
        if measured and not self._corners_only:
            return self._contrast_model(measured, 0 * least, t2_star=False)
        is_same = np.array_equal(least[self._leaks], self._strengths.varying[self._leaks])
        return self._model if is_same else self._contrast_model(measured, least)

    def _contrast_model(
        self, measured: float | None, rms: Floats, t2_star: bool = True
    ) -> ContrastModel:
        config, largest = self._config, self._sequencer.largest_group
        terms = contrast_terms(self._sequencer, self._time)
        by_size, by_sensor = terms.by_size[1 : largest + 1], terms.per_qubit
        if measured:
            by_size, by_sensor = np.full(largest, math.log(measured)), 0 * by_sensor
        heralded, read = self._readout
        return ContrastModel(
            config.qubits,
            by_size=by_size + heralded[:largest],
            by_sensor=by_sensor + read,
            dephasing=terms.quadratic * (t2_star and not self._corners_only),
            leaking=config.noise_coupling[self._leaks] * self._half_exposure,
            rms=rms[self._leaks],
        )

    @cached_property
    def _readout(self) -> tuple[Floats, Floats]:
        """(n,) as log contrasts, the herald of each size of group, and each readout."""
        platform = self._config.platform
        heralded = np.full(platform.qubits, math.log(platform.herald_rate) / 2)
        heralded[0] *= not platform.groups  # a group of one needs no herald
        read, kept = (
            np.zeros(platform.qubits),
            np.clip(Readout.of(platform).efficiencies, 1e-300, 1),
        )
        for seen, efficiency in zip(platform.detector_groups, kept, strict=True):
            read[list(seen)] = math.log(efficiency) / (2 * len(seen))
        return heralded, read

    def _require_information(self) -> None:
        config = self._config
        if config.platform.groups:  # the planner says which groups keep nothing
            return
        readout = math.exp(2 * (self._readout[0][-1] + self._readout[1].sum()))
        information = math.exp(2 * self._model.log_contrast(np.zeros(config.qubits))[0])
        if information < LEAST_INFORMATION:
            terms = contrast_terms(self._sequencer, self._time)
            best = config.platform.contrast or math.exp(terms.log_contrast(range(config.qubits)))
            raise InputError(
                f"a shot carries no information: the contrast is {best:.2g} and the readout keeps "
                f'{readout:.2g}. Use platform.groups = "auto", fewer sensors, a shorter time or a '
                "better readout"
            )

    # The search

    @property
    def _campaign(self) -> float:
        return (self._shots or self._config.run.shots) * self._share

    def _optimize(self, model: ContrastModel, **options: Any) -> GroupDesign:
        config = self._config
        if options.get("shots") and self._leaks.any():
            steady = np.hypot(self.unknown_means, self._strengths.locked)
            options["steady_rms"] = steady[self._leaks]
        return optimize_groups(
            *self._problem,
            **self._rules,
            contrast=model,
            names=config.names,
            noise_names=[noise.name for noise in config.noises if noise.mean_std is None],
            **options,
        )

    def _search(self, model: ContrastModel, per_second: bool) -> GroupDesign:
        """Per second, the planner counts lab time in shots of the shortest length."""

        def efficiency(k: Floats, groups: list[list[int]]) -> Floats:
            vertex = self._vertex(k, groups)
            contrasts, length = self._played(vertex)
            shares = np.ones(len(groups))
            if not self._config.platform.contrast:
                own = contrasts[[vertex.groups.index(tuple(group)) for group in groups]]
                shares = own / np.maximum(self._before_readout(model, k, groups), 1e-300)
            shares = np.clip(shares, _LEAST_CONTRAST_SHARE, 1) ** 2
            return shares / max(1, length / self._shortest_length) if per_second else shares

        # Hum and moving noise are what makes runs differ; the model itself has T2*, if it can.
        rated = per_second or (self._sequencer.runs_differ and not self._config.platform.contrast)
        shots = self._campaign * (self._usual_length / self._shortest_length if per_second else 1)
        return self._optimize(model, shots=shots, efficiency=efficiency if rated else None)

    def _before_readout(self, model: ContrastModel, k: Floats, groups: list[list[int]]) -> Floats:
        """(G,) the model's contrasts as `predict` has them."""
        heralded, read = self._readout
        readout = [heralded[len(group) - 1] + read[group].sum() for group in groups]
        return np.asarray(np.exp(model.log_contrast(k, groups) - readout))

    def _lower_bound(self, found: GroupDesign) -> float:
        """The search's own proof holds if its model is a ceiling and the proof is per shot.

        Only that for one GHZ state takes the runs' ratings, and so their lengths, into account.
        """
        per_shot = self._config.platform.groups or not self._sequencer.lengths_differ
        if self._ceiling is self._model and per_shot:
            return found.lower_bound
        if self._corners_only:
            return self._search(self._ceiling, per_second=False).lower_bound
        if self._config.platform.groups == "auto" and self._config.qubits > _MOST_TO_PROVE:
            return self.floor()
        return self._optimize(self._ceiling, quick=True).lower_bound

    def _vertex(self, k: Floats, groups: list[list[int]]) -> Vertex:
        """Fixed groups all play, even one that the planner has no use for."""
        platform = self._config.platform
        is_free = platform.groups == "auto"
        return Vertex(k, tuple(map(tuple, groups)) if is_free else platform.partition)

    def _played(self, vertex: Vertex) -> tuple[Floats, float]:
        """Its groups' predicted contrasts (G,), and the seconds that a shot takes."""
        if (key := (vertex.k.tobytes(), vertex.groups)) not in self._pairs:
            pair = self.pair(vertex, self._time)
            self._pairs[key] = pair.contrasts, pair.duration
        return self._pairs[key]

    def _length(self, groups: Partition | None) -> float:
        sequencer = self._sequencer
        return sequencer.lab_time(
            sequencer.run(np.zeros(self._config.qubits), self._time, 1, groups)
        )

    @cached_property
    def _usual_length(self) -> float:
        return self._length(None)

    @cached_property
    def _shortest_length(self) -> float:
        """In seconds. Where pulses take turns, all that is sure is that a shot has its window."""
        return self._time if self._sequencer.one_at_a_time else self._length(((0,),))
