"""A lease keeps runs on different hosts out of one journal, also where each host has its own locks.

The writer names its host in a file of the cache, and renews that file's date. Another host takes over only once it has
seen the date stand still, which needs no agreement between clocks. A writer that was only asleep meanwhile finds the
file changed, and writes no more.
"""

import contextlib
import os
import secrets
import socket
import threading
import time
from pathlib import Path
from typing import NamedTuple

RENEWAL, TERM = 2.0, 12.0  # seconds
CLOCKS_DIFFER = 600.0  # by no more seconds than this


class _Holder(NamedTuple):
    text: str
    date: float

    @property
    def is_here(self) -> bool:
        return self.text.rpartition(" ")[0] == socket.gethostname()


def _path_of(journal: Path) -> Path:
    return journal.absolute().parent.with_name(f"{journal.stem}.host")


def _holder_of(path: Path) -> _Holder | None:
    try:
        with path.open("rb") as file:  # opening it makes NFS look again
            return _Holder(file.read().decode(errors="replace"), os.fstat(file.fileno()).st_mtime)
    except FileNotFoundError:
        return None


def is_leased_elsewhere(journal: Path) -> bool:
    holder = _holder_of(_path_of(journal))
    return holder is not None and not holder.is_here and abs(time.time() - holder.date) < TERM


class Lease:
    def __init__(self, journal: Path, is_locked: bool) -> None:
        """Take the lease, or raise BlockingIOError. The journal's lock proves that no run on this host has it."""
        self._path, self._text = _path_of(journal), f"{socket.gethostname()} {secrets.token_hex(8)}"
        self._ended = threading.Event()
        if holder := _holder_of(self._path):
            if not (holder.is_here and is_locked) and time.time() - holder.date < CLOCKS_DIFFER:
                self._outwait(holder)
            self._path.unlink(missing_ok=True)
        self._write()
        threading.Thread(target=self._renew, name="agps lease", daemon=True).start()

    def _outwait(self, holder: _Holder) -> None:
        deadline = time.monotonic() + TERM
        while (now := _holder_of(self._path)) == holder and time.monotonic() < deadline:
            time.sleep(RENEWAL / 10)
        if now not in (holder, None):
            raise BlockingIOError

    def _write(self) -> None:
        try:
            with self._path.open("x", encoding="utf-8") as file:
                file.write(self._text)
        except FileExistsError:
            raise BlockingIOError from None

    def _renew(self) -> None:
        while not self._ended.wait(RENEWAL):
            with contextlib.suppress(OSError):
                if not self.is_lost:
                    os.utime(self._path)

    @property
    def is_lost(self) -> bool:
        holder = _holder_of(self._path)
        return holder is not None and holder.text != self._text

    def restore(self) -> None:
        """Name this host again, in a directory that was deleted."""
        with contextlib.suppress(BlockingIOError):
            self._write()

    def end(self) -> None:
        with contextlib.suppress(OSError):
            if not self.is_lost:
                self._path.unlink()
        self._ended.set()
