"""The files that Python code opens, and the programs that it starts, while it simulates.

It needs only the standard library, so that a worker process can run it by its path without importing agps.
"""

import contextlib
import functools
import os
import shutil
import sys
from collections import Counter
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any

MOST_FILES = 2000
_STANDARD_LIBRARY = os.path.join(os.path.dirname(os.__file__), "")
_tracing: ContextVar["Footprint | None"] = ContextVar("agps footprint", default=None)


class Footprint:
    def __init__(self) -> None:
        self.read: set[str] = set()
        self.written: set[str] = set()
        self.rewritten: Counter[str] = Counter()  # how often each file was begun anew

    @contextlib.contextmanager
    def traced(self) -> Iterator[None]:
        """In this task, and in the threads that take its context."""
        _listen()
        token = _tracing.set(self)
        try:
            yield
        finally:
            _tracing.reset(token)

    def opened(self, file: Any, flags: int = os.O_RDONLY) -> None:
        if not isinstance(file, str | bytes | os.PathLike):
            return
        path, files = os.path.abspath(os.fsdecode(file)), self.read if flags & 3 == os.O_RDONLY else self.written
        if len(files) < MOST_FILES and "-packages" not in path and not path.startswith(_STANDARD_LIBRARY):
            files.add(path)
            if flags & os.O_TRUNC and path != os.devnull:
                self.rewritten[path] += 1

    def started(self, command: Any) -> None:
        words = [command] if isinstance(command, str | bytes | os.PathLike) else command
        for place, word in enumerate(
            part for each in words for part in {os.fsdecode(each), *os.fsdecode(each).split()}
        ):
            if found := word if os.path.isfile(word) else place < 3 and shutil.which(word):
                self.opened(found)


@functools.cache
def _listen() -> None:
    """Once, since an audit hook cannot be removed. It sees all that Python opens, but not what native code does."""
    sys.addaudithook(_hear)


def _hear(event: str, arguments: tuple[Any, ...]) -> None:
    if event not in _EVENTS or (footprint := _tracing.get()) is None:
        return
    with contextlib.suppress(OSError, TypeError, ValueError):  # the call itself will complain
        if event == "open":
            footprint.opened(arguments[0], arguments[2])
        elif event in ("subprocess.Popen", "os.system"):
            footprint.started(arguments[_EVENTS[event]])
        else:
            footprint.opened(arguments[_EVENTS[event]])


# And which of each event's arguments names the file.
_EVENTS = {"open": 0, "import": 1, "ctypes.dlopen": 0, "sqlite3.connect": 0, "subprocess.Popen": 1, "os.system": 0}
