"""Campaigns that a lab's own script plays. docs/control-systems.md has an example."""

import time
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike

from dfs_pulses.arrays import Floats, Ints
from dfs_pulses.campaign.analysis import analyze
from dfs_pulses.campaign.preparing import prepare
from dfs_pulses.campaign.recorder import Goal, Recorder, created, new_path, new_seed, reopened
from dfs_pulses.config import Config
from dfs_pulses.config.load import ConfigLike, load_config
from dfs_pulses.config.platform import Platform
from dfs_pulses.errors import InputError, InstrumentError, suggest
from dfs_pulses.estimation.readout import look_like_bits
from dfs_pulses.experiment.clock import Span, too_crowded
from dfs_pulses.forecast.targets import Target
from dfs_pulses.instruments.readings import by_name, checked
from dfs_pulses.instruments.wiring import BLOCK_SECONDS
from dfs_pulses.sequencing.forms.pulse_table import PulseRow
from dfs_pulses.storage.calibration_file import CalibrationChoice, calibrated
from dfs_pulses.storage.database import claimed
from dfs_pulses.storage.files import PathLike
from dfs_pulses.views.result import Result

if TYPE_CHECKING:
    from qupulse.program.loop import Loop


class Campaign:
    """What `start` returns: `ask` for a block, play it, and `tell` the readings.

    Attributes:
        plan: the `Plan`, whose `settings()` says what each setting stands for.
        file: the campaign file's path.
        measurements: the names of the readings that each shot needs, in their order.
    """

    def __init__(self, recorder: Recorder, closing: ExitStack) -> None:
        self.plan, self.file = recorder.plan, recorder.file.path
        self.measurements = self.plan.config.platform.measurements
        self._recorder, self._closing = recorder, closing
        self._asked: tuple[Ints, float] | None = None
        self._open = True
        longest_shot = self.plan.experiment.durations.max()
        self._block_shots = self.plan.config.run.block_shots or max(
            1, int(BLOCK_SECONDS / longest_shot)
        )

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
        self, readings: ArrayLike | Mapping[str, ArrayLike], times: ArrayLike | None = None
    ) -> None:
        """Take the readings of the block that was asked for last, and write them to the file.

        Args:
            readings: whole numbers, bits or photon counts as `platform.readout` says. Give an
                array (shots, measurements), or a dict or a data frame with a column for each name.
            times: (shots,) when each shot began, in seconds since the campaign's first. By default
                the shots are spread evenly over the time between `ask` and `tell`.

        Raises:
            InputError: the readings do not fit. Nothing is stored, and they can be told again.
        """
        self._require_open()
        if self._asked is None:
            raise InputError("there is no block to tell of; call `ask` first")
        (order, began), ended = self._asked, time.time()
        acquisition, platform = self._recorder.acquisition, self.plan.config.platform
        table = _table_of(readings, platform, len(order))
        if not acquisition.shots and look_like_bits(platform, table):
            raise InputError(
                'the readings look like bits, but platform.readout is "counts". Tell photon '
                'counts, or start a new campaign with readout = "bits"'
            )
        if times is None:
            lab_times = acquisition.times(order, Span(began, ended))
        else:
            lab_times = _lab_times(times, len(order), acquisition.last_time)
            if not acquisition.shots and lab_times[0] > 0:
                raise InputError(
                    f"`times` count from the campaign's first shot, so the first must be 0, not "
                    f"{lab_times[0]:g}. Nothing was stored"
                )
            experiment = acquisition.experiment
            why = too_crowded(lab_times, experiment.settings.time[order])
            if why and experiment.tracking:
                raise InputError(f"`times`: {why}. Nothing was stored")
        self._asked = None
        self._recorder.tell(order, table, lab_times, ended)
        try:
            self._recorder.commit()
        except BaseException:
            self._open = False  # the estimator may now be ahead of the file
            self._closing.close()
            raise

    def result(self) -> Result:
        """The estimates from all shots told so far. It works after the campaign is closed, too."""
        return self._recorder.result() if self._open else analyze(self.file)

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
        self._open = False
        self._closing.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _require_open(self) -> None:
        if not self._open:
            raise InputError(
                f"the campaign is closed; go on with start(config, out={str(self.file)!r})"
            )


