"""This module starts processes that end with all their descendants, also when agps is killed. Every call blocks."""

import contextlib
import errno
import itertools
import os
import secrets
import shlex
import shutil
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Mapping, Sequence
from typing import Any, Self

import anyio
import anyio.to_thread

from agps.processes import posix, windows

START_SECONDS = 2.0
_under_way: set[threading.Event] = set()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_under_way.clear)


class ProcessGuard:
    """A ProcessGuard starts process trees, and keeps a watchdog that ends them should this process die."""

    def __init__(self, grace: float = 2.0) -> None:
        """`grace` is the number of seconds between asking a tree to end and killing it."""
        self.grace = grace
        self._name = f"AGPS_TREE_{secrets.token_hex(8)}"
        self._numbers = itertools.count()
        self._watchdog: subprocess.Popen[bytes] | None = None
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[type, tuple[float]]:
        return ProcessGuard, (self.grace,)

    def start(self, command: Sequence[str], env: Mapping[str, str] | None = None, **popen: Any) -> "ProcessTree":
        """Start a process as subprocess.Popen does, but `env` adds to the environment.

        The caller must `end` the tree.
        """
        self._tell(b"")
        value = f"{next(self._numbers)}."
        # Some programs believe PWD, rather than ask where they are.
        place = {"PWD": os.path.abspath(popen["cwd"])} if popen.get("cwd") else {}
        environment = _environment({**place, **(env or {}), self._name: value})
        if sys.platform == "win32":
            line = windows.command_line(command, environment, os.path.abspath(popen.get("cwd") or "."))
            process = subprocess.Popen(line, env=environment, creationflags=windows.SUSPENDED_IN_A_NEW_GROUP, **popen)
        else:
            process = start_process(command, env=environment, start_new_session=True, **popen)
        self._tell(b"+%d\n" % process.pid)
        return ProcessTree(process, self, f"{self._name}={value}".encode())

    def close(self) -> None:
        """Dismiss the watchdog, once all trees have ended. It ends any strays. The guard can be used again."""
        with self._lock:
            watchdog, self._watchdog = self._watchdog, None
        if watchdog:
            watchdog.communicate(b"done\n")

    def _tell(self, line: bytes) -> None:
        if sys.platform == "win32":
            return
        with self._lock:
            if self._watchdog is None:
                command = [sys.executable, "-I", "-S", posix.__file__, f"{self._name}=", str(self.grace)]
                quiet = subprocess.DEVNULL
                self._watchdog = start_process(
                    command, bufsize=0, stdin=subprocess.PIPE, stdout=quiet, stderr=quiet, start_new_session=True
                )
            assert self._watchdog.stdin is not None
            with contextlib.suppress(BrokenPipeError):
                self._watchdog.stdin.write(line)


class ProcessTree:
    def __init__(self, process: "subprocess.Popen[bytes]", guard: ProcessGuard, mark: bytes) -> None:
        self.process = process
        self._guard, self._mark = guard, mark
        self._ending, self._ended = threading.Lock(), False
        if sys.platform == "win32":
            try:
                self._job = windows.Job(process.pid)
            except OSError:
                process.kill()
                raise

    def end(self) -> bool:
        """End whatever is left of the tree, from any thread. Return whether any process was left."""
        with self._ending:
            if self._ended:
                return False
            running = self.process.poll() is None
            if sys.platform == "win32":
                running = self._job.end(running, self._guard.grace)
            elif (running := running or posix.has_members(self.process.pid)) or self.process.returncode:
                posix.end_trees([self.process.pid], self._mark, self._guard.grace)
            self.process.wait()
            self._guard._tell(b"-%d\n" % self.process.pid)
            self._ended = True
            return running


def describe_exit(code: int) -> str:
    """Return how a process ended, to follow its name in a sentence."""
    if code >> 30 == 3:  # the severity of an error in Windows's NTSTATUS
        return f"was ended by {windows.CRASHES.get(code, 'a crash')} (0x{code:08X})"
    if code >= 0:
        return f"exited with code {code}"
    try:
        return f"was killed by {signal.Signals(-code).name}"
    except ValueError:
        return f"was killed by signal {-code}"


def find_program(word: str, env: Mapping[str, str] | None = None) -> str | None:
    """Return the file that a command's first word starts, if there is one. `env` adds to the environment."""
    if sys.platform == "win32":
        return windows.find_program(word, _environment(env or {}), os.getcwd())
    return shutil.which(word, path=(env or {}).get("PATH"))


def shown_command(words: Sequence[str]) -> str:
    """Join a command's words as one would type them on this system."""
    return subprocess.list2cmdline(words) if sys.platform == "win32" else shlex.join(words)


def stop_signals() -> list[signal.Signals]:
    """Return the signals that ask a program to stop. One that is ignored, as SIGHUP under nohup, is left out."""
    numbers = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK") if hasattr(signal, name)]
    return [each for each in numbers if signal.getsignal(each) != signal.SIG_IGN]


def _environment(added: Mapping[str, str]) -> dict[str, str]:
    return {**os.environ, **{name.upper() if sys.platform == "win32" else name: text for name, text in added.items()}}


def start_process(command: Sequence[str], **popen: Any) -> "subprocess.Popen[bytes]":
    """Start a process from any thread, without the error "Text file busy".

    Between its fork and its exec, a child holds every file that this process had open. A program that another thread
    has just written cannot run until all such children have let go of it. So this waits for the earlier starts, which
    also serves programs that the command itself will run.
    """
    deadline = time.monotonic() + START_SECONDS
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


class GuardedEvaluator:
    """A GuardedEvaluator owns a `guard` to start processes with. Runs may share it, and the last to leave cleans up."""

    def __init__(self, grace: float = 2.0) -> None:
        self.guard = ProcessGuard(grace)
        self.in_use = 0

    async def __aenter__(self) -> Self:
        self.in_use += 1
        return self

    async def __aexit__(self, *error: object) -> None:
        self.in_use -= 1
        if not self.in_use:
            with anyio.CancelScope(shield=True):
                await anyio.to_thread.run_sync(self.release)
                await anyio.to_thread.run_sync(self.guard.close)

    def release(self) -> None:
        """End the processes that are kept between evaluations. It may block."""

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"in_use": 0}
