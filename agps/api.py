"""The other ways to start a run: blocking, and in the background."""

import concurrent.futures
import contextlib
import inspect
import math
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine
from typing import Any, ParamSpec, TypeVar

import anyio
import anyio.from_thread
import anyio.to_thread
from anyio.streams.memory import MemoryObjectReceiveStream

from agps.errors import lone_error
from agps.events import Event
from agps.optimization import optimize
from agps.result import Result

P = ParamSpec("P")
T = TypeVar("T")


def blocking(run: Callable[P, Coroutine[Any, Any, T]], describe: Callable[[T], str]) -> Callable[P, T]:
    def twin(*args: P.args, **kwargs: P.kwargs) -> T:
        """The blocking form. It has its own loop in another thread, so it also works inside a running one.

        Ctrl-C ends the simulations, then raises KeyboardInterrupt with what it has so far as its `result`.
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
    """So that `help` shows the options that the wrapper passes on."""
    wrapper.__signature__ = inspect.signature(run)
    wrapper.__qualname__ = wrapper.__name__ = name
    wrapper.__doc__ = f"{inspect.getdoc(wrapper)}\n\n{run.__doc__}"


class RunHandle:
    """A run in the background. Iterate over it for its events."""

    def __init__(self, events: MemoryObjectReceiveStream[Event], stop: anyio.Event) -> None:
        self._events, self._stop = events, stop
        self._ended = anyio.Event()

    def __aiter__(self) -> AsyncIterator[Event]:
        return self._events

    def stop(self) -> None:
        """End the run early. It still has a result."""
        self._stop.set()

    async def result(self) -> Result:
        await self._ended.wait()
        return self._result

    async def _follow(self, run: Callable[[], Awaitable[Result]]) -> None:
        self._result = await run()
        self._ended.set()


def _in_background(
    run: Callable[P, Coroutine[Any, Any, Result]],
) -> Callable[P, contextlib.AbstractAsyncContextManager[RunHandle]]:
    @contextlib.asynccontextmanager
    async def running(*args: P.args, **kwargs: P.kwargs) -> AsyncIterator[RunHandle]:
        """`optimize` in the background of an `async with` block. Leaving the block stops the run."""
        send, events = anyio.create_memory_object_stream[Event](math.inf)  # a slow reader must not idle a cluster
        callback: Any = kwargs.get("callback")
        stop: Any = kwargs.get("stop") or anyio.Event()

        def forward(event: Event) -> object:
            send.send_nowait(event)
            return None if callback is None else callback(event)

        async def run_and_close() -> Result:
            result = await run(*args, **kwargs)
            send.close()
            return result

        kwargs["callback"], kwargs["stop"] = forward, stop
        handle = RunHandle(events, stop)
        with send, events, lone_error():
            async with anyio.create_task_group() as tasks:
                tasks.start_soon(handle._follow, run_and_close)
                yield handle
                handle.stop()

    _describe_as(running, "running", run)
    return running


optimize_sync = blocking(optimize, lambda best: f"best so far: {best.fun} at {best.variables}, eps = {best.eps}")
running = _in_background(optimize)
