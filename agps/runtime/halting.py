"""This module ends a run from outside its search: on `stop` or `max_time`, or when a callback or the cost asks."""

import asyncio
import contextlib
import inspect
import sys
from collections.abc import AsyncIterator, Callable, Iterator
from typing import Any

import anyio
from anyio.abc import TaskGroup

from agps.errors import ProblemError, lone_error
from agps.problem.reading import checks
from agps.search.protocol import Status

LOOK_SECONDS = 0.1  # an event that is set from another thread wakes nobody
SET_UP_GRACE = 2.0  # seconds in which a set-up that is about to end may still open the stored results


class Halt:
    def __init__(self, stop: Any, seconds: float | None) -> None:
        if stop is not None and not callable(getattr(stop, "is_set", None)):
            raise ProblemError(f"stop is {checks.shown(stop)}; give an anyio.Event or a threading.Event")
        self.status: Status | None = Status.STOPPED if stop is not None and stop.is_set() else None
        self.wake: Callable[[], None] = lambda: None
        self._stop, self._seconds = stop, seconds
        self._set_up: anyio.CancelScope | None = None

    def __bool__(self) -> bool:
        return self.status is not None

    def request(self, status: Status) -> None:
        self.status = self.status or status
        if self._set_up:
            self._set_up.deadline = min(self._set_up.deadline, anyio.current_time() + SET_UP_GRACE)
        self.wake()

    @contextlib.asynccontextmanager
    async def watching(self) -> AsyncIterator[TaskGroup]:
        with lone_error():
            async with anyio.create_task_group() as watchers:
                if self._stop is not None:
                    watchers.start_soon(self._await_stop)
                if self._seconds is not None:
                    watchers.start_soon(self._await_time, self._seconds)
                if is_awaited_in_a_notebook():
                    watchers.start_soon(_keep_awake)
                yield watchers
                watchers.cancel_scope.cancel()

    @contextlib.contextmanager
    def cancelling_set_up(self) -> Iterator[None]:
        """Let a halt cancel the block until `set_up_ended`. It spans the run, as an evaluator may open task groups."""
        with anyio.CancelScope() as self._set_up:
            if self.status:
                self.request(self.status)
            yield

    def set_up_ended(self) -> None:
        if self._set_up:
            self._set_up.deadline, self._set_up = float("inf"), None

    async def _await_stop(self) -> None:
        while not self._stop.is_set():
            with anyio.move_on_after(LOOK_SECONDS):
                await (self._stop.wait() if _can_be_awaited(self._stop) else anyio.sleep_forever())
        self.request(Status.STOPPED)

    async def _await_time(self, seconds: float) -> None:
        await anyio.sleep(seconds)
        self.request(Status.MAX_TIME)


def is_awaited_in_a_notebook() -> bool:
    """Tell whether the run is awaited in a notebook, where an interrupt arrives as the cell's cancellation."""
    return "ipykernel" in sys.modules and anyio.get_cancelled_exc_class() is asyncio.CancelledError


async def _keep_awake() -> None:
    """Keep waking the loop, or a notebook's interrupt would wait for the end of a simulation."""
    while True:  # noqa: ASYNC110
        await anyio.sleep(LOOK_SECONDS)


def _can_be_awaited(event: Any) -> bool:
    return inspect.iscoroutinefunction(getattr(event, "wait", None))
