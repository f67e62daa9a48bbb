"""Where a calibration is kept, and whether it still holds."""

from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ValidationError

from dfs_pulses.config import Config
from dfs_pulses.errors import InputError
from dfs_pulses.experiment.calibration import Calibration
from dfs_pulses.experiment.experiment import Experiment
from dfs_pulses.storage.files import PathLike
from dfs_pulses.storage.migrations import with_its_level
from dfs_pulses.text import read_text

# True: the one beside the config, if there is one. False: none. Or a file's path.
CalibrationChoice = bool | PathLike
_OLD_DAYS = 7
_MAX_MEGABYTES = 100
_BELIEFS = {"contrast", "sensitivity_std", "detuning_std"}  # these change no pulse and no reading
_CURE = "Run `calibrate` or `start_calibration` again, or go without by --no-calibration."
_HALF_THE_VOLTAGE = (
    'The calibration was made when the HDAWG put out half of today\'s voltage. Add load = "open" '
    "to its table to get that voltage back; see docs/upgrading.md."
)
ON_EMULATORS = (
    "The calibration was measured on emulators, and says nothing about real instruments. Run "
    "`calibrate` again before you use those."
)
_UNCALIBRATED = (
    "These instruments have no calibration. A phase error of the apparatus costs contrast, and "
    "one near π gives a wrong estimate that may pass unflagged; run `calibrate` first."
)


def default_path(config: Config, simulated: bool) -> Path | None:
    """A rehearsal keeps its own file wherever it could replace what a real lab gave."""
    if not config.path:
        return None
    usual = Path(config.path).with_suffix(".calibration.json")
    if simulated and (config.instruments or _was_simulated(usual) is False):
        return Path(config.path).with_suffix(".dry-run.calibration.json")
    return usual


def _was_simulated(path: Path) -> bool | None:
    """None if there is no such calibration."""
    with suppress(InputError, ValidationError):
        calibration = Calibration.model_validate_json(read_text(path, _MAX_MEGABYTES)[0])
        return bool(calibration.holds_for.get("simulated"))
    return None


def calibrated_for_planning(experiment: Experiment, choice: CalibrationChoice) -> Experiment:
    """For the real lab if it has instruments or a calibration, and else for the simulated one."""
    config = experiment.config
    path = default_path(config, False) if isinstance(choice, bool) else Path(choice)
    measured = path is not None and _was_simulated(path) is False
    return calibrated(experiment, choice, simulated=not (config.instruments or measured))


def conditions(experiment: Experiment, simulated: bool) -> dict[str, Any]:
    """All that contrast, offsets and counts depend on, as far as the config tells."""
    config, record = experiment.config.model_dump(mode="json"), experiment.record
    platform = {key: value for key, value in config["platform"].items() if key not in _BELIEFS}
    return {f"platform.{key}": value for key, value in platform.items()} | {
        "simulated": simulated,
        "instruments": config["instruments"],
        "positions": config["positions"],
        "noise shapes": [noise["values"] for noise in config["noises"]],
        "vertices": [list(vertex) for vertex in (*record.vertices, *record.checks)],
        "sensing times": [fringe.time for fringe in record.fringes],
        "cycles": [fringe.cycles for fringe in record.fringes],
        "frequency": config["frequency"],
    }


def calibrated(experiment: Experiment, choice: CalibrationChoice, simulated: bool) -> Experiment:
    """The experiment with the chosen calibration, for the simulated lab or for a real one."""
    config = experiment.config
    if choice is False:
        return experiment
    path = default_path(config, simulated) if choice is True else Path(choice)
    # Without instruments, the simulated lab writes the usual file too.
    rehearsed = not simulated and not config.instruments and path and _was_simulated(path)
    if path is None or (choice is True and (rehearsed or not path.exists())):
        needed = config.instruments and not simulated and not config.chop
        return experiment.noting(_UNCALIBRATED) if needed else experiment
    calibration = _read(path, experiment, simulated)
    tables = config.model_dump(mode="json")["instruments"]
    if (
        calibration.version == 1
        and not simulated
        and _at_first_releases_level(calibration) != tables
    ):
        experiment = experiment.noting(_HALF_THE_VOLTAGE)
    if ON_EMULATORS in calibration.warnings:
        experiment = experiment.noting(ON_EMULATORS)
    if (days := (datetime.now(UTC) - calibration.date).days) >= _OLD_DAYS:
        experiment = experiment.noting(
            f"The calibration of {calibration.date:%Y-%m-%d %H:%M %Z} is {days} days old; "
            "consider `calibrate`."
        )
    return replace(experiment, calibration=calibration)


def _read(path: Path, experiment: Experiment, simulated: bool) -> Calibration:
    try:
        calibration = Calibration.model_validate_json(read_text(path, _MAX_MEGABYTES)[0])
    except ValidationError:
        raise InputError(f"{path} is damaged, or not a calibration. {_CURE}") from None
    now = conditions(experiment, simulated)
    then = calibration.holds_for
    if (tables := _at_first_releases_level(calibration)) == now["instruments"]:
        then = then | {"instruments": tables}
    if changed := [key for key in now if not _same(now[key], then.get(key))]:
        raise InputError(
            f"The calibration {path} of {calibration.date:%Y-%m-%d %H:%M %Z} no longer fits and "
            f"is not used; what changed: {', '.join(changed)}. {_CURE}"
        )
    sizes = {len(row) for state in calibration.counts for row in state}
    shape = len(calibration.fringes), [len(state) for state in calibration.counts], len(sizes)
    detectors = len(experiment.config.platform.detector_groups)
    if shape != (len(experiment.record.fringes), [detectors] * 2, 1):
        raise InputError(f"{path} is damaged. {_CURE}")
    return calibration


def _at_first_releases_level(calibration: Calibration) -> Any:
    """Its instruments' tables, as they must read today to give the voltages that they gave."""
    tables = calibration.holds_for.get("instruments")
    with suppress(KeyError, TypeError):  # damaged tables equal nobody's
        return [with_its_level(x) for x in tables or ()] if calibration.version == 1 else tables
    return None


def _same(new: Any, old: Any) -> bool:
    """Vertices and times come out of a solver, whose last digits differ between computers.

    An option that is switched off equals one that an older calibration does not list.
    """
    if old is None:
        return not new
    if new == old or not (isinstance(new, list) and isinstance(old, list)):
        return bool(new == old)
    try:
        a, b = np.array(new, dtype=float), np.array(old, dtype=float)
    except (ValueError, TypeError):
        return False
    return a.shape == b.shape and bool(np.allclose(a, b, rtol=1e-7, atol=1e-12))
