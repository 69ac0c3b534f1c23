"""A Host lives in each Dask worker, where it keeps the evaluator and an event loop to run it in."""

import asyncio
import contextlib
import pickle
import threading
from collections.abc import Callable
from typing import Any

import anyio
from anyio.from_thread import BlockingPortal, start_blocking_portal
from distributed import Status, WorkerPlugin, get_worker

from agps import (
    AgpsError,
    EvaluationError,
    Evaluator,
    EvaluatorUnavailableError,
    ProblemError,
    ProgramNotFoundError,
    Request,
    Stop,
)
from agps.plugin import read_outputs

Reply = tuple[str, Any]
"""FINISHED and the outputs, INTERRUPTED and None, or the name of an error and its message."""

FINISHED, INTERRUPTED = "finished", "interrupted"
QUEUED, BEGAN = "queued", "began"  # what the client is told of a point on its way
ERRORS = {kind.__name__: kind for kind in (Stop, ProgramNotFoundError, ProblemError, EvaluatorUnavailableError)}
POLL_SECONDS = 0.02
IDLE_SECONDS = 600.0  # after which warm processes are let go, in case the client is cut off


class Host(WorkerPlugin):  # type: ignore[misc]
    def __init__(self, packed: bytes) -> None:
        self._packed = packed

    def setup(self, worker: Any) -> None:
        self.running: dict[str, threading.Event] = {}  # set to stop it
        self._lock = threading.Lock()
        self._open: tuple[BlockingPortal, Evaluator] | None = None
        self._resources = contextlib.ExitStack()
        self._idle = threading.Timer(0, int)

    async def teardown(self, worker: Any) -> None:
        await asyncio.gather(*(self.stop(key) for key in list(self.running)))
        await asyncio.to_thread(self._release)

    async def stop(self, key: str) -> None:
        while flag := self.running.get(key):
            flag.set()
            await asyncio.sleep(POLL_SECONDS)

    def simulate(
        self, key: str, request: Request, is_abandoned: Callable[[], bool], begin: Callable[[], None]
    ) -> Reply:
        flag = self.running[key] = threading.Event()
        try:
            portal, evaluator = self._ready(request)
            begin()
            return portal.call(_evaluate, evaluator, request, lambda: flag.is_set() or is_abandoned())
        except AgpsError as error:
            return _reply_for(error)
        finally:
            with self._lock:
                del self.running[key]
                self._idle.cancel()
                self._idle = threading.Timer(IDLE_SECONDS, self._release)
                self._idle.daemon = True
                self._idle.start()

    def _ready(self, request: Request) -> tuple[BlockingPortal, Evaluator]:
        with self._lock, contextlib.ExitStack() as resources:
            if self._open is None:
                try:
                    evaluator = pickle.loads(self._packed)
                    if validate := getattr(evaluator, "validate", None):
                        validate(request)
                    portal = resources.enter_context(start_blocking_portal())
                    if isinstance(evaluator, contextlib.AbstractAsyncContextManager):
                        resources.enter_context(portal.wrap_async_context_manager(evaluator))
                except Exception as error:
                    kind = ERRORS.get(_reply_for(error)[0], ProblemError)
                    raise kind(f"the evaluator cannot be set up on a Dask worker: {error}") from error
                self._open, self._resources = (portal, evaluator), resources.pop_all()
            return self._open

    def _release(self) -> None:
        with self._lock:
            if not self.running:
                self._idle.cancel()
                self._open = None
                self._resources.close()


async def _evaluate(evaluator: Evaluator, request: Request, is_unwanted: Callable[[], bool]) -> Reply:
    async def watch() -> None:
        while not is_unwanted():  # noqa: ASYNC110
            await anyio.sleep(POLL_SECONDS)
        tasks.cancel_scope.cancel()

    reply: Reply = INTERRUPTED, None
    async with anyio.create_task_group() as tasks:
        tasks.start_soon(watch)
        try:
            reply = FINISHED, read_outputs(await evaluator.evaluate(request))
        except (Exception, SystemExit) as error:
            if not is_unwanted():
                reply = _reply_for(error)
        tasks.cancel_scope.cancel()
    return reply


def _reply_for(error: BaseException) -> Reply:
    """Name the kind of error, since the error itself may be of a class that the client cannot unpickle."""
    while isinstance(error, BaseExceptionGroup) and len(error.exceptions) == 1:
        error = error.exceptions[0]
    kind = next((name for name, kind in ERRORS.items() if isinstance(error, kind)), EvaluationError.__name__)
    return kind, str(error) if isinstance(error, AgpsError | Stop) else f"{type(error).__name__}: {error}"


def simulate(name: str, key: str, request: Request) -> Reply:
    """Simulate one request on the worker's host, as a Dask task."""
    worker = get_worker()

    def is_abandoned() -> bool:
        """Tell whether the task is no longer wanted. A dead client's cancellation shows only in the worker's state."""
        task = worker.state.tasks.get(key)
        return task is None or task.state == "cancelled" or worker.status in (Status.closing, Status.closed)

    def begin() -> None:
        worker.log_event(name, [key, BEGAN])

    host: Host | None = worker.plugins.get(name)
    return host.simulate(key, request, is_abandoned, begin) if host else (INTERRUPTED, None)


async def stop(name: str, key: str, dask_worker: Any) -> None:
    if host := dask_worker.plugins.get(name):
        await host.stop(key)
