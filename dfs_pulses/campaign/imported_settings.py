"""What each row of an imported table played, held against all that the table says of it."""

from dataclasses import replace

import numpy as np

from dfs_pulses.arrays import Ints
from dfs_pulses.errors import InputError
from dfs_pulses.estimation.fringes import wrapped
from dfs_pulses.experiment.experiment import Experiment
from dfs_pulses.experiment.scans import as_scan
from dfs_pulses.scans.misreading import misread
from dfs_pulses.scans.parities import Parities
from dfs_pulses.tables.shots import ShotTable

_ROUNDING = 0.01  # in rad, or as a share of a time: what a table with three digits may be off by


def settings_of(
    experiment: Experiment, table: ShotTable, readings: Ints
) -> tuple[Experiment, Ints]:
    """The experiment that the table's shots belong to, and each row's setting in it."""
    if table.setting is not None and table.phase is not None:
        raise InputError(
            "it has both `setting` and `phase`. Keep `setting` if its numbers are those of "
            "`compile`, or `phase` if the scan is your own, and rename the other"
        )
    if experiment.tracking and (
        table.setting is None or (table.time is None and table.repeats.max() > 1)
    ):
        raise InputError(
            "a signal with a `wander` can be followed only through shots of our settings, in their "
            "order. Give `setting`, and with `count` also `time`; or remove `wander`"
        )
    if (settings := table.setting) is not None:
        _require_below(table, "setting", settings, len(experiment.settings))
    else:
        experiment, settings = _as_scan(experiment, table)
        _require_radians(experiment, table, settings, readings)
    _require_agreement(experiment, table, settings)
    return experiment, settings


def _as_scan(experiment: Experiment, table: ShotTable) -> tuple[Experiment, Ints]:
    assert table.phase is not None
    vertices, chop = len(experiment.record.vertices), experiment.config.chop
    if table.vertex is None and vertices > 1:
        raise InputError(f"the plan has {vertices} vertices, so the table needs a column `vertex`")
    if table.source is None and chop:
        raise InputError(
            "the config has sensing.chop, so the table needs a column `source` (0 or 1)"
        )
    vertex = np.zeros(len(table.phase), dtype=int) if table.vertex is None else table.vertex
    source = np.ones(len(table.phase), dtype=bool) if table.source is None else table.source > 0
    _require_below(table, "vertex", vertex, vertices)
    if not chop and not source.all():
        raise InputError("it has shots with the source off; set chop = true under [sensing]")
    record, settings = as_scan(experiment, vertex, source, table.phase)
    return replace(experiment, record=record), settings


def _require_below(table: ShotTable, name: str, values: Ints, count: int) -> None:
    for row in np.flatnonzero(values >= count):
        raise InputError(
            f"line {table.lines[row]}: the plan has no {name} {values[row]}; they count from 0 to "
            f"{count - 1}. Use the config that the shots were taken for"
        )


def _require_radians(
    experiment: Experiment, table: ShotTable, settings: Ints, readings: Ints
) -> None:
    """Refuse a scan whose fringes are clearly those of phases in another unit."""
    assert table.phase is not None
    parity = np.sign(experiment.outcomes(settings, readings, np.zeros(len(settings))).parity[:, 0])
    parity[~table.valid] = 0
    fringes = experiment.settings.fringe[settings]
    for fringe in np.unique(fringes[parity != 0]):
        rows = (fringes == fringe) & (parity != 0)
        data = Parities.of(table.phase[rows], parity[rows].astype(int), table.repeats[rows])
        for why in misread(data, len(experiment.runs[fringe][1].groups[0])):
            raise InputError(why)


def _require_agreement(experiment: Experiment, table: ShotTable, settings: Ints) -> None:
    """Refuse a table that says otherwise than the plan of what a row played."""
    ours = experiment.settings
    columns = {
        "vertex": (table.vertex, ours.vertex),
        "source": (table.source, ours.source),
        "sensing_time": (table.sensing_time, ours.time),
        # A scan has its `phase`, and may mean any other angle by theta.
        "theta": (table.theta if table.phase is None else None, ours.theta),
    }
    for name, (stated, by_setting) in columns.items():
        if stated is not None:
            planned = by_setting[settings].astype(float)
            if name == "theta":
                differs = np.abs(wrapped(stated - planned)) > _ROUNDING
            else:
                differs = ~np.isclose(stated, planned, rtol=_ROUNDING, atol=0)
            for row in np.flatnonzero(differs):
                raise InputError(
                    f"line {table.lines[row]}: `{name}` is {stated[row]:g}, but the config has "
                    f"{planned[row]:g} for that shot. Use the config that the shots were taken "
                    "for, or rename the column if it is something else"
                )
