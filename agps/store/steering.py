"""An order from `agps steer` is a file beside a run's journal, which the run deletes once it has obeyed."""

import contextlib
import json
import os
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from agps import disk

LOOK_SECONDS = 0.25


class Order(NamedTuple):
    workers: int | None = None
    stop: bool = False


def path_of(journal: Path) -> Path:
    return journal.with_suffix(".steer")


def send(journal: Path, order: Order) -> None:
    draft = journal.with_suffix(f".{os.getpid()}")
    draft.write_text(json.dumps(order._asdict()))
    disk.replace(draft, path_of(journal))


@contextlib.contextmanager
def listening(journal: Path, obey: Callable[[Order], None]) -> Iterator[None]:
    """Pass each order to `obey`, in a thread, as a shared file system can hang. Orders to earlier calls are void."""
    path, done = path_of(journal), threading.Event()

    def listen() -> None:
        while not done.wait(LOOK_SECONDS):
            with contextlib.suppress(OSError, ValueError, TypeError, RuntimeError):  # the last: the loop has gone
                obey(Order(**json.loads(path.read_bytes())))
                path.unlink()

    with contextlib.suppress(OSError):
        path.unlink()
    threading.Thread(target=listen, name="agps steering", daemon=True).start()
    try:
        yield
    finally:
        done.set()
