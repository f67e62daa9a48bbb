"""Campaigns that the rack plays: real instruments, emulators or the simulated lab."""

import math
import time
from collections.abc import Callable, Mapping
from dataclasses import asdict
from pathlib import Path

from dfs_pulses.arrays import Ints
from dfs_pulses.campaign.playing import RackPlayer
from dfs_pulses.campaign.preparing import planned_for, prepare
from dfs_pulses.campaign.recorder import Goal, Recorder, created, new_path, new_seed, reopened
from dfs_pulses.config.load import ConfigLike, load_config, naming
from dfs_pulses.forecast.targets import Target
from dfs_pulses.instruments import Driver
from dfs_pulses.instruments.rack import Rack
from dfs_pulses.instruments.wiring import Wiring
from dfs_pulses.storage.calibration_file import CalibrationChoice, calibrated
from dfs_pulses.storage.database import claimed
from dfs_pulses.storage.files import PathLike
from dfs_pulses.views.result import Result

Progress = Callable[[Result, int], None]
_PROGRESS_SECONDS = 0.25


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
    """Play a campaign and log every shot.

    Args:
        config: a TOML file's path, a dict with the same tables, or a `Config`.
        shots: end after this many; by default the config's `run.shots`.
        seed: fixes the order of shots and the simulated lab; by default a random one.
        out: the new campaign file; by default CONFIG-DATE.dfs.
        dry_run: let the simulated lab play, as it does anyway if there are no instruments.
        target: end once the statistical errors are this small: "1 pT", or a dict by signal name.
        calibration: True for the one beside the config, if any; False for none; or a file's path.
        drivers: by name, in addition to the installed ones.
        progress: called a few times a second with the result so far and the shots planned. If the
            target is out of reach, it is also called before the first shot.
    """
    config, seed = load_config(config), new_seed(seed)
    path = new_path(config, out)
    experiment, wiring = prepare(config, drivers)
    experiment = calibrated(experiment, calibration, simulated=dry_run or not config.instruments)
    goal = Goal.of(experiment, shots, target) or Goal(config.run.shots)
    if goal.target and not experiment.calibration:  # one would not fit another plan
        experiment = planned_for(experiment, goal.target)
    with naming(config.path):
        rack = Rack(config, wiring, dry_run).prepare(experiment.programs())
    with (
        claimed(path),
        rack.running(),
        created(path, experiment, goal, seed, "rack", rack.simulated) as recorder,
    ):
        return _play_to_goal(recorder, rack, progress)


def resume(
    file: PathLike,
    *,
    shots: int | None = None,
    target: Target | None = None,
    drivers: Mapping[str, Driver] | None = None,
    progress: Progress | None = None,
) -> Result:
    """Go on with a campaign that `run` began, by default to its last goal.

    Args:
        file: the campaign file. One of an older format is brought up to date.
        shots: a new total.
        target: new statistical errors to reach: "1 pT", or a dict by signal name.
        drivers, progress: as for `run`.
    """
    path = Path(file)
    with reopened(path, "rack", shots, target) as recorder:
        if recorder.finished:
            return recorder.result()
        experiment = recorder.file.experiment
        with naming(path):
            wiring = Wiring(experiment.config, drivers)
            rack = Rack(experiment.config, wiring, recorder.file.meta["simulated"])
            rack.prepare(experiment.programs())
        with rack.running():
            return _play_to_goal(recorder, rack, progress)


def _play_to_goal(recorder: Recorder, rack: Rack, progress: Progress | None) -> Result:
    """Each block is estimated, written and shown while the next one plays."""
    shown, player = -math.inf, RackPlayer(recorder.acquisition, rack)

    def commit_and_show() -> None:
        nonlocal shown
        recorder.commit()
        if progress and recorder.acquisition.shots and time.monotonic() > shown + _PROGRESS_SECONDS:
            progress(recorder.result(), recorder.goal.shots)
            shown = time.monotonic()

    recorder.begin(rack.identities)
    rack.on_incident = lambda incident: recorder.file.log("incident", asdict(incident))
    rack.on_event = lambda event: recorder.file.log(event.kind, asdict(event))
    try:
        if progress and recorder.unreachable:
            progress(recorder.result(), recorder.goal.shots)
        try:
            while (order := recorder.ask(rack.block_shots)) is not None:
                _play_block(recorder, rack, player, order, commit_and_show)
        finally:
            recorder.commit()
    except BaseException as error:
        error.add_note(f"{recorder.file.path} holds every finished block; go on with `resume`.")
        raise
    result = recorder.result()
    if progress:
        progress(result, recorder.goal.shots)
    return result


def _play_block(
    recorder: Recorder, rack: Rack, player: RackPlayer, order: Ints, meanwhile: Callable[[], None]
) -> None:
    order, readings, times = player.play(order, meanwhile)
    has_truth = rack.simulated and recorder.plan.config.simulation.signals_move
    truth = rack.lab.signals_at(times, recorder.acquisition.seed) if has_truth else None
    ended = None if rack.simulated else rack.ended
    recorder.tell(order, readings, times, ended, truth, rack.valid)
