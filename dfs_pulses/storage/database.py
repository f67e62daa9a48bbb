"""Opening, creating and claiming the SQLite file of a campaign."""

import os
import sqlite3
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from dfs_pulses.errors import InputError
from dfs_pulses.storage.files import require_folder, usable_path
from dfs_pulses.storage.folders import sharing

FOREIGN = "not a campaign file; give the file that `run` wrote"
_BUSY_SECONDS = 120  # for another program's write, or for the recovery after a kill
_CURSOR_SECONDS = 2  # for readers to let go of a file that has no write-ahead log yet
_CLAIM_SECONDS = 0.5  # longer than `being_written` holds the lock


class Database:
    """Each statement is a transaction of its own. Errors name the file and their cause."""

    def __init__(self, path: Path, connection: sqlite3.Connection) -> None:
        self.path, self._connection = path, connection

    def damaged(self, how: str) -> InputError:
        return InputError(f"{self.path}: the file is damaged: {how}. It was left as it is")

    def rows(self, statement: str, *values: Any) -> list[Any]:
        try:
            return self._connection.execute(statement, values).fetchall()
        except sqlite3.DatabaseError as error:
            match _code(error):
                case sqlite3.SQLITE_NOTADB:
                    raise InputError(f"{self.path}: {FOREIGN}") from None
                case sqlite3.SQLITE_CORRUPT | sqlite3.SQLITE_ERROR | 0:
                    raise self.damaged(str(error)) from None
                case sqlite3.SQLITE_READONLY:
                    raise OSError(
                        f"{self.path}: {error}. You need the right to write to the file, to its "
                        "folder, and to any files beside it that end in -wal and -shm"
                    ) from None
            raise OSError(f"{self.path}: {error}. Every block before this one is whole") from None

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """The statements of the block take effect together, or not at all."""
        self.rows("BEGIN IMMEDIATE")
        try:
            yield
            self.rows("COMMIT")
        finally:
            self._connection.rollback()

    def choose_journal(self) -> None:
        """Write through a log beside the file, so that no reader can hold up a commit.

        The log is copied into the file after every commit, as far as no reader is in the way.
        A shared folder gets the rollback journal instead, with which the file is whole by itself.
        """
        self.rows(f"PRAGMA busy_timeout = {_CURSOR_SECONDS * 1000}")
        try:
            self._connection.execute(journal_pragma(self.path)).fetchall()
        except sqlite3.DatabaseError as error:
            if _code(error) != sqlite3.SQLITE_BUSY:
                raise OSError(f"{self.path}: {error}") from None
            raise InputError(
                f"{self.path}: another program holds this file open, with a "
                "cursor in a notebook perhaps. Close that for a moment; nothing was changed"
            ) from None
        self.rows(f"PRAGMA busy_timeout = {_BUSY_SECONDS * 1000}")
        self.rows("PRAGMA wal_autocheckpoint = 1")


def journal_pragma(path: Path) -> str:
    return f"PRAGMA journal_mode = {'DELETE' if sharing(path) else 'WAL'}"


def _code(error: sqlite3.Error) -> int:
    return int(getattr(error, "sqlite_errorcode", 0) & 0xFF)


@contextmanager
def opened(path: Path) -> Iterator[Database]:
    """Even a reader opens for writing where it may: it has to finish what a kill cut off."""
    if not usable_path(path).is_file():
        raise InputError(f"{path}: no such file")
    try:
        # A reader that may not write would leave a log behind which the owner may not write.
        guest = not os.access(path, os.W_OK) and not Path(f"{path.resolve()}-wal").exists()
        connection = _connect(path, "immutable=1" if guest and not _has_log(path) else "mode=rw")
        if _needs_room_beside(connection) and not _has_log(path):
            connection.close()
            connection = _connect(path, "immutable=1")
    except sqlite3.Error as error:
        raise InputError(f"{path}: {error}") from None
    with closing(connection):
        yield Database(path, connection)


def _connect(path: Path, mode: str) -> sqlite3.Connection:
    address = (
        path.absolute().as_uri().replace("file://", "file:////", path.drive.startswith("\\\\"))
    )
    return sqlite3.connect(
        f"{address}?{mode}", _BUSY_SECONDS, isolation_level=None, check_same_thread=False, uri=True
    )


def _needs_room_beside(connection: sqlite3.Connection) -> bool:
    """SQLite makes an index file even to read, which fails in a read-only folder or a full one."""
    try:
        connection.execute("PRAGMA user_version").fetchall()
    except sqlite3.DatabaseError as error:
        cannot_write = sqlite3.SQLITE_READONLY, sqlite3.SQLITE_CANTOPEN, sqlite3.SQLITE_IOERR
        return _code(error) in (*cannot_write, sqlite3.SQLITE_FULL)
    return False


def _has_log(path: Path) -> bool:
    """Whether a commit may lie beside the file, and not in it."""
    logs = (Path(f"{path.resolve()}-{kind}") for kind in ("wal", "journal"))
    return any(log.is_file() and log.stat().st_size for log in logs)


def _lock_path(path: Path) -> Path:
    return Path(f"{path.resolve()}.lock")


@contextmanager
def claimed(path: Path) -> Iterator[None]:
    """Be the only writer. The system drops the lock when its process dies."""
    require_folder(path)
    with ExitStack() as stack:
        try:
            stack.enter_context(FileLock(_lock_path(path), _CLAIM_SECONDS, thread_local=False))
        except Timeout:
            raise InputError(
                f"{path}: another run is writing to it; wait, or stop that run"
            ) from None
        yield


def being_written(path: Path) -> bool:
    """Whether some run has claimed the file."""
    try:
        if _lock_path(path).exists():
            with suppress(PermissionError), FileLock(_lock_path(path), timeout=0):
                pass
    except Timeout:
        return True
    return False


def refuse_existing(path: Path) -> None:
    if usable_path(path).exists() or path.is_symlink():
        raise InputError(
            f"{path} exists and is never overwritten; go on with `resume`, or choose another name"
        )
    if _has_log(path):
        raise InputError(
            f"{path} is gone, but its log lies beside it and may hold its last blocks. Move that "
            "to where the campaign is now, or choose another name"
        )
