"""The run loop: draw a block, play it, estimate, commit. Dry and real runs share it."""

import platform
import secrets
import time
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import asdict
from datetime import datetime
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from dfs_pulses.arrays import Ints
from dfs_pulses.campaign.analysis import (
    Result,
    conclude,
    replay,
    split_herald,
    stored_plan,
    whole_number,
)
from dfs_pulses.campaign.calibration_file import CalibrationChoice, calibrated
from dfs_pulses.campaign.planner import make_plan
from dfs_pulses.campaign.plans import Plan
from dfs_pulses.config.load import ConfigLike, load_config, naming
from dfs_pulses.errors import InputError
from dfs_pulses.estimation.tracker import Tracker
from dfs_pulses.experiment.targets import Target, target_errors
from dfs_pulses.instruments import Driver
from dfs_pulses.instruments.rack import Rack
from dfs_pulses.instruments.wiring import Wiring
from dfs_pulses.sequencing.order import draw
from dfs_pulses.storage import campaign_file as store
from dfs_pulses.storage.files import PathLike

Progress = Callable[[Result, int], None]
_PROGRESS_SECONDS = 0.25
_TARGET_MARGIN = 10  # without `shots`, give up at this many times the shots a target should take


def run(
    config: ConfigLike,
    *,
    shots: int | None = None,
    seed: int | None = None,
    out: PathLike | None = None,
    dry_run: bool = False,
    target: Target | None = None,
    calibration: CalibrationChoice = True,
    drivers: Mapping[str, Driver] | None = None,
    progress: Progress | None = None,
) -> Result:
    """Play a campaign and log every shot in the new file `out`.

    It ends after `shots`, or once the errors are as small as `target`: "1 pT", or a dict of them
    by signal name. With `dry_run`, or with no instruments in the config, the simulated lab plays.
    `progress` is called a few times a second with the result so far and the shots planned.
    """
    config = load_config(config)
    seed = secrets.randbits(32) if seed is None else whole_number("seed", seed, least=0)
    stem = Path(config.path or "campaign").stem
    path = Path(out) if out is not None else _unused(f"{stem}-{datetime.now():%Y%m%d-%H%M%S}")
    store.refuse_existing(path)
    plan, wiring = make_plan(config, drivers)
    plan = calibrated(plan, calibration, dry_run)
    goal = _goal(plan, shots, target) or {"shots": config.run.shots, "target": {}}
    with naming(config.path):
        rack = Rack(config, wiring, dry_run).prepare(plan.programs())
    meta = {
        "config": config.model_dump(mode="json"),
        "plan": plan._record.model_dump(mode="json"),
        "calibration": plan._calibration and plan._calibration.model_dump(mode="json"),
        "seed": seed,
        "simulated": rack.simulated,
        "goal": goal,
    }
    with store.claimed(path), rack.running():
        store.create(path, meta)
        with store.reading(path) as campaign:
            return _continue(campaign, plan, plan._tracker(), rack, goal, progress)


def resume(
    file: PathLike,
    *,
    shots: int | None = None,
    target: Target | None = None,
    drivers: Mapping[str, Driver] | None = None,
    progress: Progress | None = None,
) -> Result:
    """Go on with a campaign: to its last goal, to `shots` shots in all, or to a new `target`."""
    path = Path(file)
    with ExitStack() as stack:
        with store.reading(path) as campaign:  # before a lock appears beside a foreign file
            plan = stored_plan(campaign)
        stack.enter_context(store.claimed(path))
        campaign = stack.enter_context(store.reading(path))
        earlier = [campaign.meta["goal"], *(event["goal"] for event in campaign.events("start"))]
        goal = _goal(plan, shots, target) or earlier[-1]
        if shots is not None and shots < campaign.shots:
            raise InputError(
                f"{path} holds {campaign.shots} shots already; `shots` is the new total, not "
                "the number to add"
            )
        tracker = replay(campaign, plan)
        if _reached(plan, tracker, goal):
            return conclude(campaign, plan, tracker)
        with naming(path):
            for fringe, runs in zip(plan._record.fringes, plan._runs, strict=True):
                if not np.allclose(fringe.played, [each.k for each in runs], rtol=0, atol=1e-12):
                    raise InputError(
                        "this release would play other pulses; use the one that began it"
                    )
            wiring = Wiring(plan.config, drivers)
            rack = Rack(plan.config, wiring, campaign.meta["simulated"]).prepare(plan.programs())
        stack.enter_context(rack.running())
        return _continue(campaign, plan, tracker, rack, goal, progress)


def next_block(tracker: Tracker, seed: int, most: int) -> Ints:
    """The settings of the next shots. A round is always drawn whole, so blocks do not matter."""
    current = tracker.round
    order = draw(tracker.rates(), len(current), seed, current.start)
    return order[tracker.shots - current.start :][:most]


def _continue(
    campaign: store.CampaignFile,
    plan: Plan,
    tracker: Tracker,
    rack: Rack,
    goal: dict[str, Any],
    progress: Progress | None,
) -> Result:
    software = {name: version(name) for name in ("dfs-pulses", "qupulse", "numpy", "scipy")}
    start = {"first_shot": tracker.shots, "goal": goal, "instruments": rack.identities}
    campaign.log("start", start | {"software": software | {"python": platform.python_version()}})
    rack.on_incident = lambda incident: campaign.log("incident", asdict(incident))
    seed, shown = campaign.meta["seed"], -np.inf
    try:
        while not _reached(plan, tracker, goal):
            first = tracker.shots
            order = next_block(tracker, seed, min(rack.block_shots, goal["shots"] - first))
            readings = rack.play(order, first, seed)
            estimates = tracker.add(order, *split_herald(plan.config, readings))
            campaign.append(store.Shots(first, order, readings, *estimates))
            if progress and time.monotonic() > shown + _PROGRESS_SECONDS:
                progress(conclude(campaign, plan, tracker), goal["shots"])
                shown = time.monotonic()
    except BaseException as error:
        error.add_note(f"{campaign.path} holds every finished block; go on with `resume`.")
        raise
    result = conclude(campaign, plan, tracker)
    if progress:
        progress(result, goal["shots"])
    return result


def _goal(plan: Plan, shots: int | None, target: Target | None) -> dict[str, Any] | None:
    shots = whole_number("shots", shots)
    if target is None:
        return {"shots": shots, "target": {}} if shots else None
    errors = target_errors(plan.config, plan._model, target)
    return {"shots": shots or _TARGET_MARGIN * plan.shots_for(target), "target": errors}


def _reached(plan: Plan, tracker: Tracker, goal: dict[str, Any]) -> bool:
    """A target is judged only by the full fit at the end of a round, ambiguity included."""
    if tracker.shots >= goal["shots"]:
        return True
    if not goal["target"] or not 0 < tracker.shots == tracker.round.start:
        return False
    fit, _ = tracker.conclude()
    variances = dict(zip(plan.signals, np.diag(fit.signals(tracker.model)[1]), strict=True))
    return all(variances[n] <= e**2 for n, e in goal["target"].items())


def _unused(stem: str) -> Path:
    paths = (Path(f"{stem}-{count}.dfs" if count else f"{stem}.dfs") for count in range(10**6))
    return next(path for path in paths if not path.exists())
