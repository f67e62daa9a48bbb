"""Ask and tell: the one way in which shots get into a campaign file, whoever plays them."""

import platform
import secrets
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from datetime import datetime
from importlib.metadata import version
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np

from dfs_pulses.arrays import Bools, Floats, Ints
from dfs_pulses.campaign.analysis import Replay
from dfs_pulses.config import Config
from dfs_pulses.config.arguments import whole_number
from dfs_pulses.errors import InputError
from dfs_pulses.experiment.experiment import Experiment
from dfs_pulses.forecast.outlook import Outlook
from dfs_pulses.forecast.targets import Target, target_errors
from dfs_pulses.health.assessment import target_is_met
from dfs_pulses.instruments.threads import undisturbed
from dfs_pulses.storage.campaign_file import CampaignFile, Shots, create, reading
from dfs_pulses.storage.database import claimed, refuse_existing
from dfs_pulses.storage.files import PathLike
from dfs_pulses.storage.folders import sharing
from dfs_pulses.views.plan import Plan
from dfs_pulses.views.result import Result

Player = Literal["rack", "script", "import"]
_TARGET_MARGIN = 10  # without `shots`, give up at this many times the shots a target should take
_GOES_ON_BY = {
    "rack": "`run` began it, so go on with `resume`",
    "script": "a script played it, so go on with dfs_pulses.start(config, out=FILE) in that script",
    "import": "its shots were imported, so import a longer table into a new file",
}
_SHARED = (
    "This file was written in {}. That is done without SQLite's log, which is unsafe there, so a "
    "program that reads the file can hold up a run. Prefer a local disk, and copy it later."
)


@dataclass(frozen=True)
class Goal:
    """A campaign ends after `shots`, or once the errors are as small as `target`, by name."""

    shots: int
    target: dict[str, float] = field(default_factory=dict)

    @classmethod
    def of(cls, experiment: Experiment, shots: int | None, target: Target | None) -> "Goal | None":
        """From a user's arguments; None if they give neither."""
        shots = whole_number("shots", shots)
        if target is None:
            return cls(shots) if shots else None
        errors = target_errors(experiment.config, experiment.model, target)
        return cls(shots or _TARGET_MARGIN * Outlook(experiment).shots_for(errors), errors)


class _Told(NamedTuple):
    """The fields of `Shots` that are known before the estimates are."""

    first: int
    ended: float
    setting: Ints
    readings: Ints
    time: Floats
    truth: Floats | None
    valid: Bools


