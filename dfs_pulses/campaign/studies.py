"""Many dry runs of one config, each in a lab drawn from the stated uncertainties."""

import os
from collections.abc import Callable
from concurrent.futures import Executor
from contextlib import ExitStack
from functools import partial
from typing import NamedTuple

import numpy as np

from dfs_pulses.arrays import Floats
from dfs_pulses.campaign.playing import RackPlayer
from dfs_pulses.campaign.preparing import prepare
from dfs_pulses.config import Config
from dfs_pulses.config.arguments import whole_number
from dfs_pulses.config.load import ConfigLike, load_config, naming
from dfs_pulses.config.model import Simulation
from dfs_pulses.config.world import draw_world
from dfs_pulses.errors import InputError
from dfs_pulses.estimation.steady import round_ends
from dfs_pulses.experiment.acquisition import Acquisition
from dfs_pulses.experiment.experiment import Experiment
from dfs_pulses.experiment.records import PlanRecord
from dfs_pulses.health.assessment import assess
from dfs_pulses.instruments.rack import Rack
from dfs_pulses.instruments.wiring import Wiring
from dfs_pulses.views.plan import Plan
from dfs_pulses.views.study import Study

DrawWorld = Callable[[np.random.Generator], Simulation]
_CAMPAIGNS_A_TASK = 100  # enough to make up for building the programs anew in each task


class _Outcome(NamedTuple):
    """One campaign's entry in each of the arrays of a `Study`."""

    errors: Floats
    std: Floats
    systematic: Floats
    reliable: bool
    warned: bool


def study(
    config: ConfigLike,
    *,
    campaigns: int = 200,
    shots: int | None = None,
    seed: int = 0,
    vary_truth: bool = False,
    executor: Executor | None = None,
) -> Study:
    """Repeat the dry run, to see whether the errors reach the bound and the error bars hold.

    Each campaign plays in a lab whose positions, sensitivities, detunings and steady noise are
    drawn from the config's `position_std`, `sensitivity_std`, `detuning_std` and `mean_std`.

    Args:
        config: a TOML file's path, a dict with the same tables, or a `Config`.
        campaigns: how many dry runs.
        shots: in each; by default the config's `run.shots`.
        seed: fixes the whole result, whatever the executor.
        vary_truth: draw each campaign's amplitudes evenly from the signals' ranges.
        executor: runs the campaigns; by default, processes on all cores.
    """
    config = load_config(config)
    campaigns, seed = whole_number("campaigns", campaigns), whole_number("seed", seed, least=0)
    shots = whole_number("shots", shots) or config.run.shots
    with naming(config.path):
        if vary_truth and not all(signal.range for signal in config.signals):
            raise InputError("to vary the truth, give every signal a `range`")
    return study_worlds(
        config, partial(draw_world, config, vary_truth), campaigns, shots, seed, executor
    )


def study_worlds(
    config: Config,
    worlds: DrawWorld,
    campaigns: int,
    shots: int,
    seed: int,
    executor: Executor | None = None,
) -> Study:
    """A study in the labs that `worlds` draws, which must be picklable for the default executor."""
    experiment, _ = prepare(config)
    cores = (
        len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    )
    tasks = min(campaigns, max(cores, campaigns // _CAMPAIGNS_A_TASK))
    bare = config.model_copy(update={"instruments": ()})
    play = partial(_play_campaigns, bare, experiment.record, worlds, shots, seed)
    with ExitStack() as stack:
        if executor is None:
            from loky import ProcessPoolExecutor  # unlike Python's own, it needs no __main__ guard

            alone = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
            executor = stack.enter_context(ProcessPoolExecutor(cores, env=alone))
        futures = [
            executor.submit(play, part.tolist()) for part in np.array_split(range(campaigns), tasks)
        ]
        for future in futures:
            stack.callback(future.cancel)
        outcomes = [outcome for future in futures for outcome in future.result()]
    arrays = (np.array(column) for column in zip(*outcomes, strict=True))
    return Study(Plan(experiment), np.array(list(round_ends(shots))), *arrays)


def _play_campaigns(
    config: Config, record: PlanRecord, worlds: DrawWorld, shots: int, seed: int, numbers: list[int]
) -> list[_Outcome]:
    experiment, outcomes = Experiment(config, record), []
    programs = experiment.programs()
    rack = Rack(config, Wiring(config)).prepare(programs)
    with rack.running():
        for number in numbers:
            generator = np.random.default_rng([seed, number])
            acquisition = Acquisition(experiment, int(generator.integers(2**62)))
            rack.lab.set_world(worlds(generator))
            outcomes.append(_play_campaign(acquisition, rack, shots))
            if acquisition.experiment.record.aims:
                rack.replace(programs)
    return outcomes


def _play_campaign(acquisition: Acquisition, rack: Rack, shots: int) -> _Outcome:
    experiment, seed = acquisition.experiment, acquisition.seed
    player = RackPlayer(acquisition, rack)
    errors, stds, truth_sum = [], [], np.zeros(len(experiment.config.signals))
    for checkpoint in round_ends(shots):
        while acquisition.shots < checkpoint:
            asked = acquisition.next_block(checkpoint - acquisition.shots)
            order, readings, times = player.play(asked)
            acquisition.absorb(order, readings, times)
            truth = rack.lab.signals_at(times, seed)
            truth_sum += truth.sum(axis=0)
        conclusion = acquisition.estimator.conclude()
        expected = np.where(experiment.motion.wander > 0, truth[-1], truth_sum / checkpoint)
        errors.append(conclusion.value - expected)
        stds.append(np.sqrt(np.diag(conclusion.covariance)))
    found = assess(experiment, conclusion)
    return _Outcome(
        np.array(errors), np.array(stds), found.budget.std, found.reliable, bool(found.health)
    )
