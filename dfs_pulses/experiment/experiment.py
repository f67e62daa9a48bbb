"""An experiment: its table of settings, the pulses of each, and the estimator's model of them."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from dfs_pulses.arrays import Floats, Ints
from dfs_pulses.config import Config
from dfs_pulses.estimation.estimator import Estimator
from dfs_pulses.estimation.model import Model
from dfs_pulses.estimation.motion import Motion
from dfs_pulses.estimation.readout import Readout
from dfs_pulses.estimation.settings import Settings
from dfs_pulses.estimation.steady import SteadyEstimator
from dfs_pulses.estimation.tally import Outcomes
from dfs_pulses.estimation.tracking import TrackingEstimator
from dfs_pulses.experiment.design import half_turn_amplitudes
from dfs_pulses.experiment.records import Calibration, PlanRecord
from dfs_pulses.sequencing.forms.templates import Templates
from dfs_pulses.sequencing.schedule import Run, Schedule, Sequencer, sequencer_for

if TYPE_CHECKING:
    from qupulse.program.loop import Loop

_MEASURED_SIGMAS = 3  # a calibrated contrast replaces the predicted one if it stands this far out


@dataclass(frozen=True)
class Experiment:
    """All that follows from a config, the record of its plan and perhaps a calibration."""

    config: Config
    record: PlanRecord
    calibration: Calibration | None = None

    def noting(self, *notes: str) -> "Experiment":
        """This experiment with more warnings about its plan."""
        if not notes:
            return self  # and so keep the model and the schedules that are already worked out
        record = self.record.model_copy(update={"notes": (*self.record.notes, *notes)})
        return replace(self, record=record)

    def _column(self, name: str) -> Any:
        """(F, ...) one field of every fringe."""
        return np.array([getattr(fringe, name) for fringe in self.record.fringes])

    @cached_property
    def settings(self) -> Settings:
        rows = self.record.settings
        fringe = np.array([row.fringe for row in rows])
        return Settings(
            fringe=fringe,
            vertex=self._column("vertex")[fringe],
            time=self._column("time")[fringe],
            theta=np.array([row.theta for row in rows]),
            sign=np.array([row.sign for row in rows]),
            source=self._column("source")[fringe],
            check=self._column("check")[fringe],
        )

    @cached_property
    def durations(self) -> Floats:
        """(settings,) of a shot, in seconds."""
        return np.asarray(self._column("duration")[self.settings.fringe])

    @property
    def shot_duration(self) -> float:
        """The mean at the longest sensing time, in seconds."""
        return float(np.array(self.record.rates) @ self._column("duration")[self.model.longest])

    @property
    def check_share(self) -> float:
        """Of the shots; zero if the array has no room for checks."""
        return self.config.check_share if self.record.checks else 0.0

    # The pulses

    @cached_property
    def sequencer(self) -> Sequencer:
        return sequencer_for(self.config, self.record.grid, self.record.frame)

    @cached_property
    def runs(self) -> list[dict[int, Run]]:
        """For each fringe, its runs by the sign of k."""
        vertices = np.array([*self.record.vertices, *self.record.checks])
        return [
            {
                sign: self.sequencer.run(sign * vertices[fringe.vertex], fringe.time, fringe.cycles)
                for sign in (1, -1)
            }
            for fringe in self.record.fringes
        ]

    def plays_as_recorded(self) -> bool:
        """Whether this release's sequencer still gives the k that the record has."""
        played = [[runs[1].k, runs[-1].k] for runs in self.runs]
        return bool(np.allclose(self._column("played"), played, rtol=0, atol=1e-12))

    def schedule(self, setting: int) -> Schedule:
        """The pulses of one setting, corrected for the apparatus' phase and for inverting hum."""
        settings = self.settings
        fringe, sign = int(settings.fringe[setting]), int(settings.sign[setting])
        offset = self.calibration.fringes[fringe].offset if self.calibration else 0.0
        offset += math.pi * self.record.fringes[fringe].inverted
        theta = sign * float(settings.theta[setting]) - offset
        return self.sequencer.schedule(
            self.runs[fringe][sign], theta, bool(settings.source[setting])
        )

    @cached_property
    def _builder(self) -> Templates:
        return Templates(self.sequencer.controls)

    def templates(self) -> list[Any]:
        schedules = enumerate(map(self.schedule, range(len(self.settings))))
        return [self._builder.build(each, f"setting_{number:03d}") for number, each in schedules]

    def program(self, setting: int) -> "Loop":
        return self._builder.program(self.schedule(setting))

    def programs(self) -> list["Loop"]:
        return [self.program(setting) for setting in range(len(self.settings))]

    # The estimator's view

    @cached_property
    def exposure(self) -> Floats:
        """(F, qubits) each fringe's phase per rad/s of a qubit's shift, from the played k."""
        plus, minus = self._column("played").transpose(1, 0, 2)
        return np.asarray((plus - minus) / 2 * (self._column("time") * self.record.gain)[:, None])

    @cached_property
    def model(self) -> Model:
        record, predicted = self.record, self._column("contrast")
        echo_share = self.calibration and self.calibration.echo_share
        intact = np.array([fringe.intact or fringe.contrast for fringe in record.fringes])
        checks = np.full(len(record.checks), self.check_share / max(1, len(record.checks)))
        return Model(
            settings=self.settings,
            slopes=self.exposure @ self.config.signal_coupling.T * self._column("source")[:, None],
            contrast=self._calibrated_contrast(predicted),
            intact_contrast=np.minimum(1, intact * (echo_share or 1)),
            quiet_contrast=np.array([x.quiet or np.inf for x in record.fringes])
            * (echo_share or 1),
            fragile=self._column("fragile"),
            open_to_hum=self._column("open_to_hum"),
            rates=np.concatenate([np.array(record.rates) * (1 - self.check_share), checks]),
            reach=np.array(record.reach),
            scale=np.array(record.scale),
            span=np.array(record.span),
        )

    def _calibrated_contrast(self, predicted: Floats) -> Floats:
        """A wandering signal washes a calibration's fringes out, so those are not used then."""
        if self.calibration is None or self.tracking:
            return predicted
        contrast, std = np.array([(f.contrast, f.contrast_std) for f in self.calibration.fringes]).T
        return np.where(contrast > _MEASURED_SIGMAS * std, contrast, predicted)

    @cached_property
    def readout(self) -> Readout:
        return Readout.of(self.config.platform, self.calibration.counts if self.calibration else ())

    @property
    def efficiency(self) -> float:
        """The share of the information that heralding and readout leave."""
        return self.readout.efficiency * self.config.platform.herald_rate

    @property
    def tracking(self) -> bool:
        """Whether some signal wanders."""
        return any(signal.wander for signal in self.config.signals)

    @cached_property
    def motion(self) -> Motion:
        """A mean is taken to lie anywhere in its range, or else within half a turn."""
        signals, half_turns = self.config.signals, half_turn_amplitudes(self.model.slopes)
        ranges = [signal.range or most for signal, most in zip(signals, half_turns, strict=True)]
        return Motion(
            names=self.config.names,
            units=tuple(signal.unit for signal in signals),
            mean_std=np.array(ranges) / math.sqrt(3),
            wander=np.array([signal.wander or 0.0 for signal in signals]),
            correlation_time=np.array([signal.correlation_time or math.inf for signal in signals]),
        )

    def estimator(self) -> Estimator:
        """A new one, which has seen no shot."""
        if self.tracking:
            return TrackingEstimator(self.model, self.motion, self.efficiency, self.shot_duration)
        return SteadyEstimator(self.model, self.efficiency)

    def outcomes(self, setting: Ints, readings: Ints, time: Floats) -> Outcomes:
        """Raw `readings` (shots, measurements) as the estimator takes them."""
        detectors = len(self.config.platform.detector_groups)
        heralded = np.asarray((readings[:, detectors:] > 0).all(axis=1))
        return Outcomes(setting, self.readout.weights(readings[:, :detectors]), heralded, time)
