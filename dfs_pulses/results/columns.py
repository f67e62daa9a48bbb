"""The columns of an export, each with its meaning and the way to get its values."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dfs_pulses.arrays import Floats, Ints
from dfs_pulses.estimation.tally import Outcomes
from dfs_pulses.experiment.experiment import Experiment
from dfs_pulses.experiment.group_tables import bit_parities, group_thetas
from dfs_pulses.storage.campaign_file import CampaignFile, Shots


@dataclass(frozen=True)
class _Block:
    """A block's `shots`, and what several columns derive from them."""

    experiment: Experiment
    shots: Shots

    @cached_property
    def outcomes(self) -> Outcomes:
        """Of all shots as they were measured, even those that are not valid."""
        return self.experiment.outcomes(self.shots.setting, self.shots.readings, self.shots.time)

    @cached_property
    def bits(self) -> Ints:
        """(shots, detectors)."""
        detectors = len(self.experiment.config.platform.detector_groups)
        weights = self.experiment.readout.weights(self.shots.readings[:, :detectors])
        return np.asarray(weights < 0, dtype=np.int8)

    @cached_property
    def parities(self) -> Ints:
        """(shots, most groups), and 0 for a failed herald or for no group."""
        return bit_parities(self.experiment, self.shots.setting, self.bits) * self.outcomes.kept

    @cached_property
    def truth(self) -> Floats:
        steady = np.tile(self.experiment.config.simulation.truth, (len(self.shots.time), 1))
        return steady if self.shots.truth is None else self.shots.truth


@dataclass(frozen=True)
class ExportColumn:
    """`values` gives a block's entries, (shots,)."""

    name: str
    dtype: str
    meaning: str
    values: Callable[[_Block], Any]
    unit: str = "1"


def columns_of(campaign: CampaignFile) -> list[ExportColumn]:
    """In the order of the export. New ones go at the end, for scripts that count them."""
    experiment = campaign.experiment
    config, settings, record = experiment.config, experiment.settings, experiment.record
    platform, thetas = config.platform, group_thetas(experiment)

    def of_setting(
        name: str, dtype: str, meaning: str, table: Any, unit: str = "1"
    ) -> ExportColumn:
        return ExportColumn(
            name, dtype, meaning, lambda b: table.astype(dtype)[b.shots.setting], unit
        )

    def of_detectors(
        prefix: str, dtype: str, meaning: str, table: Callable[[_Block], Any]
    ) -> Iterator[ExportColumn]:
        for index, group in enumerate(platform.detector_groups):
            qubits = f"qubit {group[0]}" if len(group) == 1 else f"the sum of qubits {list(group)}"
            yield ExportColumn(
                f"{prefix}{group[0]}", dtype, f"{meaning} {qubits}", _part(table, index)
            )

    def of_groups(
        name: str, dtype: str, meaning: str, table: Callable[[_Block], Any], unit: str = "1"
    ) -> Iterator[ExportColumn]:
        if not record.groups:
            yield ExportColumn(name, dtype, meaning, _part(table, 0), unit)
            return
        for index in range(thetas.shape[1]):
            whose = f"of group {index}, or 0 if the vertex has none: {meaning}"
            yield ExportColumn(f"{name}{index}", dtype, whose, _part(table, index), unit)

    def of_signals(
        prefix: str, meaning: str, table: Callable[[_Block], Any]
    ) -> Iterator[ExportColumn]:
        for index, signal in enumerate(config.signals):
            name, unit = signal.name, signal.unit or "1"
            yield ExportColumn(
                f"{prefix}_{name}", "f8", f"{meaning} of {name}", _part(table, index), unit
            )

    columns = [
        ExportColumn("shot", "i8", "shot number", lambda b: b.shots.first + np.arange(len(b.bits))),
        ExportColumn("setting", "i4", "number of the program played", lambda b: b.shots.setting),
        *of_groups(
            "parity", "i1", "product of 1 - 2 bit; 0 after a failed herald", lambda b: b.parities
        ),
        *of_detectors("q", "i1", "likelier state of", lambda b: b.bits),
        *of_signals("est", "estimate", lambda b: b.shots.estimate),
        *of_signals("std", "standard error", lambda b: b.shots.std),
        of_setting("vertex", "i4", "number of the vertex", settings.vertex),
        of_setting("sensing_time", "f8", "sensing time", settings.time, "s"),
        *of_groups(
            "theta",
            "f8",
            "analysis phase: the mean parity is C cos(phi + theta)",
            lambda b: thetas[b.shots.setting],
            "rad",
        ),
    ]
    if platform.readout == "counts" or platform.detectors:
        columns += of_detectors("counts", "u4", "raw reading of", lambda b: b.shots.readings)
    for index, herald in enumerate(platform.heralds, len(platform.detector_groups)):
        name, gate = ("heralded", "") if herald == "herald" else (herald, herald[len("herald") :])
        meaning = f"whether the preparation {gate and f'of entangled group {gate} '}succeeded"
        succeeded = _part(lambda b: (b.shots.readings > 0).astype(np.int8), index)
        columns.append(ExportColumn(name, "i1", meaning, succeeded))
    columns.append(
        ExportColumn("time", "f8", "lab time since the first shot", lambda b: b.shots.time, "s")
    )
    if config.chop:
        columns.append(of_setting("source", "i1", "whether the source was on", settings.source))
    if settings.check.any():
        columns.append(
            of_setting("check", "i1", "whether the run only tests the model", settings.check)
        )
    if campaign.meta["simulated"]:
        columns += of_signals("true", "simulated amplitude", lambda b: b.truth)
    meaning = "0 if the shot is excluded, or was marked as not valid"
    columns.append(ExportColumn("valid", "i1", meaning, lambda b: b.shots.valid.astype(int)))
    by_the_clock = not campaign.meta["simulated"] and campaign.meta["player"] != "import"
    if by_the_clock or campaign.meta["time_zero"] is not None:
        columns.append(
            ExportColumn(
                "utc",
                "f8",
                "when the shot began",
                lambda b: (campaign.time_zero(b.shots) + b.shots.time).round(6),
                "seconds since 1970-01-01 00:00:00",  # netCDF's readers make dates of these
            )
        )
    if any(row.turned for row in record.settings):
        rows = record.settings * (1 + len(record.aims))
        for qubit in range(config.qubits):
            meaning = f"whether the analysis phase of qubit {qubit} had pi more"
            turned = np.array([qubit in row.turned for row in rows])
            columns.append(of_setting(f"turned{qubit}", "i1", meaning, turned))
    return columns


def _part(table: Callable[[_Block], Any], index: int) -> Callable[[_Block], Any]:
    return lambda block: table(block)[:, index]


def rows_of(campaign: CampaignFile, shots: int | None) -> Iterator[list[Any]]:
    """For each block, an array for each column."""
    columns = columns_of(campaign)
    for stored in campaign.blocks(shots):
        block = _Block(campaign.experiment, stored)
        yield [column.values(block) for column in columns]
