"""Everything that a campaign would play, as files."""

import csv
import io
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from dfs_pulses.arrays import Ints
from dfs_pulses.campaign.preparing import prepare
from dfs_pulses.config.arguments import whole_number
from dfs_pulses.config.load import ConfigLike, load_config, naming
from dfs_pulses.errors import InputError
from dfs_pulses.experiment.experiment import Experiment
from dfs_pulses.instruments import Awg, Driver
from dfs_pulses.results.plan_plots import schedule_figure
from dfs_pulses.sequencing.order import draw
from dfs_pulses.storage.calibration_file import CalibrationChoice, calibrated_for_planning
from dfs_pulses.storage.files import PathLike, replacing, usable_path
from dfs_pulses.views.plan import Plan

_MOST_SHOTS = 10**7
_Files = Iterator[tuple[str, bytes]]  # names and contents


def compile_programs(
    config: ConfigLike,
    out: PathLike,
    *,
    shots: int = 100,
    seed: int = 0,
    calibration: CalibrationChoice = True,
    drivers: Mapping[str, Driver] | None = None,
) -> list[Path]:
    """Write all that a campaign would play, and return the paths. No instrument is contacted.

    Each setting comes as qupulse JSON and as OpenQASM 3. There are tables of the settings, of all
    pulses and of a random order, each AWG's native program for that order, and a picture.

    Args:
        config: a TOML file's path, a dict with the same tables, or a `Config`.
        out: the folder, which is made if need be. Programs of an earlier plan are removed from it.
        shots: the length of the order, which is drawn by the rates before any steering.
        seed: fixes that order.
        calibration, drivers: as for `run`.
    """
    config, folder = load_config(config), usable_path(Path(out))
    shots, seed = whole_number("shots", shots), whole_number("seed", seed, least=0)
    if shots > _MOST_SHOTS:
        raise InputError(f"shots = {shots}: at most {_MOST_SHOTS} can be compiled at once")
    experiment, wiring = prepare(config, drivers)
    plan = Plan(calibrated_for_planning(experiment, calibration))
    templates, order = plan.templates(), _unsteered_order(experiment, shots, seed)
    with naming(config.path):
        block_shots = wiring.prepare(plan.programs())
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except (FileExistsError, NotADirectoryError):
        raise InputError(f"{folder} is a file; give a folder") from None
    written = []
    for files in (
        _settings(plan, templates),
        _tables(plan, order),
        _native(wiring.awgs, order, block_shots),
    ):
        for name, content in files:
            written.append(folder / name)
            with replacing(written[-1]) as scratch:
                scratch.write_bytes(content)
    written.append(folder / "schedule.png")
    schedule_figure(plan).savefig(written[-1], dpi=130)
    for path in _outdated(folder, {path.name for path in written}):
        path.unlink()
    return written


def _outdated(folder: Path, names: set[str]) -> list[Path]:
    """Files that differ from one of the new `names` only in their number of setting or block.

    A lab's loop over the folder would play them.
    """

    def kind(name: str) -> str:
        return re.sub(r"(?<=^setting_)\d{3,}(?=\.)|\.block\d+", "", name)

    kinds = set(map(kind, names))
    return [
        path
        for path in folder.iterdir()
        if path.name not in names and kind(path.name) in kinds and path.is_file()
    ]


def _unsteered_order(experiment: Experiment, shots: int, seed: int) -> Ints:
    """Each ladder at its rate, shared evenly by its rungs and their settings."""
    model, fringe = experiment.model, experiment.settings.fringe
    rungs = np.bincount(model.top)[model.top]
    return draw((model.rate / rungs)[fringe] / np.bincount(fringe)[fringe], shots, seed)


def _settings(plan: Plan, templates: list[Any]) -> _Files:
    from qupulse.serialization import DictBackend, PulseStorage

    backend = DictBackend()
    for setting, template in enumerate(templates):
        PulseStorage(backend).overwrite(template.identifier, template)
        yield f"{template.identifier}.json", backend.get(template.identifier).encode()
        yield f"{template.identifier}.qasm", plan.qasm(setting).encode()


def _tables(plan: Plan, order: Ints) -> _Files:
    settings = plan.settings()
    pulses = (
        {"setting": setting} | asdict(pulse)
        for setting in range(len(settings))
        for pulse in plan.pulses(setting)
    )
    yield "settings.csv", _csv(settings)
    yield "pulses.csv", _csv(pulses)
    yield "order.csv", _csv({"shot": shot, "setting": x} for shot, x in enumerate(order.tolist()))


def _csv(rows: Iterable[dict[str, Any]]) -> bytes:
    text = io.StringIO()
    writer = csv.writer(text)
    for number, row in enumerate(rows):
        cells = list(map(_cell, row.values()))
        writer.writerows([cells] if number else [row.keys(), cells])
    return text.getvalue().encode()


def _cell(value: Any) -> Any:
    """A list as numbers with spaces, and a list of groups with a bar between them."""
    if not isinstance(value, list | tuple):
        return value
    between = " | " if value and isinstance(value[0], list | tuple) else " "
    return between.join(str(_cell(item)) for item in value)


def _native(awgs: Mapping[str, Awg], order: Ints, block_shots: int) -> _Files:
    """Named after each instrument, and numbered if the order needs several blocks."""
    stems: set[str] = set()
    for name, awg in awgs.items():
        stem = re.sub(r"[^A-Za-z0-9_-]", "_", name)
        while stem.lower() in stems:
            stem += "_"
        stems.add(stem.lower())
        size = len(order) if getattr(awg, "one_program", False) else block_shots
        blocks = [awg.native(order[i : i + size]) for i in range(0, len(order), size)]
        for number, files in enumerate(blocks):
            for suffix, content in files.items():
                yield stem + f".block{number}" * (len(blocks) > 1) + suffix, content
