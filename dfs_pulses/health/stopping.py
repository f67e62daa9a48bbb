"""Whether a campaign has reached its target errors."""

from collections.abc import Mapping

import numpy as np

from dfs_pulses.experiment.acquisition import Acquisition
from dfs_pulses.health.assessment import PASSING, assess


def target_is_met(acquisition: Acquisition, target: Mapping[str, float]) -> bool:
    """Whether the errors are this small, and no warning is left that more shots would end."""
    if not target:
        return False
    experiment, conclusion = acquisition.experiment, acquisition.estimator.conclude()
    variances = dict(zip(experiment.config.names, np.diag(conclusion.covariance), strict=True))
    small = all(variances[name] <= error**2 for name, error in target.items())
    return small and PASSING.isdisjoint(assess(experiment, conclusion).health)
