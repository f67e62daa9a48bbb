"""A plan as users see it."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from dfs_pulses.arrays import Floats
from dfs_pulses.config import Config
from dfs_pulses.config.arguments import whole_number
from dfs_pulses.display import Displayed, Table
from dfs_pulses.errors import InputError
from dfs_pulses.experiment.experiment import Experiment
from dfs_pulses.forecast.budget import Budget, leak_cause
from dfs_pulses.forecast.outlook import Outlook
from dfs_pulses.forecast.shared_noise import leaked_phases
from dfs_pulses.forecast.targets import Target, target_errors
from dfs_pulses.sequencing.forms.pulse_table import PulseRow, pulse_rows
from dfs_pulses.sequencing.forms.qasm import to_qasm
from dfs_pulses.views.plan_tables import plan_tables

if TYPE_CHECKING:
    from qupulse.program.loop import Loop


@dataclass(frozen=True, repr=False)
class Plan(Displayed):
    """What `plan` returns: V vertices for n qubits and s signals, and what to expect of them.

    Arrays of length L have an entry for each group of each vertex, in the order of `groups`. With
    one GHZ state of all sensors, L is V.

    Errors are in the signals' own units, and times in seconds. The attributes `experiment` and
    `outlook` are the package's own working objects, and may change in any release.
    """

    experiment: Experiment

    @cached_property
    def outlook(self) -> Outlook:
        """Internal: the predictions behind this view."""
        return Outlook(self.experiment)

    @property
    def config(self) -> Config:
        """The config that was planned."""
        return self.experiment.config

    @property
    def signals(self) -> tuple[str, ...]:
        """The signals' names, in the order of every array."""
        return self.config.names

    @property
    def vertices(self) -> Floats:
        """(V, n) the mean sign k with which each qubit couples in each run."""
        return np.array(self.experiment.record.vertices)

    @property
    def groups(self) -> list[list[list[int]]]:
        """For each vertex, the sensors of each GHZ state. A sensor in none sits the shot out."""
        record = self.experiment.record
        return [[list(group) for group in x] for x in record.partitions[: len(record.vertices)]]

    @property
    def rates(self) -> Floats:
        """(V,) each vertex's share of the shots that measure the signals."""
        return np.array(self.experiment.record.rates)

    @property
    def contrast(self) -> Floats:
        """(L,) of each group's fringe at the longest time, as predicted or as calibrated."""
        model = self.experiment.model
        return model.contrast[model.longest]

    @property
    def flip_times(self) -> list[list[list[float]]]:
        """For each vertex and qubit, in seconds after the sensing window opens."""
        experiment = self.experiment
        return [experiment.runs[fringe][1].flip_times for fringe in experiment.tops]

    @property
    def leakage(self) -> Floats:
        """(L, noise sources) the |N k| that is really played, with the qubits' sensitivities."""
        return self.outlook.leakage

    @property
    def shot_duration(self) -> float:
        """The mean length of a shot, in seconds."""
        return self.experiment.shot_duration

    @property
    def covariance(self) -> Floats:
        """(s, s) the statistical covariance per shot; NaN for what the plan cannot fix."""
        hidden = self.experiment.model.hidden
        return self.outlook.covariance + hidden + hidden[:, None]

    @property
    def merit(self) -> float:
        """The weighted sum of the variances per shot, in the signals' units squared.

        It is tr(W F⁻¹), and what noise adds that several groups of a shot share.
        """
        return self.outlook.merit

    @property
    def lower_bound(self) -> float:
        """No plan with the groups and leaks that the config allows has a smaller merit at its T."""
        return min(self.experiment.record.lower_bound, self.merit)

    @property
    def systematic(self) -> dict[str, float]:
        """By signal name, one standard deviation from the stated uncertainties; 0 if none are."""
        return by_signal(self.experiment, self.outlook.budget.std)

    @property
    def budget(self) -> dict[str, dict[str, float]]:
        """The parts of `systematic`, as budget[cause][signal]. They add in quadrature."""
        return by_cause(self.experiment, self.outlook.budget)

    @property
    def tracking_error(self) -> dict[str, float]:
        """For each signal that wanders, the standard error of its present value in the long run."""
        errors = by_signal(self.experiment, np.sqrt(np.diag(self.outlook.tracking_covariance)))
        return {signal.name: errors[signal.name] for signal in self.config.signals if signal.wander}

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        """What to know before spending lab time on this plan."""
        return (*self.experiment.record.notes, *self.outlook.concerns())

    def shots_for(self, target: Target) -> int:
        """The shots until the statistical errors are as small as `target`.

        That is one error for all signals, such as "1 pT", or a dict of them by signal name.
        """
        return self.outlook.shots_for(target_errors(self.config, self.experiment.model, target))

    def settings(self) -> list[dict[str, Any]]:
        """A row for each setting, as in the file settings.csv that `compile` writes.

        Each has its `setting` number, its `vertex`, the `sign` of k, the `sensing_time` in s, the
        analysis phase `theta` in rad, and 1 or 0 for `source` and for `check`.

        With `platform.groups`, `groups` lists the sensors of each, and `thetas` their phases, of
        which `theta` is the first. With `platform.presence`, `turned` lists the qubits that get π
        more.
        """
        table = self.experiment.settings
        columns = {
            "setting": np.arange(len(table)),
            "vertex": table.vertex,
            "sign": table.sign,
            "sensing_time": table.time,
            "theta": table.theta,
            "source": table.source.astype(int),
            "check": table.check.astype(int),
        }
        rows = zip(*(column.tolist() for column in columns.values()), strict=True)
        plain = [dict(zip(columns, row, strict=True)) for row in rows]
        return [row | self._lists_of(row["setting"]) for row in plain]

    def _lists_of(self, setting: int) -> dict[str, Any]:
        record, table = self.experiment.record, self.experiment.settings
        lists: dict[str, Any] = {}
        if record.groups:
            groups = record.groups[table.vertex[setting]]
            lists["groups"] = [list(group) for group in groups]
            lists["thetas"] = table.thetas[setting, : len(groups)].tolist()
        if self.config.platform.presence:
            lists["turned"] = list(record.settings[setting % table.planned].turned)
        return lists

    def pulses(self, setting: int) -> list[PulseRow]:
        """The pulses of the setting with this number, in the order in which they start."""
        return pulse_rows(self.experiment.sequencer, self.experiment.schedule(self._known(setting)))

    def qasm(self, setting: int) -> str:
        """The setting with this number as an OpenQASM 3 program."""
        return to_qasm(self.experiment.sequencer, self.experiment.schedule(self._known(setting)))

    def program(self, setting: int) -> "Loop":
        """The setting with this number as a qupulse program, with times in ns."""
        return self.experiment.program(self._known(setting))

    def templates(self) -> list[Any]:
        """A qupulse template for each setting, in the order of their numbers."""
        return self.experiment.templates()

    def programs(self) -> list["Loop"]:
        """A qupulse program for each setting, in the order of their numbers."""
        return [self.experiment.program(x) for x in range(len(self.experiment.settings))]

    def _known(self, setting: int) -> int:
        count = len(self.experiment.settings)
        if (number := int(whole_number("setting", setting, least=0))) >= count:
            raise InputError(f"there is no setting {number}; they count from 0 to {count - 1}")
        return number

    def to_dict(self) -> dict[str, Any]:
        """What `plan --json` prints."""
        experiment, outlook = self.experiment, self.outlook
        model, errors = experiment.model, np.sqrt(np.diag(outlook.covariance))
        efficiencies = np.append(experiment.readout.efficiencies, 1)  # the 1 is for no detector
        read = efficiencies[model.detectors[model.longest]].prod(axis=1).tolist()
        return {
            "signals": list(self.signals),
            "unit": {signal.name: signal.unit for signal in self.config.signals},
            "vertices": self.vertices.tolist(),
            "groups": self.groups,
            "rates": self.rates.tolist(),
            "checks": [list(check) for check in experiment.record.checks],
            "merit": self.merit,
            "lower_bound": self.lower_bound,
            "covariance": self.covariance.tolist(),
            "error_per_shot": by_signal(experiment, errors),
            "error_per_root_hz": by_signal(experiment, errors * self.shot_duration**0.5),
            "systematic": self.systematic,
            "budget": self.budget,
            "useful_time": by_signal(experiment, outlook.useful_time),
            "tracking_error": self.tracking_error,
            "contrast": self.contrast.tolist(),
            "readout_efficiency": min(read),
            "readout_efficiencies": read,
            "cycles": [experiment.record.fringes[fringe].cycles for fringe in experiment.tops],
            "flip_times": self.flip_times,
            "leakage": self.leakage.tolist(),
            "leaks": self._leaks(),
            "sensing_times": [model.time[x.fringes[:, 0]].tolist() for x in model.signal_ladders],
            "shot_duration": self.shot_duration,
            "shots_to_resolve": outlook.warm_up,
            "best_time": outlook.forecast.best_time,
            "gain": outlook.forecast.gains(self.merit * self.shot_duration),
            "unentangled_is_bound": outlook.forecast.unentangled_is_bound,
            "warnings": list(self.warnings),
        }

    def _leaks(self) -> dict[str, dict[str, Any]]:
        """For each source that may leak: its largest rms phase, and what that and its bias cost."""
        phases = np.abs(leaked_phases(self.experiment)).max(axis=0).tolist()
        return {
            noise.name: {
                "phase": phase,
                "information_kept": math.exp(-(phase**2)),
                "systematic": self.budget[leak_cause(noise)],
            }
            for noise, phase in zip(self.config.noises, phases, strict=True)
            if noise.mean_std is not None
        }

    def tables(self) -> list[Table]:
        """What `plan` prints."""
        return plan_tables(self.to_dict(), self.outlook)


def by_signal(experiment: Experiment, values: Floats) -> dict[str, float]:
    """`values` (s,) by name, with NaN for a signal that the plan does not fix alone."""
    shown = values + experiment.model.hidden
    return dict(zip(experiment.config.names, shown.tolist(), strict=True))


def by_cause(experiment: Experiment, budget: Budget) -> dict[str, dict[str, float]]:
    """Each cause's standard deviations by signal name."""
    return {
        cause: by_signal(experiment, np.sqrt(np.diag(covariance)))
        for cause, covariance in budget.by_cause.items()
    }
