"""A journal is an append-only file with one writer, who holds a lock, and any number of readers.

The system drops a lock when its process dies, so none is ever stale. Between hosts, a lease does the same job.
"""

import contextlib
import errno
import os
import re
import shutil
import threading
import time
import weakref
from collections import deque
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO

from agps import disk
from agps.errors import StoreError
from agps.events import RunStarted
from agps.store import lines
from agps.store.arrays import FolderShelf
from agps.store.lease import Lease, is_leased_elsewhere
from agps.store.records import FORMAT, Record, from_json, to_json

_held: weakref.WeakSet[IO[bytes]] = weakref.WeakSet()


def _disown() -> None:
    """Close the locked files in a forked child, which would else keep their locks after its parent was killed."""
    for file in list(_held):
        file.close()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_disown)
BLOCK = 2**20  # bytes
_DECLARED_FORMAT = re.compile(rb'"kind": ?"opened", ?"format": ?(\d+)')


def acquire(file: IO[bytes]) -> bool:
    """Lock a file. Return False if the file system has no locks, and raise BlockingIOError if the lock is taken."""
    for _ in range(5):
        try:
            disk.lock(file.fileno(), shared=False)
        except BlockingIOError:
            time.sleep(0.02)  # a watcher holds it for an instant
        except OSError:
            return False
        else:
            _held.add(file)
            return True
    raise BlockingIOError


def release(file: IO[bytes]) -> None:
    """Unlock and close a file. Closing alone would leave the lock with any process that native code has forked."""
    if not file.closed:
        with file, contextlib.suppress(OSError):
            disk.unlock(file.fileno())


def is_held(path: Path) -> bool | None:
    """Tell whether a run is writing this journal, or return None if the file system cannot tell."""
    try:
        if is_leased_elsewhere(path):
            return True
        with path.open("rb") as file:
            disk.lock(file.fileno(), shared=True)
            release(file)
    except BlockingIOError:
        return True
    except OSError:
        return None
    return False


def journals_in(directory: Path) -> list[Path]:
    return sorted((directory / "runs").glob("*.jsonl"))


def by_date(journals: Sequence[Path]) -> list[Path]:
    """Sort the journals in the order in which their last calls began. The files' own dates do not survive a copy."""
    return sorted(journals, key=_last_date) if len(journals) > 1 else list(journals)


def _last_date(path: Path) -> float:
    start = last_record(path, "run_started")
    return start.date if isinstance(start, RunStarted) else 0.0


def last_record(path: Path, *kinds: str) -> Record | None:
    """Find the latest sound record of any of these kinds, without reading all that comes before it."""
    beginning = re.compile(b'{"kind":"(?:%s)",' % "|".join(kinds).encode())
    with contextlib.suppress(OSError, TypeError, ValueError), path.open("rb") as file:  # a later format may differ
        for start in reversed(range(0, file.seek(0, os.SEEK_END), BLOCK)):
            file.seek(start)
            for found in reversed(list(beginning.finditer(file.read(BLOCK + 100)))):
                file.seek(start + found.start())
                if values := lines.decode(file.readline()):
                    return from_json(values, FolderShelf(path.absolute().parent.parent))
    return None


class JournalReader:
    """A JournalReader reads a journal, and on each later call what has been added since."""

    def __init__(self, path: Path, offset: int = 0) -> None:
        self.path, self.offset = path, offset
        self.damaged = 0
        self.torn = False
        self._shelf = FolderShelf(path.absolute().parent.parent)

    def read(self) -> Iterator[Record]:
        with self.path.open("rb") as file:
            file.seek(self.offset)
            for line in file:
                self._check_format(line)
                values = lines.decode(line)
                self.torn = values is None and not line.endswith(b"\n")
                if self.torn:  # or still being written
                    return
                self.offset += len(line)
                if values is None:
                    self.damaged += bool(line.strip()) and not line.rstrip().endswith(JournalWriter.TORN)
                elif record := from_json(values, self._shelf):
                    yield record

    def _check_format(self, line: bytes) -> None:
        """Check the format before the checksum, which a later format may compute otherwise."""
        if (declared := _DECLARED_FORMAT.search(line, 0, 60)) and int(declared[1]) > FORMAT:
            raise StoreError(
                f"{self.path} has format {int(declared[1])}, newer than the format {FORMAT} that this agps reads; "
                "upgrade agps, or use another cache directory. Nothing was changed"
            )


class JournalWriter:
    TORN = b" <torn>"  # closes a line that a crash cut short, so that it is reported only once

    def __init__(self, path: Path) -> None:
        """Open and lock the journal, or raise BlockingIOError if another run is writing it."""
        self.path = path
        self._file = path.open("a+b", buffering=0)
        self._pending: deque[Record] = deque()
        self._unwritten = b""
        self._writing = threading.Lock()
        try:
            self.locked = acquire(self._file)
            disk.sync_folder(path.parent)
            self._lease = Lease(path, self.locked)
            self._file.seek(0, os.SEEK_END)
        except OSError:
            release(self._file)
            raise

    def end_last_line(self, torn: bool) -> None:
        if self._file.seek(0, os.SEEK_END):
            self._file.seek(-1, os.SEEK_END)
            if self._file.read(1) != b"\n":
                self._unwritten = self.TORN * torn + b"\n"

    @property
    def dirty(self) -> bool:
        return bool(self._pending)

    def append(self, record: Record) -> None:
        """Queue a record. Unlike `flush`, this never blocks."""
        self._pending.append(record)

    def flush(self, durable: bool) -> None:
        """Write the queued records. After an OSError the rest stays queued, and a later flush goes on in mid-line."""
        with self._writing:
            records = [self._pending.popleft() for _ in range(len(self._pending))]
            self._unwritten += b"".join(lines.encode(to_json(record)) + b"\n" for record in records)
            if self._lease.is_lost or os.fstat(self._file.fileno()).st_size > self._file.tell():
                raise OSError(errno.EBUSY, "a run on another host has taken over the journal")
            while self._unwritten:
                self._unwritten = self._unwritten[self._file.write(self._unwritten) :]
            if durable:
                disk.sync(self._file.fileno())

    def restore(self) -> bool:
        """Write the journal again from the open file if it was deleted or moved away, and return whether it was."""
        with self._writing:
            if self.path.exists():
                return False
            self.path.parent.mkdir(parents=True, exist_ok=True)
            gone, self._file = self._file, self.path.open("a+b", buffering=0)
            acquire(self._file)
            self._lease.restore()
            gone.seek(0)
            shutil.copyfileobj(gone, self._file)
            release(gone)
            return True

    def close(self) -> None:
        if not self._file.closed:
            self._lease.end()
        release(self._file)
