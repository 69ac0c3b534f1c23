"""Who is writing a journal. The system drops a lock when its process dies, so none is ever stale."""

import sys
import time
from pathlib import Path
from typing import IO

if sys.platform == "win32":
    import msvcrt

    def _lock(file: IO[bytes], shared: bool) -> None:
        file.seek(2**31 - 2)  # locks here forbid reading too, so take a byte that no journal reaches
        try:
            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        except PermissionError as error:
            raise BlockingIOError from error

else:
    import fcntl

    def _lock(file: IO[bytes], shared: bool) -> None:
        fcntl.flock(file, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB)


def acquire(file: IO[bytes]) -> bool:
    """Lock a file until it is closed. False if the file system has no locks; BlockingIOError if it is taken."""
    for _ in range(5):
        try:
            _lock(file, shared=False)
        except BlockingIOError:
            time.sleep(0.02)  # a watcher holds it for an instant
        except OSError:
            return False
        else:
            return True
    raise BlockingIOError


def is_held(path: Path) -> bool | None:
    """None if the file system cannot tell."""
    try:
        with path.open("rb") as file:
            _lock(file, shared=True)
    except BlockingIOError:
        return True
    except OSError:
        return None
    return False
