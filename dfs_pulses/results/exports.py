"""A row a shot, as CSV, netCDF or an xarray Dataset. Files are written a block at a time."""

import csv
import errno
import re
import shutil
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from dfs_pulses.campaign.analysis import split_herald, stored_plan, whole_number
from dfs_pulses.campaign.plans import Plan
from dfs_pulses.errors import InputError
from dfs_pulses.storage.campaign_file import CampaignFile, reading
from dfs_pulses.storage.files import PathLike, replacing

if TYPE_CHECKING:
    import xarray


@dataclass(frozen=True)
class _Column:
    name: str
    dtype: str
    meaning: str
    unit: str = "1"


def _columns(plan: Plan) -> list[_Column]:
    config, qubits = plan.config, range(plan.config.qubits)
    columns = [
        _Column("shot", "i8", "shot number"),
        _Column("setting", "i4", "number of the program played"),
        _Column("parity", "i1", "product of 1 - 2 bit; 0 after a failed herald"),
        *(_Column(f"q{j}", "i1", f"likelier state of qubit {j}") for j in qubits),
    ]
    for prefix, meaning in ("est", "estimate"), ("std", "standard error"):
        for signal in config.signals:
            label = f"{meaning} of {signal.name}"
            columns.append(_Column(f"{prefix}_{signal.name}", "f8", label, signal.unit or "1"))
    columns += [
        _Column("vertex", "i4", "number of the vertex"),
        _Column("sensing_time", "f8", "sensing time", "s"),
        _Column("theta", "f8", "analysis phase: the mean parity is C cos(phi + theta)", "rad"),
    ]
    if config.platform.readout == "counts":
        columns += [_Column(f"counts{j}", "u4", f"photons from qubit {j}") for j in qubits]
    if "herald" in config.platform.measurements:
        columns.append(_Column("heralded", "i1", "whether the preparation succeeded"))
    return columns


def _values(campaign: CampaignFile, plan: Plan, shots: int | None) -> Iterator[list[Any]]:
    """For each block, an array for each of `_columns`."""
    platform, model = plan.config.platform, plan._model
    for block in campaign.blocks(shots):
        readings, kept = split_herald(plan.config, block.readings)
        bits, fringe = plan._readout.bits(readings), model.fringe[block.setting]
        yield [
            block.first + np.arange(len(bits)),
            block.setting,
            (1 - 2 * bits).prod(axis=1) * kept,
            *bits.T,
            *block.estimate.T,
            *block.std.T,
            model.vertex[fringe],
            model.time[fringe],
            model.theta[block.setting],
            *(readings.T if platform.readout == "counts" else ()),
            *([kept.astype(int)] if "herald" in platform.measurements else ()),
        ]


def export(file: PathLike, out: PathLike, *, shots: int | None = None) -> Path:
    """Write all shots, or the first `shots`, to `out`, which ends in .csv or .nc."""
    path, shots = Path(out), whole_number("shots", shots)
    formats = {
        ".csv": (_write_csv, rb"^\W*shot\W+setting\W+parity\W.*std_.*sensing_time"),
        ".nc": (_write_netcdf, b"number of the program played"),
    }
    if path.suffix.lower() not in formats:
        raise InputError(f"{path}: the name must end in .csv or .nc")
    write, mark = formats[path.suffix.lower()]
    with reading(Path(file)) as campaign, replacing(path, mark) as scratch:
        write(campaign, stored_plan(campaign), shots, scratch)
    return path


def _write_csv(campaign: CampaignFile, plan: Plan, shots: int | None, path: Path) -> None:
    # A user's text only ever follows a fixed prefix. Some spreadsheets split even quoted cells at
    # a semicolon or a comma, so what follows one must not be able to start a formula either.
    names = [re.sub(r"([,;][\s\"]*)(?=[-+=@])", r"\1'", column.name) for column in _columns(plan)]
    plain = "".join(names).isascii()
    with path.open("w", newline="", encoding="utf-8" if plain else "utf-8-sig") as file:
        quoting = csv.QUOTE_ALL if ";" in "".join(names) else csv.QUOTE_MINIMAL
        csv.writer(file, quoting=quoting).writerow(names)  # type: ignore[arg-type]
        for arrays in _values(campaign, plan, shots):
            csv.writer(file).writerows(zip(*(array.tolist() for array in arrays), strict=True))


def _variables(plan: Plan) -> dict[str, _Column]:
    """The columns under names that netCDF allows. `long_name` keeps the user's own."""
    variables: dict[str, _Column] = {}
    for column in _columns(plan):
        name = re.sub(r"\W", "_", column.name)
        while name in variables:
            name += "_"
        variables[name] = column
    return variables


def _attributes(campaign: CampaignFile, plan: Plan) -> dict[str, str | int]:
    meta = campaign.meta
    return {
        "created": meta["created"],
        "seed": meta["seed"],
        "simulated": int(meta["simulated"]),
        "config": plan.config.model_dump_json(),
    }


def _write_netcdf(campaign: CampaignFile, plan: Plan, shots: int | None, path: Path) -> None:
    import h5netcdf
    import h5py

    variables, attributes = _variables(plan), _attributes(campaign, plan)
    rows = min(campaign.shots, shots or campaign.shots)
    size = sum(rows * np.dtype(column.dtype).itemsize + 2000 for column in variables.values())
    size += len(str(attributes)) + 100_000
    if shutil.disk_usage(path.parent).free < size:  # HDF5 crashes the process on a full disk
        raise OSError(errno.ENOSPC, f"it needs {size / 1e6:.1f} MB, and the disk has less free")
    with h5netcdf.File(path, "w") as file:
        file.attrs.update(attributes)
        file.dimensions["shot"] = rows
        for name, column in variables.items():
            variable = file.create_variable(name, ("shot",), column.dtype)
            variable.attrs.update(long_name=column.meaning, units=column.unit)
    with h5py.File(path, "r+") as file:  # many times faster for the data itself
        targets = [file[name] for name in variables]
        for arrays in _values(campaign, plan, shots):
            for target, array in zip(targets, arrays, strict=True):
                target[arrays[0][0] : arrays[0][-1] + 1] = array


def to_xarray(file: PathLike) -> "xarray.Dataset":
    """The columns of `export` in memory, along the dimension `shot`, each with its `units`."""
    import xarray

    with reading(Path(file)) as campaign:
        plan = stored_plan(campaign)
        variables = _variables(plan)
        data = [np.empty(campaign.shots, column.dtype) for column in variables.values()]
        for arrays in _values(campaign, plan, None):
            for target, array in zip(data, arrays, strict=True):
                target[arrays[0]] = array
    described = {
        name: ("shot", values, {"long_name": column.meaning, "units": column.unit})
        for (name, column), values in zip(variables.items(), data, strict=True)
    }
    return xarray.Dataset(described, attrs=_attributes(campaign, plan))
