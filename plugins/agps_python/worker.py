"""A Worker is one worker process, as its parent sees it. Every call here blocks."""

import contextlib
import inspect
import logging
import os
import pickle
import queue
import subprocess
import sys
import tempfile
import threading
from collections.abc import Collection
from pathlib import Path
from typing import IO, Any

from agps import EvaluationError, EvaluatorUnavailableError, ProblemError, ProgramNotFoundError, Stop
from agps.plugin import Footprint
from agps.processes import Cancellation, ProcessGuard, describe_exit
from agps_python.packing import Parcel

CANCEL_SECONDS = 0.2  # seconds for a cancelled call to finish, which is about what a new worker would cost
MAX_PRINTED_BYTES = 2**16
_FATAL = {error.__name__: error for error in (ProblemError, ProgramNotFoundError, EvaluatorUnavailableError, Stop)}
_CANCELLED, _DIED = ("cancelled", None), ("died", None)


class Worker:
    def __init__(self, guard: ProcessGuard, parcel: Parcel, path: list[str], folder: str, footprint: Footprint) -> None:
        self._footprint = footprint
        self.alive = True
        self.loaded = False
        self._replies: queue.SimpleQueue[tuple[str, Any]] = queue.SimpleQueue()
        self._log = tempfile.TemporaryFile("a+b", 0)  # noqa: SIM115
        # -B: an edit within the second of an import would otherwise go unseen behind stale bytecode.
        command = [sys.executable, "-B", "-P", "-u", "-X", "faulthandler", str(Path(__file__).with_name("child.py"))]
        cwd = folder if os.path.isdir(folder) else None
        self._tree = guard.start(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=self._log, cwd=cwd)
        threading.Thread(target=self._listen, args=(self._tree.process.stdout,), daemon=True).start()
        self._send((path, vars(parcel), log_levels(), inspect.getfile(Footprint)))
        self._send(("load", None))

    def load(self, cancellation: Cancellation) -> None:
        cancellation.on_request(lambda: self._replies.put(_CANCELLED))
        if not self.loaded:
            self._await_loading(cancellation)

    def ask(self, order: str, argument: object, cancellation: Cancellation) -> Any:
        self.load(cancellation)
        self._send((order, argument))
        kind, value = self._reply(cancellation)
        if kind == "cancelled":
            with contextlib.suppress(queue.Empty):
                kind, value = self._replies.get(timeout=CANCEL_SECONDS)
        if kind in ("cancelled", "died"):
            raise EvaluationError(self._end_and_explain())
        if kind != "ok":
            raise _FATAL.get(kind, EvaluationError)(value)
        return value

    def printed(self) -> str:
        """Return the end of what the worker has printed since it was last asked."""
        if self._log.closed:
            return ""
        self._log.seek(max(self._log.seek(0, os.SEEK_END) - MAX_PRINTED_BYTES, 0))
        text = self._log.read().decode(errors="replace")
        self._log.truncate(0)
        self._log.seek(0)  # the worker writes at this same offset
        return text

    def kill(self) -> None:
        """Kill the worker from another thread than the one that asks it, which must still call `end`."""
        self._tree.end()

    def end(self) -> str:
        """End the worker process, and return the last of what it has printed."""
        self.alive = False
        self._tree.end()
        assert self._tree.process.stdin is not None
        with contextlib.suppress(OSError):
            self._tree.process.stdin.close()
        with contextlib.closing(self._log):
            return self.printed()

    def _await_loading(self, cancellation: Cancellation) -> None:
        kind, value = self._reply(cancellation)
        if kind == "cancelled":  # nothing is being simulated, so it may go on loading for the next point
            raise EvaluationError("cancelled")
        if kind != "ok":
            ending = self._end_and_explain()
            raise ProblemError(f"function cannot be loaded in a worker process: {value or ending}")
        self.loaded = True

    def _reply(self, cancellation: Cancellation) -> tuple[str, Any]:
        while True:
            try:
                reply = self._replies.get(timeout=0.5)
            except queue.Empty:  # a forked child may hold the pipe open after a crash
                reply = _CANCELLED if self._tree.process.poll() is None else _DIED
            if reply is not _CANCELLED or cancellation.requested:  # else it was meant for an earlier call
                return reply

    def _end_and_explain(self) -> str:
        last_words = "\n  ".join(self.end().strip().splitlines()[-12:])[-2000:]
        return f"the worker process {describe_exit(self._tree.process.returncode)}\n  {last_words}".rstrip()

    def _send(self, message: object) -> None:
        assert self._tree.process.stdin is not None
        with contextlib.suppress(OSError):  # its death is reported as its reply
            pickle.dump(message, self._tree.process.stdin)
            self._tree.process.stdin.flush()

    def _listen(self, pipe: IO[bytes]) -> None:
        with pipe:
            while size := int.from_bytes(pipe.read(8)):
                try:
                    kind, value = pickle.loads(pipe.read(size))
                except Exception as error:
                    kind, value = "unreadable", f"the function's result cannot be read: {error!r}"
                if kind == "log":
                    deliver_log(*value)
                elif kind == "files":
                    self._footprint.read |= value[0]
                    self._footprint.written |= value[1]
                else:
                    self._replies.put((kind, value))
        with contextlib.suppress(subprocess.TimeoutExpired):
            self._tree.process.wait(1)  # so that its own exit code is told, not that of our ending it
        self._replies.put(_DIED)


def log_levels() -> dict[str, int]:
    """Return the levels of the caller's loggers, or none if it has no handlers, so that a worker's own set-up holds."""
    named = [each for each in list(logging.root.manager.loggerDict.values()) if isinstance(each, logging.Logger)]
    loggers = [logging.root, *named]
    if all(isinstance(handler, logging.NullHandler) for logger in loggers for handler in logger.handlers):
        return {}
    return {logger.name: logger.level for logger in loggers if logger.level or logger is logging.root}


def deliver_log(fields: dict[str, Any], served: Collection[str]) -> None:
    """Deliver a record as if it were logged here, but not again to the loggers that have `served` it in the worker."""
    record = logging.makeLogRecord(fields)
    origin = logging.getLogger(record.name)
    handlers: list[logging.Handler] = []
    logger: logging.Logger | None = origin
    while logger:
        handlers += [] if logger.name in served else logger.handlers
        logger = logger.parent if logger.propagate else None
    if not handlers and not served and logging.lastResort:
        handlers = [logging.lastResort]
    with contextlib.suppress(Exception):  # a faulty filter must not cut off the worker's replies
        if origin.isEnabledFor(record.levelno) and origin.filter(record):
            for handler in handlers:
                if record.levelno >= handler.level:
                    handler.handle(record)
