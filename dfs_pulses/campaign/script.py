"""Campaigns that a lab's own script plays. docs/control-systems.md has an example."""

import threading
import time
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self
from weakref import WeakValueDictionary

import numpy as np
from numpy.typing import ArrayLike

from dfs_pulses.arrays import Floats, Ints
from dfs_pulses.campaign import told
from dfs_pulses.campaign.analysis import analyze
from dfs_pulses.campaign.preparing import prepare, script_block_shots
from dfs_pulses.campaign.recorder import Goal, Recorder, created, new_path, new_seed, reopened
from dfs_pulses.config import Config
from dfs_pulses.config.load import ConfigLike, load_config
from dfs_pulses.errors import InputError
from dfs_pulses.experiment.clock import Span, too_crowded
from dfs_pulses.forecast.targets import Target
from dfs_pulses.sequencing.forms.pulse_table import PulseRow
from dfs_pulses.storage.calibration_file import CalibrationChoice, calibrated
from dfs_pulses.storage.campaign_file import reading
from dfs_pulses.storage.database import claimed
from dfs_pulses.storage.files import PathLike
from dfs_pulses.views.plan import Plan
from dfs_pulses.views.result import Result

if TYPE_CHECKING:
    from qupulse.program.loop import Loop

_MOST_LEAD = 0.1  # of the shots' length. A tracked error goes as its fourth root, and moves by 2%
_AHEAD_OF_THE_CLOCK = (
    "Blocks were told faster than the config says that their shots take, so lab time runs ahead of "
    "the clock, and tracking expects more wander than there was time for. Give `times` to `tell`, "
    "or correct the platform's times."
)
_KEEPS_ITS_CALIBRATION = (
    "A campaign goes on with the calibration that it began with, or without one. To use another, "
    "start a new file."
)
_PLAYER = {"player": "the lab's own script"}
_OPEN: "WeakValueDictionary[Path, Campaign]" = WeakValueDictionary()  # those of this process


class Campaign:
    """What `start` returns: `ask` for a block, play it, and `tell` the readings.

    Attributes:
        file: the campaign file's path.
        measurements: the names of the readings that each shot needs, in their order.
    """

    def __init__(self, recorder: Recorder, closing: ExitStack) -> None:
        self._recorder, self._closing, self.file = recorder, closing, recorder.file.path
        self.measurements = self.plan.config.platform.measurements
        self._asked: tuple[Ints, float] | None = None
        self._open, self._busy = True, threading.RLock()
        self._block_shots = script_block_shots(
            self.plan.experiment, recorder.file.experiment.config.run
        )
        self._last_told = time.time()
        self._stated_seconds = self._lead = 0.0  # of the shots, and how much less the clock saw

    @property
    def plan(self) -> Plan:
        """Its `settings()` says what each setting so far stands for."""
        return self._recorder.plan

    def ask(self) -> Ints | None:
        """The setting numbers (shots,) to play next, in this order; None once the goal is reached.

        Until their readings are told, asking again gives the same block.
        """
        self._require_open()
        if (order := self._recorder.ask(self._block_shots)) is None:
            return None
        self._asked = order, time.time()
        return order.copy()

    def tell(
        self,
        readings: ArrayLike | Mapping[str, ArrayLike],
        times: Any = None,
        valid: ArrayLike | None = None,
    ) -> None:
        """Take the readings of the block that was asked for last, and write them to the file.

        Args:
            readings: whole numbers, bits or photon counts as `platform.readout` says. Give an
                array (shots, measurements), or a dict or a data frame with a column for each name.
            times: (shots,) when each shot began: as dates, or since the campaign's first shot in
                seconds, as durations or as a quantity. By default the shots are spread evenly over
                the time between `ask` and `tell`.
            valid: (shots,) false for a shot that is known to be bad, or one flag for all. Such a
                shot is stored and counts as played, but enters no estimate. It may read NaN.

        Raises:
            InputError: the arguments do not fit. Nothing is stored, and they can be told again.
        """
        with self._busy:
            self._require_open()
            if self._asked is None:
                raise InputError("there is no block to tell of; call `ask` first")
            recorder, order, span = (
                self._recorder,
                self._asked[0],
                Span(self._asked[1], time.time()),
            )
            flags = told.valid_of(valid, len(order))
            platform = self.plan.config.platform
            table = told.readings_of(readings, platform, flags, not recorder.valid_shots)
            lab_times, zero = self._lab_times(times, order, span)
            self._asked = None
            try:
                if zero != recorder.file.meta["time_zero"]:
                    recorder.file.replace_meta("time_zero", zero)
                if times is None and self.plan.experiment.tracking:
                    self._compare_with_the_clock(order, span)
                recorder.tell(order, table, lab_times, span.ended, valid=flags)
                recorder.commit()
            except BaseException:
                self.close()  # the estimator may now be ahead of the file
                raise
            self._last_told = span.ended

    def _lab_times(self, times: Any, order: Ints, span: Span) -> tuple[Floats, float | None]:
        """Those of the block (shots,), and the Unix time of shot 0 if dates have told it."""
        acquisition, file = self._recorder.acquisition, self._recorder.file
        zero = file.meta["time_zero"]
        if times is None:
            return acquisition.times(order, span), zero
        seconds, are_dates = told.seconds_of(times, len(order))
        if are_dates:
            if zero is None:
                zero = float(seconds[0])
                for block in file.stored_blocks():  # earlier shots were dated by the clock
                    zero = file.time_zero(block)
            seconds = (seconds - zero).round(6)  # a Unix time is good to 0.2 µs
        steps = np.diff(seconds, prepend=acquisition.last_time)
        for shot in np.flatnonzero(steps < 0):
            raise told.refusal(
                f"`times` must be {len(order)} numbers or dates that rise from the last shot's, at "
                f"{acquisition.last_time:g} s, but entry {shot} steps back by {-steps[shot]:g} s"
                + ". Dates with a time zone do not step back with the clocks"
                * are_dates
            )
        if not acquisition.shots and seconds[0] > 0:
            raise told.refusal(
                "`times` count from the campaign's first shot, so the first must be 0, not "
                f"{seconds[0]:g}"
            )
        experiment = acquisition.experiment
        if experiment.tracking and (why := too_crowded(seconds, experiment.settings.time[order])):
            raise told.refusal(f"`times`: {why}")
        return seconds, zero

    def _compare_with_the_clock(self, order: Ints, span: Span) -> None:
        stated = float(self.plan.experiment.least_durations[order].sum())
        self._stated_seconds += stated
        self._lead += max(0.0, stated - (span.ended - self._last_told))
        if self._lead > _MOST_LEAD * self._stated_seconds:
            self._recorder.warn(_AHEAD_OF_THE_CLOCK)

    def result(self) -> Result:
        """The estimates from all shots told so far. It works after the campaign is closed, too."""
        return self._recorder.result() if self._open else analyze(self.file)

    def settings(self) -> list[dict[str, Any]]:
        """A row for each setting, as `plan.settings()` gives them."""
        return self.plan.settings()

    def pulses(self, setting: int) -> list[PulseRow]:
        """The pulses of the setting with this number, in the order in which they start."""
        return self.plan.pulses(setting)

    def program(self, setting: int) -> "Loop":
        """The setting with this number as a qupulse program, with times in ns."""
        return self.plan.program(setting)

    def qasm(self, setting: int) -> str:
        """The setting with this number as an OpenQASM 3 program."""
        return self.plan.qasm(setting)

    def close(self) -> None:
        """Let go of the file. A block that was asked for and not told is asked for again later."""
        with self._busy:
            self._open = False
            self._closing.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _require_open(self) -> None:
        if not self._open:
            raise InputError(
                "the campaign is closed, or a later `start` has taken its file over; go on with "
                f"start(config, out={str(self.file)!r})"
            )


