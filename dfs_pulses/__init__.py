"""Noise-immune GHZ sensing campaigns, from a config to estimates. Each command is one call here."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from dfs_pulses.campaign.analysis import Result, analyze
    from dfs_pulses.campaign.calibration import calibrate
    from dfs_pulses.campaign.loop import resume, run
    from dfs_pulses.campaign.planner import plan
    from dfs_pulses.campaign.plans import Plan
    from dfs_pulses.campaign.preflight import check, init
    from dfs_pulses.campaign.studies import Study, study
    from dfs_pulses.config import Config, load_config
    from dfs_pulses.errors import InputError, InstrumentError
    from dfs_pulses.estimation.scan import FringeFit, fringe
    from dfs_pulses.experiment.records import Calibration
    from dfs_pulses.results.compiled import compile_programs
    from dfs_pulses.results.exports import export, to_xarray
    from dfs_pulses.results.page import figures, report

__all__ = [
    "Calibration",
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
    "export",
    "figures",
    "fringe",
    "init",
    "load_config",
    "plan",
    "report",
    "resume",
    "run",
    "study",
    "to_xarray",
]

# Loaded on first use, so that the planner alone, a driver or `--help` starts quickly.
_MODULES = {
    "errors": "InputError InstrumentError",
    "config": "Config load_config",
    "estimation.scan": "FringeFit fringe",
    "campaign.analysis": "Result analyze",
    "campaign.calibration": "calibrate",
    "campaign.loop": "resume run",
    "campaign.planner": "plan",
    "campaign.plans": "Plan",
    "campaign.preflight": "check init",
    "experiment.records": "Calibration",
    "campaign.studies": "Study study",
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
