"""The SQLite file: a log of the model's calls since its checkpoint, and a receipt for each id."""

import json
import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from torch_omni.errors import CheckpointError
from torch_omni.runs.online.ids import Id

FILE_NAME = "log.sqlite"
_VERSION = 1
# `id` has no declared type, so 7 and "7" stay apart as they do in the model.
_TABLES = f"""
BEGIN;
CREATE TABLE log (position INTEGER PRIMARY KEY AUTOINCREMENT, call TEXT NOT NULL);
CREATE TABLE receipts (
    round INTEGER PRIMARY KEY, id NOT NULL UNIQUE, issued REAL NOT NULL,
    digest BLOB, outputs TEXT, label TEXT, waiting INTEGER NOT NULL DEFAULT 1
);
CREATE TABLE ballast (content BLOB);
PRAGMA user_version = {_VERSION};
COMMIT;
"""


class StoreError(CheckpointError):
    """The file could not be read or written. What it held before is intact."""


class Receipt(NamedTuple):
    """What is kept of an id.

    Attributes:
        issued: When it was forecast, in seconds since the epoch.
        digest: Of its features. None for an id that was pending before there was a server.
        outputs: Its forecast, as JSON.
        label: The key of its label, once that has been learned.
        waiting: Whether it is neither labelled nor expired.
    """

    round: int
    id: Id
    issued: float
    digest: bytes | None = None
    outputs: str | None = None
    label: str | None = None
    waiting: bool = True


class Store:
    """Each write is one transaction, which is on disk when the method returns."""

    def __init__(self, path: Path) -> None:
        self.path = path
        with self._translated():
            self._db = sqlite3.connect(path, check_same_thread=False)
            self._db.execute("PRAGMA journal_mode = WAL")
            self._db.execute("PRAGMA synchronous = FULL")
            version = self._db.execute("PRAGMA user_version").fetchone()[0]
            if version == 0:
                self._db.executescript(_TABLES)
        if version > _VERSION:
            raise StoreError(f"{path} was written by a later torch_omni. Upgrade torch_omni.")

    @contextmanager
    def _translated(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.Error as error:
            raise StoreError(f"Cannot use {self.path.name}: {error}.") from error

    def position(self) -> int:
        """How many calls have ever been logged."""
        with self._translated():
            found = self._db.execute("SELECT seq FROM sqlite_sequence").fetchone()
        return found[0] if found else 0

    def calls_after(self, position: int) -> Iterator[list[Any]]:
        with self._translated():
            query = "SELECT call FROM log WHERE position > ? ORDER BY position"
            for (call,) in self._db.execute(query, (position,)):
                yield json.loads(call)

    def receipt(self, id: Id) -> Receipt | None:
        with self._translated():
            found = self._db.execute("SELECT * FROM receipts WHERE id = ?", (id,)).fetchone()
        return Receipt(*found) if found else None

    def write(self, call: list[Any] | None, receipts: Iterable[Receipt]) -> None:
        """Log a call on the model, together with the receipts that it made or changed."""
        with self._translated(), self._db:
            if call is not None:
                self._db.execute("INSERT INTO log (call) VALUES (?)", (json.dumps(call),))
            self._db.executemany("REPLACE INTO receipts VALUES (?, ?, ?, ?, ?, ?, ?)", receipts)

    def prune(self, position: int, round: int) -> None:
        """Drop the calls up to `position`, and the settled receipts before `round`."""
        with self._translated(), self._db:
            self._db.execute("DELETE FROM log WHERE position <= ?", (position,))
            self._db.execute("DELETE FROM receipts WHERE round < ? AND NOT waiting", (round,))

    def check_room(self, size: int) -> None:
        """Raise `StoreError` unless `size` bytes can be written."""
        with self._translated():
            # This moves the write-ahead file into the main one, and gives its room back.
            self._db.execute("PRAGMA wal_checkpoint(TRUNCATE)")
            with self._db:
                self._db.execute("INSERT INTO ballast VALUES (randomblob(?))", (size,))
            with self._db:
                self._db.execute("DELETE FROM ballast")

    def close(self) -> None:
        self._db.close()
