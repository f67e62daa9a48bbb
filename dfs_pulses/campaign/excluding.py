"""Leaving a stretch of shots out of every analysis, and taking it in again."""

from pathlib import Path

from dfs_pulses.campaign.analysis import analyze
from dfs_pulses.config.arguments import whole_number
from dfs_pulses.errors import InputError
from dfs_pulses.storage.campaign_file import CampaignFile, reading
from dfs_pulses.storage.database import being_written, claimed
from dfs_pulses.storage.files import PathLike
from dfs_pulses.views.result import Result


def exclude(file: PathLike, first: int, last: int, why: str = "", *, undo: bool = False) -> Result:
    """Leave shots out of every analysis, and return the new result. They stay in the file.

    Args:
        file: the campaign file. One of an older format is brought up to date.
        first, last: the numbers of the shots, which count from 0. Both are included.
        why: the reason, which every result lists.
        undo: take back the exclusion of just these shots.
    """
    path = Path(file)
    first, last = whole_number("first", first, least=0), whole_number("last", last, least=0)
    if first is None or last is None or not isinstance(why, str):
        raise InputError("give the numbers of the `first` and the `last` shot, and `why` as text")
    with reading(path) as campaign:  # before a lock appears beside a foreign file
        _require_fitting(campaign, first, last, undo)
    if being_written(path):
        raise InputError(
            f"{path}: a run is writing to it, and steers by the shots that it has taken in. Stop "
            "the run or close the campaign, exclude the shots, and then go on; no shot is lost"
        )
    with claimed(path), reading(path) as campaign:
        campaign.begin_writing()
        if undo:
            campaign.undo_exclusion(first, last)
        else:
            campaign.add_exclusion(first, last, why)
    return analyze(path)


def _require_fitting(campaign: CampaignFile, first: int, last: int, undo: bool) -> None:
    stretches = [(each.first, each.last) for each in campaign.exclusions]
    if undo and (first, last) not in stretches:
        listed = ", ".join(f"{a} to {b}" for a, b in stretches) or "none"
        raise InputError(
            f"{campaign.path} has no exclusion of the shots {first} to {last}; it has {listed}"
        )
    if first > last:
        raise InputError(f"the first shot, {first}, comes after the last, {last}")
    if last >= campaign.shots:
        raise InputError(
            f"{campaign.path} has no shot {last}; its {campaign.shots} shots count from 0"
        )
