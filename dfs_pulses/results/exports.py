"""A row a shot, as CSV, netCDF or an xarray Dataset. Files are written a block at a time."""

import csv
import errno
import json
import re
import shutil
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from dfs_pulses.config.arguments import whole_number
from dfs_pulses.errors import InputError
from dfs_pulses.results.columns import ExportColumn, columns_of, rows_of
from dfs_pulses.storage.campaign_file import CampaignFile, reading
from dfs_pulses.storage.files import PathLike, replacing

if TYPE_CHECKING:
    import xarray


def export(file: PathLike, out: PathLike, *, shots: int | None = None) -> Path:
    """Write a row a shot, and return the path. docs/file-format.md lists the columns.

    Args:
        file: the campaign file.
        out: a name that ends in .csv or .nc. Only an earlier export of that name is replaced.
        shots: write only this many from the start.
    """
    path, shots = Path(out), whole_number("shots", shots)
    if path.suffix.lower() not in FORMATS:
        raise InputError(f"{path}: the name must end in {' or '.join(FORMATS)}")
    write, mark = FORMATS[path.suffix.lower()]
    with reading(Path(file)) as campaign, replacing(path, mark) as scratch:
        write(campaign, shots, scratch)
    return path


def _write_csv(campaign: CampaignFile, shots: int | None, path: Path) -> None:
    # A user's text only ever follows a fixed prefix. Some spreadsheets split even quoted cells at
    # a semicolon or a comma, so what follows one must not be able to start a formula either.
    names = [
        re.sub(r"([,;][\s\"]*)(?=[-+=@])", r"\1'", column.name) for column in columns_of(campaign)
    ]
    plain = "".join(names).isascii()
    with path.open("w", newline="", encoding="utf-8" if plain else "utf-8-sig") as file:
        quoting = csv.QUOTE_ALL if ";" in "".join(names) else csv.QUOTE_MINIMAL
        csv.writer(file, quoting=quoting).writerow(names)  # type: ignore[arg-type]
        for arrays in rows_of(campaign, shots):
            csv.writer(file).writerows(zip(*(array.tolist() for array in arrays), strict=True))


def _variables(campaign: CampaignFile) -> dict[str, ExportColumn]:
    """The columns under names that netCDF allows. `long_name` keeps the user's own."""
    variables: dict[str, ExportColumn] = {}
    for column in columns_of(campaign):
        name = re.sub(r"\W", "_", column.name)
        while name in variables:
            name += "_"
        variables[name] = column
    return variables


def _attributes(campaign: CampaignFile) -> dict[str, str | int]:
    meta, groups = campaign.meta, campaign.experiment.record.groups
    return {
        "created": meta["created"],
        "seed": meta["seed"],
        "simulated": int(meta["simulated"]),
        "config": campaign.experiment.config.model_dump_json(),
        "exclusions": json.dumps([asdict(each) for each in campaign.exclusions]),
        **({"groups": json.dumps(groups)} if groups else {}),
    }


def _write_netcdf(campaign: CampaignFile, shots: int | None, path: Path) -> None:
    import h5netcdf
    import h5py

    variables, attributes = _variables(campaign), _attributes(campaign)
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
        for arrays in rows_of(campaign, shots):
            for target, array in zip(targets, arrays, strict=True):
                target[arrays[0][0] : arrays[0][-1] + 1] = array


# By file ending: the function that writes it, and a pattern that only our own output holds.
FORMATS = {
    ".csv": (_write_csv, rb"^\W*shot\W+setting\W+parity0?\W.*std_.*sensing_time"),
    ".nc": (_write_netcdf, b"number of the program played"),
}


def to_xarray(file: PathLike) -> "xarray.Dataset":
    """A campaign file's shots in memory: the columns of `export`, each with its `units`."""
    import xarray

    with reading(Path(file)) as campaign:
        variables = _variables(campaign)
        data = [np.empty(campaign.shots, column.dtype) for column in variables.values()]
        for arrays in rows_of(campaign, None):
            for target, array in zip(data, arrays, strict=True):
                target[arrays[0]] = array
    described = {
        name: ("shot", values, {"long_name": column.meaning, "units": column.unit})
        for (name, column), values in zip(variables.items(), data, strict=True)
    }
    return xarray.Dataset(described, attrs=_attributes(campaign))
