"""Fill in presets, evaluate profiles and convert units: the tables of a file become a Config."""

import tomllib
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np

from dfs_pulses import units
from dfs_pulses.arrays import Floats
from dfs_pulses.config.model import Config
from dfs_pulses.config.plain import with_integers
from dfs_pulses.config.platform import Platform, each
from dfs_pulses.config.schema import ArrayTable, ConfigFile
from dfs_pulses.config.sections import blame, fold_keys
from dfs_pulses.config.sources import Sensors, as_list, make_noise, make_signal, positive
from dfs_pulses.config.template_files import read_template
from dfs_pulses.config.world import make_simulation, sensitivity_ratio
from dfs_pulses.errors import InputError, suggest
from dfs_pulses.tables.sheet import read_positions

MAX_SENSING_TIME = 1000.0
MAX_SENSORS = 4096  # as in the planner, but refused before any profile is evaluated


def resolve(file: ConfigFile, folder: Path) -> Config:
    """The Config that the tables describe. Files that they name are looked up in `folder`."""
    positions, axes = _positions(file.array, folder) if file.array else (None, [])
    n = len(positions) if positions is not None else len(file.signal[0].values or ())
    if n > MAX_SENSORS:
        raise InputError(f"{n} sensors are more than the limit of {MAX_SENSORS}; use fewer")
    given = _platform_table("platform", file.platform, folder)
    table = _preset(given) | given | {"switches_source": file.sensing.chop}
    sensitivity = table.pop("sensitivity")
    natural = _natural(file, given)
    sensors = Sensors(
        count=n,
        positions=positions,
        length_unit=file.array.unit if file.array else "",
        sensitivity=sensitivity if given else None,
        natural=natural,
    )
    signals = tuple(make_signal(entry, sensors) for entry in file.signal)
    noises = tuple(make_noise(entry, sensors, signals[0].unit) for entry in file.noise)
    for kind, entries in ("signal", signals), ("noise", noises), ("instrument", file.instrument):
        _unique(kind, [entry.name for entry in entries])
    _refuse_pairs(file)

    platform = _platform("platform", table, n)
    true_table = table | _platform_table("simulation.platform", file.simulation.platform, folder)
    ratio = sensitivity_ratio(true_table.pop("sensitivity", None), sensitivity, n)
    true_platform = _platform("simulation.platform", true_table, n)
    _require_same_apparatus(true_platform, platform)
    return Config(
        positions=None if positions is None else positions.tolist(),
        position_unit=sensors.length_unit,
        position_std=_position_std(file.array, n, axes),
        signals=signals,
        noises=noises,
        weights=_weights(file.objective.weights, len(signals)).tolist(),
        sensing_time=_sensing_time(file.sensing.time, natural),
        cycles=file.sensing.cycles,
        check_share=file.sensing.check_share,
        frequency=file.sensing.frequency,
        line_trigger=file.sensing.line_trigger,
        platform=platform,
        simulation=make_simulation(file, sensors, signals, noises, true_platform, ratio),
        run=file.run,
        instruments=file.instrument,
    )


def _require_same_apparatus(true: Platform, stated: Platform) -> None:
    """The simulated lab must be able to play the programs that are made for the stated one."""
    for key in "preset", "preparation", "groups", "largest_group", "channels", "detectors":
        if getattr(true, key) != getattr(stated, key):
            raise InputError(
                f"simulation.platform may change figures, not the {key}; keep that as [platform] "
                "has it"
            )


def _refuse_pairs(file: ConfigFile) -> None:
    """Options that do not work together."""
    if file.sensing.frequency and file.sensing.cycles:
        raise InputError(
            "sensing.cycles cannot be combined with sensing.frequency, which fixes the flips; "
            "remove `cycles`"
        )
    for signal in file.signal:
        if file.sensing.chop and signal.wander is not None:
            raise InputError(
                f"sensing.chop cannot be combined with the `wander` of signal {signal.name!r}: "
                "tracking follows one fringe, with the source on. Remove one of the two"
            )


def _natural(file: ConfigFile, platform: dict[str, Any]) -> bool:
    """Whether the config is in the paper's units. A lab's config never falls back to them."""
    lab = "sensitivity" in platform or platform.get("preset", "ideal") != "ideal"
    if not lab and not any(entry.unit for entry in (*file.signal, *file.noise)):
        return True
    for signal in file.signal:
        if not signal.unit:
            raise InputError(f'signal {signal.name!r}: `unit` is missing; add, say, unit = "nT"')
    if file.array and not file.array.unit:
        raise InputError('array.unit is missing; add, say, unit = "um"')
    return False


