"""What to expect of an experiment before its first shot: errors, times and warnings."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dfs_pulses.arrays import Floats
from dfs_pulses.display import duration
from dfs_pulses.experiment.experiment import Experiment
from dfs_pulses.experiment.vertices.leaks import may_leak
from dfs_pulses.experiment.vertices.runs import membership
from dfs_pulses.forecast.advice import advice
from dfs_pulses.forecast.baselines import Forecast, forecast
from dfs_pulses.forecast.budget import Budget, averaging_time, cure, largest_phases, stated_loads
from dfs_pulses.forecast.locked_hum import miscounts
from dfs_pulses.forecast.rehearsal import shots_until
from dfs_pulses.forecast.shared_noise import shared_variances

_SHOTS_TO_SEE = 50  # at a contrast of 1, for a fringe to stand five standard errors out
_MINOR_RATE = 0.01  # of the largest: a vertex that is played less is not waited for
_RARE_RATE = 1e-3
_LONG_WARM_UP = 20_000  # shots: twice a campaign of the default length
_ROUGH = 4  # the factor within which `_shots_to_see` holds; a rehearsal takes longer to work out
_SHAKY_PHASE = 0.4  # rad: a tracked phase that is known less well cannot use the longest time


@dataclass(frozen=True)
class Outlook:
    """Covariances are (signals, signals), and hold for what the experiment's model fixes."""

    experiment: Experiment

    @cached_property
    def _phase_information(self) -> Floats:
        """(L,) what one shot of the campaign tells, on average, about each group's phase."""
        model = self.experiment.model
        return model.phase_information(model.contrast * np.sqrt(self.experiment.efficiency))

    @cached_property
    def _response(self) -> Floats:
        return self.experiment.model.response(self._phase_information)

    @cached_property
    def _apart(self) -> Floats:
        """The Cramér-Rao bound per shot, if no noise is shared between groups."""
        return self.experiment.model.covariance(self._phase_information)

    @cached_property
    def covariance(self) -> Floats:
        """Of the estimate, per shot."""
        return self._apart * np.sqrt(np.outer(self._crowding, self._crowding))

    @cached_property
    def _crowding(self) -> Floats:
        """(s,) how many times shared noise raises the variances. It never lowers an error bar."""
        shared = shared_variances(self.experiment, self._response)
        return np.asarray(1 + np.maximum(shared, 0) / np.maximum(np.diag(self._apart), 1e-300))

    @property
    def merit(self) -> float:
        return float(np.sum(self.covariance * self.experiment.config.weights))

    @cached_property
    def tracking_covariance(self) -> Floats:
        """Of the present values in the long run; zero for steady signals."""
        experiment = self.experiment
        if not experiment.tracking:
            return np.zeros_like(self.covariance)
        slopes = experiment.model.slopes[experiment.model.longest]
        rate = slopes.T * self._phase_information @ slopes / experiment.shot_duration
        return experiment.motion.tracking_covariance(rate)

    @cached_property
    def budget(self) -> Budget:
        """For amplitudes that may lie anywhere in their ranges, after the config's shots."""
        experiment, spread = self.experiment, self._spread
        shots = experiment.config.run.shots
        seconds = averaging_time(experiment, shots, np.diag(self.tracking_covariance))
        return Budget.of(self._response, stated_loads(experiment, 0 * spread, spread, seconds))

    @property
    def _spread(self) -> Floats:
        return np.hypot(self.experiment.motion.mean_std, self.experiment.motion.wander)

    @property
    def useful_time(self) -> Floats:
        """(s,) the lab time at which the statistical error has fallen to the systematic one."""
        with np.errstate(divide="ignore", invalid="ignore"):
            shots = np.diag(self.covariance) / np.diag(self.budget.covariance)
        return np.asarray(shots * self.experiment.shot_duration)

    @cached_property
    def leakage(self) -> Floats:
        """(L, noise sources) the larger |N k| of the two signs of k, as they are really played.

        N has each qubit's sensitivity in it, and is scaled to the peak of the source's profile.
        """
        experiment, coupling = self.experiment, self.experiment.config.noise_coupling
        peaks = np.array([np.abs(noise.values).max() for noise in experiment.config.noises])
        shapes = coupling * (peaks / np.maximum(np.abs(coupling).max(axis=1), 1e-300))[:, None]
        by_sign = (
            [
                run.leak * membership(run.groups, len(run.leak))
                for run in experiment.runs[f].values()
            ]
            for f in experiment.tops
        )
        return np.vstack([np.abs(np.array(leaks) @ shapes.T).max(axis=0) for leaks in by_sign])

    @cached_property
    def warm_up(self) -> int:
        """The shots until the fringes stand out and every rung of the ladder is climbed."""
        return shots_until(self.experiment, np.full(len(self._apart), np.inf))

    @property
    def _shots_to_see(self) -> float:
        model = self.experiment.model
        each = _SHOTS_TO_SEE / np.maximum(model.contrast**2 * self.experiment.efficiency, 1e-140)
        shots, rates = (
            np.bincount(model.top, each / model.rate)[model.longest],
            model.rate[model.longest],
        )
        return float(shots[rates > _MINOR_RATE * rates.max()].max())

    def shots_for(self, errors: Mapping[str, float]) -> int:
        """Until a run stops with statistical errors this small, by signal name."""
        wanted = np.array([errors.get(name, np.inf) for name in self.experiment.config.names])
        return shots_until(self.experiment, wanted**2 / self._crowding)

    def shots_to_plan_for(self, errors: Mapping[str, float]) -> int | None:
        """The `run.shots` that suit this target, or None if no leak depends on them."""
        return self.shots_for(errors) if may_leak(self.experiment.config).any() else None

    def out_of_reach(self, errors: Mapping[str, float]) -> Iterator[str]:
        """A warning for each target error that no number of shots can really give."""
        for index, signal in enumerate(self.experiment.config.signals):
            if signal.name not in errors:
                continue
            target, unit = errors[signal.name], f" {signal.unit}".rstrip()
            said = f"The target of {target:.3g}{unit} for {signal.name} lies below its"
            if target < (floor := self.budget.std[index]):
                yield (
                    f"{said} systematic error of {floor:.3g}{unit}, a floor that more shots do not "
                    f"lower. Improve {cure(self.budget.largest_cause(index))}."
                )
            if target < (floor := math.sqrt(self.tracking_covariance[index, index])):
                yield f"{said} tracking error of {floor:.3g}{unit}, so it will not be reached."

    @cached_property
    def configured(self) -> "Outlook":
        """The same without a calibration."""
        calibrated = self.experiment.calibration is not None
        return Outlook(replace(self.experiment, calibration=None)) if calibrated else self

    @cached_property
    def forecast(self) -> Forecast:
        return forecast(self.experiment, self.merit * self.experiment.shot_duration)

    def size_warnings(self) -> list[str]:
        """What groups or leaks would gain. This takes a moment for large arrays."""
        return list(advice(self.experiment, self.merit))

    def concerns(self) -> Iterator[str]:
        """Warnings that depend on the calibration, and so are not part of the record."""
        experiment, model = self.experiment, self.experiment.model
        for vertex, rate in enumerate(experiment.record.rates):
            if rate < _RARE_RATE:
                yield (
                    f"Vertex {vertex} is played once in {1 / rate:.2g} shots. If a signal depends "
                    "on it, check objective.weights, which count in each signal's unit."
                )
        if self._shots_to_see > _LONG_WARM_UP / _ROUGH and self.warm_up > _LONG_WARM_UP:
            yield (
                f"The readout and heralding keep {experiment.efficiency.min():.2g} of the "
                f"information, and the contrast is {model.contrast[model.longest].min():.2g}: it "
                "takes about "
                f"{self.warm_up:.2g} shots ({duration(self.warm_up * experiment.shot_duration)}) "
                "just to see the fringes. Only more photons a shot or more contrast would help."
            )
        if miscounts(experiment, largest_phases(model, 0 * self._spread, self._spread)).any():
            yield (
                "The stated hum that is locked to the shots can have a fringe inverted or "
                'miscounted. The systematic error allows for that, as "turns", and so is large. '
                "Change sensing.time, leave sensing.cycles to be chosen, or reduce the hum."
            )
        slopes = model.slopes[model.longest]
        if (
            phase := np.sqrt(np.diag(slopes @ self.tracking_covariance @ slopes.T).max())
        ) > _SHAKY_PHASE:
            yield (
                f"The signals wander so fast that a phase can be followed only to {phase:.2g} rad. "
                "Tracking will fall back on shorter rungs, with larger errors than predicted. For "
                "a prediction that holds, shorten sensing.time."
            )
