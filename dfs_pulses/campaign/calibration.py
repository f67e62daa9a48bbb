"""Playing a calibration, and saving it."""

from collections.abc import Mapping
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from dfs_pulses.campaign.preparing import prepare
from dfs_pulses.config.arguments import whole_number
from dfs_pulses.config.load import ConfigLike, load_config, naming
from dfs_pulses.errors import InputError
from dfs_pulses.experiment import references
from dfs_pulses.experiment.records import Calibration
from dfs_pulses.instruments import Driver
from dfs_pulses.instruments.rack import Incident, Rack
from dfs_pulses.storage.calibration_file import conditions, default_path
from dfs_pulses.storage.files import PathLike, replacing

_FEWEST_SHOTS = 16  # one for each analysis phase
_LONGEST_BLOCK = 10_000


def calibrate(
    config: ConfigLike,
    *,
    shots: int = 2000,
    seed: int = 0,
    out: PathLike | None = None,
    dry_run: bool = False,
    drivers: Mapping[str, Driver] | None = None,
) -> Calibration:
    """Measure each fringe's contrast and phase offset, and the detectors' counts.

    The signals may stay on.

    Args:
        config: a TOML file's path, a dict with the same tables, or a `Config`.
        shots: of each fringe, and of each reference state.
        seed: fixes the order of shots and the simulated lab.
        out: where to save it; by default beside the config, where `run` finds it.
        dry_run: let the simulated lab play, as it does anyway if there are no instruments.
        drivers: by name, in addition to the installed ones.
    """
    config = load_config(config)
    shots, seed = whole_number("shots", shots, _FEWEST_SHOTS), whole_number("seed", seed, least=0)
    path = Path(out) if out is not None else default_path(config, dry_run)
    if path is None:
        raise InputError("a config without a file has no place for its calibration; give `out`")
    experiment, wiring = prepare(config, drivers)
    with naming(config.path):
        rack = Rack(config, wiring, dry_run).prepare(references.programs(experiment))
    incidents: list[Incident] = []
    rack.on_incident = incidents.append
    order = references.order(experiment, shots, seed)
    with replacing(path, rb'"holds_for"' if out is not None else b"") as scratch:
        with rack.running():
            size = min(rack.block_shots, _LONGEST_BLOCK)
            blocks = [rack.play(order[i : i + size], i, seed) for i in range(0, len(order), size)]
        found = references.evaluate(experiment, order, np.concatenate(blocks))
        if incidents:
            found["warnings"] += (
                f"{len(incidents)} blocks were played again, the last because of this: "
                f"{incidents[-1].reason}",
            )
        calibration = Calibration(
            version=2,
            date=datetime.now(UTC),
            holds_for=conditions(experiment, rack.simulated),
            **found,
        )
        scratch.write_text(calibration.model_dump_json(), encoding="utf-8")
    return calibration.model_copy(update={"file": str(path)})
