"""The campaign file: SQLite, appended to a block at a time. docs/file-format.md describes it."""

import io
import json
import sqlite3
import zlib
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ValidationError

from dfs_pulses.arrays import Bools, Floats, Ints
from dfs_pulses.config import Config
from dfs_pulses.errors import InputError
from dfs_pulses.exclusion import Exclusion
from dfs_pulses.experiment.acquisition import Acquisition
from dfs_pulses.experiment.calibration import Calibration
from dfs_pulses.experiment.clock import LabClock, Span
from dfs_pulses.experiment.experiment import Experiment
from dfs_pulses.experiment.records import PlanRecord
from dfs_pulses.storage import migrations
from dfs_pulses.storage.database import FOREIGN, Database, journal_pragma, opened, refuse_existing
from dfs_pulses.storage.files import scratch_beside
from dfs_pulses.storage.migrations import FORMAT_VERSION

_APPLICATION_ID = int.from_bytes(b"DFSP")
_META_KEYS = {"config", "plan", "calibration", "seed", "simulated", "player", "goal", "created"}
_META_KEYS |= {"exclusions", "time_zero"}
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
    estimate BLOB NOT NULL, std BLOB NOT NULL, lab_time BLOB, truth BLOB, valid BLOB
);
"""
_ARRAYS = 7  # the columns of `blocks` from `setting` on
_SET_META = "INSERT OR REPLACE INTO meta VALUES (?, ?, ?)"


@dataclass(frozen=True)
class Shots:
    """One block, from the shot number `first` on.

    Attributes:
        ended: the computer's clock at its end, in Unix seconds.
        setting, time: (shots,) what was played, and when in lab time.
        readings: (shots, measurements) the raw outcomes.
        estimate, std: (shots, signals) after each shot.
        valid: (shots,) false for a shot that the lab has marked, or that is excluded.
        truth: (shots, signals) the simulated lab's amplitudes, if they move.
    """

    first: int
    ended: float
    setting: Ints
    readings: Ints
    estimate: Floats
    std: Floats
    time: Floats
    valid: Bools
    truth: Floats | None = None


class CampaignFile:
    """A file of any format version, read as one of the newest. Only `begin_writing` changes it."""

    def __init__(self, database: Database) -> None:
        self.path, self._database = database.path, database
        self._incidents: tuple[str, ...] = ()
        self._warnings: list[str] = []
        if database.rows("PRAGMA application_id") != [(_APPLICATION_ID,)]:
            raise InputError(f"{self.path}: {FOREIGN}")
        self.version: int = database.rows("PRAGMA user_version")[0][0]
        if self.version > FORMAT_VERSION:
            raise InputError(
                f"{self.path}: its format version {self.version} is newer than this release reads "
                f"({FORMAT_VERSION}); upgrade dfs-pulses"
            )
        last = database.rows(
            "SELECT first_shot + shots FROM blocks ORDER BY first_shot DESC LIMIT 1"
        )
        self.shots: int = last[0][0] if last else 0
        self.meta = self._read_meta()  # after the shots, so that it has all their settings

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

    def warnings(self) -> tuple[str, ...]:
        """What was found amiss while the file was written, each text once."""
        self._warnings += [str(x.get("text")) for x in self.events("warning", len(self._warnings))]
        return tuple(dict.fromkeys(self._warnings))

    @property
    def exclusions(self) -> tuple[Exclusion, ...]:
        """Those in force, in the order of their shots."""
        entries = (entry for entry in self.meta["exclusions"] if not entry["undone"])
        return tuple(sorted(Exclusion(x["first"], x["last"], x["why"], x["date"]) for x in entries))

    def blocks(self, shots: int | None = None) -> Iterator[Shots]:
        """As `stored_blocks`, but from the first exclusion on the estimates are worked out anew.

        That holds for an undone one too, since blocks may have been logged while it was in force.
        """
        if not self.meta["exclusions"]:
            yield from self.stored_blocks(shots)
            return
        since = min(entry["first"] for entry in self.meta["exclusions"])
        acquisition = Acquisition(self.experiment, self.meta["seed"])
        for block in _within_rounds(self.stored_blocks(shots), acquisition):
            acquisition.absorb(block.setting, block.readings, block.time, block.ended, block.valid)
            if acquisition.shots > since:
                estimate, std = acquisition.logged()
                block = replace(block, estimate=estimate, std=std)
            yield block

    def stored_blocks(self, shots: int | None = None) -> Iterator[Shots]:
        """The first `shots` shots, or all that the file held when it was opened."""
        first, end, clock = 0, min(self.shots, shots or self.shots), LabClock()
        exclusions = self.exclusions
        while first < end:
            ended, (setting, readings, estimate, std, time, truth, valid) = self._read_block(first)
            durations = self.experiment.durations[setting]
            if time is None:  # format 1 has only the clock's reading at each block's end
                span = None if self.meta["simulated"] else Span(ended - durations.sum(), ended)
                time = clock.times(durations, span)
            clock.advance(float(time[-1]), float(durations[-1]), ended)
            valid = np.ones(len(setting), dtype=bool) if valid is None else valid
            for each in exclusions:
                valid[max(0, each.first - first) : max(0, each.last + 1 - first)] = False
            columns = setting, readings, estimate, std, time, valid, truth
            kept: list[Any] = [None if x is None else x[: end - first] for x in columns]
            yield Shots(first, ended, *kept)
            first += len(setting)

    def time_zero(self, block: Shots) -> float:
        """The Unix time of lab time 0: by the lab's dates, or else by this block's clock."""
        if self.meta["time_zero"] is not None:
            return float(self.meta["time_zero"])
        return float(
            block.ended - block.time[-1] - self.experiment.least_durations[block.setting[-1]]
        )

    def _read_block(self, first: int) -> tuple[float, list[Any]]:
        """When it ended, and its arrays, with None for each that it lacks."""
        try:
            ((_, size, time, crc, *cells),) = self._database.rows(
                "SELECT * FROM blocks WHERE first_shot = ?", first
            )
            if _crc(size, cells) == crc:
                cells += [None] * (_ARRAYS - len(cells))
                arrays = [None if cell is None else np.load(io.BytesIO(cell)) for cell in cells]
                return datetime.fromisoformat(time).timestamp(), arrays
        except (ValueError, TypeError):
            pass
        whole = f"; the {first} shots before it can be read with --shots {first}" * bool(first)
        raise self._database.damaged(f"the block at shot {first} is missing or altered{whole}")

    def begin_writing(self) -> None:
        """Bring the file to the newest format, whole or not at all. The caller has claimed it."""
        self._database.choose_journal()
        if self.version < FORMAT_VERSION:
            with self._database.transaction():
                for version in range(self.version, FORMAT_VERSION):
                    for statement in migrations.TABLES[version]:
                        self._database.rows(statement)
                for key, value in self.meta.items():
                    self._database.rows(_SET_META, *_meta_row(key, value))
                self._database.rows(f"PRAGMA user_version = {FORMAT_VERSION}")
            self.version = FORMAT_VERSION

    def replace_meta(self, key: str, value: Any) -> None:
        """Write one entry of `meta` anew, with its checksum. `begin_writing` comes first."""
        self._database.rows(_SET_META, *(row := _meta_row(key, value)))
        self.meta[key] = json.loads(row[1])
        if key in ("config", "plan", "calibration"):
            vars(self).pop("experiment", None)

    def add_exclusion(self, first: int, last: int, why: str) -> None:
        if (first, last, why) not in [(x.first, x.last, x.why) for x in self.exclusions]:
            now = _stamp(datetime.now(UTC))
            entry = {"first": first, "last": last, "why": why, "date": now, "undone": None}
            self.replace_meta("exclusions", [*self.meta["exclusions"], entry])

    def undo_exclusion(self, first: int, last: int) -> None:
        """It stays on record, with the date of its undoing."""
        undone = {"undone": _stamp(datetime.now(UTC))}
        entries = [
            x | undone if (x["first"], x["last"], x["undone"]) == (first, last, None) else x
            for x in self.meta["exclusions"]
        ]
        self.replace_meta("exclusions", entries)

    def log(self, kind: str, details: Mapping[str, Any]) -> None:
        row = _stamp(datetime.now(UTC)), kind, json.dumps(details)
        self._database.rows("INSERT INTO events VALUES (?, ?, ?)", *row)

    def append(self, shots: Shots) -> None:
        """One statement, and so one transaction: the block is in the file whole, or not at all."""
        small = (a.astype(np.min_scalar_type(a.max())) for a in (shots.setting, shots.readings))
        valid = None if shots.valid.all() else shots.valid
        arrays = *small, shots.estimate, shots.std, shots.time, shots.truth, valid
        blobs = [None if array is None else _npy(array) for array in arrays]
        size, ended = len(shots.setting), _stamp(datetime.fromtimestamp(shots.ended, UTC))
        row = shots.first, size, ended, _crc(size, blobs), *blobs
        self._database.rows(f"INSERT INTO blocks VALUES ({', '.join('?' * len(row))})", *row)
        self.shots += size


def _within_rounds(blocks: Iterator[Shots], acquisition: Acquisition) -> Iterator[Shots]:
    """Exclusions move the ends of rounds. The caller absorbs each piece before the next is cut."""
    for block in blocks:
        arrays = {name: x for name, x in vars(block).items() if isinstance(x, np.ndarray)}
        while (done := acquisition.shots - block.first) < len(block.setting):
            part = slice(done, done + acquisition.left_in_round)
            pieces: dict[str, Any] = {name: array[part] for name, array in arrays.items()}
            yield Shots(acquisition.shots, block.ended, **pieces)


def _stamp(moment: datetime) -> str:
    return moment.isoformat(timespec="milliseconds")


def _crc(size: object, blobs: list[bytes | None]) -> int:
    return zlib.crc32(str(size).encode() + b"".join(filter(None, blobs)))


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
        "exclusions": [],
        "time_zero": None,
        **facts,
    }
    scratch = scratch_beside(path)
    try:
        with closing(sqlite3.connect(scratch)) as connection:
            connection.executescript(_SCHEMA)
            connection.executemany(_SET_META, [_meta_row(*entry) for entry in meta.items()])
            connection.commit()
            connection.execute(journal_pragma(path))
        refuse_existing(path)
        scratch.rename(path)
    except sqlite3.Error as error:
        raise OSError(f"{path}: {error}") from None
    finally:
        scratch.unlink(missing_ok=True)
