"""A campaign's result as users see it."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from dfs_pulses.arrays import Floats
from dfs_pulses.display import Displayed, Table, measured
from dfs_pulses.errors import InputError, suggest
from dfs_pulses.exclusion import Exclusion
from dfs_pulses.experiment.vertices.leaks import feels_steady_fields
from dfs_pulses.health.assessment import HARMLESS, Assessment
from dfs_pulses.health.caveats import caveats
from dfs_pulses.views.plan import Plan, by_cause, by_signal
from dfs_pulses.views.plan_tables import budget_table

_ROUNDING = 1e-8  # of a weight: what elimination leaves of one that is used up


@dataclass(frozen=True, repr=False)
class Result(Displayed):
    """A campaign's estimates, in each signal's own unit. Look at `reliable` first.

    A signal that the plan does not fix alone has NaN. One that wanders has its value at the last
    shot. The attribute `assessment` is the package's own, and may change in any release.

    Attributes:
        file: the campaign file.
        plan: the plan that was played.
        shots: how many, the `failed_heralds` and the `invalid_shots` included.
        simulated: whether the simulated lab played them.
        seed: of the random order, and of the simulated lab.
        incidents: when and why blocks were set aside.
        failed_heralds: the valid shots that were left out because their preparation failed.
        invalid_shots: those that were left out because they are excluded, or marked as not valid.
        exclusions: what `exclude` has left out, each with its `first` and `last` shot, its
            reason `why`, and its `date`.
    """

    file: Path
    plan: Plan
    shots: int
    simulated: bool
    seed: int
    incidents: tuple[str, ...]
    assessment: Assessment
    failed_heralds: int = 0
    invalid_shots: int = 0
    exclusions: tuple[Exclusion, ...] = ()

    @property
    def reliable(self) -> bool:
        """False whenever the error bars cannot be trusted; `health` then says why."""
        return self.assessment.reliable

    @property
    def health(self) -> Mapping[str, str]:
        """The warnings about the data, by kind."""
        return self.assessment.health

    @property
    def estimate(self) -> dict[str, float]:
        """Each signal's amplitude, by name."""
        return by_signal(self.plan.experiment, self.assessment.conclusion.value)

    @property
    def std(self) -> dict[str, float]:
        """Each estimate's statistical standard error, by name."""
        return by_signal(
            self.plan.experiment, np.sqrt(np.diag(self.assessment.conclusion.covariance))
        )

    @property
    def systematic(self) -> dict[str, float]:
        """Each estimate's systematic error as one standard deviation; 0 if nothing is known.

        The total error is the root of the sum of its square and that of `std`.
        """
        return by_signal(self.plan.experiment, self.assessment.budget.std)

    @property
    def budget(self) -> dict[str, dict[str, float]]:
        """The parts of `systematic`, as budget[cause][signal]. They add in quadrature."""
        return by_cause(self.plan.experiment, self.assessment.budget)

    @property
    def unit(self) -> dict[str, str]:
        """Each signal's unit, by name; empty in natural units."""
        return {signal.name: signal.unit for signal in self.plan.config.signals}

    @property
    def covariance(self) -> Floats:
        """(signals, signals) of the statistical errors."""
        hidden = self.plan.experiment.model.hidden
        return self.assessment.conclusion.covariance + hidden + hidden[:, None]

    @property
    def contrast(self) -> Floats:
        """(vertices,) of each fringe at the longest time, as learned from the data."""
        return self.assessment.conclusion.fringes.contrast[self.plan.experiment.model.longest]

    @property
    def contrast_std(self) -> Floats:
        """(vertices,) the standard error of `contrast`."""
        return self.assessment.conclusion.fringes.contrast_std[self.plan.experiment.model.longest]

    @property
    def ambiguous(self) -> bool:
        """Whether some phase may still be off by whole turns."""
        return "ambiguous" in self.health

    @property
    def warnings(self) -> tuple[str, ...]:
        """Those of the plan, of the data and of the instruments."""
        found = [*self.plan.warnings, *self.health.values()]
        found += caveats(self.plan.experiment, self.assessment, self.simulated)
        found += [
            f"The shots {each.first} to {each.last} are excluded: {_reason(each)}"
            for each in self.exclusions
        ]
        if self.incidents:
            last = self.incidents[-1].splitlines()[0]
            found.append(f"{len(self.incidents)} blocks were set aside, the last at {last}")
        return tuple(found)

    def combination(self, coefficients: Mapping[str, float]) -> tuple[float, float]:
        """The value and the statistical error of Σ coefficient × amplitude, each in its own unit.

        `coefficients` is by signal name, and a signal that it leaves out counts as zero.
        """
        vector, conclusion = self._vector(coefficients), self.assessment.conclusion
        return float(vector @ conclusion.value), math.sqrt(vector @ conclusion.covariance @ vector)

    def _vector(self, coefficients: Mapping[str, float]) -> Floats:
        names = self.plan.signals
        for name in coefficients.keys() - names:
            raise InputError(f"no signal {name!r}; {suggest(name, names)}")
        vector = np.array([coefficients.get(name, 0.0) for name in names])
        if not self.plan.experiment.model.fixes(vector):
            raise InputError(f"the plan does not fix {dict(coefficients)}; give it weight")
        return vector

    def _combinations(self) -> Iterator[dict[str, Any]]:
        """What W asks for, where that is not the signals one by one: its pivoted Cholesky rows."""
        model, weights = self.plan.experiment.model, np.array(self.plan.config.weights)
        floor = np.diag(weights) * _ROUNDING
        for index in np.flatnonzero(~model.estimable):
            if weights[index, index] > floor[index]:
                row = weights[index] / weights[index, index]
                weights = weights - np.outer(row, weights[index])
                if model.fixes(row):
                    terms = {
                        n: c for n, c in zip(self.plan.signals, row.tolist(), strict=True) if c
                    }
                    value, std = self.combination(terms)
                    systematic = math.sqrt(max(0, row @ self.assessment.budget.covariance @ row))
                    yield {
                        "coefficients": terms,
                        "estimate": value,
                        "std": std,
                        "systematic": systematic,
                    }

    def to_dict(self) -> dict[str, Any]:
        """What `run --json` prints."""
        return {
            "reliable": self.reliable,
            "file": str(self.file),
            "shots": self.shots,
            "estimate": self.estimate,
            "std": self.std,
            "systematic": self.systematic,
            "budget": self.budget,
            "scatter_limit": self._scatter_limit(),
            "unit": self.unit,
            "covariance": self.covariance.tolist(),
            "combinations": list(self._combinations()),
            "contrast": self.contrast.tolist(),
            "contrast_std": self.contrast_std.tolist(),
            "ambiguous": self.ambiguous,
            "failed_heralds": self.failed_heralds,
            "invalid_shots": self.invalid_shots,
            "exclusions": [asdict(each) for each in self.exclusions],
            "simulated": self.simulated,
            "seed": self.seed,
            "incidents": list(self.incidents),
            "warnings": list(self.warnings),
        }

    def verdict(self) -> str:
        """One sentence if the result is not `reliable`, and else nothing."""
        kinds = ", ".join(kind for kind in self.health if kind not in HARMLESS)
        return (
            kinds and f"NOT RELIABLE: the error bars cannot be trusted ({kinds}). See the warnings."
        )

    def tables(self) -> list[Table]:
        """What `run` and `analyze` print."""
        failed = f", {self.failed_heralds} of them failed heralds" * bool(self.failed_heralds)
        failed += f", {self.invalid_shots} left out as not valid" * bool(self.invalid_shots)
        kind = "simulated shots" if self.simulated else "shots"
        title = f"Estimates from {self.shots} {kind}{failed} ({self.file})"
        excluded = [[f"{x.first} to {x.last}", x.date[:10], _reason(x)] for x in self.exclusions]
        details = (
            budget_table(self.budget, self.unit),
            self._checks_table(),
            Table("Excluded", ["shots", "since", "why"], excluded),
        )
        return [
            *([] if self.reliable else [Table(self.verdict(), (), [])]),
            Table(title, (), list(self._estimate_rows())),
            *(table for table in details if table.rows),
        ]

    def _estimate_rows(self) -> Iterator[list[str]]:
        estimate, std, systematic = self.estimate, self.std, self.systematic
        for signal in self.plan.config.signals:
            name = signal.name
            label = name + " (at the last shot)" * bool(signal.wander)
            yield [label, measured(estimate[name], std[name], signal.unit, systematic[name])]
        for found in self._combinations():
            label = " ".join(f"{c:+.4g} {name}" for name, c in found["coefficients"].items())
            yield [label, measured(found["estimate"], found["std"], "", found["systematic"])]

    def _scatter_limit(self) -> dict[str, float]:
        limit = self.assessment.limit
        return {} if limit is None else by_signal(self.plan.experiment, limit.std)

    def _checks_table(self) -> Table:
        scatter, config = self.assessment.scatter, self.plan.config
        tested = "checks" if self.plan.experiment.record.checks else "spare fringes"
        shifts = (
            "unlisted shifts" if feels_steady_fields(config) else "shifts that go with the source"
        )
        title = (
            f"The {tested} raise no alarm so far (χ² = {scatter.chi2:.1f} for {scatter.points} "
            f"point{'s' * (scatter.points > 1)}), but cannot exclude {shifts} with an rms error of"
        )
        rows = [
            [name, f"{error:.3g} {self.unit[name]}"]
            for name, error in self._scatter_limit().items()
            if math.isfinite(error) and not scatter.unexplained
        ]
        return Table(title, (), rows)


def _reason(exclusion: Exclusion) -> str:
    """On one line, and without any sign that a terminal would act on."""
    shown = (sign if sign.isprintable() else " " for sign in exclusion.why)
    return "".join(shown).strip() or "no reason was given"
