"""Noise-immune GHZ sensing campaigns, from a config to estimates. Each command is one call here."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from dfs_pulses.campaign.analysis import analyze
    from dfs_pulses.campaign.calibration import CalibrationRun, calibrate, start_calibration
    from dfs_pulses.campaign.excluding import exclude
    from dfs_pulses.campaign.importing import import_shots
    from dfs_pulses.campaign.preflight import check, init
    from dfs_pulses.campaign.preparing import plan
    from dfs_pulses.campaign.running import resume, run
    from dfs_pulses.campaign.script import Campaign, start
    from dfs_pulses.campaign.studies import study
    from dfs_pulses.config import Config, load_config
    from dfs_pulses.errors import InputError, InstrumentError
    from dfs_pulses.experiment.calibration import Calibration
    from dfs_pulses.results.compiled import compile_programs
    from dfs_pulses.results.exports import export, to_xarray
    from dfs_pulses.results.page import figures, report
    from dfs_pulses.scans.fringe import FringeFit, fringe
    from dfs_pulses.views.plan import Plan
    from dfs_pulses.views.result import Result
    from dfs_pulses.views.study import Study

__all__ = [
    "Calibration",
    "CalibrationRun",
    "Campaign",
    "Config",
    "FringeFit",
    "InputError",
    "InstrumentError",
    "Plan",
    "Result",
    "Study",
    "analyze",
    "calibrate",
    "check",
    "compile_programs",
    "exclude",
    "export",
    "figures",
    "fringe",
    "import_shots",
    "init",
    "load_config",
    "plan",
    "report",
    "resume",
    "run",
    "start",
    "start_calibration",
    "study",
    "to_xarray",
]

# Loaded on first use, so that the planner alone, a driver or `--help` starts quickly.
_MODULES = {
    "errors": "InputError InstrumentError",
    "config": "Config load_config",
    "scans.fringe": "FringeFit fringe",
    "experiment.calibration": "Calibration",
    "views.plan": "Plan",
    "views.result": "Result",
    "views.study": "Study",
    "campaign.analysis": "analyze",
    "campaign.calibration": "CalibrationRun calibrate start_calibration",
    "campaign.excluding": "exclude",
    "campaign.importing": "import_shots",
    "campaign.preflight": "check init",
    "campaign.preparing": "plan",
    "campaign.running": "resume run",
    "campaign.script": "Campaign start",
    "campaign.studies": "study",
    "results.compiled": "compile_programs",
    "results.exports": "export to_xarray",
    "results.page": "figures report",
}


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names.split():
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
