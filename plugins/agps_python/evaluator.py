"""A pool of warm workers, which grows to the number of evaluations in flight."""

import os
import re
import sys
from collections.abc import Callable
from typing import Any

from agps import ProblemError, Request
from agps.plugin import call_arguments, check_signature, checks, fingerprint_of, printable
from agps.processes import Cancellation, GuardedEvaluator, run_cancellable
from agps_python import sources
from agps_python.worker import Worker


class PythonEvaluator(GuardedEvaluator):
    """Calls a Python function in worker processes, which unlike threads can be killed.

    `function` is any callable, or "module:function", which is looked for in the working directory first.
    What it prints is passed on to standard error, unless `quiet`.
    """

    def __init__(self, function: Callable[..., Any] | str, *, quiet: bool = False) -> None:
        super().__init__(grace=1.0)
        if not callable(function) and not (isinstance(function, str) and re.fullmatch(r"[\w.]+:[\w.]+", function)):
            raise ProblemError(f'function is {checks.shown(function)}; give "module:function", such as "model:cost"')
        self._function = re.sub(r"\.py:", ":", function) if isinstance(function, str) else function
        self._quiet = checks.flag("quiet", quiet)
        self._folder = os.getcwd()
        self._path = [self._folder] * isinstance(function, str) + [os.path.abspath(entry) for entry in sys.path]
        self._packed: bytes | str | None = None
        self._inspected: dict[str, str] | None = None
        self._idle: list[Worker] = []

    def __getstate__(self) -> dict[str, Any]:
        packed = sources.pack(self._folder, self._function) if isinstance(self._function, str) else {}
        return super().__getstate__() | {"_idle": [], "sources": packed}

    def __setstate__(self, state: dict[str, Any]) -> None:
        packed = state.pop("sources")
        vars(self).update(state)
        # This machine's libraries come before the sender's, which only a shared disk has.
        self._path = [*([sources.unpack(packed, self)] if packed else []), *map(os.path.abspath, sys.path), *self._path]

    @property
    def fingerprint(self) -> dict[str, str]:
        if callable(self._function):
            return fingerprint_of(self._function)
        return self._inspected or self._inspect(None)

    def validate(self, request: Request) -> None:
        if callable(self._function):
            check_signature(self._function, request)
            self._packed = self._pack()
        else:
            self._inspected = self._inspect(request)

    async def evaluate(self, request: Request) -> Any:
        return await run_cancellable(lambda cancellation: self._call(request, cancellation))

    def release(self) -> None:
        while self._idle:
            self._idle.pop().end()

    def _call(self, request: Request, cancellation: Cancellation) -> Any:
        try:
            worker = self._idle.pop()
        except IndexError:
            worker = self._new_worker()
        try:
            return worker.ask("call", call_arguments(request), cancellation)
        finally:
            if (printed := worker.printed()) and not self._quiet:
                sys.stderr.write(printable(printed))
            if worker.alive:
                self._idle.append(worker)

    def _inspect(self, request: Request | None) -> dict[str, str]:
        """A named function is never imported here, where another module may have its name."""
        worker = self._new_worker()
        try:
            fingerprint: dict[str, str] = worker.ask("inspect", request, Cancellation())
        finally:
            worker.end()
            if not self.in_use:
                self.guard.close()
        return fingerprint

    def _new_worker(self) -> Worker:
        self._packed = self._packed or self._pack()
        return Worker(self.guard, self._packed, self._path, self._folder)

    def _pack(self) -> bytes | str:
        import cloudpickle

        try:
            return self._function if isinstance(self._function, str) else bytes(cloudpickle.dumps(self._function))
        except Exception as error:
            raise ProblemError(
                f"function cannot be sent to a worker process ({error}); create such objects inside it, "
                'or put it in a module and give "module:function"'
            ) from error
