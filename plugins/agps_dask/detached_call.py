"""This module makes a blocking call to Dask that nobody has to wait for, since a hung scheduler would never answer."""

import contextlib
import queue
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Generic, TypeVar

import anyio
import anyio.to_thread

from agps.plugin import waiting

T = TypeVar("T")
Report = Callable[[str | None], None]
"""A Report is called with what the work is now waiting for, or with None while it simulates."""


class DetachedCall(Generic[T]):
    def __init__(self, work: Callable[[Report], T], waiting_for: str | None = None) -> None:
        self._waiting_for = waiting_for
        self._outcome: Future[T] = Future()
        self._news: queue.SimpleQueue[None] = queue.SimpleQueue()
        threading.Thread(target=self._run, args=[work], name="agps dask", daemon=True).start()

    async def result(self) -> T:
        await self._follow()
        return self._outcome.result()

    async def allow(self, seconds: float) -> bool:
        """Wait up to so many seconds for the call to end, even if cancelled. Return whether it has ended."""
        with anyio.move_on_after(seconds, shield=True):
            await self._follow()
        return self._outcome.done()

    async def _follow(self) -> None:
        # A queue of its own, since a cancelled wait leaves a thread that would take the next one's news.
        news = self._news = queue.SimpleQueue()
        try:
            while not self._outcome.done():
                reason = self._waiting_for
                with waiting(reason, restart=True) if reason else contextlib.nullcontext():
                    while reason == self._waiting_for and not self._outcome.done():
                        limiter = anyio.CapacityLimiter(1)  # the default one would cap the evaluations in flight
                        await anyio.to_thread.run_sync(news.get, abandon_on_cancel=True, limiter=limiter)
        finally:
            news.put(None)

    def _run(self, work: Callable[[Report], T]) -> None:
        try:
            self._outcome.set_result(work(self._report))
        except BaseException as error:
            self._outcome.set_exception(error)
        self._news.put(None)

    def _report(self, waiting_for: str | None) -> None:
        self._waiting_for = waiting_for
        self._news.put(None)
