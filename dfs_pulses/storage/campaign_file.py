"""The campaign file: SQLite, appended to a block at a time. docs/file-format.md describes it."""

import io
import json
import sqlite3
import zlib
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ValidationError

from dfs_pulses.arrays import Floats, Ints
from dfs_pulses.config import Config
from dfs_pulses.errors import InputError
from dfs_pulses.experiment.clock import LabClock, Span
from dfs_pulses.experiment.experiment import Experiment
from dfs_pulses.experiment.records import Calibration, PlanRecord
from dfs_pulses.storage import migrations
from dfs_pulses.storage.database import FOREIGN, Database, opened, refuse_existing
from dfs_pulses.storage.files import scratch_beside
from dfs_pulses.storage.migrations import FORMAT_VERSION

_APPLICATION_ID = int.from_bytes(b"DFSP")
_META_KEYS = {"config", "plan", "calibration", "seed", "simulated", "player", "goal", "created"}
_INCOMPLETE = "its config or its plan is incomplete"
_SCHEMA = f"""
PRAGMA application_id = {_APPLICATION_ID};
PRAGMA user_version = {FORMAT_VERSION};
BEGIN;
CREATE TABLE meta (key TEXT PRIMARY KEY, value TEXT NOT NULL, crc INTEGER NOT NULL);
CREATE TABLE events (time TEXT NOT NULL, kind TEXT NOT NULL, details TEXT NOT NULL);
CREATE TABLE blocks (
    first_shot INTEGER PRIMARY KEY, shots INTEGER NOT NULL, time TEXT NOT NULL,
    crc INTEGER NOT NULL, setting BLOB NOT NULL, readings BLOB NOT NULL,
    estimate BLOB NOT NULL, std BLOB NOT NULL, lab_time BLOB, truth BLOB
);
"""
_SET_META = "INSERT OR REPLACE INTO meta VALUES (?, ?, ?)"


@dataclass(frozen=True)
class Shots:
    """One block, from the shot number `first` on.

    Attributes:
        ended: the computer's clock at its end, in Unix seconds.
        setting, time: (shots,) what was played, and when in lab time.
        readings: (shots, measurements) the raw outcomes.
        estimate, std: (shots, signals) after each shot.
        truth: (shots, signals) the simulated lab's amplitudes, if they move.
    """

    first: int
    ended: float
    setting: Ints
    readings: Ints
    estimate: Floats
    std: Floats
    time: Floats
    truth: Floats | None = None


