"""Campaigns from shots that were taken elsewhere. docs/control-systems.md describes the tables."""

from contextlib import ExitStack
from pathlib import Path

import numpy as np

from dfs_pulses.arrays import Bools, Floats, Ints
from dfs_pulses.campaign.imported_settings import settings_played
from dfs_pulses.campaign.preparing import prepare
from dfs_pulses.campaign.recorder import Goal, Recorder, created, new_path
from dfs_pulses.config import Config
from dfs_pulses.config.load import ConfigLike, load_config, naming
from dfs_pulses.config.platform import Platform
from dfs_pulses.errors import InputError
from dfs_pulses.estimation.readout import look_like_bits
from dfs_pulses.experiment.clock import too_crowded
from dfs_pulses.storage.calibration_file import CalibrationChoice, calibrated
from dfs_pulses.storage.database import claimed
from dfs_pulses.storage.files import PathLike
from dfs_pulses.tables.shots import ShotTable, read_shots
from dfs_pulses.views.result import Result

_MOST_SHOTS = 10**8  # from one table, whose counts are spelled out in memory
_SEED = 0  # of the order in which counted shots are dealt out


def import_shots(
    config: ConfigLike,
    file: PathLike,
    *,
    out: PathLike | None = None,
    calibration: CalibrationChoice = True,
) -> Result:
    """Turn a table of shots into a campaign file, for `analyze`, `report` and `export`.

    Args:
        config: a TOML file's path, a dict with the same tables, or a `Config`.
        file: a table with the readings `q0`, `q1`, … and either the `setting`, numbered as by
            `compile`, or the analysis `phase` of every qubit in rad. A table with `phase` also has
            `vertex` if the plan has several, and `source` (0 or 1) with `chop`. Any table may have
            `time`, in seconds or as dates, and `valid` (1 or 0). Settings that a campaign with
            groups added as it went need each group's phase in `theta0`, `theta1`, …
        out: the new campaign file; by default CONFIG-DATE.dfs.
        calibration: as for `start`, if the table has `setting`.
    """
    config = load_config(config)
    path = new_path(config, out)
    has_groups = bool(config.platform.groups)
    table = read_shots(file, order_matters=_qubits_differ(config.platform), groups=has_groups)
    with naming(Path(file)):
        readings = _readings(table, config.platform)
    config, notes = _with_readout_of(config, readings[table.valid])
    notes += table.warnings
    if table.incomplete:
        notes.append(f"{table.incomplete} incomplete shots of the table were left out.")
    experiment = prepare(config)[0].noting(*notes)
    if table.setting is not None:
        experiment = calibrated(experiment, calibration, simulated=False)
    with naming(Path(file)):
        _require_bits(table, config.platform, readings)
        experiment, settings = settings_played(experiment, table, readings)
        rows = _rows_in_order(table)
        times = None if table.time is None else table.time[rows] - table.time[rows[0]]
        if times is not None and (
            why := too_crowded(times, experiment.settings.time[settings[rows]])
        ):
            raise InputError(why)
    with claimed(path), ExitStack() as undo:
        with created(path, experiment, Goal(len(rows)), _SEED, "import") as recorder:
            undo.callback(path.unlink)  # half an import would pass for a whole one
            recorder.begin({"imported from": Path(file).name})
            if table.time is not None and table.time_zero is not None:
                recorder.file.replace_meta("time_zero", table.time_zero + table.time[rows[0]])
            result = _record(recorder, settings[rows], readings[rows], times, table.valid[rows])
        undo.pop_all()
    return result


def _record(
    recorder: Recorder, settings: Ints, readings: Ints, times: Floats | None, valid: Bools
) -> Result:
    acquisition = recorder.acquisition
    while acquisition.shots < len(settings):
        block = slice(acquisition.shots, acquisition.shots + acquisition.left_in_round)
        lab_times = acquisition.times(settings[block]) if times is None else times[block]
        recorder.tell(settings[block], readings[block], lab_times, valid=valid[block])
    recorder.commit()
    return recorder.result()


def _qubits_differ(platform: Platform) -> bool:
    """The parity of all bits does not depend on their order, but their weights and groups do."""
    figures = platform.readout_error_0, platform.readout_error_1
    return any(len(set(x)) > 1 for x in figures) or bool(platform.detectors or platform.groups)


def _readings(table: ShotTable, platform: Platform) -> Ints:
    """(rows, measurements). Our own exports have photon counts beside the bits."""
    found = {name: values for name, values in table.readings.items() if name.startswith(("q", "h"))}
    if platform.readout == "counts" or platform.detectors:
        counts = (item for item in table.readings.items() if item[0].startswith("counts"))
        found |= {name.replace("counts", "q"): values for name, values in counts}
    if not any(name.startswith("h") for name in found):  # it has only the shots that count
        found |= dict.fromkeys(platform.heralds, np.ones(len(table.lines), dtype=int))
    if found.keys() != set(platform.measurements):
        raise InputError(
            f"it has the readings {', '.join(found)}, but the config's detectors give "
            f"{', '.join(platform.measurements)}"
        )
    return np.column_stack([found[name] for name in platform.measurements])


def _with_readout_of(config: Config, readings: Ints) -> tuple[Config, list[str]]:
    """Labs often keep only the bits of what were photon counts."""
    if not look_like_bits(config.platform, readings):
        return config, []
    platform = config.platform.model_copy(update={"readout": "bits"})
    note = 'The readings were taken as bits, as all are 0 or 1. Set platform.readout = "bits".'
    return config.model_copy(update={"platform": platform}), [note]


def _require_bits(table: ShotTable, platform: Platform, readings: Ints) -> None:
    if platform.readout == "bits":
        most = [len(group) for group in platform.detector_groups]
        for row, column in np.argwhere(readings[:, : len(most)] > most):
            raise InputError(
                f"line {table.lines[row]}: {platform.measurements[column]} reads "
                f'{readings[row, column]}, but platform.readout is "bits"; set it to "counts", '
                "with counts_0 and counts_1"
            )


def _rows_in_order(table: ShotTable) -> Ints:
    """(shots,) the table's row of each shot.

    Counted shots have no order among themselves. They are dealt out at random, since in the order
    of the rows they would look like a drift.
    """
    if (shots := int(table.repeats.sum())) > _MOST_SHOTS:
        raise InputError(f"{shots} shots are more than the limit of {_MOST_SHOTS} for one import")
    rows = np.repeat(np.arange(len(table.repeats)), table.repeats)
    if shots > len(table.repeats):
        rows = np.random.default_rng(_SEED).permutation(rows)
    return rows if table.time is None else rows[np.argsort(table.time[rows], kind="stable")]
