"""Writing a file whole or not at all."""

import os
import re
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from dfs_pulses.errors import InputError

PathLike = str | os.PathLike[str]
_HEAD_BYTES = 2**24


def usable_path(path: Path) -> Path:
    """The same path, if this computer can spell it."""
    try:
        os.fsencode(path)
    except UnicodeEncodeError as error:
        raise InputError(
            f"{str(path)!a}: this locale's encoding, {error.encoding}, lacks a letter of that "
            "name; choose another name, or set PYTHONUTF8=1"
        ) from None
    return path


def require_folder(path: Path) -> None:
    if not usable_path(path).parent.is_dir():
        raise InputError(f"{path}: the folder {path.parent} does not exist; create it")


def scratch_beside(path: Path) -> Path:
    require_folder(path)
    return path.with_name(f".{path.stem[:40]}-{uuid.uuid4().hex[:8]}{path.suffix}")


def require_replaceable(path: Path, mark: bytes) -> None:
    """A campaign is never replaced, nor is a file that lacks the pattern `mark` of our output."""
    require_folder(path)
    if path.exists():
        if not path.is_file():
            raise InputError(f"{path} is not a file; give a file's name")
        with path.open("rb") as file:
            head = file.read(_HEAD_BYTES)
        if head.startswith(b"SQLite format 3"):
            raise InputError(f"{path} holds a campaign or another database; choose another name")
        if head and not re.search(mark, head):
            raise InputError(
                f"{path} exists, and is no earlier output of this command; choose another name"
            )


@contextmanager
def replacing(path: Path, mark: bytes = b"") -> Iterator[Path]:
    """A scratch path that takes the place of `path` at the end, if that is replaceable."""
    require_replaceable(path, mark)
    scratch = scratch_beside(path)
    try:
        yield scratch
        scratch.replace(path)
    except OSError as error:
        if error.errno and error.filename in (None, str(scratch)):
            error.filename = str(path)
        raise
    finally:
        scratch.unlink(missing_ok=True)
