"""An experiment: its table of settings, the pulses of each, and the estimator's model of them."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from dfs_pulses.arrays import Bools, Floats, Ints
from dfs_pulses.config import Config
from dfs_pulses.estimation.estimator import Estimator
from dfs_pulses.estimation.model import Model
from dfs_pulses.estimation.motion import Motion
from dfs_pulses.estimation.readout import Readout
from dfs_pulses.estimation.steady import SteadyEstimator
from dfs_pulses.estimation.tally import Outcomes, Tally
from dfs_pulses.estimation.tracking import TrackingEstimator
from dfs_pulses.experiment.calibration import Calibration
from dfs_pulses.experiment.grouping import Grouping
from dfs_pulses.experiment.modelling import model_of, motion_of
from dfs_pulses.experiment.records import Aim, PlanRecord
from dfs_pulses.experiment.settings import Settings, settings_of
from dfs_pulses.sequencing.forms.templates import Templates
from dfs_pulses.sequencing.schedule import Run, Schedule, Sequencer, sequencer_for

if TYPE_CHECKING:
    from qupulse.program.loop import Loop


@dataclass(frozen=True)
class Experiment:
    """All that follows from a config, the record of its plan and perhaps a calibration."""

    config: Config
    record: PlanRecord
    calibration: Calibration | None = None

    def noting(self, *notes: str) -> "Experiment":
        """This experiment with more warnings about its plan."""
        return self._with(notes=(*self.record.notes, *notes))

    def aiming(self, aim: Aim) -> "Experiment":
        """This experiment with the settings of one more aim."""
        return self._with(aims=(*self.record.aims, aim))

    def _with(self, **changes: Any) -> "Experiment":
        """The runs and the model, which take a while to work out, do not depend on `changes`."""
        changed = replace(self, record=self.record.model_copy(update=changes))
        known = {"sequencer", "runs", "model", "_builder"} & vars(self).keys()
        vars(changed).update({name: vars(self)[name] for name in known})
        return changed

    def _column(self, name: str) -> Any:
        """(F, ...) one field of every fringe."""
        return np.array([getattr(fringe, name) for fringe in self.record.fringes])

    @cached_property
    def settings(self) -> Settings:
        return settings_of(self.record)

    @cached_property
    def durations(self) -> Floats:
        """(settings,) of a shot in lab time, on average, in seconds."""
        return np.asarray(self._column("duration")[self.settings.fringe])

    @cached_property
    def least_durations(self) -> Floats:
        """(settings,) the same without the failed attempts at heralding, which vary."""
        platform = self.config.platform
        return self.durations - platform.mean_failures * (platform.attempt_time or 0.0)

    @cached_property
    def tops(self) -> Ints:
        """(V,) the fringe of each vertex's first group at the longest time."""
        return np.array([ladder.fringes[-1, 0] for ladder in self.model.signal_ladders])

    @cached_property
    def shot_duration(self) -> float:
        """The mean at the longest sensing time, in seconds."""
        return float(np.array(self.record.rates) @ self._column("duration")[self.tops])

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
        """For each fringe, its runs by the sign of k. The groups of a vertex share theirs."""
        record, runs = self.record, list[dict[int, Run]]()
        vertices = np.array([*record.vertices, *record.checks])
        for fringe in record.fringes:
            k, how = (
                vertices[fringe.vertex],
                (fringe.time, fringe.cycles, record.partitions[fringe.vertex]),
            )
            runs.append(
                runs[-1]
                if fringe.group
                else {sign: self.sequencer.run(sign * k, *how) for sign in (1, -1)}
            )
        return runs

    def plays_as_recorded(self) -> bool:
        """Whether this release's sequencer still gives the k that the record has."""
        played = [
            [
                runs[sign].k
                * np.isin(np.arange(self.config.qubits), runs[sign].groups[fringe.group])
                for sign in (1, -1)
            ]
            for runs, fringe in zip(self.runs, self.record.fringes, strict=True)
        ]
        return bool(np.allclose(self._column("played"), played, rtol=0, atol=1e-12))

    def schedule(self, setting: int) -> Schedule:
        """The pulses of one setting, corrected for the apparatus' phase and for inverting hum."""
        settings, row = self.settings, self.record.settings[setting % self.settings.planned]
        run, thetas = self.runs[row.fringe][row.sign], []
        for group in range(len(run.groups)):
            fringe = row.fringe + group
            offset = self.calibration.fringes[fringe].offset if self.calibration else 0.0
            offset += math.pi * self.record.fringes[fringe].inverted
            thetas.append(row.sign * float(settings.thetas[setting, group]) - offset)
        return self.sequencer.schedule(run, thetas, bool(settings.source[setting]), row.turned)

    @property
    def phase_step(self) -> float:
        """The least change of θ, in rad, that the drive can play or that is worth playing."""
        return math.pi / 2 if self.config.platform.drive == "digital" else 1e-3

    @cached_property
    def _builder(self) -> Templates:
        return Templates(self.sequencer.controls)

    def templates(self) -> list[Any]:
        schedules = enumerate(map(self.schedule, range(len(self.settings))))
        return [self._builder.build(each, f"setting_{number:03d}") for number, each in schedules]

    def program(self, setting: int) -> "Loop":
        return self._builder.program(self.schedule(setting))

    @property
    def in_use(self) -> range:
        """The settings of the newest aim, or else the planned ones."""
        return range(len(self.settings) - self.settings.planned, len(self.settings))

    def programs(self) -> list["Loop"]:
        """Those of the settings `in_use`."""
        return [self.program(setting) for setting in self.in_use]

    # The estimator's view

    @cached_property
    def exposure(self) -> Floats:
        """(F, qubits) each fringe's phase per rad/s of a qubit's shift, from the played k."""
        plus, minus = self._column("played").transpose(1, 0, 2)
        seconds = self._column("time") * self.record.waveform_factor
        return np.asarray((plus - minus) / 2 * seconds[:, None])

    @cached_property
    def model(self) -> Model:
        return model_of(self)

    @cached_property
    def readout(self) -> Readout:
        return Readout.of(self.config.platform, self.calibration.counts if self.calibration else ())

    @cached_property
    def groupings(self) -> list[Grouping]:
        """For each vertex and check. Those with the same groups share one."""
        made = {x: Grouping(self.config.platform, x) for x in set(self.record.partitions)}
        return [made[groups] for groups in self.record.partitions]

    @cached_property
    def efficiency(self) -> Floats:
        """(F,) the share of the information that heralding and readout leave."""
        shares = [grouping.efficiencies(self.readout) for grouping in self.groupings]
        return np.array([shares[fringe.vertex][fringe.group] for fringe in self.record.fringes])

    @cached_property
    def answers_at_random(self) -> Bools:
        """(measurements,) whether the mean answer is the same whatever the fields do.

        A group's only detector reads the parity itself. That has a mean of zero only because we
        play opposite phases at random, which a lab's own scan does not.
        """
        platform, detectors = self.config.platform, self.model.detectors
        at_random = np.full(len(platform.measurements), platform.preparation != "product")
        if (self.settings.sign > 0).all():
            at_random[detectors[(detectors >= 0).sum(axis=1) == 1, 0]] = False
        return at_random

    @property
    def tracking(self) -> bool:
        """Whether some signal wanders."""
        return any(signal.wander for signal in self.config.signals)

    @cached_property
    def motion(self) -> Motion:
        return motion_of(self.config, self.model)

    def estimator(self) -> Estimator:
        """A new one, which has seen no shot."""
        model, tally = self.model, Tally(self.model, len(self.config.platform.measurements))
        if self.tracking:
            return TrackingEstimator(model, tally, self.efficiency, self.motion, self.shot_duration)
        return SteadyEstimator(model, tally, self.efficiency)

    def outcomes(
        self, setting: Ints, readings: Ints, time: Floats, valid: Bools | None = None
    ) -> Outcomes:
        """Raw `readings` (shots, measurements) as the estimator takes them.

        A shot that is not `valid` has been played, and says nothing.
        """
        probe, vertex = self.settings.probes[setting], self.settings.vertex[setting]
        kept, parity = np.zeros(probe.shape, dtype=bool), np.zeros(probe.shape)
        answers = np.zeros(readings.shape, dtype=np.int8)
        for grouping in set(self.groupings):
            rows = np.array([each is grouping for each in self.groupings])[vertex]
            rows, own = rows if valid is None else rows & valid, slice(len(grouping.heralds))
            kept[rows, own], parity[rows, own], answers[rows] = grouping.read(
                self.readout, readings[rows]
            )
        theta = self.model.probes.theta[probe] + self.settings.shifts[setting]
        return Outcomes(probe, theta, kept, parity, answers, time)