def start(
    config: ConfigLike,
    *,
    out: PathLike | None = None,
    shots: int | None = None,
    seed: int | None = None,
    target: Target | None = None,
    calibration: CalibrationChoice = True,
    new_settings: bool = False,
) -> Campaign:
    """Begin a campaign that your own script plays, or go on with one. Use it in a `with` block.

    Args:
        config: a TOML file's path, a dict with the same tables, or a `Config`.
        out: the campaign file; by default CONFIG-DATE.dfs. If `start` has made that file from the
            same config before, the campaign goes on where it stopped. If this process still has it
            open, the earlier `Campaign` is closed.
        shots: the total at which `ask` returns None; by default the config's `run.shots`.
        seed: fixes the order of shots; by default a random one.
        target: end once the statistical errors are this small: "1 pT", or a dict by signal name.
        calibration: as for `run`. `start_calibration` measures one, and one from the simulated
            lab is never used.
        new_settings: with several groups in a shot, let `ask` go on to settings beyond the planned
            ones, which put all groups on their slopes together. That can save a third of the shots.
            The script must then fetch the pulses of each number when it first meets it.
    """
    config = load_config(config)
    with ExitStack() as stack:
        if out is not None and Path(out).exists():
            path = Path(out)
            _require_same(path, config, seed)
            if (earlier := _OPEN.get(path.resolve())) is not None:
                earlier.close()
            recorder = stack.enter_context(
                reopened(path, "script", shots, target, config.run.shots)
            )
            recorder.begin(_PLAYER)
            _go_on(recorder, config, calibration)
        else:
            path, seed = new_path(config, out), new_seed(seed)
            experiment = calibrated(prepare(config)[0], calibration, simulated=False)
            goal = Goal.of(experiment, shots, target) or Goal(config.run.shots)
            stack.enter_context(claimed(path))
            recorder = stack.enter_context(created(path, experiment, goal, seed, "script"))
            recorder.begin(_PLAYER)
        recorder.acquisition.may_aim = new_settings
        campaign = _OPEN[path.resolve()] = Campaign(recorder, stack.pop_all())
        return campaign


def _go_on(recorder: Recorder, config: Config, calibration: CalibrationChoice) -> None:
    """Keep the config's [run] in the file, and say if another calibration is meant."""
    file, experiment = recorder.file, recorder.file.experiment
    file.replace_meta("config", file.meta["config"] | {"run": config.run.model_dump(mode="json")})
    try:
        chosen = calibrated(
            replace(experiment, config=config, calibration=None), calibration, False
        )
    except InputError:
        return  # the file has its own copy
    if chosen.calibration != experiment.calibration and (chosen.calibration or not calibration):
        recorder.warn(_KEEPS_ITS_CALIBRATION)


def _require_same(path: Path, config: Config, seed: int | None) -> None:
    with reading(path) as file:
        stored, stored_seed = file.experiment.config.model_dump(mode="json"), file.meta["seed"]
    given = config.model_dump(mode="json")
    changed = [
        key for key in given if key not in ("run", "simulation") and given[key] != stored[key]
    ]
    if changed := changed + ["seed"] * (seed not in (None, stored_seed)):
        raise InputError(
            f"{path} holds a campaign with other {', '.join(changed)}, and is left as it is; "
            "choose another name"
        )
