"""The campaign file: SQLite, appended to a block at a time. docs/file-format.md describes it."""

import io
import json
import sqlite3
import zlib
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock, Timeout

from dfs_pulses.arrays import Floats, Ints
from dfs_pulses.errors import InputError
from dfs_pulses.storage.files import require_folder, scratch_beside

FORMAT_VERSION = 1
_APPLICATION_ID = int.from_bytes(b"DFSP")
_FOREIGN = "not a campaign file; give the file that `run` wrote"
_SCHEMA = f"""
PRAGMA application_id = {_APPLICATION_ID};
PRAGMA user_version = {FORMAT_VERSION};
BEGIN;
CREATE TABLE meta (key TEXT PRIMARY KEY, value TEXT NOT NULL, crc INTEGER NOT NULL);
CREATE TABLE events (time TEXT NOT NULL, kind TEXT NOT NULL, details TEXT NOT NULL);
CREATE TABLE blocks (
    first_shot INTEGER PRIMARY KEY, shots INTEGER NOT NULL, time TEXT NOT NULL,
    crc INTEGER NOT NULL, setting BLOB NOT NULL, readings BLOB NOT NULL,
    estimate BLOB NOT NULL, std BLOB NOT NULL
);
"""


@dataclass(frozen=True)
class Shots:
    """`setting` is (shots,), `readings` (shots, measurements), the other two (shots, signals)."""

    first: int
    setting: Ints
    readings: Ints
    estimate: Floats
    std: Floats


class CampaignFile:
    """Each read is a transaction of its own, so that readers never hold up a run for long."""

    def __init__(self, path: Path, connection: sqlite3.Connection) -> None:
        self.path, self._connection = path, connection
        self._incidents: tuple[str, ...] = ()
        if self._rows("PRAGMA application_id") != [(_APPLICATION_ID,)]:
            raise InputError(f"{path}: {_FOREIGN}")
        [(version,)] = self._rows("PRAGMA user_version")
        if version > FORMAT_VERSION:
            raise InputError(
                f"{path}: its format version {version} is newer than this release reads "
                f"({FORMAT_VERSION}); upgrade dfs-pulses"
            )
        self.meta = {}
        for key, value, crc in self._rows("SELECT key, CAST(value AS BLOB), crc FROM meta"):
            if zlib.crc32(value or b"") != crc:
                raise self.damaged(f"its {key} fails the checksum")
            self.meta[key] = json.loads(value)
        last = self._rows("SELECT first_shot + shots FROM blocks ORDER BY first_shot DESC LIMIT 1")
        self.shots: int = last[0][0] if last else 0

    def damaged(self, how: str) -> InputError:
        return InputError(f"{self.path}: the file is damaged: {how}. It was left as it is")

    def _rows(self, statement: str, *values: Any) -> list[Any]:
        try:
            return self._connection.execute(statement, values).fetchall()
        except sqlite3.DatabaseError as error:
            match getattr(error, "sqlite_errorcode", 0) & 0xFF:
                case sqlite3.SQLITE_NOTADB:
                    raise InputError(f"{self.path}: {_FOREIGN}") from None
                case sqlite3.SQLITE_CORRUPT | sqlite3.SQLITE_ERROR | 0:
                    raise self.damaged(str(error)) from None
            raise OSError(f"{self.path}: {error}. Every block before this one is whole") from None

    def events(self, kind: str, skip: int = 0) -> list[dict[str, Any]]:
        query = "SELECT time, details FROM events WHERE kind = ? ORDER BY rowid LIMIT -1 OFFSET ?"
        rows = self._rows(query, kind, skip)
        try:
            return [{"time": time, **json.loads(details)} for time, details in rows]
        except (ValueError, TypeError):
            raise self.damaged("its list of events cannot be read") from None

    def incidents(self) -> tuple[str, ...]:
        """When and why blocks were set aside. Each is read only once, as it holds raw readings."""
        self._incidents += tuple(
            f"{event['time']}, from shot {event.get('first_shot')}: {event.get('reason')}"
            for event in self.events("incident", len(self._incidents))
        )
        return self._incidents

    def blocks(self, shots: int | None = None) -> Iterator[Shots]:
        """The first `shots` shots, or all that the file held when it was opened."""
        first, end = 0, min(self.shots, shots or self.shots)
        while first < end:
            whole = f"; the {first} shots before it can be read with --shots {first}" * bool(first)
            try:
                rows = self._rows(
                    "SELECT crc, shots, setting, readings, estimate, std FROM blocks "
                    "WHERE first_shot = ?",
                    first,
                )
            except InputError:
                rows = []
            crc, size, *blobs = rows[0] if rows else (None, 0)
            if not all(isinstance(blob, bytes) for blob in blobs) or _crc(size, blobs) != crc:
                raise self.damaged(f"the block at shot {first} is missing or altered{whole}")
            yield Shots(first, *(np.load(io.BytesIO(blob))[: end - first] for blob in blobs))
            first += size

    def log(self, kind: str, details: Mapping[str, Any]) -> None:
        self._rows("INSERT INTO events VALUES (?, ?, ?)", _now(), kind, json.dumps(details))

    def append(self, shots: Shots) -> None:
        """One statement, and so one transaction: the block is in the file whole, or not at all."""
        small = (a.astype(np.min_scalar_type(a.max())) for a in (shots.setting, shots.readings))
        blobs = [_npy(array) for array in (*small, shots.estimate, shots.std)]
        size = len(shots.setting)
        row = shots.first, size, _now(), _crc(size, blobs), *blobs
        self._rows("INSERT INTO blocks VALUES (?, ?, ?, ?, ?, ?, ?, ?)", *row)
        self.shots += size


