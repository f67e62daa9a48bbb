"""What a campaign's shots show, with its systematic error and the verdict on its error bars."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dfs_pulses.estimation.estimator import Conclusion
from dfs_pulses.experiment.acquisition import Acquisition
from dfs_pulses.experiment.experiment import Experiment
from dfs_pulses.forecast.budget import Budget, averaging_time, row_exposure, stated_loads
from dfs_pulses.health.blinking import test_lone_fringes
from dfs_pulses.health.contrast import test_contrast
from dfs_pulses.health.drift import test_drift
from dfs_pulses.health.dropouts import test_detectors
from dfs_pulses.health.fit import test_fit
from dfs_pulses.health.inversion import test_inversion
from dfs_pulses.health.record import Finding, Record
from dfs_pulses.health.scatter import Scatter, scatter
from dfs_pulses.health.turns import test_ambiguity, test_ranges, test_tracking

# By the name under which a report lists them. Causes come before their effects.
TESTS: dict[str, Callable[[Record], list[Finding] | None]] = {
    "detectors": test_detectors,
    "lone fringes": test_lone_fringes,
    "drift": test_drift,
    "hold on the fringe": test_tracking,
    "contrast": test_contrast,
    "inversion": test_inversion,
    "fit": test_fit,
    "ranges": test_ranges,
    "ambiguity": test_ambiguity,
}
# After these, the error bars still hold. Any other kind makes a result unreliable.
HARMLESS = frozenset({"lost contrast", "lost fringe", "past dropout"})
# These are normal early in a campaign, and go away with more shots.
PASSING = frozenset({"ambiguous", "too short"})


@dataclass(frozen=True)
class Assessment:
    """`tested` holds the findings of each test that applied.

    `limit` is the error from the largest shifts that checks and spare vertices allow, if any exist.
    """

    record: Record
    budget: Budget
    limit: Budget | None
    tested: dict[str, list[Finding]]

    @property
    def conclusion(self) -> Conclusion:
        return self.record.conclusion

    @property
    def scatter(self) -> Scatter:
        return self.record.scatter

    @cached_property
    def findings(self) -> list[Finding]:
        """Those that no earlier one explains."""
        kept: list[Finding] = []
        for finding in (each for found in self.tested.values() for each in found):
            if not any(cause.is_cause_of(finding) for cause in kept):
                kept.append(finding)
        return kept

    @cached_property
    def health(self) -> dict[str, str]:
        """The warnings by kind."""
        kinds = dict.fromkeys(finding.kind for finding in self.findings)
        return {kind: " ".join(x.text for x in self.findings if x.kind == kind) for kind in kinds}

    @property
    def reliable(self) -> bool:
        return self.health.keys() <= HARMLESS


def assess(experiment: Experiment, conclusion: Conclusion, file: str = "FILE") -> Assessment:
    """Budget the stated uncertainties, test the rest on the checks, and look for faults.

    `file` is the campaign's name in the commands that warnings give.
    """
    exposure, variance = row_exposure(experiment), np.diag(conclusion.covariance)
    seconds = averaging_time(experiment, conclusion.tally.shots, variance)
    loads = stated_loads(experiment, conclusion.value, np.sqrt(variance), seconds)
    stated = np.hstack(list(loads.values()))
    found = scatter(experiment.model, conclusion, exposure, stated @ stated.T)
    budget = Budget.of(conclusion.response, loads | {"scatter": exposure * found.shift})
    limit = None
    if np.isfinite(found.shift_limit):
        limit = Budget.of(conclusion.response, {"scatter": exposure * found.shift_limit})
    record = Record(experiment, conclusion, found, budget.std, file)
    if not conclusion.tally.shots:
        tested = {"ambiguity": [Finding("ambiguous", "No shot has been taken yet.")]}
    else:
        tested = {name: x for name, test in TESTS.items() if (x := test(record)) is not None}
    return Assessment(record, budget, limit, tested)


def target_is_met(acquisition: Acquisition, target: Mapping[str, float]) -> bool:
    """Whether the errors are this small, and no warning is left that more shots would end."""
    if not target:
        return False
    experiment, conclusion = acquisition.experiment, acquisition.estimator.conclude()
    variances = dict(zip(experiment.config.names, np.diag(conclusion.covariance), strict=True))
    small = all(variances[name] <= error**2 for name, error in target.items())
    return small and PASSING.isdisjoint(assess(experiment, conclusion).health)
