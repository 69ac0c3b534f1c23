"""This module holds the other ways to start a run: blocking, and in the background."""

import concurrent.futures
import contextlib
import inspect
import weakref
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine
from typing import Any, ParamSpec, TypeVar

import anyio
import anyio.from_thread
import anyio.lowlevel

from agps.errors import lone_error
from agps.events import Event
from agps.optimization import optimize
from agps.result import Result

P = ParamSpec("P")
T = TypeVar("T")
READER_SECONDS = 2.0  # a reader that takes no event for so long is taken to have left


def blocking(run: Callable[P, Coroutine[Any, Any, T]], describe: Callable[[T], str]) -> Callable[P, T]:
    def twin(*args: P.args, **kwargs: P.kwargs) -> T:
        """Run until the end, blocking the caller. The loop has its own thread, so this also works in async code.

        Ctrl-C ends the simulations, then raises KeyboardInterrupt, whose `result` holds what the run has so far.
        """
        with anyio.from_thread.start_blocking_portal() as portal:
            stop: Any = kwargs.get("stop") or portal.call(anyio.Event)
            kwargs["stop"] = stop
            outcome: concurrent.futures.Future[T] = portal.start_task_soon(lambda: run(*args, **kwargs))
            try:
                while True:  # an endless wait cannot be interrupted on Windows
                    if concurrent.futures.wait([outcome], 0.2).done:
                        return outcome.result()
            except KeyboardInterrupt as interrupt:
                if not outcome.done():
                    portal.call(stop.set)
                    result = outcome.result()
                    interrupt.result = result  # type: ignore[attr-defined]
                    interrupt.add_note(describe(result))
                raise

    _describe_as(twin, f"{run.__name__}_sync", run)
    return twin


def _describe_as(wrapper: Any, name: str, run: Callable[..., Any]) -> None:
    """Copy the signature, so that `help` shows the options that the wrapper passes on."""
    wrapper.__signature__ = inspect.signature(run)
    wrapper.__qualname__ = wrapper.__name__ = name
    wrapper.__doc__ = f"{inspect.getdoc(wrapper)}\n\n{run.__doc__}"


class RunHandle:
    """A RunHandle controls a run in the background. Each task that iterates over it gets all the run's events."""

    def __init__(self, stop: anyio.Event) -> None:
        self._stop, self._ended, self._news = stop, anyio.Event(), anyio.Event()
        self._events: list[Event] = []  # all are kept, since a slow reader must not idle a cluster
        self._readers = weakref.WeakKeyDictionary[Any, _Reader]()
        self._error: Exception | None = None

    def __aiter__(self) -> AsyncIterator[Event]:
        return self._readers.setdefault(anyio.get_current_task().coro, _Reader(self._event_at))

    def stop(self) -> None:
        """End the run early. It still has a result."""
        self._stop.set()

    async def result(self) -> Result:
        await self._ended.wait()
        await anyio.lowlevel.checkpoint_if_cancelled()
        if self._error:
            raise self._error
        return self._result

    def _publish(self, event: Event) -> None:
        self._events.append(event)
        self._news.set()

    async def _event_at(self, place: int) -> Event:
        await anyio.lowlevel.checkpoint()
        while place >= len(self._events):
            if self._ended.is_set():
                raise StopAsyncIteration
            self._news = anyio.Event() if self._news.is_set() else self._news
            await self._news.wait()
        return self._events[place]

    async def _follow(self, run: Callable[[], Awaitable[Result]], left: anyio.Event) -> None:
        """Carry out the run. A failure cancels the block, but not while readers are catching up with the events."""
        try:
            self._result = await run()
        except Exception as error:
            self._error = error
        finally:
            self._ended.set()
            self._news.set()
        if self._error:
            places: list[int] = []
            while not left.is_set() and places != (places := [each.place for each in self._readers.values()]):
                with anyio.move_on_after(READER_SECONDS):
                    await left.wait()
            raise self._error


class _Reader(AsyncIterator[Event]):
    def __init__(self, event_at: Callable[[int], Awaitable[Event]]) -> None:
        self.place, self._event_at = 0, event_at

    async def __anext__(self) -> Event:
        event = await self._event_at(self.place)
        self.place += 1
        return event


def _in_background(
    run: Callable[P, Coroutine[Any, Any, Result]],
) -> Callable[P, contextlib.AbstractAsyncContextManager[RunHandle]]:
    @contextlib.asynccontextmanager
    async def running(*args: P.args, **kwargs: P.kwargs) -> AsyncIterator[RunHandle]:
        """Run `optimize` in the background of an `async with` block. Leaving the block stops the run."""
        callback: Any = kwargs.get("callback")
        stop: Any = kwargs.get("stop") or anyio.Event()
        handle, left = RunHandle(stop), anyio.Event()

        def forward(event: Event) -> object:
            handle._publish(event)
            return None if callback is None else callback(event)

        kwargs["callback"], kwargs["stop"] = forward, stop
        with lone_error():
            async with anyio.create_task_group() as tasks:
                tasks.start_soon(handle._follow, lambda: run(*args, **kwargs), left)
                yield handle
                handle.stop()
                left.set()

    _describe_as(running, "running", run)
    return running


optimize_sync = blocking(optimize, lambda best: f"best so far: {best.fun} at {best.variables}, eps = {best.eps}")
running = _in_background(optimize)