class Recorder:
    """A campaign that is being written. Its caller has claimed the file.

    A block goes through three steps. `ask` gives its settings. `tell` takes its readings, and does
    only what the next `ask` needs. `commit` works out its estimates and writes it, which can
    happen while the next block plays.
    """

    def __init__(self, file: CampaignFile, goal: Goal) -> None:
        self.file, self.goal, self._replay = file, goal, Replay(file)
        self.acquisition = self._replay.acquisition
        self.unreachable = tuple(Outlook(file.experiment).out_of_reach(goal.target))
        self.plan = Plan(file.experiment.noting(*self.unreachable))
        self._told: _Told | None = None

    def begin(self, instruments: Mapping[str, str]) -> None:
        """Note in the file who plays from here on, by the instruments' identities."""
        software = {name: version(name) for name in ("dfs-pulses", "qupulse", "numpy", "scipy")}
        self.file.begin_writing()
        self.file.log(
            "start",
            {
                "first_shot": self.acquisition.shots,
                "goal": asdict(self.goal),
                "instruments": dict(instruments),
                "software": software | {"python": platform.python_version()},
            },
        )

        if place := sharing(self.file.path):
            self.warn(_SHARED.format(place))

    def warn(self, text: str) -> None:
        """Keep a warning in the file, for every later result."""
        if text not in self.file.warnings():
            self.file.log("warning", {"first_shot": self.acquisition.shots, "text": text})

    @property
    def valid_shots(self) -> int:
        return self.acquisition.shots - self._replay.invalid_shots

    @property
    def finished(self) -> bool:
        """A target is judged only at the end of a round, where there is a full fit."""
        estimator = self.acquisition.estimator
        if estimator.tally.shots >= self.goal.shots:
            return True
        round_is_over = 0 < estimator.tally.shots == estimator.round.start
        return round_is_over and target_is_met(self.acquisition, self.goal.target)

    def ask(self, most: int) -> Ints | None:
        """The settings of the next block of at most so many shots, or None at the goal."""
        if self.finished:
            return None
        order = self.acquisition.next_block(min(most, self.goal.shots - self.acquisition.shots))
        record = self.acquisition.experiment.record
        if record.aims != self.plan.experiment.record.aims:  # the file says what they are, first
            self.file.replace_meta("plan", record.model_dump(mode="json"))
            self.plan = Plan(self.acquisition.experiment.noting(*self.unreachable))
        return order

    def tell(
        self,
        order: Ints,
        readings: Ints,
        times: Floats,
        ended: float | None = None,
        truth: Floats | None = None,
        valid: Bools | None = None,
    ) -> None:
        """Take a block, in the terms of `Shots`. By default it has `ended` just now."""
        self.commit()
        first, ended = self.acquisition.shots, ended or time.time()
        valid = np.ones(len(order), dtype=bool) if valid is None else valid
        self._replay.absorb(order, readings, times, ended, valid)
        self._told = _Told(first, ended, order, readings, times, truth, valid)

    def commit(self) -> None:
        """Write the block that was told last, if that is still to do."""
        if self._told is not None:
            with undisturbed():
                told, self._told = self._told, None
                estimate, std = self.acquisition.logged()
                self.file.append(Shots(**told._asdict(), estimate=estimate, std=std))

    def result(self) -> Result:
        return self._replay.result(self.plan)


def new_path(config: Config, out: PathLike | None) -> Path:
    """`out`, or else a name of the config's and the time's; in any case that of no file yet."""
    if out is None:
        stem = f"{Path(config.path or 'campaign').stem}-{datetime.now():%Y%m%d-%H%M%S}"
        names = (f"{stem}-{count}.dfs" if count else f"{stem}.dfs" for count in range(10**6))
        out = next(name for name in names if not Path(name).exists())
    refuse_existing(Path(out))
    return Path(out)


def new_seed(seed: int | None) -> int:
    """A user's seed, or else a random one."""
    return secrets.randbits(32) if seed is None else int(whole_number("seed", seed, least=0))


@contextmanager
def created(
    path: Path,
    experiment: Experiment,
    goal: Goal,
    seed: int,
    player: Player,
    simulated: bool = False,
) -> Iterator[Recorder]:
    """A new campaign at `path`, which the caller has claimed."""
    create(path, experiment, seed=seed, simulated=simulated, player=player, goal=asdict(goal))
    with reading(path) as file:
        yield Recorder(file, goal)


@contextmanager
def reopened(
    path: Path, player: Player, shots: int | None, target: Target | None, run_shots: int = 0
) -> Iterator[Recorder]:
    """A campaign that this `player` began, claimed anew.

    By default it keeps its last goal, but for a config whose `run_shots` has been edited since.
    """
    with reading(path) as file:  # before a lock appears beside a foreign file
        goal = Goal.of(file.experiment, shots, target)
        if file.meta["player"] != player:
            raise InputError(f"{path}: {_GOES_ON_BY[file.meta['player']]}")
    with claimed(path), reading(path) as file:
        earlier = [file.meta["goal"], *(event["goal"] for event in file.events("start"))]
        if goal is None and run_shots not in (0, file.experiment.config.run.shots):
            goal, shots = Goal(run_shots, earlier[-1]["target"]), run_shots
        if shots is not None and shots < file.shots:
            raise InputError(
                f"{path} holds {file.shots} shots already; `shots` is the new total, not "
                "the number to add"
            )
        recorder = Recorder(file, goal or Goal(**earlier[-1]))
        if not recorder.finished and not file.experiment.plays_as_recorded():
            raise InputError(
                f"{path}: this release would play other pulses; use the one that began it"
            )
        yield recorder
