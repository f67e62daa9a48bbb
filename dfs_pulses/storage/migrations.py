"""From each format of the campaign file to the next. docs/file-format.md lists the differences."""

from typing import Any

from dfs_pulses.experiment.records import even_settings

FORMAT_VERSION = 3

# Statements that bring the tables of a version to the next one. They touch no stored shot.
TABLES = {
    1: (
        "ALTER TABLE blocks ADD COLUMN lab_time BLOB",
        "ALTER TABLE blocks ADD COLUMN truth BLOB",
    ),
    2: ("ALTER TABLE blocks ADD COLUMN valid BLOB",),
}


def current_meta(meta: dict[str, Any], version: int) -> dict[str, Any]:
    """The entries of the table `meta` as this release would have written them.

    Raises KeyError or TypeError if they are incomplete.
    """
    if version < 2:  # settings were implied by the numbers of phases, and only `run` made files
        settings = even_settings(fringe["phases"] for fringe in meta["plan"]["fringes"])
        plan = meta["plan"] | {"settings": [setting.model_dump() for setting in settings]}
        instruments = [with_its_level(table) for table in meta["config"]["instruments"]]
        config = meta["config"] | {"instruments": instruments}
        meta = meta | {"config": config, "plan": plan, "player": "rack"}
    if version < 3:
        meta = meta | {"exclusions": [], "time_zero": None}
    return meta


def with_its_level(instrument: dict[str, Any]) -> dict[str, Any]:
    """In format 1, an HDAWG's `amplitude` was the voltage without a load. It must go on so."""
    if instrument["driver"] == "hdawg" and "amplitude" in instrument:
        return instrument | {"load": "open"}
    return instrument
