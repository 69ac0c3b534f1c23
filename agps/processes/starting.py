"""Starts processes from many threads, without "Text file busy".

Between its fork and its exec, a child holds every file that this process had open. A program that another thread has
just written cannot run until all such children have let go of it.
"""

import errno
import os
import subprocess
import threading
import time
from collections.abc import Sequence
from typing import Any

PATIENCE = 2.0  # seconds
_under_way: set[threading.Event] = set()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_under_way.clear)


def start_process(command: Sequence[str], **popen: Any) -> "subprocess.Popen[bytes]":
    """Waiting for the earlier starts also serves programs that the command itself will run."""
    deadline = time.monotonic() + PATIENCE
    for earlier in _under_way.copy():
        earlier.wait(deadline - time.monotonic())
    _under_way.add(started := threading.Event())
    try:
        while True:
            try:
                return subprocess.Popen(command, **popen)
            except OSError as error:  # someone else in this process may fork too
                if error.errno != errno.ETXTBSY or time.monotonic() > deadline:
                    raise
            time.sleep(0.01)
    finally:
        _under_way.remove(started)
        started.set()
