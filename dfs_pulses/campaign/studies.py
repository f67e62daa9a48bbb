"""Many dry runs of one config, held against the truth and the bound."""

import os
from concurrent.futures import Executor
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import numpy as np

from dfs_pulses.arrays import Floats, Ints
from dfs_pulses.campaign.analysis import split_herald, whole_number
from dfs_pulses.campaign.loop import next_block
from dfs_pulses.campaign.planner import make_plan
from dfs_pulses.campaign.plans import Plan
from dfs_pulses.config import Config
from dfs_pulses.config.load import ConfigLike, load_config, naming
from dfs_pulses.display import Displayed, Table
from dfs_pulses.errors import InputError
from dfs_pulses.experiment.records import PlanRecord
from dfs_pulses.instruments.rack import Rack
from dfs_pulses.instruments.wiring import Wiring

_Z95 = 1.959964


@dataclass(frozen=True, repr=False)
class Study(Displayed):
    """`errors` and `std` are (campaigns, checkpoints, signals), after `shots` (checkpoints,)."""

    plan: Plan
    shots: Ints
    errors: Floats
    std: Floats

    @property
    def merit(self) -> Floats:
        """(checkpoints,) tr(W · MSE)"""
        return np.asarray(self._losses.mean(axis=0))

    @property
    def bound(self) -> Floats:
        """(checkpoints,) the same by the Cramér-Rao bound, for the predicted contrast"""
        return self.plan.merit / self.shots

    @property
    def ratio(self) -> float:
        """Merit over bound, at the end."""
        return float(self.merit[-1] / self.bound[-1])

    @property
    def coverage(self) -> dict[str, float]:
        """How often the final 95% interval holds the truth."""
        inside = (np.abs(self.errors[:, -1]) < _Z95 * self.std[:, -1]).mean(axis=0)
        fixed = np.flatnonzero(self.plan._model.estimable)
        return {self.plan.signals[index]: float(inside[index]) for index in fixed}

    @property
    def wrong_fringes(self) -> int:
        """How many campaigns end more than half a fringe from the truth."""
        phases = self.errors[:, -1] @ self.plan._model.slopes.T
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
        }

    def _tables(self) -> list[Table]:
        rows = [["tr(W·MSE) / bound", f"{self.ratio:.3f} ± {self.to_dict()['ratio_std']:.3f}"]]
        rows += [[f"95% coverage of {name}", f"{c:.1%}"] for name, c in self.coverage.items()]
        rows.append(["on a wrong fringe", str(self.wrong_fringes)])
        return [Table(f"{len(self.errors)} dry runs of {self.shots[-1]} shots", (), rows)]


def study(
    config: ConfigLike,
    *,
    campaigns: int = 200,
    shots: int | None = None,
    seed: int = 0,
    vary_truth: bool = False,
    executor: Executor | None = None,
) -> Study:
    """Repeat the dry run, on all cores or on `executor`. The result depends on the seed alone.

    With `vary_truth`, each campaign draws its amplitudes evenly from the signals' ranges.
    """
    config = load_config(config)
    campaigns, seed = whole_number("campaigns", campaigns), whole_number("seed", seed, least=0)
    shots = whole_number("shots", shots) or config.run.shots
    plan, _ = make_plan(config)
    with naming(config.path):
        if vary_truth and not all(signal.range for signal in config.signals):
            raise InputError("to vary the truth, give every signal a `range`")
    cores = (
        len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    )
    shares = np.array_split(np.arange(campaigns), min(campaigns, max(cores, campaigns // 100)))
    bare = config.model_copy(update={"instruments": ()})
    with ExitStack() as stack:
        if executor is None:
            from loky import ProcessPoolExecutor  # unlike Python's own, it needs no __main__ guard

            alone = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
            executor = stack.enter_context(ProcessPoolExecutor(cores, env=alone))
        futures = [
            executor.submit(_campaigns, bare, plan._record, share.tolist(), shots, seed, vary_truth)
            for share in shares
        ]
        for future in futures:
            stack.callback(future.cancel)
        rows = np.concatenate([future.result() for future in futures])
    errors, std = np.split(rows[:, :, 1:], 2, axis=2)
    return Study(plan, rows[0, :, 0].astype(int), errors, std)


def _campaigns(
    config: Config, record: PlanRecord, numbers: list[int], shots: int, seed: int, vary: bool
) -> Floats:
    """(campaigns, checkpoints, 1 + 2 signals): shots, errors and error bars."""
    plan, rows = Plan(config, record), []
    rack = Rack(config, Wiring(config)).prepare(plan.programs())
    lab = rack.awgs["awg"].lab  # type: ignore[attr-defined]
    with rack.running():
        for number in numbers:
            generator = np.random.default_rng([seed, number])
            own_seed, tracker, checkpoints = int(generator.integers(2**62)), plan._tracker(), []
            if vary:
                ranges = [signal.range or 0.0 for signal in config.signals]
                lab.truth = generator.uniform(-1, 1, len(ranges)) * ranges
            while tracker.shots < shots:
                order = next_block(tracker, own_seed, shots - tracker.shots)
                readings = rack.play(order, tracker.shots, own_seed)
                tracker.absorb(order, *split_herald(config, readings))
                estimate, covariance = tracker.conclude()[0].signals(tracker.model)
                checkpoints.append(
                    [tracker.shots, *(estimate - lab.truth), *np.diag(covariance) ** 0.5]
                )
            rows.append(checkpoints)
    return np.array(rows)