def start(
    config: ConfigLike,
    *,
    out: PathLike | None = None,
    shots: int | None = None,
    seed: int | None = None,
    target: Target | None = None,
    calibration: CalibrationChoice = True,
) -> Campaign:
    """Begin a campaign that your own script plays, or go on with one. Use it in a `with` block.

    Args:
        config: a TOML file's path, a dict with the same tables, or a `Config`.
        out: the campaign file; by default CONFIG-DATE.dfs. If `start` has made that file from the
            same config before, the campaign goes on where it stopped.
        shots: the total at which `ask` returns None; by default the config's `run.shots`.
        seed: fixes the order of shots; by default a random one.
        target: end once the statistical errors are this small: "1 pT", or a dict by signal name.
        calibration: as for `run`. One from the simulated lab is never used.
    """
    config = load_config(config)
    with ExitStack() as stack:
        if out is not None and Path(out).exists():
            recorder = stack.enter_context(reopened(Path(out), "script", shots, target))
            _require_same(recorder, config, seed)
        else:
            path, seed = new_path(config, out), new_seed(seed)
            experiment = calibrated(prepare(config)[0], calibration, simulated=False)
            goal = Goal.of(experiment, shots, target) or Goal(config.run.shots)
            stack.enter_context(claimed(path))
            recorder = stack.enter_context(created(path, experiment, goal, seed, "script"))
        recorder.begin({"player": "the lab's own script"})
        return Campaign(recorder, stack.pop_all())


def _require_same(recorder: Recorder, config: Config, seed: int | None) -> None:
    stored, given = recorder.plan.config.model_dump(mode="json"), config.model_dump(mode="json")
    changed = [
        key for key in given if key not in ("run", "simulation") and given[key] != stored[key]
    ]
    changed += ["seed"] * (seed not in (None, recorder.acquisition.seed))
    if changed:
        raise InputError(
            f"{recorder.file.path} holds a campaign with other {', '.join(changed)}, and is left "
            "as it is; choose another name"
        )


def _table_of(readings: Any, platform: Platform, shots: int) -> Ints:
    names = list(platform.measurements)
    try:
        if columns := _named_columns(readings):
            readings = {name: readings[name] for name in columns}
        if not isinstance(readings, Mapping):
            array = readings if np.ma.isMA(readings) else np.asarray(readings)
            array = array[:, None] if array.ndim == 1 == len(names) else array
            if array.shape != (shots, len(names)):
                raise InputError(
                    f"the readings have the shape {array.shape}; this block needs "
                    f"({shots}, {len(names)}), with a column for each of {', '.join(names)}"
                )
            readings = dict(zip(names, array.T, strict=True))
        for name in readings.keys() - names:
            raise InputError(f"no measurement {name!r}; {suggest(str(name), names)}")
        return checked(platform, by_name(readings, names, shots), shots)
    except (InstrumentError, ValueError) as error:
        raise InputError(f"{error}. Nothing was stored") from None


def _named_columns(table: Any) -> list[str]:
    """Those of a data frame or of a structured array, unless they are only numbered."""
    columns = (
        table.dtype.names if isinstance(table, np.ndarray) else getattr(table, "columns", None)
    )
    names = [] if columns is None else list(columns)
    return names if any(isinstance(name, str) for name in names) else []


def _lab_times(times: ArrayLike, shots: int, last: float) -> Floats:
    try:
        array = np.asarray(times, dtype=float)
        if (
            array.shape == (shots,)
            and np.all(np.diff(array, prepend=last) >= 0)
            and np.isfinite(array[-1])
        ):
            return array
    except (ValueError, TypeError):
        pass
    raise InputError(
        f"`times` must be {shots} numbers of seconds that rise from {last:g}, the time of the last "
        "shot. Nothing was stored"
    )
