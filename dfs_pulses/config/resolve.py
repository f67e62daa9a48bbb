"""Fill in presets, evaluate profiles and convert units: the tables of a file become a Config."""

import json
import tomllib
from collections.abc import Sequence
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np

from dfs_pulses.arrays import Floats
from dfs_pulses.config import profiles, units
from dfs_pulses.config.model import Config, Noise, Signal, Simulation, Source
from dfs_pulses.config.platform import Platform, each
from dfs_pulses.config.schema import ArrayTable, ConfigFile, SourceTable
from dfs_pulses.config.sections import blame, fold_keys
from dfs_pulses.config.tables import read_columns
from dfs_pulses.config.text import read_text
from dfs_pulses.errors import InputError, suggest

MAX_SENSING_TIME = 1000.0
MAX_SENSORS = 4096  # as in the planner, but refused before any profile is evaluated
_TEMPLATE_MEGABYTES = 4


def resolve(file: ConfigFile, folder: Path) -> Config:
    positions = _positions(file.array, folder) if file.array else None
    n = len(positions) if positions is not None else len(file.signal[0].values or ())
    if n > MAX_SENSORS:
        raise InputError(f"{n} sensors are more than the limit of {MAX_SENSORS}; use fewer")
    given = _platform_table("platform", file.platform, folder)
    table = _preset(given) | given
    sensitivity = table.pop("sensitivity")
    natural = _natural(file, given)

    def source(kind: str, entry: SourceTable) -> dict[str, Any]:
        key = f"{kind} {entry.name!r}"
        values = _values(key, entry, positions, n)
        unit = (entry.unit or file.signal[0].unit or "").strip()
        if natural:
            rate = np.full(n, 2.0)  # the paper's H = B σz shifts the qubit by 2B
        else:
            rate = _radians_per_second(key, unit, sensitivity if given else None, n)
        return {"name": entry.name, "unit": unit, "values": values, "coupling": values * rate}

    signals, noises = [], []
    for signal in file.signal:
        shape = source("signal", signal)
        size = _positive(f"signal {signal.name!r}: range", signal.range, shape["unit"])
        signals.append(Signal(**shape, range=size))
    for noise in file.noise:
        shape = source("noise", noise)
        size = _positive(f"noise {noise.name!r}: std", noise.std, shape["unit"])
        if noise.correlation_time and size is None:
            raise InputError(f"noise {noise.name!r}: a correlation_time needs a `std` too")
        noises.append(Noise(**shape, std=size, correlation_time=noise.correlation_time))
    for kind, entries in ("signal", signals), ("noise", noises), ("instrument", file.instrument):
        _unique(kind, [entry.name for entry in entries])

    platform = _platform("platform", table, n)
    true_table = table | _platform_table("simulation.platform", file.simulation.platform, folder)
    true_platform = _platform("simulation.platform", true_table, n)
    if true_platform.channels != platform.channels or true_platform.preset != platform.preset:
        raise InputError("simulation.platform may change figures, not the preset or the channels")
    return Config(
        positions=None if positions is None else positions.tolist(),
        position_unit=file.array.unit if file.array else "",
        signals=tuple(signals),
        noises=tuple(noises),
        weights=_weights(file.objective.weights, len(signals)).tolist(),
        sensing_time=_sensing_time(file.sensing.time, natural),
        cycles=file.sensing.cycles,
        platform=platform,
        simulation=_simulation(file, signals, noises, true_platform),
        run=file.run,
        instruments=file.instrument,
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


def _positions(array: ArrayTable, folder: Path) -> Floats:
    if array.unit:
        with blame("array.unit", array.unit):
            units.factor(array.unit, "m")
    if array.file is None:
        rows = np.array(array.positions or np.zeros((0, 1)))
        positions = np.pad(rows, ((0, 0), (0, 3 - rows.shape[1])))
    else:
        path = folder / array.file
        columns, lines = read_columns(path, "x", "[xyz]", dict.fromkeys("xyz", array.unit))
        positions = np.column_stack([columns.get(axis, np.zeros(len(lines))) for axis in "xyz"])
        for line in lines[np.isnan(positions).any(axis=1)]:
            raise InputError(f"{path}, line {line}: a coordinate is missing; fill it in")
    if not len(positions):
        raise InputError("array: there is no sensor; list at least one position")
    return positions


def _values(key: str, entry: SourceTable, positions: Floats | None, n: int) -> Floats:
    if entry.profile is None:
        if not entry.values or len(entry.values) != n:
            raise InputError(
                f"{key}: {len(entry.values or ())} values for {n} sensors; give one each"
            )
        return np.array(entry.values)
    with blame(f"{key}: profile", entry.profile):
        if positions is None:
            raise ValueError("a profile needs positions; add [array], or give `values`")
        values = profiles.evaluate(entry.profile, positions)
        if np.abs(values).max() >= 1e100:
            raise ValueError("its values are too large; scale it down")
        return values


def _radians_per_second(key: str, unit: str, sensitivity: Any, n: int) -> Floats:
    """Each qubit's shift (n,) in a field of one `unit`: the only conversion to lab units."""
    with blame(f"{key}: unit", unit):
        if units.convertible(unit, "Hz"):
            return np.full(n, 2 * np.pi * units.factor(unit, "Hz"))
        if sensitivity is None:
            raise ValueError("add [platform] with a preset or a sensitivity to this field")
    with blame("platform.sensitivity", sensitivity):
        hertz = []
        for item in sensitivity if isinstance(sensitivity, list) else [sensitivity]:
            number, per_field = units.split(item, "GHz/T")
            hertz.append(number * units.shift(per_field, unit, key))
        return np.array(each("it", tuple(2 * np.pi * value for value in hertz), n))


def _positive(key: str, value: Any, unit: str) -> float | None:
    if value is None:
        return None
    with blame(key, value):
        if (number := units.quantity(value, unit)) <= 0:
            raise ValueError("it must be greater than zero")
        return number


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
    time = _positive("sensing.time", value, unit) or 1.0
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
    for name in table.keys() - {"sensitivity", *Platform.model_fields}:
        known = ["sensitivity", *Platform.model_fields]
        raise InputError(f"{key}: unknown key {name!r}; {suggest(name, known)}")
    if "preset" in table:
        table["preset"] = str(table["preset"]).strip().lower()
    if isinstance(stages := table.get("stages"), dict):
        table["stages"] = {name: _stage(stage, folder) for name, stage in stages.items()}
    return table


def _stage(stage: Any, folder: Path) -> Any:
    if isinstance(stage, str):
        stage = {"template": stage}
    if not isinstance(stage, dict) or not isinstance(stage.get("template"), str):
        return stage
    path = folder / stage["template"]
    try:
        text = json.dumps(json.loads(read_text(path, _TEMPLATE_MEGABYTES)[0]))
    except (json.JSONDecodeError, RecursionError) as error:
        raise InputError(f"{path}: not qupulse JSON: {error}") from None
    return stage | {"template": text}


def _platform(key: str, table: dict[str, Any], n: int) -> Platform:
    platform = Platform.parse(table, key)
    try:
        return platform.for_qubits(n)
    except ValueError as error:
        raise InputError(f"{key}.{error}") from None


def _simulation(
    file: ConfigFile, signals: list[Signal], noises: list[Noise], platform: Platform
) -> Simulation:
    def listed(key: str, sources: Sequence[Source], defaults: Sequence[Any]) -> tuple[Any, ...]:
        values = list(defaults)
        places = {source.name.casefold(): index for index, source in enumerate(sources)}
        for name, value in getattr(file.simulation, key).items():
            with blame(f"simulation.{key}.{name}", value):
                if (index := places.get(name.strip().casefold())) is None:
                    raise ValueError(f"no such field; {suggest(name, [s.name for s in sources])}")
                timed = key == "correlation_time"
                values[index] = value if timed else units.quantity(value, sources[index].unit)
                if key != "truth" and values[index] < 0:
                    raise ValueError("it cannot be negative")
        return tuple(values)

    return Simulation(
        truth=listed("truth", signals, [0.0] * len(signals)),
        noise_std=listed("noise_std", noises, [noise.std or 0.0 for noise in noises]),
        correlation_time=listed("correlation_time", noises, [x.correlation_time for x in noises]),
        hum=listed("hum", noises, [0.0] * len(noises)),
        hum_frequency=file.simulation.hum_frequency,
        phase_offset=file.simulation.phase_offset,
        platform=platform,
    )
