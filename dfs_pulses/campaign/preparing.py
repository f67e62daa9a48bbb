"""From a config to an experiment on its instruments' clock."""

from collections.abc import Mapping

from dfs_pulses.config import Config
from dfs_pulses.config.load import ConfigLike, load_config, naming
from dfs_pulses.config.model import RunOptions
from dfs_pulses.display import printable
from dfs_pulses.errors import InputError
from dfs_pulses.experiment.design import design
from dfs_pulses.experiment.experiment import Experiment
from dfs_pulses.forecast.outlook import Outlook
from dfs_pulses.instruments import Driver
from dfs_pulses.instruments.wiring import BLOCK_SECONDS, Wiring
from dfs_pulses.storage.calibration_file import CalibrationChoice, calibrated_for_planning
from dfs_pulses.views.plan import Plan


def plan(
    config: ConfigLike,
    *,
    calibration: CalibrationChoice = True,
    drivers: Mapping[str, Driver] | None = None,
) -> Plan:
    """Choose the vertices and the rates that give the least error per second of lab time.

    Args:
        config: a TOML file's path, a dict with the same tables, or a `Config`.
        calibration: True for the one beside the config, if any; False for none; or a file's path.
        drivers: by name, in addition to the installed ones. No instrument is contacted.
    """
    config = load_config(config)
    experiment, _ = prepare(config, drivers)
    try:
        return Plan(calibrated_for_planning(experiment, calibration))
    except InputError as error:
        return Plan(experiment.noting(printable(error)))


def prepare(
    config: Config, drivers: Mapping[str, Driver] | None = None
) -> tuple[Experiment, Wiring]:
    """The experiment without a calibration, and the instruments on whose clock it lies."""
    with naming(config.path):
        wiring = Wiring(config, drivers)
        experiment = Experiment(config, design(config, wiring.grid, wiring.frame))
        outlook = Outlook(experiment)
        if config.position_std:
            _ = outlook.budget  # a profile that ends near a sensor is refused before any shot
        return experiment.noting(*outlook.size_warnings()), wiring


def planned_for(experiment: Experiment, errors: Mapping[str, float]) -> Experiment:
    """The experiment for the shots that these errors take, if it lets noise leak.

    A short campaign can afford more leak than a long one, whose bias would soon exceed its error.
    """
    config, record = experiment.config, experiment.record
    if not (shots := Outlook(experiment).shots_to_plan_for(errors)):
        return experiment
    config = config.model_copy(update={"run": config.run.model_copy(update={"shots": shots})})
    planned = Experiment(config, design(config, record.grid, record.frame))
    if planned.record.vertices == record.vertices:
        return experiment
    return planned.noting(
        *(note for note in record.notes if note not in planned.record.notes),
        f"This plan is for the target, and so for run.shots = {shots}. Enter that for `plan`, "
        "`compile` or `import` to have the same one.",
    )


def script_block_shots(experiment: Experiment, options: RunOptions) -> int:
    """The most shots that a lab's own script is asked for at once."""
    return options.block_shots or max(1, int(BLOCK_SECONDS / experiment.durations.max()))
