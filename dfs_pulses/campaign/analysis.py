"""Recomputing a result from a campaign file's raw outcomes."""

from pathlib import Path

from dfs_pulses.config.arguments import whole_number
from dfs_pulses.experiment.acquisition import Acquisition
from dfs_pulses.health.assessment import assess
from dfs_pulses.storage.campaign_file import CampaignFile, reading
from dfs_pulses.storage.files import PathLike
from dfs_pulses.views.plan import Plan
from dfs_pulses.views.result import Result

_MISMATCHED_TABLE = (
    "These shots were imported, so first check that the config is the one they were taken for. "
    "If the table has `setting`, a new `range`, `wander` or `hum` can change what its numbers mean."
)


def analyze(file: PathLike, *, shots: int | None = None) -> Result:
    """Recompute the estimates from the raw outcomes. The file stays as it is.

    Args:
        file: a campaign file of any release. It may still be being written.
        shots: use only this many from the start.
    """
    with reading(Path(file)) as campaign:
        acquisition = replay(campaign, whole_number("shots", shots))
        return result_of(campaign, Plan(campaign.experiment), acquisition)


def replay(campaign: CampaignFile, shots: int | None = None) -> Acquisition:
    """The state of the campaign after all its shots, or after the first `shots`."""
    acquisition = Acquisition(campaign.experiment, campaign.meta["seed"])
    for block in campaign.blocks(shots):
        acquisition.absorb(block.setting, block.readings, block.time, block.ended)
    return acquisition


def result_of(campaign: CampaignFile, plan: Plan, acquisition: Acquisition) -> Result:
    """What the shots of `acquisition` show."""
    assessment = assess(acquisition.experiment, acquisition.estimator.conclude())
    if campaign.meta["player"] == "import" and not assessment.reliable:
        plan = Plan(plan.experiment.noting(_MISMATCHED_TABLE))
    return Result(
        file=campaign.path,
        plan=plan,
        shots=acquisition.shots,
        simulated=campaign.meta["simulated"],
        seed=acquisition.seed,
        incidents=campaign.incidents(),
        assessment=assessment,
    )
