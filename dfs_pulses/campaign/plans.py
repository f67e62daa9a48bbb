"""A plan in lab terms: which settings exist, what they really play, and what to expect of them."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from dfs_pulses.arrays import Floats
from dfs_pulses.config import Config
from dfs_pulses.display import Displayed, Table, duration, plan_tables
from dfs_pulses.estimation.model import Model
from dfs_pulses.estimation.readout import Readout
from dfs_pulses.estimation.tracker import Tracker
from dfs_pulses.experiment.forecast import Forecast, forecast
from dfs_pulses.experiment.records import Calibration, PlanRecord
from dfs_pulses.experiment.targets import Target, target_errors
from dfs_pulses.sequencing.schedule import Run, Schedule, Sequencer, sequencer_for
from dfs_pulses.sequencing.templates import Templates

if TYPE_CHECKING:
    from qupulse.program.loop import Loop


@dataclass(frozen=True, repr=False)
class Plan(Displayed):
    """What `plan` returns. Errors are in the signals' units, and `merit` is tr(W F⁻¹) per shot."""

    config: Config
    _record: PlanRecord
    _calibration: Calibration | None = None

    @property
    def signals(self) -> tuple[str, ...]:
        return self.config.names

    @property
    def vertices(self) -> Floats:
        """(V, qubits)"""
        return np.array(self._record.vertices)

    @property
    def rates(self) -> Floats:
        """(V,) shares of the shots"""
        return np.array(self._record.rates)

    @property
    def contrast(self) -> Floats:
        """(V,) as predicted, or as calibrated"""
        return self._model.contrast[self._model.longest]

    @property
    def flip_times(self) -> list[list[list[float]]]:
        """For each vertex and qubit, in seconds after the sensing window opens."""
        return [self._runs[fringe][0].flip_times for fringe in self._model.longest]

    @property
    def leakage(self) -> Floats:
        """(V, noise sources) the larger |N k| of the two signs of k, as they are really played."""
        shapes = np.array([n.values for n in self.config.noises]).reshape(-1, self.config.qubits)
        played = np.array([self._record.fringes[f].played for f in self._model.longest])
        return np.asarray(np.abs(played @ shapes.T).max(axis=1))

    @property
    def shot_duration(self) -> float:
        """The mean, in seconds."""
        return float(self.rates @ [self._record.fringes[f].duration for f in self._model.longest])

    @property
    def covariance(self) -> Floats:
        """(signals, signals) the Cramér-Rao bound per shot; NaN for what the plan cannot fix."""
        return self._covariance + self._model.hidden + self._model.hidden[:, None]

    @property
    def merit(self) -> float:
        return float(np.sum(self._covariance * self.config.weights))

    @property
    def lower_bound(self) -> float:
        """No vertex strategy has a smaller merit with the contrast that the config predicts."""
        return min(self._record.lower_bound, self.merit)

    @cached_property
    def _forecast(self) -> Forecast:
        # What a calibration has found of the GHZ runs holds for those of the baseline too.
        share = self._configured._yield * self._configured.merit / self.merit
        own = self._readout.efficiencies
        return forecast(self.config, self._sequencer, self.vertices, self.rates, own, share)

    @property
    def warnings(self) -> tuple[str, ...]:
        return (*self._record.notes, *self._concerns())

    def shots_for(self, target: Target) -> int:
        """The shots until the errors are as small as `target`: "1 pT", or a dict by name."""
        errors = target_errors(self.config, self._model, target)
        variances = dict(zip(self.signals, np.diag(self._covariance), strict=True))
        bound = max(variances[name] / error**2 for name, error in errors.items())
        return math.ceil(min(1e300, bound + self._warm_up))

    def templates(self) -> list[Any]:
        """A qupulse template for each setting, in the order of the `setting` numbers."""
        builder = Templates(self._sequencer.controls)
        return [
            builder.build(self._schedule(setting), f"setting_{setting:03d}")
            for setting in range(len(self._model.theta))
        ]

    def programs(self) -> list["Loop"]:
        """The templates as qupulse programs."""
        return [template.create_program() for template in self.templates()]

    def to_dict(self) -> dict[str, Any]:
        """What `plan --json` prints."""
        errors = np.sqrt(np.diag(self.covariance))
        return {
            "signals": list(self.signals),
            "unit": {signal.name: signal.unit for signal in self.config.signals},
            "vertices": self.vertices.tolist(),
            "rates": self.rates.tolist(),
            "merit": self.merit,
            "lower_bound": self.lower_bound,
            "covariance": self.covariance.tolist(),
            "error_per_shot": dict(zip(self.signals, errors.tolist(), strict=True)),
            "error_per_root_hz": dict(
                zip(self.signals, (errors * self.shot_duration**0.5).tolist(), strict=True)
            ),
            "contrast": self.contrast.tolist(),
            "readout_efficiency": self._readout.efficiency,
            "cycles": [self._record.fringes[f].cycles for f in self._model.longest],
            "flip_times": self.flip_times,
            "leakage": self.leakage.tolist(),
            "sensing_times": [
                self._model.time[self._model.vertex == v].tolist() for v in range(len(self.rates))
            ],
            "shot_duration": self.shot_duration,
            "shots_to_resolve": math.ceil(self._warm_up),
            "best_time": self._forecast.best_time,
            "gain": self._forecast.gains(self.merit * self.shot_duration),
            "warnings": list(self.warnings),
        }

    def _tables(self) -> list[Table]:
        floor = self._configured
        merit = f"{floor.merit:.6g} (proven: none below {floor.lower_bound:.6g})"
        if self._calibration:
            merit = f"{self.merit:.6g} as calibrated; as configured, {merit}"
        return plan_tables(self.to_dict(), merit, all(noise.std for noise in self.config.noises))

    @cached_property
    def _configured(self) -> "Plan":
        return replace(self, _calibration=None) if self._calibration else self

    # What follows serves the run loop.

    def _noting(self, note: str) -> "Plan":
        notes = (*self._record.notes, note)
        return replace(self, _record=self._record.model_copy(update={"notes": notes}))

    @cached_property
    def _sequencer(self) -> Sequencer:
        return sequencer_for(self.config, self._record.grid, self._record.frame)

    @cached_property
    def _runs(self) -> list[tuple[Run, Run]]:
        """For each fringe, the run of its vertex and that of the opposite one."""
        run, vertices = self._sequencer.run, self.vertices
        return [
            (run(vertices[f.vertex], f.time, f.cycles), run(-vertices[f.vertex], f.time, f.cycles))
            for f in self._record.fringes
        ]

    def _schedule(self, setting: int) -> Schedule:
        """The far half of the analysis phases plays -k at -θ, which is the same fringe.

        A phase error of the apparatus enters the two halves with opposite signs and cancels.
        """
        fringe, theta = self._model.fringe[setting], float(self._model.theta[setting])
        far = bool(self._model.far[setting])
        offset = self._calibration.fringes[fringe].offset if self._calibration else 0.0
        return self._sequencer.schedule(
            self._runs[fringe][far], (-theta if far else theta) - offset
        )

    @cached_property
    def _model(self) -> Model:
        fringes, coupling = self._record.fringes, self.config.signal_coupling
        times = np.array([fringe.time for fringe in fringes])
        played = np.array([np.subtract(*fringe.played) / 2 for fringe in fringes])
        contrast = np.array([fringe.contrast for fringe in fringes])
        for index, measured in enumerate(self._calibration.fringes if self._calibration else ()):
            if measured.contrast > 3 * measured.contrast_std:
                contrast[index] = measured.contrast
        return Model(
            vertex=np.array([fringe.vertex for fringe in fringes]),
            time=times,
            slopes=played @ coupling.T * times[:, None],
            phases=np.array([fringe.phases for fringe in fringes]),
            contrast=contrast,
            rates=self.rates,
            reach=np.array(self._record.reach),
            scale=np.array(self._record.scale),
            span=np.array(self._record.span),
        )

    @cached_property
    def _readout(self) -> Readout:
        return Readout.of(
            self.config.platform, self._calibration.counts if self._calibration else ()
        )

    @property
    def _yield(self) -> float:
        """The share of the information that heralding and readout leave."""
        return self._readout.efficiency * self.config.platform.herald_rate

    def _tracker(self) -> Tracker:
        return Tracker(self._model, self._readout, self.config.platform.herald_rate)

    @cached_property
    def _covariance(self) -> Floats:
        return covariance_of(self._model, self.rates * self.contrast**2) / self._yield

    @property
    def _warm_up(self) -> float:
        """Roughly the shots until the fringes stand out and every rung of the ladder is climbed."""
        model = self._model
        each = np.bincount(model.vertex, 50 / np.maximum(model.contrast, 1e-40) ** 2)
        return float(
            np.max((each / self.rates)[self.rates > 0.01 * self.rates.max()]) / self._yield
        )

    def _concerns(self) -> Iterator[str]:
        for vertex in np.flatnonzero(self.rates < 1e-3):
            yield (
                f"Vertex {vertex} is played once in {1 / self.rates[vertex]:.2g} shots. If a "
                "signal depends on it, check objective.weights, which count in each signal's unit."
            )
        if self._warm_up > 20_000:
            yield (
                f"The readout and heralding keep {self._yield:.2g} of the information, and the "
                f"contrast is {self.contrast.min():.2g}: it takes about {self._warm_up:.2g} shots "
                f"({duration(self._warm_up * self.shot_duration)}) just to see the fringes."
            )


def covariance_of(model: Model, weights: Floats) -> Floats:
    """The inverse of Σ weight · slope slopeᵀ over the vertices, on what the model fixes."""
    rows = (
        model.design[model.longest] * np.sqrt(np.maximum(weights, 1e-24 * weights.max()))[:, None]
    )
    root = model.basis @ np.linalg.pinv(rows, rcond=0)
    return root @ root.T
