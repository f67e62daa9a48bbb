"""A qupulse template's JSON file, with the named parts that qupulse saves in files beside it."""

import json
from pathlib import Path
from typing import Any

from dfs_pulses.errors import InputError
from dfs_pulses.text import read_text

MAX_MEGABYTES = 4


def read_template(path: Path) -> str:
    """The whole template as one JSON text, so that a campaign file can hold it."""
    room = MAX_MEGABYTES * 10**6

    def whole(file: Path, users: tuple[Path, ...]) -> Any:
        nonlocal room
        text, _ = read_text(file, MAX_MEGABYTES)
        room -= len(text)  # a part counts each time that it is used
        if room < 0:
            raise InputError(f"{path}: with its parts, larger than the limit of {MAX_MEGABYTES} MB")

        def filled(table: dict[str, Any]) -> Any:
            if table.get("#type") != "reference":
                return table
            return whole(_part(file, table.get("#identifier"), users), (*users, file))

        try:
            return json.loads(text, object_hook=filled)
        except InputError:
            raise
        except (ValueError, RecursionError) as error:
            raise InputError(f"{file}: not qupulse JSON: {error}") from None

    return json.dumps(whole(path, ()))


def _part(file: Path, name: Any, users: tuple[Path, ...]) -> Path:
    """The file of a part that `file` names. `users` are the files that led to `file`."""
    if not isinstance(name, str) or not name.isprintable() or set(name) & set("/\\:"):
        raise InputError(f"{file}: {name!r} cannot name a part, whose file must lie beside it")
    part = file.parent / f"{name}.json"
    if part in (*users, file):
        raise InputError(f"{file}: the part {name!r} contains itself")
    if not part.is_file():
        raise InputError(f"{file}: it names a part {name!r}; put {part.name} beside it")
    return part
