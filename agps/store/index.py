"""The database of results by (simulation, point, ε). All of it can be rebuilt from the journals."""

import sqlite3
from pathlib import Path
from typing import Any

import diskcache
from diskcache.core import MODE_RAW

from agps.store import lines

ERRORS = (sqlite3.Error, diskcache.Timeout, OSError, ValueError, TypeError)


class TextDisk(diskcache.Disk):  # type: ignore[misc]
    """Text in the database and nothing else: the default would unpickle rows, and open and delete files they name."""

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


class Index:
    """Use it from one thread: diskcache keeps a connection for each."""

    def __init__(self, folder: Path, networked: bool) -> None:
        self._cache = diskcache.Cache.__new__(diskcache.Cache)
        try:
            self._cache.__init__(
                folder,
                timeout=5,
                disk=TextDisk,
                eviction_policy="none",
                cull_limit=0,
                sqlite_journal_mode="delete" if networked else "wal",
                sqlite_mmap_size=0,  # a mapped file that is cut short kills the process
            )
        except ERRORS:
            if hasattr(self._cache, "_local"):
                self._cache.close()
            raise

    def get(self, key: str) -> dict[str, Any] | None:
        text = self._cache.get(key)
        if text is None:
            return None
        record = lines.decode(text.encode()) if isinstance(text, str) else None
        if record is None or record.get("key") != key:
            raise sqlite3.DatabaseError("a row does not match its checksum")
        return record

    def put(self, records: dict[str, dict[str, Any]]) -> None:
        with self._cache.transact():
            for key, record in records.items():
                self._cache.set(key, lines.encode({"key": key, **record}).decode())

    def close(self) -> None:
        self._cache.close()
