"""What each row of an imported table played, held against all that the table says of it."""

from dataclasses import replace

import numpy as np

from dfs_pulses.arrays import Ints
from dfs_pulses.errors import InputError
from dfs_pulses.estimation.fringes import wrapped
from dfs_pulses.experiment.experiment import Experiment
from dfs_pulses.experiment.group_tables import bit_parities, has_group
from dfs_pulses.experiment.records import Aim
from dfs_pulses.experiment.scans import as_scan
from dfs_pulses.scans.misreading import misread
from dfs_pulses.scans.parities import Parities
from dfs_pulses.tables.shots import ShotTable

_ROUNDING = 0.01  # in rad, or as a share of a time: what a table with three digits may be off by
_MOST_AIMS = 64  # each waits until the campaign has doubled, so no campaign has as many


def settings_played(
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
        experiment = _with_aims(experiment, table, settings)
        _require_below(table, "setting", settings, len(experiment.settings))
    else:
        experiment, settings = _as_scan(experiment, table)
        _require_radians(experiment, table, settings, readings)
    _require_agreement(experiment, table, settings)
    _require_same_groups(experiment, table, settings)
    return experiment, settings


def _with_aims(experiment: Experiment, table: ShotTable, settings: Ints) -> Experiment:
    """The settings beyond the planned ones, from how far each group's θ lies from its planned one.

    One row fixes a fringe's shift, and `_require_agreement` holds all others against it.
    """
    planned, model = experiment.settings, experiment.model
    aim, place = np.divmod(settings, planned.planned)
    if planned.probes.shape[1] == 1 or not 0 < aim.max() <= _MOST_AIMS:
        return experiment
    shifts = np.zeros((aim.max() + 1, len(model.time)))
    for group, is_played in enumerate(has_group(experiment).T):
        rows = np.flatnonzero(is_played[place] & (aim > 0))[::-1]  # so that the first one counts
        stated = table.thetas.get(group, np.full(len(settings), np.nan))[rows]
        for row in rows[~np.isfinite(stated)][::-1]:
            raise InputError(
                f"line {table.lines[row]}: the plan has no setting {settings[row]}; they count "
                f"from 0 to {planned.planned - 1}. If the campaign added it to aim its groups "
                f"anew, give each group's phase as `export` does; `theta{group}` is missing"
            )
        fringe = model.probes.fringe[planned.probes[place[rows], group]]
        shifts[aim[rows], fringe] = stated - planned.thetas[place[rows], group]
    for number, own in enumerate(shifts[1:], 1):
        first_shot = int(table.repeats[aim < number].sum())
        experiment = experiment.aiming(Aim(first_shot=first_shot, shifts=own.tolist()))
    return experiment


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
    outcomes = experiment.outcomes(settings, readings, np.zeros(len(settings)), table.valid)
    parity, fringes = np.sign(outcomes.parity), experiment.model.probes.fringe[outcomes.probe]
    for number in np.unique(fringes[parity != 0]):
        fringe = experiment.record.fringes[number]
        rows, group = np.nonzero((fringes == number) & (parity != 0))
        data = Parities.of(table.phase[rows], parity[rows, group].astype(int), table.repeats[rows])
        for why in misread(data, len(experiment.record.partitions[fringe.vertex][fringe.group])):
            raise InputError(why)


def _require_agreement(experiment: Experiment, table: ShotTable, settings: Ints) -> None:
    """Refuse a table that says otherwise than the plan of what a row played."""
    ours = experiment.settings
    columns = {
        "vertex": (table.vertex, ours.vertex),
        "source": (table.source, ours.source),
        "sensing_time": (table.sensing_time, ours.time),
    }
    if table.phase is None:  # a scan has its `phase`, and may mean any other angle by theta
        columns["theta"] = table.theta, ours.theta
        for group, thetas in enumerate(np.where(has_group(experiment), ours.thetas, np.nan).T):
            columns[f"theta{group}"] = table.thetas.get(group), thetas
    for name, (stated, by_setting) in columns.items():
        if stated is not None:
            planned = by_setting[settings].astype(float)
            if name.startswith("theta"):
                differs = np.abs(wrapped(stated - planned)) > _ROUNDING
            else:
                differs = ~np.isclose(stated, planned, rtol=_ROUNDING, atol=0)
            for row in np.flatnonzero(differs).tolist():
                raise _contradiction(table, row, name, stated[row], planned[row])


def _require_same_groups(experiment: Experiment, table: ShotTable, settings: Ints) -> None:
    """Another plan may have the same settings but other groups. The stated parities show that."""
    platform = experiment.config.platform
    names = platform.measurements[: len(platform.detector_groups)]
    if not table.parities or not table.readings.keys() >= set(names):
        return
    bits = np.column_stack([table.readings[name] for name in names])
    if bits.max() > 1:  # photon counts
        return
    for group, ours in enumerate(bit_parities(experiment, settings, bits).T):
        stated = table.parities.get(group, ours)
        for row in np.flatnonzero((np.abs(stated) == 1) & (stated != ours)).tolist():
            raise _contradiction(table, row, f"parity{group}", stated[row], ours[row])


def _contradiction(table: ShotTable, row: int, name: str, stated: float, ours: float) -> InputError:
    return InputError(
        f"line {table.lines[row]}: `{name}` is {stated:g}, but the config has {ours:g} for that "
        "shot. Use the config that the shots were taken for, or rename the column if it is "
        "something else"
    )
