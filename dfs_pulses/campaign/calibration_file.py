"""Where a calibration is kept, and whether it still holds."""

from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ValidationError

from dfs_pulses.campaign.plans import Plan
from dfs_pulses.config import Config
from dfs_pulses.config.text import read_text
from dfs_pulses.errors import InputError
from dfs_pulses.experiment.records import Calibration
from dfs_pulses.storage.files import PathLike

# True: the one beside the config, if there is one. False: none. Or a file's path.
CalibrationChoice = bool | PathLike
_OLD_DAYS = 7
_MAX_MEGABYTES = 100
_UNCALIBRATED = (
    "These instruments have no calibration. A phase error of the apparatus costs contrast, and "
    "beyond ±π/2 it gives a wrong estimate that nothing flags; run `calibrate` first."
)


def default_path(config: Config, dry_run: bool) -> Path | None:
    """A rehearsal keeps its own file, so that it never replaces what real instruments gave."""
    rehearsal = ".dry-run" * (dry_run and bool(config.instruments))
    return Path(config.path).with_suffix(f"{rehearsal}.calibration.json") if config.path else None


def settings_of(plan: Plan, dry_run: bool) -> dict[str, Any]:
    """All that contrast, offsets and counts depend on, as far as the config tells."""
    config = plan.config.model_dump(mode="json")
    platform = {key: value for key, value in config["platform"].items() if value}
    return {f"platform.{key}": value for key, value in platform.items()} | {
        "simulated": dry_run or not plan.config.instruments,
        "instruments": config["instruments"],
        "positions": config["positions"],
        "noise shapes": [noise["values"] for noise in config["noises"]],
        "vertices": plan.vertices.tolist(),
        "sensing times": [fringe.time for fringe in plan._record.fringes],
        "cycles": [fringe.cycles for fringe in plan._record.fringes],
    }


def calibrated(plan: Plan, choice: CalibrationChoice, dry_run: bool) -> Plan:
    if choice is False:
        return plan
    path = default_path(plan.config, dry_run) if choice is True else Path(choice)
    if path is None or (choice is True and not path.exists()):
        real = plan.config.instruments and not dry_run
        return plan._noting(_UNCALIBRATED) if real else plan
    cure = "Run `calibrate` again, or go without by --no-calibration."
    try:
        calibration = Calibration.model_validate_json(read_text(path, _MAX_MEGABYTES)[0])
    except ValidationError:
        raise InputError(f"{path} is damaged, or not a calibration. {cure}") from None
    now, date = settings_of(plan, dry_run), f"{calibration.date:%Y-%m-%d %H:%M %Z}"
    if changed := [key for key in now if not _same(now[key], calibration.holds_for.get(key))]:
        raise InputError(
            f"The calibration {path} of {date} no longer fits and is not used; what changed: "
            f"{', '.join(changed)}. {cure}"
        )
    sizes = {len(row) for state in calibration.counts for row in state}
    shape = len(calibration.fringes), [len(state) for state in calibration.counts], len(sizes)
    if shape != (len(plan._record.fringes), [plan.config.qubits] * 2, 1):
        raise InputError(f"{path} is damaged. {cure}")
    if (days := (datetime.now(UTC) - calibration.date).days) >= _OLD_DAYS:
        plan = plan._noting(f"The calibration of {date} is {days} days old; consider `calibrate`.")
    return replace(plan, _calibration=calibration)


def _same(new: Any, old: Any) -> bool:
    """Vertices and times come out of a solver, whose last digits differ between computers."""
    if new == old or not (isinstance(new, list) and isinstance(old, list)):
        return bool(new == old)
    try:
        a, b = np.array(new, dtype=float), np.array(old, dtype=float)
    except (ValueError, TypeError):
        return False
    return a.shape == b.shape and bool(np.allclose(a, b, rtol=1e-7, atol=1e-12))
