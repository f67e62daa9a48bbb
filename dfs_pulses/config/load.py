"""From a TOML file, or the same tables as a dict, to a Config."""

import json
import os
import re
import tomllib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from dfs_pulses.config.model import Config
from dfs_pulses.config.resolve import resolve
from dfs_pulses.config.schema import ConfigFile
from dfs_pulses.errors import InputError
from dfs_pulses.text import BACKSLASHES, read_text

MAX_MEGABYTES = 4
_QUOTES = "Put text and quantities in straight quotes, and write bare numbers with a decimal point"
ConfigLike = Config | Mapping[str, Any] | str | os.PathLike[str]


def load_config(source: ConfigLike) -> Config:
    """Read and validate a config. `source` is a TOML file's path, or a dict of the same tables.

    Files that it names are looked up beside it, or for a dict in the working directory.
    """
    if isinstance(source, Config):
        return source
    if isinstance(source, Mapping):
        return resolve(ConfigFile.parse(dict(source)), Path())
    path = Path(source)
    text, assumed = read_text(path, MAX_MEGABYTES)
    with naming(path):
        config = resolve(ConfigFile.parse(_tables(text, assumed)), path.parent)
    return config.model_copy(update={"path": str(path)})


@contextmanager
def naming(path: Path | str | None) -> Iterator[None]:
    """Put the config file's name before each line of an InputError from the block."""
    try:
        yield
    except InputError as error:
        if path is None:
            raise
        raise InputError("\n".join(f"{path}: {line}" for line in str(error).splitlines())) from None


def _tables(text: str, assumed_code_page: bool) -> dict[str, Any]:
    try:
        tables = tomllib.loads(text.replace("\xa0", " "))
    except RecursionError:
        raise InputError("brackets are nested too deeply") from None
    except ValueError as error:
        place = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1].strip() if place else ""
        cure = BACKSLASHES if re.search(r'"[^"]*\\', line) else _QUOTES
        where = f" in the line `{line[:80]}`" * bool(line)
        raise InputError(f"not valid TOML: {error}{where}. {cure}") from None
    if assumed_code_page:
        # Only these signs have the same byte in all of the Windows code pages 1250 to 1258.
        values = json.dumps(tables, ensure_ascii=False, default=str)
        if unclear := re.search(r'[^"]*[^\x00-\x7fµ°±·][^"]*', values):
            raise InputError(
                f"the file is not UTF-8, so the letters in {unclear[0]!r} depend on a code page "
                "that it does not name; save it as UTF-8"
            )
    return tables
