"""Blocking work, kept off the event loop."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any, TypeVar

import anyio
import anyio.to_thread

T = TypeVar("T")


class SideThread:
    """One thread that takes calls in order."""

    def __init__(self, name: str, patience: float = 0.0) -> None:
        """The loop itself waits out a call's first `patience` seconds.

        For computing that is mostly brief this is quicker than being woken, and a simulated clock stands still.
        """
        self._executor = ThreadPoolExecutor(1, name)
        self._patience = patience
        self._limiter = anyio.CapacityLimiter(64)  # the app's own threads may have filled the default one

    async def call(self, function: Callable[..., T], *arguments: Any) -> T:
        """The call is never left half done: cancellation waits for it."""
        future = self._executor.submit(function, *arguments)
        if not self._patience or not wait([future], self._patience).done:
            with anyio.CancelScope(shield=True):
                await anyio.to_thread.run_sync(wait, [future], limiter=self._limiter)
        return future.result()

    def close(self) -> None:
        self._executor.shutdown(wait=False)
