"""A Footprint holds the files and folders that Python code opens, and the programs it starts, while it simulates.

It needs only the standard library, so that a worker process can run it by its path without importing agps.
"""

import contextlib
import functools
import os
import re
import shutil
import sys
from collections import Counter
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any
from urllib.parse import unquote, urlsplit

MOST_FILES, MOST_FOLDERS = 2000, 8
_STANDARD_LIBRARY = os.path.join(os.path.dirname(os.__file__), "")
_tracing: ContextVar["Footprint | None"] = ContextVar("agps footprint", default=None)


class Footprint:
    def __init__(self) -> None:
        self.read: set[str] = set()
        self.written: set[str] = set()
        self.rewritten: Counter[str] = Counter()  # how often each file was begun anew
        self.entered: set[str] = set()  # the working directories that it changed to
        self.exported: set[str] = set()  # the environment variables that it set

    @contextlib.contextmanager
    def traced(self) -> Iterator[None]:
        """Trace the files that are used in this task, and in the threads that take its context."""
        _listen()
        token = _tracing.set(self)
        try:
            yield
        finally:
            _tracing.reset(token)

    def opened(self, file: Any, flags: int = os.O_RDONLY) -> None:
        if not isinstance(file, str | bytes | os.PathLike):
            return
        # "r+" may well be for reading only. A file that does change with each simulation is noticed later.
        writes = flags & (os.O_WRONLY | os.O_CREAT | os.O_TRUNC | os.O_APPEND)
        path, files = os.path.abspath(os.fsdecode(file)), self.written if writes else self.read
        if len(files) < MOST_FILES and "-packages" not in path and not path.startswith(_STANDARD_LIBRARY):
            files.add(path)
            if flags & os.O_TRUNC and path != os.devnull:
                self.rewritten[path] += 1

    def started(self, command: Any, cwd: Any = None) -> None:
        """Note the files that a command may use. Any word may name a file, or a folder that the command changes to."""
        given = [command] if isinstance(command, str | bytes | os.PathLike) else command
        words = [
            part
            for each in map(os.fsdecode, given)  # on Windows, all come as one text, with quotes round their spaces
            for part in dict.fromkeys([each, *re.split(r"[\s;&|<\"]+", each), *re.findall('"([^"]*)"', each)])
        ]
        folders = [os.fsdecode(cwd or ".")]
        for place, word in enumerate(filter(None, words)):
            for path in [os.path.join(folder, word) for folder in folders]:
                if os.path.isfile(path):
                    self.opened(path)
                elif os.path.isdir(path) and len(folders) < MOST_FOLDERS:
                    folders.append(path)
            if place < 3:
                self.opened(shutil.which(word))


@functools.cache
def _listen() -> None:
    """Install the audit hook only once, since it cannot be removed.

    It sees all that Python opens, but not what native code does.
    """
    sys.addaudithook(_hear)


def _hear(event: str, arguments: tuple[Any, ...]) -> None:
    if event not in _EVENTS or (footprint := _tracing.get()) is None:
        return
    with contextlib.suppress(OSError, TypeError, ValueError):  # the call itself will complain
        if event == "open":
            footprint.opened(arguments[0], arguments[2])
        elif event == "subprocess.Popen":
            footprint.started(arguments[1], arguments[2])
        elif event == "os.system":
            footprint.started(arguments[0])
        elif event == "os.chdir":
            footprint.entered.add(os.path.abspath(arguments[0]))
        elif event == "os.putenv":
            footprint.exported.add(os.fsdecode(arguments[0]))
        elif event == "sqlite3.connect":
            footprint.opened(_database(os.fsdecode(arguments[0])))
        elif event in ("os.listdir", "os.scandir"):
            caller = sys._getframe(1).f_globals.get("__name__", "")
            if "importlib" not in caller and not caller.startswith("agps."):  # those only look for modules
                footprint.opened(arguments[0] or ".")
        else:
            footprint.opened(arguments[1] if event == "import" else arguments[0])


def _database(name: str) -> str:
    return unquote(urlsplit(name).path) if name.startswith("file:") else name


_EVENTS = {"open", "import", "ctypes.dlopen", "sqlite3.connect", "subprocess.Popen"}
_EVENTS |= {"os.system", "os.chdir", "os.putenv", "os.listdir", "os.scandir"}
