"""What a campaign's shots show, with its systematic error and the verdict on its error bars."""

from dataclasses import dataclass

import numpy as np

from dfs_pulses.estimation.estimator import Conclusion
from dfs_pulses.estimation.health import check_health, is_reliable
from dfs_pulses.estimation.scatter import Scatter, scatter
from dfs_pulses.experiment.experiment import Experiment
from dfs_pulses.forecast.budget import Budget, averaging_time, row_exposure, stated_loads


@dataclass(frozen=True)
class Assessment:
    """`health` holds the warnings by kind.

    `limit` is the error from the largest shifts that checks and spare vertices allow, if any exist.
    """

    conclusion: Conclusion
    budget: Budget
    scatter: Scatter
    limit: Budget | None
    health: dict[str, str]

    @property
    def reliable(self) -> bool:
        return is_reliable(self.health)


def assess(experiment: Experiment, conclusion: Conclusion) -> Assessment:
    """Budget the stated uncertainties, test the rest on the checks, and look for faults."""
    model, exposure = experiment.model, row_exposure(experiment)
    variance = np.diag(conclusion.covariance)
    seconds = averaging_time(experiment, conclusion.tally.shots, variance)
    loads = stated_loads(experiment, conclusion.value, np.sqrt(variance), seconds)
    stated = np.hstack(list(loads.values()))
    found = scatter(model, conclusion, exposure, stated @ stated.T)
    budget = Budget.of(conclusion.gain, loads | {"scatter": exposure * found.shift})
    limit = None
    if np.isfinite(found.shift_limit):
        limit = Budget.of(conclusion.gain, {"scatter": exposure * found.shift_limit})
    health = check_health(
        experiment.config, model, experiment.readout, conclusion, found, budget.std
    )
    return Assessment(conclusion, budget, found, limit, health)
