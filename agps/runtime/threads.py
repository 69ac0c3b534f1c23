"""This module keeps blocking work off the event loop."""

import contextlib
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any, TypeVar

import anyio
import anyio.from_thread
import anyio.lowlevel
import anyio.to_thread

from agps.processes.blocking import Cancellation

T = TypeVar("T")
BRIEF = 0.001  # seconds that the event loop waits for a detached call, before it turns to other tasks


class SideThread:
    """A SideThread is one thread that takes calls in order."""

    def __init__(self, name: str) -> None:
        self._executor = ThreadPoolExecutor(1, name)
        self._limiter = anyio.CapacityLimiter(64)  # the app's own threads may have filled the default one

    async def call(self, function: Callable[..., T], *arguments: Any) -> T:
        """Call a function in the thread. The call is never left half done, since cancellation waits for it."""
        future = self._executor.submit(function, *arguments)
        with anyio.CancelScope(shield=True):
            await anyio.to_thread.run_sync(wait, [future], limiter=self._limiter)
        return future.result()

    def close(self) -> None:
        self._executor.shutdown(wait=False)


async def detached(function: Callable[..., T], *arguments: Any) -> T:
    """Make a call that may never return. Cancellation leaves it behind, in a thread that does not delay the exit.

    So that it leaves no process behind too, it is told through `Cancellation.current()`.
    """
    future: Future[T] = Future()
    done, loop, cancellation = anyio.Event(), anyio.lowlevel.current_token(), Cancellation()

    def work() -> None:
        cancellation.make_current()
        try:
            future.set_result(function(*arguments))
        except BaseException as error:
            future.set_exception(error)

    def wake(_: object) -> None:
        with contextlib.suppress(RuntimeError):  # the loop may be gone by now
            anyio.from_thread.run_sync(done.set, token=loop)

    threading.Thread(target=work, name="agps set-up", daemon=True).start()
    if not wait([future], BRIEF).done:
        threading.Thread(target=lambda: wake(wait([future])), name="agps set-up", daemon=True).start()
        try:
            await done.wait()
        except BaseException:
            with anyio.CancelScope(shield=True):
                await anyio.to_thread.run_sync(cancellation.request, limiter=anyio.CapacityLimiter(1))
            raise
    return future.result()
