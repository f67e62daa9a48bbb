"""Each loss of log contrast, for all groups of a run at once."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from weakref import WeakKeyDictionary

import numpy as np
from scipy.special import j0

from dfs_pulses.arrays import Floats, Ints
from dfs_pulses.sequencing.contrast.hum import lines_of
from dfs_pulses.sequencing.contrast.prediction import ZERO_FACTOR, Prediction
from dfs_pulses.sequencing.contrast.pulse_fields import PulseLoss
from dfs_pulses.sequencing.contrast.sources import sources_of
from dfs_pulses.sequencing.filter_function import FilterFunction, Timeline
from dfs_pulses.sequencing.preparation import Preparation
from dfs_pulses.sequencing.schedule import Run, Sequencer


def predict(sequencer: Sequencer, run: Run, group: int = 0) -> Prediction:
    """The contrast of `run.groups[group]`. A measured `contrast` plays no part."""
    return predict_groups(sequencer, run)[group]


def predict_groups(sequencer: Sequencer, run: Run) -> tuple[Prediction, ...]:
    """The contrast of each of the run's groups, from the config's figures."""
    return losses_of(sequencer).predict(run)


@dataclass(frozen=True)
class _Prepared:
    """What the runs of one partition share.

    Attributes:
        fixed: (groups,) each loss that no flip changes, by its cause.
        in_gates: (groups,) the loss from moving fields during dipolar gates.
        around_flips: see `PulseLoss.around_flips`.
    """

    fixed: dict[str, Floats]
    in_gates: Floats
    around_flips: Floats


class Losses:
    """The losses of a sequencer's runs. What all of them share is worked out once.

    Attributes:
        sources, lines: the stated noise and its hum.
        per_quarter: (n,) the loss in each quarter turn of a qubit.
        absence: (n,) the loss from a qubit's `presence`.
        t2_rates, t2_star_rates: (n,) in 1/ns.
    """

    def __init__(self, sequencer: Sequencer) -> None:
        config, controls = sequencer.config, sequencer.controls
        self._sequencer, self._platform = sequencer, config.platform
        self.sources, self.lines = sources_of(config), lines_of(config)
        self._scrambled = [line for line in self.lines if line.scrambled]
        self._peaks = np.array([line.peak for line in self._scrambled]).reshape(-1, config.qubits)
        self._uncertain = [i for i, source in enumerate(self.sources) if source.doubt.any()]
        never = (math.inf,) * config.qubits
        self.t2_rates = 1e-9 / np.array(self._platform.coherence_time or never)
        self.t2_star_rates = 1e-9 / np.array(self._platform.dephasing_time or never)
        self.absence = -np.log(self._platform.presence or np.ones(config.qubits))

        # A relative area error ε costs (πε)² / 8 for each quarter turn. That is a mean over each
        # qubit's own phase, which the noise scrambles.
        rotations = [controls.rotation(qubit) for qubit in range(config.qubits)]
        errors = np.hypot(self._platform.pulse_error, [turn.area_error for turn in rotations])
        self.per_quarter = (math.pi * errors) ** 2 / 8
        self._quarter_lengths = np.array([turn.length for turn in rotations])

        self._prepared: WeakKeyDictionary[Preparation, _Prepared] = WeakKeyDictionary()
        self._predicted: WeakKeyDictionary[Run, tuple[Prediction, ...]] = WeakKeyDictionary()

    def of_size(self, sizes: Ints) -> dict[str, Floats]:
        """What groups of these sizes lose to their gate, or to having none."""
        if self._platform.preparation == "product":  # two of its 2^m branches make the fringe
            return {"gate error": 0.0 * sizes, "product state": (sizes - 1) * math.log(2)}
        return {"gate error": -(sizes - 1) * math.log1p(-self._platform.gate_error)}

    @staticmethod
    def angle_errors(preparation: Preparation) -> Floats:
        """(n,) a gate that turns by η too much flips its qubit with the chance sin²(η/2)."""
        return np.asarray(-2 * np.log(np.cos(preparation.angle_errors / 2)))

    def pulse_errors(self, preparation: Preparation, flips: Ints) -> Floats:
        """(n,) from the scatter of the pulses' areas, if each qubit has this many flips (n,)."""
        quarters = preparation.turning / self._quarter_lengths + 2 * flips + 1
        return np.asarray(quarters * self.per_quarter)

    def dephasing(self, preparation: Preparation, until: Ints | int) -> Floats:
        """(n,) from T2, which no flip undoes, if each qubit is analysed at this time in ns."""
        times = np.where(preparation.playing, until - preparation.entered, 0.0)
        return np.asarray(times * self.t2_rates)

    def without_noise(self, preparation: Preparation, flips: Ints, until: Ints | int) -> Floats:
        """(groups,) all but T2* and the fields, for these flips and times of analysis (n,)."""
        own = self.pulse_errors(preparation, flips) + self.dephasing(preparation, until)
        return np.asarray(sum(self._shared(preparation).fixed.values()) + preparation.by_group(own))

    def in_pulses(self, preparation: Preparation, flips: Ints) -> Floats:
        """(groups,) from fields during the pulses, if each qubit has this many flips (n,)."""
        shared = self._shared(preparation)
        return shared.in_gates + self._pulse_loss(preparation, shared.around_flips, flips)

    def in_window(self, run: Run) -> Floats:
        """(groups,) what cycles trade against each other: slow noise after the gate, and flips."""
        *_, flips, ends = run.filter.parts
        entry = replace(ends, times=run.begin[:, None])
        noise = self._noise(FilterFunction((entry, flips, ends)), run.preparation)
        own = self.without_noise(run.preparation, run.timing.counts, run.timing.analysis)
        return own + noise + _of_neighbours(run)

    def predict(self, run: Run) -> tuple[Prediction, ...]:
        """All losses of each group."""
        if run not in self._predicted:
            self._predicted[run] = self._predict(run)
        return self._predicted[run]

    def _predict(self, run: Run) -> tuple[Prediction, ...]:
        preparation, signs, flips = run.preparation, run.filter, run.timing.counts
        shared, by_group = self._shared(preparation), preparation.by_group
        exposures = np.array([signs.oscillating(line.omega) for line in self._scrambled])
        exposures = exposures.reshape(self._peaks.shape)
        swings = np.abs(by_group(self._peaks * exposures))
        factors = j0(swings)
        uncertain, stray_squared = self._uncertain_couplings(run, np.abs(exposures) ** 2)
        losses = shared.fixed | {
            "pulse errors": by_group(self.pulse_errors(preparation, flips)),
            "T2": by_group(self.dephasing(preparation, run.timing.analysis)),
            "T2*": by_group((signs.steady * self.t2_star_rates) ** 2),
            "noise": self._noise(signs, preparation),
            "hum": (-np.log(np.abs(factors) + ZERO_FACTOR)).sum(axis=0),
            "uncertain couplings": uncertain,
            "fields during pulses": self.in_pulses(preparation, flips),
        }
        if self._sequencer.neighbours_only and self._platform.groups:
            losses["neighbours"] = _of_neighbours(run)
        columns = (
            np.array(list(losses.values())).T,
            (factors < 0).sum(axis=0) % 2 == 1,
            swings.max(axis=0, initial=0.0),
            np.sqrt(stray_squared),
        )
        return tuple(
            Prediction(dict(zip(losses, own, strict=True)), *rest)
            for own, *rest in zip(*(column.tolist() for column in columns), strict=True)
        )

    @cached_property
    def _pulse_loss(self) -> PulseLoss:
        return PulseLoss(self._sequencer)

    def _shared(self, preparation: Preparation) -> _Prepared:
        if preparation not in self._prepared:
            by_group = preparation.by_group
            fixed = self.of_size(np.array([len(group) for group in preparation.groups]))
            fixed["gate error"] += by_group(self.angle_errors(preparation))
            if self._platform.presence:
                fixed["presence"] = by_group(self.absence)
            self._prepared[preparation] = _Prepared(
                fixed,
                by_group(self._of_targets(preparation.targets)),
                self._pulse_loss.around_flips(preparation),
            )
        return self._prepared[preparation]

    def _noise(self, signs: FilterFunction, preparation: Preparation) -> Floats:
        """(groups,) a Gaussian phase costs half its variance."""
        groups = len(preparation.groups)
        timeline = Timeline(signs, preparation.labels, groups)
        variances = (timeline.variances(x.coupling * x.std, x.tau) for x in self.sources if x.std)
        return sum(variances, np.zeros(groups)) / 2

    def _uncertain_couplings(self, run: Run, exposures_squared: Floats) -> tuple[Floats, Floats]:
        """(groups,) the loss from leaks that errors of positions and sensitivities would open.

        If the phase's variance is v on average over such labs, their mean contrast is 1 / √(1 + v).
        Also returns the mean square of the phase amplitude that hum gets through those leaks.
        """
        loss, strays = np.zeros((2, len(run.groups)))
        for index in self._uncertain:
            source = self.sources[index]
            peaks = np.array([line.amplitudes[index] for line in self._scrambled])
            own = source.std**2 * run.filter.own_variances(source.tau), peaks**2 @ exposures_squared
            variance, stray = run.preparation.by_group(source.doubt**2 * np.array(own))
            loss += np.log1p(variance + stray / 2) / 2
            strays += stray
        return loss, strays

    def _of_targets(self, targets: FilterFunction | None) -> Floats:
        """(n,) from moving fields that turn the target of a dipolar gate, in spite of its echo.

        That spoils the gate whether or not a line is locked, so it is a mean over its phase.
        """
        mean_cosine = np.ones(len(self.per_quarter))
        if targets is not None:
            for source in self.sources:
                variances = (source.coupling * source.std) ** 2 * targets.own_variances(source.tau)
                mean_cosine *= np.exp(-variances / 2)
            for line in self.lines:
                mean_cosine *= j0(np.abs(line.peak * targets.oscillating(line.omega)))
        return np.asarray(-np.log((1 + mean_cosine) / 2))


def _of_neighbours(run: Run) -> Floats:
    return np.asarray(-np.log(np.abs(run.neighbours) + ZERO_FACTOR))


@lru_cache(maxsize=4)
def losses_of(sequencer: Sequencer) -> Losses:
    """The same for each call with one sequencer."""
    return Losses(sequencer)
