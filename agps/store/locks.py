"""Who is writing a journal. The system drops a lock when its process dies, so none is ever stale."""

import contextlib
import os
import sys
import time
import weakref
from pathlib import Path
from typing import IO

_held: weakref.WeakSet[IO[bytes]] = weakref.WeakSet()

if sys.platform == "win32":
    import msvcrt

    def _lock(file: IO[bytes], shared: bool) -> None:
        file.seek(2**31 - 2)  # locks here forbid reading too, so take a byte that no journal reaches
        try:
            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        except PermissionError as error:
            raise BlockingIOError from error

    def _unlock(file: IO[bytes]) -> None:
        """Closing does it, for there are no forks."""

else:
    import fcntl

    def _lock(file: IO[bytes], shared: bool) -> None:
        fcntl.flock(file, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB)

    def _unlock(file: IO[bytes]) -> None:
        fcntl.flock(file, fcntl.LOCK_UN)

    def _disown() -> None:
        """A forked child shares its parent's locks, and would keep them after the parent was killed."""
        for file in list(_held):
            file.close()

    os.register_at_fork(after_in_child=_disown)


def acquire(file: IO[bytes]) -> bool:
    """Lock a file until it is released. False if the file system has no locks; BlockingIOError if it is taken."""
    for _ in range(5):
        try:
            _lock(file, shared=False)
        except BlockingIOError:
            time.sleep(0.02)  # a watcher holds it for an instant
        except OSError:
            return False
        else:
            _held.add(file)
            return True
    raise BlockingIOError


def release(file: IO[bytes]) -> None:
    """Unlock and close. Closing alone would leave the lock with any process that native code has forked."""
    if not file.closed:
        with file, contextlib.suppress(OSError):
            _unlock(file)


def is_held(path: Path) -> bool | None:
    """None if the file system cannot tell."""
    try:
        with path.open("rb") as file:
            _lock(file, shared=True)
            release(file)
    except BlockingIOError:
        return True
    except OSError:
        return None
    return False
