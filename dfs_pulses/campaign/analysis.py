"""Recomputing a result from a campaign file's raw outcomes."""

from pathlib import Path

from dfs_pulses.arrays import Bools, Floats, Ints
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
        return Replay(campaign, whole_number("shots", shots)).result(Plan(campaign.experiment))


class Replay:
    """The state of a campaign after all the shots of its file, or after the first `shots`."""

    def __init__(self, file: CampaignFile, shots: int | None = None) -> None:
        self._file, self.acquisition = file, Acquisition(file.experiment, file.meta["seed"])
        self.invalid_shots = 0
        for block in file.stored_blocks(shots):
            self.absorb(block.setting, block.readings, block.time, block.ended, block.valid)

    def absorb(
        self, order: Ints, readings: Ints, times: Floats, ended: float, valid: Bools
    ) -> None:
        """Take one more block, in the terms of `Shots`."""
        self.acquisition.absorb(order, readings, times, ended, valid)
        self.invalid_shots += int((~valid).sum())

    def result(self, plan: Plan) -> Result:
        """What the shots so far show."""
        file, acquisition = self._file, self.acquisition
        assessment = assess(
            acquisition.experiment, acquisition.estimator.conclude(), str(file.path)
        )
        notes = list(file.warnings())
        if file.meta["player"] == "import" and not assessment.reliable:
            notes.append(_MISMATCHED_TABLE)
        return Result(
            file=file.path,
            plan=Plan(plan.experiment.noting(*notes)) if notes else plan,
            shots=acquisition.shots,
            simulated=file.meta["simulated"],
            seed=acquisition.seed,
            incidents=file.incidents(),
            assessment=assessment,
            failed_heralds=acquisition.unprepared,
            invalid_shots=self.invalid_shots,
            exclusions=tuple(each for each in file.exclusions if each.first < acquisition.shots),
        )
