"""A study's outcome as users see it."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dfs_pulses.arrays import Bools, Floats, Ints
from dfs_pulses.display import Z95, Displayed, Table
from dfs_pulses.views.plan import Plan


@dataclass(frozen=True, repr=False)
class Study(Displayed):
    """Many dry runs of one config, held against the truth and the bound.

    Attributes:
        plan: the plan that each campaign played.
        shots: (checkpoints,) after how many shots the campaigns were looked at.
        errors: (campaigns, checkpoints, signals) the estimate less the truth, in the signals'
            units. The truth of a signal with a `wander` is its present value, and else its mean.
        std: the statistical error bars, in the same shape.
        systematic: (campaigns, signals) the systematic error bars at the end.
        reliable: (campaigns,) whether each final result was called reliable.
        warned: (campaigns,) whether it had any warning about its data.
    """

    plan: Plan
    shots: Ints
    errors: Floats
    std: Floats
    systematic: Floats = field(default_factory=lambda: np.zeros((1, 1)))
    reliable: Bools = field(default_factory=lambda: np.ones(1, dtype=bool))
    warned: Bools = field(default_factory=lambda: np.zeros(1, dtype=bool))

    @property
    def merit(self) -> Floats:
        """(checkpoints,) tr(W · MSE), in the signals' units squared."""
        return np.asarray(self._losses.mean(axis=0))

    @property
    def bound(self) -> Floats:
        """(checkpoints,) the same by the Cramér-Rao bound, plus any predicted tracking error."""
        tracking = np.sum(self.plan.outlook.tracking_covariance * self.plan.config.weights)
        return np.asarray(self.plan.merit / self.shots + tracking)

    @property
    def ratio(self) -> float:
        """Merit over bound, at the end."""
        return float(self.merit[-1] / self.bound[-1])

    @property
    def coverage(self) -> dict[str, float]:
        """By signal name, how often the final 95% interval of the total error holds the truth."""
        total = np.hypot(self.std[:, -1], self.systematic)
        inside = (np.abs(self.errors[:, -1]) < Z95 * total).mean(axis=0)
        fixed = np.flatnonzero(self.plan.experiment.model.estimable)
        return {self.plan.signals[index]: float(inside[index]) for index in fixed}

    @property
    def wrong_fringes(self) -> int:
        """How many campaigns end more than half a fringe from the truth."""
        phases = self.errors[:, -1] @ self.plan.experiment.model.slopes.T
        return int((np.abs(phases) > np.pi).any(axis=1).sum())

    @property
    def _losses(self) -> Floats:
        return np.asarray((self.errors @ self.plan.config.weights * self.errors).sum(axis=2))

    def to_dict(self) -> dict[str, Any]:
        """What `study --json` prints."""
        spread = self._losses[:, -1].std() / len(self.errors) ** 0.5
        return {
            "campaigns": len(self.errors),
            "shots": self.shots.tolist(),
            "merit": self.merit.tolist(),
            "bound": self.bound.tolist(),
            "ratio": self.ratio,
            "ratio_std": float(spread / self.bound[-1]),
            "coverage": self.coverage,
            "wrong_fringes": self.wrong_fringes,
            "unreliable": int((~self.reliable).sum()),
            "warned": int(self.warned.sum()),
        }

    def tables(self) -> list[Table]:
        """What `study` prints."""
        figures = self.to_dict()
        rows = [
            ["tr(W·MSE) / statistical bound", f"{self.ratio:.3f} ± {figures['ratio_std']:.3f}"],
            *([f"95% coverage of {name}", f"{share:.1%}"] for name, share in self.coverage.items()),
            ["on a wrong fringe", str(self.wrong_fringes)],
            ["with a warning", str(figures["warned"])],
            ["called not reliable", str(figures["unreliable"])],
        ]
        if self.systematic.any():
            rows.insert(1, ["", "the MSE includes the systematic errors, and so do the intervals"])
        return [Table(f"{len(self.errors)} dry runs of {self.shots[-1]} shots", (), rows)]
