"""The evaluator keeps a pool of warm workers, which grows to the number of evaluations in flight."""

import os
import re
import sys
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

from agps import ProblemError, Request
from agps.plugin import (
    Contents,
    Footprint,
    call_arguments,
    check_signature,
    checks,
    contents_of,
    fingerprint_of,
    printable,
    waiting,
)
from agps.processes import Cancellation, GuardedEvaluator, run_cancellable
from agps_python import sources
from agps_python.child import uses
from agps_python.packing import Parcel, pack
from agps_python.worker import Worker


class Inspection(NamedTuple):
    """An Inspection is what a worker has found out about a function that is not loaded here."""

    fingerprint: dict[str, str]
    contents: Contents
    uses: list[str]


class PythonEvaluator(GuardedEvaluator):
    """Calls a Python function in worker processes, which unlike threads can be killed.

    `function` is any callable, or "module:function", which is looked for in the working directory first.
    What it prints is passed on to standard error, unless `quiet`, and what it logs to the caller's handlers.
    """

    def __init__(self, function: Callable[..., Any] | str, *, quiet: bool = False) -> None:
        super().__init__(grace=1.0)
        if not callable(function) and not (isinstance(function, str) and re.fullmatch(r"[\w.]+:[\w.]+", function)):
            raise ProblemError(f'function is {checks.shown(function)}; give "module:function", such as "model:cost"')
        self._function = re.sub(r"\.py:", ":", function) if isinstance(function, str) else function
        self._quiet = checks.flag("quiet", quiet)
        self._folder = os.getcwd()
        self._path = [self._folder] * isinstance(function, str) + [os.path.abspath(entry) for entry in sys.path]
        self._parcel: Parcel | None = None
        self._inspected: Inspection | None = None
        self._footprint = Footprint()
        self._idle: list[tuple[int, Worker]] = []  # with the number that each was first given
        self._pooling = threading.Lock()

    def __getstate__(self) -> dict[str, Any]:
        state: dict[str, Any] = super().__getstate__() | {"_idle": [], "_pooling": None}
        if isinstance(self._function, str):
            return state | {"sources": sources.pack(self._folder, self._function)}
        # The function travels only in its parcel, so that the copy has no other version of it to go by.
        self._parcel = self._parcel or self._pack()
        return state | {"_function": None, "_parcel": self._parcel, "_inspected": None, "sources": {}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        packed = state.pop("sources")
        vars(self).update(state, _pooling=threading.Lock())
        # This machine's libraries come before the sender's, which only a shared disk has.
        self._path = [*([sources.unpack(packed, self)] if packed else []), *map(os.path.abspath, sys.path), *self._path]

    @property
    def fingerprint(self) -> dict[str, str]:
        if callable(self._function):
            return fingerprint_of(self._function)
        return (self._inspected or self._inspect(None)).fingerprint

    @property
    def contents(self) -> Contents:
        if callable(self._function):
            return contents_of(self._function)
        return (self._inspected or self._inspect(None)).contents

    def uses(self) -> list[str]:
        if callable(self._function):
            return uses(self._function)
        return (self._inspected or self._inspect(None)).uses

    def depends_on(self) -> list[str]:
        return list(self._footprint.read.copy())

    def writes(self) -> list[str]:
        return list(self._footprint.written.copy())

    def validate(self, request: Request) -> None:
        if callable(self._function):
            check_signature(self._function, request)
            self._parcel = self._pack()
        elif self._function is not None:  # a copy has only the parcel, which its sender has checked
            self._inspect(request)
        self.release()  # workers that are warm from an earlier run have that run's code and settings

    async def evaluate(self, request: Request) -> Any:
        with self._pooling:
            pool = self._idle
            # A process keeps its number, since it may have opened a card or a licence by that.
            own = [at for at, (number, _) in enumerate(pool) if number == request.worker]
            worker = pool.pop(own[-1])[1] if own else None
        point = call_arguments(request), vars(request)

        def load(cancellation: Cancellation) -> None:
            nonlocal worker
            worker = worker or self._new_worker()
            worker.load(cancellation)

        def call(cancellation: Cancellation) -> Any:
            assert worker is not None
            try:
                return worker.ask("call", point, cancellation)
            finally:
                if (printed := worker.printed()) and not self._quiet:
                    sys.stderr.write(printable(printed))

        try:
            if not (worker and worker.loaded):
                # Imports may take far longer than a coarse simulation, and must not count as one.
                with waiting("a worker process to load the function", restart=True):
                    await run_cancellable(load)
            return await run_cancellable(call)
        finally:
            if worker and worker.alive:
                self._give_back(request.worker, worker, pool)

    def release(self) -> None:
        with self._pooling:
            retired, self._idle = self._idle, []
        for _, worker in retired:
            worker.end()

    def _give_back(self, number: int, worker: Worker, pool: list[tuple[int, Worker]]) -> None:
        with self._pooling:
            if kept := pool is self._idle:
                pool.append((number, worker))
        if not kept:
            worker.end()

    def _inspect(self, request: Request | None) -> Inspection:
        """Have a worker inspect a named function. It is never imported here, where another module may have its name."""
        self._parcel = self._parcel or self._pack()
        inspected = Inspection(*self._ask_once(self._parcel, "inspect", request))
        self._inspected = inspected if request else self._inspected
        return inspected

    def _ask_once(self, parcel: Parcel, order: str, argument: object) -> Any:
        worker = Worker(self.guard, parcel, self._path, self._folder, self._footprint)
        Cancellation.current().on_request(worker.kill)  # an import may hang
        try:
            return worker.ask(order, argument, Cancellation())
        finally:
            worker.end()
            if not self.in_use:
                self.guard.close()

    def _new_worker(self) -> Worker:
        self._parcel = self._parcel or self._pack()
        return Worker(self.guard, self._parcel, self._path, self._folder, self._footprint)

    def _pack(self) -> Parcel:
        if isinstance(self._function, str):
            return Parcel(self._function)
        return pack(self._function, lambda parcel, settings: self._ask_once(parcel, "snapshot", settings))
