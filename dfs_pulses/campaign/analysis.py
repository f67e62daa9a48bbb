"""Results: from a tracker, or recomputed from a campaign file's raw outcomes."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ValidationError

from dfs_pulses.arrays import Bools, Floats, Ints
from dfs_pulses.campaign.plans import Plan
from dfs_pulses.config import Config
from dfs_pulses.display import Displayed, Table, measured
from dfs_pulses.errors import InputError, suggest
from dfs_pulses.estimation.fit import Fit
from dfs_pulses.estimation.health import check_health
from dfs_pulses.estimation.tally import Tally
from dfs_pulses.estimation.tracker import Tracker
from dfs_pulses.experiment.records import Calibration, PlanRecord
from dfs_pulses.storage.campaign_file import CampaignFile, reading
from dfs_pulses.storage.files import PathLike


@dataclass(frozen=True, repr=False)
class Result(Displayed):
    """A campaign's estimates by signal name; NaN for a signal that the plan does not fix alone.

    `shots` includes the `failed_heralds`. `health` holds the warnings about the data by kind, and
    `incidents` when and why blocks were set aside.
    """

    file: Path
    plan: Plan
    shots: int
    simulated: bool
    seed: int
    health: Mapping[str, str]
    incidents: tuple[str, ...]
    _fit: Fit
    _tally: Tally

    @property
    def estimate(self) -> dict[str, float]:
        model = self.plan._model
        return self._by_name(self._fit.signals(model)[0] + model.hidden)

    @property
    def std(self) -> dict[str, float]:
        return self._by_name(np.sqrt(np.diag(self.covariance)))

    @property
    def unit(self) -> dict[str, str]:
        return {signal.name: signal.unit for signal in self.plan.config.signals}

    @property
    def covariance(self) -> Floats:
        """(signals, signals)"""
        model = self.plan._model
        return self._fit.signals(model)[1] + model.hidden + model.hidden[:, None]

    @property
    def contrast(self) -> Floats:
        """(V,) as learned from the data"""
        return self._fit.contrast[self.plan._model.longest]

    @property
    def ambiguous(self) -> bool:
        return self._fit.ambiguous

    @property
    def failed_heralds(self) -> int:
        return self.shots - sum(epoch.kept for epoch in self._tally.epochs)

    @property
    def warnings(self) -> tuple[str, ...]:
        aside = [
            f"{len(self.incidents)} blocks were set aside, the last at {last.splitlines()[0]}"
            for last in self.incidents[-1:]
        ]
        return (*self.plan.warnings, *self.health.values(), *aside)

    def combination(self, coefficients: Mapping[str, float]) -> tuple[float, float]:
        """The value and the standard error of Σ coefficient × amplitude, each in its own unit."""
        names, model = self.plan.signals, self.plan._model
        for name in coefficients.keys() - names:
            raise InputError(f"no signal {name!r}; {suggest(name, names)}")
        vector = np.array([coefficients.get(name, 0.0) for name in names])
        if not model.fixes(vector):
            raise InputError(f"the plan does not fix {dict(coefficients)}; give it weight")
        estimate, covariance = self._fit.signals(model)
        return float(vector @ estimate), math.sqrt(vector @ covariance @ vector)

    def to_dict(self) -> dict[str, Any]:
        """What `run --json` prints."""
        return {
            "file": str(self.file),
            "shots": self.shots,
            "estimate": self.estimate,
            "std": self.std,
            "unit": self.unit,
            "covariance": self.covariance.tolist(),
            "combinations": [
                dict(
                    zip(("coefficients", "estimate", "std"), (c, *self.combination(c)), strict=True)
                )
                for c in self._combinations()
            ],
            "contrast": self.contrast.tolist(),
            "ambiguous": self.ambiguous,
            "failed_heralds": self.failed_heralds,
            "simulated": self.simulated,
            "seed": self.seed,
            "incidents": list(self.incidents),
            "warnings": list(self.warnings),
        }

    def _by_name(self, values: Floats) -> dict[str, float]:
        return dict(zip(self.plan.signals, values.tolist(), strict=True))

    def _combinations(self) -> list[dict[str, float]]:
        """What W asks for, where that is not the signals one by one: its pivoted Cholesky rows."""
        weights, found = np.array(self.plan.config.weights), []
        floor = np.diag(weights) * 1e-8
        for index in np.flatnonzero(~self.plan._model.estimable):
            if weights[index, index] > floor[index]:
                row = weights[index] / weights[index, index]
                weights = weights - np.outer(row, weights[index])
                if self.plan._model.fixes(row):
                    found.append({name: c for name, c in self._by_name(row).items() if c})
        return found

    def _tables(self) -> list[Table]:
        rows = [[n, measured(self.estimate[n], self.std[n], u)] for n, u in self.unit.items()]
        for terms in self._combinations():
            label = " ".join(f"{c:+.4g} {name}" for name, c in terms.items())
            rows.append([label, measured(*self.combination(terms))])
        failed = f", {self.failed_heralds} of them failed heralds" * bool(self.failed_heralds)
        kind = "simulated shots" if self.simulated else "shots"
        return [Table(f"Estimates from {self.shots} {kind}{failed} ({self.file})", (), rows)]


def analyze(file: PathLike, *, shots: int | None = None) -> Result:
    """Recompute the estimates from the raw outcomes, of all shots or of the first `shots`."""
    with reading(Path(file)) as campaign:
        plan = stored_plan(campaign)
        return conclude(campaign, plan, replay(campaign, plan, whole_number("shots", shots)))


def whole_number(name: str, value: Any, least: int = 1) -> Any:
    """An argument as an int, or None."""
    if value is None:
        return None
    if not isinstance(value, int | float | np.integer) or value % 1 or not least <= value < 2**63:
        raise InputError(f"{name} = {value!r}: give a whole number of at least {least}")
    return int(value)


def stored_plan(campaign: CampaignFile) -> Plan:
    meta = campaign.meta
    try:
        if {"seed", "simulated", "goal", "created"} - meta.keys():
            raise KeyError
        return Plan(
            Config.model_validate(meta["config"]),
            PlanRecord.model_validate(meta["plan"]),
            meta["calibration"] and Calibration.model_validate(meta["calibration"]),
        )
    except (KeyError, ValidationError):
        raise campaign.damaged("its config or its plan is incomplete") from None


def split_herald(config: Config, readings: Ints) -> tuple[Ints, Bools]:
    """The qubits' readings, and which shots count."""
    heralds = readings[:, config.qubits :]
    return readings[:, : config.qubits], np.asarray((heralds > 0).all(axis=1))


def replay(campaign: CampaignFile, plan: Plan, shots: int | None = None) -> Tracker:
    tracker = plan._tracker()
    for block in campaign.blocks(shots):
        tracker.absorb(block.setting, *split_herald(plan.config, block.readings))
    return tracker


def conclude(campaign: CampaignFile, plan: Plan, tracker: Tracker) -> Result:
    fit, tally = tracker.conclude()
    return Result(
        campaign.path,
        plan,
        tracker.shots,
        campaign.meta["simulated"],
        campaign.meta["seed"],
        check_health(plan.config, tracker.model, tracker.readout, fit, tally),
        campaign.incidents(),
        fit,
        tally,
    )