def _positions(array: ArrayTable, folder: Path) -> tuple[Floats, list[bool]]:
    """The positions (n, 3), and which of x, y and z the config gives."""
    if array.unit:
        with blame("array.unit", array.unit):
            units.factor(array.unit, "m")
    if array.file is None:
        rows = np.array(array.positions or np.zeros((0, 1)))
        if array.ion_chain:
            rows = array.ion_chain.positions()[:, None] * units.factor("m", array.unit)
        positions = np.pad(rows, ((0, 0), (0, 3 - rows.shape[1])))
        axes = [axis < rows.shape[1] for axis in range(3)]
    else:
        positions, axes = read_positions(folder / array.file, array.unit)
    if not len(positions):
        raise InputError("array: there is no sensor; list at least one position")
    return positions, axes


def _position_std(array: ArrayTable | None, n: int, axes: list[bool]) -> Any:
    """(n, 3). A plain number counts in the array's unit, as the positions do."""
    if array is None or array.position_std is None:
        return None
    with blame("array.position_std", array.position_std):
        sizes = [
            units.quantity(item, "" if isinstance(item, int | float) else array.unit)
            for item in as_list(array.position_std)
        ]
        if min(sizes, default=0) < 0:
            raise ValueError("it cannot be negative")
        return np.outer(each("it", tuple(sizes), n), axes).tolist()


def _unique(kind: str, names: list[str]) -> None:
    seen = set()
    for name in names:
        if name.casefold() in seen:
            raise InputError(f"two [[{kind}]] tables are named {name!r}; rename one")
        seen.add(name.casefold())


def _sensing_time(value: Any, natural: bool) -> float:
    if value is None and not natural:
        raise InputError('sensing.time is missing; add [sensing] with, say, time = "5 ms"')
    unit = "" if natural and not isinstance(value, str) else "s"
    time = positive("sensing.time", value, unit) or 1.0
    if time > MAX_SENSING_TIME:
        raise InputError(f"sensing.time = {value!r}: the limit is {MAX_SENSING_TIME:g} s")
    return time


def _weights(rows: tuple[tuple[float, ...], ...] | None, size: int) -> Floats:
    if rows is None:
        return np.eye(size)
    with blame("objective.weights", [list(row) if len(row) > 1 else row[0] for row in rows if row]):
        if len(rows) != size or {len(row) for row in rows} not in ({1}, {size}):
            raise ValueError(f"give {size} numbers, one a signal, or a {size} by {size} matrix")
    matrix = np.array(rows)
    return matrix if matrix.shape[1] == size else np.diag(matrix[:, 0])


def _preset(given: dict[str, Any]) -> dict[str, Any]:
    presets = tomllib.loads((files(__package__) / "presets.toml").read_text("utf-8"))
    name = given.get("preset", "ideal")
    if name not in presets:
        raise InputError(f"platform.preset = {name!r} is unknown; {suggest(name, presets)}")
    return {"preset": name, **presets["ideal"], **presets[name]}


def _platform_table(key: str, table: dict[str, Any], folder: Path) -> dict[str, Any]:
    """The user's overrides, with each stage's file read in, so that a campaign file holds it."""
    with blame(key, table):
        table = fold_keys(table)
    known = ["sensitivity", *(name for name in Platform.model_fields if name != "switches_source")]
    for name in table.keys() - known:
        raise InputError(f"{key}: unknown key {name!r}; {suggest(name, known)}")
    if "preset" in table:
        table["preset"] = str(table["preset"]).strip().lower()
    with blame(f"{key}.groups", table.get("groups")):
        _require_form_of_groups(with_integers(table.get("groups")))
    if isinstance(stages := table.get("stages"), dict):
        table["stages"] = {name: _stage(stage, folder) for name, stage in stages.items()}
    return table


def _require_form_of_groups(groups: Any) -> None:
    """One message for a key of several forms, where pydantic would give one for each form."""

    def is_group(group: Any) -> bool:
        return isinstance(group, list) and all(type(j) is int and j >= 0 for j in group)

    auto = isinstance(groups, str) and groups.strip().lower() == "auto"
    if not (groups is None or auto or (isinstance(groups, list) and all(map(is_group, groups)))):
        raise ValueError(
            'write "auto", or list the qubits of each group, counted from 0, as in [[0, 3], [1, 2]]'
        )


def _stage(stage: Any, folder: Path) -> Any:
    if isinstance(stage, str):
        stage = {"template": stage}
    if not isinstance(stage, dict) or not isinstance(stage.get("template"), str):
        return stage
    return stage | {"template": read_template(folder / stage["template"])}


def _platform(key: str, table: dict[str, Any], n: int) -> Platform:
    platform = Platform.parse(table, key)
    try:
        return platform.for_qubits(n)
    except ValueError as error:
        raise InputError(f"{key}.{error}") from None