def _now() -> str:
    return datetime.now(UTC).isoformat(timespec="milliseconds")


def _crc(size: object, blobs: list[bytes]) -> int:
    return zlib.crc32(str(size).encode() + b"".join(blobs))


def _npy(array: Any) -> bytes:
    buffer = io.BytesIO()
    np.save(buffer, array, allow_pickle=False)
    return buffer.getvalue()


@contextmanager
def reading(path: Path) -> Iterator[CampaignFile]:
    """Even a reader opens for writing where it may: it has to undo a commit that a kill cut off."""
    if not path.is_file():
        raise InputError(f"{path}: no such file")
    address = (
        path.absolute().as_uri().replace("file://", "file:////", path.drive.startswith("\\\\"))
    )
    try:
        connection = sqlite3.connect(
            f"{address}?mode=rw", timeout=120, isolation_level=None, uri=True
        )
    except sqlite3.Error as error:
        raise InputError(f"{path}: {error}") from None
    with closing(connection):
        yield CampaignFile(path, connection)


@contextmanager
def claimed(path: Path) -> Iterator[None]:
    """Be the only writer. The system drops the lock when its process dies."""
    require_folder(path)
    with ExitStack() as stack:
        try:
            stack.enter_context(FileLock(f"{path.resolve()}.lock", timeout=0))
        except Timeout:
            raise InputError(
                f"{path}: another run is writing to it; wait, or stop that run"
            ) from None
        yield


def refuse_existing(path: Path) -> None:
    if path.exists() or path.is_symlink():
        raise InputError(
            f"{path} exists and is never overwritten; go on with `resume`, or choose another name"
        )


def create(path: Path, meta: Mapping[str, Any]) -> None:
    """The file appears complete or not at all. The caller has claimed it."""
    scratch = scratch_beside(path)
    try:
        with closing(sqlite3.connect(scratch)) as connection:
            connection.executescript(_SCHEMA)
            for key, value in {**meta, "created": _now()}.items():
                text = json.dumps(value)
                row = key, text, zlib.crc32(text.encode())
                connection.execute("INSERT INTO meta VALUES (?, ?, ?)", row)
            connection.commit()
        refuse_existing(path)
        scratch.rename(path)
    except sqlite3.Error as error:
        raise OSError(f"{path}: {error}") from None
    finally:
        scratch.unlink(missing_ok=True)
