"""Everything that a campaign would play, as files."""

import csv
import re
from collections.abc import Mapping
from pathlib import Path

from dfs_pulses.campaign.analysis import whole_number
from dfs_pulses.campaign.calibration_file import CalibrationChoice, calibrated
from dfs_pulses.campaign.planner import make_plan
from dfs_pulses.config.load import ConfigLike, load_config, naming
from dfs_pulses.errors import InputError
from dfs_pulses.instruments import Driver
from dfs_pulses.results.plan_plots import schedule_figure
from dfs_pulses.sequencing.order import draw
from dfs_pulses.storage.files import PathLike, replacing

_MOST_SHOTS = 10**7


def compile_programs(
    config: ConfigLike,
    out: PathLike,
    *,
    shots: int = 100,
    seed: int = 0,
    calibration: CalibrationChoice = True,
    drivers: Mapping[str, Driver] | None = None,
) -> list[Path]:
    """Write into the folder `out`, without contacting any instrument:

    a qupulse JSON file for each setting, settings.csv, order.csv for `shots` shots before any
    steering, each AWG's native program for that order, and schedule.png.
    """
    config, folder = load_config(config), Path(out)
    shots, seed = whole_number("shots", shots), whole_number("seed", seed, least=0)
    if shots > _MOST_SHOTS:
        raise InputError(f"shots = {shots}: at most {_MOST_SHOTS} can be compiled at once")
    plan, wiring = make_plan(config, drivers)
    plan = calibrated(plan, calibration, dry_run=False)
    model, templates = plan._model, plan.templates()
    rungs = (model.vertex[:, None] == model.vertex).sum(axis=1)
    order = draw((model.rates[model.vertex] / rungs / model.phases)[model.fringe], shots, seed)
    with naming(config.path):
        size = wiring.prepare([template.create_program() for template in templates])
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except (FileExistsError, NotADirectoryError):
        raise InputError(f"{folder} is a file; give a folder") from None
    written = []

    def write(name: str, content: bytes) -> None:
        written.append(folder / name)
        with replacing(written[-1]) as scratch:
            scratch.write_bytes(content)

    def table(name: str, **columns: list[float]) -> None:
        written.append(folder / name)
        with replacing(written[-1]) as scratch, scratch.open("w", newline="") as file:
            csv.writer(file).writerows([list(columns), *zip(*columns.values(), strict=True)])

    from qupulse.serialization import DictBackend, PulseStorage

    backend = DictBackend()
    for template in templates:
        PulseStorage(backend).overwrite(template.identifier, template)
        write(f"{template.identifier}.json", backend.get(template.identifier).encode())
    table(
        "settings.csv",
        setting=list(range(len(templates))),
        vertex=model.vertex[model.fringe].tolist(),
        sign=(1 - 2 * model.far).tolist(),
        sensing_time=model.time[model.fringe].tolist(),
        theta=model.theta.tolist(),
    )
    table("order.csv", shot=list(range(shots)), setting=order.tolist())
    stems: set[str] = set()
    for name, awg in wiring.awgs.items():
        stem = re.sub(r"[^A-Za-z0-9_-]", "_", name)
        while stem.lower() in stems:
            stem += "_"
        stems.add(stem.lower())
        step = shots if getattr(awg, "one_program", False) else size
        for block, start in enumerate(range(0, shots, step)):
            for suffix, content in awg.native(order[start : start + step]).items():
                write(f"{stem}.block{block}{suffix}" if shots > step else stem + suffix, content)
    written.append(folder / "schedule.png")
    schedule_figure(plan).savefig(written[-1], dpi=130)
    return written