class CampaignFile:
    """A file of any format version, read as one of the newest. Only `begin_writing` changes it."""

    def __init__(self, database: Database) -> None:
        self.path, self._database = database.path, database
        self._incidents: tuple[str, ...] = ()
        if database.rows("PRAGMA application_id") != [(_APPLICATION_ID,)]:
            raise InputError(f"{self.path}: {FOREIGN}")
        self.version: int = database.rows("PRAGMA user_version")[0][0]
        if self.version > FORMAT_VERSION:
            raise InputError(
                f"{self.path}: its format version {self.version} is newer than this release reads "
                f"({FORMAT_VERSION}); upgrade dfs-pulses"
            )
        self.meta = self._read_meta()
        last = database.rows(
            "SELECT first_shot + shots FROM blocks ORDER BY first_shot DESC LIMIT 1"
        )
        self.shots: int = last[0][0] if last else 0

    def _read_meta(self) -> dict[str, Any]:
        meta = {}
        for key, value, crc in self._database.rows(
            "SELECT key, CAST(value AS BLOB), crc FROM meta"
        ):
            if zlib.crc32(value or b"") != crc:
                raise self._database.damaged(f"its {key} fails the checksum")
            meta[key] = json.loads(value)
        try:
            meta = migrations.current_meta(meta, self.version)
        except (KeyError, TypeError):
            raise self._database.damaged(_INCOMPLETE) from None
        if _META_KEYS - meta.keys():
            raise self._database.damaged(_INCOMPLETE)
        return meta

    @cached_property
    def experiment(self) -> Experiment:
        meta = self.meta
        try:
            return Experiment(
                Config.model_validate(meta["config"]),
                PlanRecord.model_validate(meta["plan"]),
                meta["calibration"] and Calibration.model_validate(meta["calibration"]),
            )
        except ValidationError:
            raise self._database.damaged(_INCOMPLETE) from None

    def events(self, kind: str, skip: int = 0) -> list[dict[str, Any]]:
        query = "SELECT time, details FROM events WHERE kind = ? ORDER BY rowid LIMIT -1 OFFSET ?"
        rows = self._database.rows(query, kind, skip)
        try:
            return [{"time": time, **json.loads(details)} for time, details in rows]
        except (ValueError, TypeError):
            raise self._database.damaged("its list of events cannot be read") from None

    def incidents(self) -> tuple[str, ...]:
        """When and why blocks were set aside. Each is read only once, as it holds raw readings."""
        self._incidents += tuple(
            f"{event['time']}, from shot {event.get('first_shot')}: {event.get('reason')}"
            for event in self.events("incident", len(self._incidents))
        )
        return self._incidents

    def blocks(self, shots: int | None = None) -> Iterator[Shots]:
        """The first `shots` shots, or all that the file held when it was opened."""
        first, end, clock = 0, min(self.shots, shots or self.shots), LabClock()
        while first < end:
            ended, (setting, readings, estimate, std, *optional) = self._read_block(first)
            time, truth = [*optional, None, None][:2]
            durations = self.experiment.durations[setting]
            if time is None:  # format 1 has only the clock's reading at each block's end
                span = None if self.meta["simulated"] else Span(ended - durations.sum(), ended)
                time = clock.times(durations, span)
            clock.advance(float(time[-1]), float(durations[-1]), ended)
            columns: list[Any] = [
                setting,
                readings,
                estimate,
                std,
                time,
                *([] if truth is None else [truth]),
            ]
            yield Shots(first, ended, *(column[: end - first] for column in columns))
            first += len(setting)

    def _read_block(self, first: int) -> tuple[float, list[Any]]:
        """When it ended, and the arrays that it has."""
        try:
            ((_, size, time, crc, *cells),) = self._database.rows(
                "SELECT * FROM blocks WHERE first_shot = ?", first
            )
            blobs = [cell for cell in cells if cell is not None]
            if _crc(size, blobs) == crc:
                arrays = [np.load(io.BytesIO(blob)) for blob in blobs]
                return datetime.fromisoformat(time).timestamp(), arrays
        except (ValueError, TypeError):
            pass
        whole = f"; the {first} shots before it can be read with --shots {first}" * bool(first)
        raise self._database.damaged(f"the block at shot {first} is missing or altered{whole}")

    def begin_writing(self) -> None:
        """Bring the file to the newest format, whole or not at all. The caller has claimed it."""
        self._database.write_ahead()
        if self.version < FORMAT_VERSION:
            with self._database.transaction():
                for version in range(self.version, FORMAT_VERSION):
                    for statement in migrations.TABLES[version]:
                        self._database.rows(statement)
                for key, value in self.meta.items():
                    self._database.rows(_SET_META, *_meta_row(key, value))
                self._database.rows(f"PRAGMA user_version = {FORMAT_VERSION}")
            self.version = FORMAT_VERSION

    def log(self, kind: str, details: Mapping[str, Any]) -> None:
        row = _stamp(datetime.now(UTC)), kind, json.dumps(details)
        self._database.rows("INSERT INTO events VALUES (?, ?, ?)", *row)

    def append(self, shots: Shots) -> None:
        """One statement, and so one transaction: the block is in the file whole, or not at all."""
        small = (a.astype(np.min_scalar_type(a.max())) for a in (shots.setting, shots.readings))
        blobs = [_npy(array) for array in (*small, shots.estimate, shots.std, shots.time)]
        truth = None if shots.truth is None else _npy(shots.truth)
        size, ended = len(shots.setting), _stamp(datetime.fromtimestamp(shots.ended, UTC))
        row = shots.first, size, ended, _crc(size, [*blobs, truth or b""]), *blobs, truth
        self._database.rows("INSERT INTO blocks VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?)", *row)
        self.shots += size


def _stamp(moment: datetime) -> str:
    return moment.isoformat(timespec="milliseconds")


def _crc(size: object, blobs: list[bytes]) -> int:
    return zlib.crc32(str(size).encode() + b"".join(blobs))


def _npy(array: Any) -> bytes:
    buffer = io.BytesIO()
    np.save(buffer, array, allow_pickle=False)
    return buffer.getvalue()


def _meta_row(key: str, value: Any) -> tuple[str, str, int]:
    text = json.dumps(value)
    return key, text, zlib.crc32(text.encode())


@contextmanager
def reading(path: Path) -> Iterator[CampaignFile]:
    """The campaign file at `path`."""
    with opened(path) as database:
        yield CampaignFile(database)


def create(path: Path, experiment: Experiment, **facts: Any) -> None:
    """A file without shots, which appears complete or not at all. The caller has claimed it.

    `facts` are the entries `seed`, `simulated`, `player` and `goal` of the table `meta`.
    """
    calibration = experiment.calibration
    meta = {
        "config": experiment.config.model_dump(mode="json"),
        "plan": experiment.record.model_dump(mode="json"),
        "calibration": calibration and calibration.model_dump(mode="json"),
        "created": _stamp(datetime.now(UTC)),
        **facts,
    }
    scratch = scratch_beside(path)
    try:
        with closing(sqlite3.connect(scratch)) as connection:
            connection.executescript(_SCHEMA)
            connection.executemany(_SET_META, [_meta_row(*entry) for entry in meta.items()])
            connection.commit()
            connection.execute("PRAGMA journal_mode = WAL")
        refuse_existing(path)
        scratch.rename(path)
    except sqlite3.Error as error:
        raise OSError(f"{path}: {error}") from None
    finally:
        scratch.unlink(missing_ok=True)
