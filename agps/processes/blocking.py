"""This module runs blocking work in a thread that is told of cancellation, and is waited for."""

import math
import threading
from collections.abc import Callable
from concurrent.futures import CancelledError, Future, wait
from contextvars import ContextVar
from typing import TypeVar

import anyio
import anyio.to_thread

T = TypeVar("T")
_current: "ContextVar[Cancellation]" = ContextVar("cancellation")


class Cancellation:
    """A Cancellation tells blocking work that it is no longer wanted."""

    def __init__(self) -> None:
        self.requested = False
        self._actions: list[Callable[[], object]] = []
        self._lock = threading.Lock()

    @staticmethod
    def current() -> "Cancellation":
        """Return the cancellation of this thread's set-up step, such as `validate`, or else one that never comes."""
        return _current.get(None) or Cancellation()

    def make_current(self) -> None:
        _current.set(self)

    def check(self) -> None:
        """Raise if the work has been cancelled. Long work that never blocks calls this now and then."""
        if self.requested:
            raise CancelledError

    def on_request(self, action: Callable[[], object]) -> None:
        """Have `action` called from another thread to unblock the work, or at once if it is already cancelled."""
        with self._lock:
            if not self.requested:
                self._actions.append(action)
                return
        action()

    def request(self) -> None:
        with self._lock:
            self.requested = True
        for action in self._actions:
            action()


async def run_cancellable(work: Callable[[Cancellation], T]) -> T:
    """Run `work` in a thread. If it returns in spite of a cancellation, its result is not thrown away."""
    cancellation = Cancellation()
    outcome: Future[T] = Future()

    def run() -> None:
        if outcome.set_running_or_notify_cancel():
            try:
                outcome.set_result(work(cancellation))
            except BaseException as error:
                outcome.set_exception(error)

    def interrupt() -> None:
        cancellation.request()
        wait([outcome])

    # A limiter each: the default one would cap the evaluations in flight at 40.
    try:
        await anyio.to_thread.run_sync(run, abandon_on_cancel=True, limiter=anyio.CapacityLimiter(1))
    except BaseException:
        if outcome.cancel():
            raise
        with anyio.CancelScope(shield=True):
            await anyio.to_thread.run_sync(interrupt, limiter=anyio.CapacityLimiter(1))
        # A cancel scope raises again at the next checkpoint; asyncio's own cancel would be lost.
        if outcome.exception() or anyio.current_effective_deadline() != -math.inf:
            raise
    return outcome.result()
