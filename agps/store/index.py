"""The index is a database of results by (simulation, point, ε). All of it can be rebuilt from the journals."""

import contextlib
import os
import sqlite3
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import diskcache
from diskcache.core import MODE_RAW

from agps.store import lines

ERRORS = (sqlite3.Error, diskcache.Timeout, OSError, ValueError, TypeError)
LOCK_SECONDS = 1.0  # seconds to wait for a lock; another run holds it for far less


class BusyError(Exception):
    """Another process holds the database's lock. It is not one of SQLite's errors, which diskcache would retry."""


class TextDisk(diskcache.Disk):  # type: ignore[misc]
    """A TextDisk stores only text. The default disk would unpickle rows, and open and delete files that they name."""

    def put(self, key: str) -> tuple[str, bool]:
        return key, True

    def get(self, key: Any, raw: bool) -> Any:
        return key

    def store(self, value: str, read: bool, key: Any = None) -> tuple[int, int, None, str]:
        return 0, MODE_RAW, None, value

    def fetch(self, mode: int, filename: Any, value: Any, read: bool) -> Any:
        return value

    def remove(self, file_path: Any) -> None:
        pass


class Database(diskcache.Cache):  # type: ignore[misc]
    """A Database is a cache that takes its path literally, and has its own waits: diskcache's last a minute each."""

    def __init__(self, folder: Path, networked: bool, patience: float) -> None:
        self._folder, self.patience = folder, patience
        folder.mkdir(exist_ok=True)
        try:
            super().__init__(
                os.curdir,  # it would expand `$NAME` and `~` in the real path, and create that folder
                timeout=0,
                disk=TextDisk,
                eviction_policy="none",
                cull_limit=0,
                sqlite_journal_mode="delete" if networked else "wal",
                sqlite_mmap_size=0,  # a mapped file that is cut short kills the process
            )
        except BaseException:
            self.close()
            raise

    _directory = property(lambda self: str(self._folder), lambda self, expanded: None)

    def _sql(self, statement: str, values: tuple[Any, ...] = ()) -> Any:
        deadline = time.monotonic() + self.patience
        while True:
            try:
                return self._con.execute(statement, values)
            except sqlite3.OperationalError as error:
                if not error.sqlite_errorname.startswith(("SQLITE_BUSY", "SQLITE_LOCKED")):
                    raise
                if time.monotonic() >= deadline:
                    raise BusyError from error
            time.sleep(0.002)


class Index:
    """An Index holds records by key. Use it from one thread, since diskcache keeps a connection for each.

    While another process has the database locked, what is put stays in memory, and is written with a later put.
    """

    def __init__(self, folder: Path, networked: bool) -> None:
        self.busy = False
        self._folder, self._networked = folder.absolute(), networked
        self._database: Database | None = None
        self._unwritten: dict[str, str] = {}
        with self._unless_busy():
            self._opened()

    def get(self, key: str) -> dict[str, Any] | None:
        text = self._unwritten.get(key)
        if text is None:
            with self._unless_busy():
                text = self._opened().get(key)
        if text is None:
            return None
        record = lines.decode(text.encode()) if isinstance(text, str) else None
        if record is None or record.get("key") != key:
            raise sqlite3.DatabaseError("a row does not match its checksum")
        return record

    def put(self, records: dict[str, dict[str, Any]]) -> None:
        """Write all the records or none, so that a journal is never marked as indexed before its results are."""
        self._unwritten |= {key: lines.encode({"key": key, **record}).decode() for key, record in records.items()}
        with self._unless_busy():
            database = self._opened()
            with database.transact():
                for key, text in self._unwritten.items():
                    database.set(key, text)
            self._unwritten, self.busy = {}, False

    def close(self) -> None:
        if self._database is not None:
            self._database.close()

    def _opened(self) -> Database:
        patience = 0 if self.busy else LOCK_SECONDS  # one lock is waited for only once
        if self._database is None:
            self._database = Database(self._folder, self._networked, patience)
        self._database.patience = patience
        return self._database

    @contextlib.contextmanager
    def _unless_busy(self) -> Iterator[None]:
        try:
            yield
        except BusyError:
            self.busy = True
            self.close()  # which ends a transaction that could not commit; the next use connects again
