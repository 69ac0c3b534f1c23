"""Lets a cancelled simulation clean up as asyncio code expects to: with an `await` in its `finally`.

anyio cancels every `await` of a cancelled scope, and asyncio only the first. So once the simulation has been told, it
is shielded for a while. Under trio, whose own rule is anyio's, nothing changes.
"""

import asyncio
import types
from collections.abc import Callable, Coroutine, Generator
from typing import Any, TypeVar

import anyio

T = TypeVar("T")
GRACE = 10.0  # seconds


async def cancelled_once(work: Coroutine[Any, Any, T], outer: anyio.CancelScope, on_overrun: Callable[[], None]) -> T:
    """Await `work`, which the cancelling of `outer` interrupts once, and again only after the grace."""
    with anyio.CancelScope() as grace:
        try:
            return await _relayed(work, outer, grace)
        finally:
            if grace.cancel_called:
                on_overrun()
    await anyio.sleep_forever()  # the cancellation of `outer` arrives here
    raise AssertionError


@types.coroutine
def _relayed(
    work: Coroutine[Any, Any, T], outer: anyio.CancelScope, grace: anyio.CancelScope
) -> Generator[Any, Any, T]:
    """As `await work`, but that it sees what is thrown in."""
    resume: Callable[[Any], Any] = work.send
    message: Any = None
    original: asyncio.CancelledError | None = None
    while True:
        try:
            awaited = resume(message)
        except StopIteration as end:
            result: T = end.value
            return result
        except asyncio.CancelledError as error:
            raise error if original is None or grace.cancel_called else original from None
        try:
            resume, message = work.send, (yield awaited)
        except BaseException as error:
            resume, message = work.throw, error
            if isinstance(error, asyncio.CancelledError) and outer.cancel_called and original is None:
                grace.shield, grace.deadline = True, anyio.current_time() + GRACE
                # Behind the shield, a task group in the simulation would take anyio's error for its own and swallow it.
                original, message = error, asyncio.CancelledError()
