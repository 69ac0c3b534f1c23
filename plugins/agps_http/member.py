"""A Member is one server of a pool, with how it has behaved, and which of our calls it may still be working on."""

import contextlib
import math
import threading
import time
from collections.abc import Awaitable, Callable
from concurrent.futures import Future
from dataclasses import dataclass, field
from typing import Any

import anyio
import anyio.to_thread

from agps.plugin import waiting
from agps_http.addresses import Address
from agps_http.replies import Reply

Send = Callable[[Callable[[], object]], Awaitable[Reply]]
"""A Send makes a request. It is given what to call once it has a connection."""

POLL = 0.01
SPACING = 0.02  # seconds between calls that may be queued, so that they arrive in our order
MARGIN = 0.2  # seconds by which a call must begin later and end sooner than another to have overtaken it
REST = 30.0  # for so many seconds after a failure, a member is the last choice


@dataclass(eq=False)
class Call:
    sent_at: float = math.inf
    answered: bool = False
    abandoned: bool = False
    ahead: list["Call"] = field(default_factory=list)

    def note_sent(self) -> None:
        self.sent_at = time.monotonic()


class Backlog:
    """A Backlog keeps connecting and queueing out of a simulation's time. It assumes first come, first served."""

    def __init__(self, address: Address, cancellable: bool) -> None:
        self.cancellable = cancellable
        self.workers = math.inf if cancellable else 1  # without cancelling, the most that were seen at work
        self._address = address
        self._calls: list[Call] = []
        self._last_start = -math.inf

    @property
    def abandoned(self) -> int:
        return sum(call.abandoned for call in self._unanswered(self._calls))

    async def call(self, send: Send) -> Reply:
        if self.workers == math.inf:
            with contextlib.ExitStack() as connecting:
                connecting.enter_context(waiting(f"a connection to {self._address}", restart=True))
                return await send(connecting.close)
        await self._keep_distance()
        call = Call(ahead=self._unanswered(self._calls))
        self._calls = [*call.ahead, call]
        # Not in the task group, which would wrap the request's error.
        outcome: Future[Reply] = Future()
        async with anyio.create_task_group() as tasks:
            tasks.start_soon(self._mark_waits, call)
            await (self._make if self.cancellable else self._make_apart)(call, send, outcome)
            tasks.cancel_scope.cancel()
        return outcome.result()

    async def _keep_distance(self) -> None:
        with waiting(f"a free worker at {self._address}", restart=True):
            while self._is_full(self._calls) and (pause := self._last_start + SPACING - time.monotonic()) > 0:  # noqa: ASYNC110
                await anyio.sleep(pause)
        self._last_start = time.monotonic()

    async def _mark_waits(self, call: Call) -> None:
        with waiting(f"a connection to {self._address}", restart=True):
            while call.sent_at == math.inf:  # noqa: ASYNC110
                await anyio.sleep(POLL)
        while self._is_full(call.ahead):
            held = self.abandoned > 0
            cause = ", which is still running an evaluation that was given up" if held else ""
            with waiting(f"a free worker at {self._address}{cause}", restart=True):
                while self._is_full(call.ahead) and held == (self.abandoned > 0):  # noqa: ASYNC110
                    await anyio.sleep(POLL)

    async def _make(self, call: Call, send: Send, outcome: Future[Reply]) -> None:
        try:
            outcome.set_result(await send(call.note_sent))
        except Exception as error:
            outcome.set_exception(error)
        finally:
            call.answered, call.ahead = True, []

    async def _make_apart(self, call: Call, send: Send, outcome: Future[Reply]) -> None:
        """Make the call in a thread that outlasts a cancellation, since only the reply shows the worker to be free."""
        over, ahead = threading.Event(), call.ahead

        def follow() -> None:
            anyio.run(self._make, call, send, outcome)
            over.set()
            earlier = [each for each in ahead if each.sent_at < call.sent_at - MARGIN]
            if self._is_full(earlier) and not outcome.exception() and outcome.result().status == 200:
                time.sleep(MARGIN)
                self.workers = max(self.workers, len(self._unanswered(earlier)) + 1)

        threading.Thread(target=follow, name="agps call", daemon=True).start()
        try:
            await anyio.to_thread.run_sync(over.wait, abandon_on_cancel=True, limiter=anyio.CapacityLimiter(1))
        finally:
            call.abandoned = not call.answered
            over.set()

    def _is_full(self, calls: list[Call]) -> bool:
        return len(self._unanswered(calls)) >= self.workers

    @staticmethod
    def _unanswered(calls: list[Call]) -> list[Call]:
        return [call for call in calls if not call.answered]


class Member:
    def __init__(self, address: Address, cancellable: bool) -> None:
        self.address = address
        self.backlog = Backlog(address, cancellable)
        self.in_flight = 0
        self.used_at = -math.inf
        self.not_before = -math.inf
        self.doubtful = False  # it may have hung, so it gets no point until it answers a GET
        self._rests_until = -math.inf

    @property
    def resting(self) -> bool:
        return time.monotonic() < self._rests_until

    def rest(self, seconds: float = REST) -> None:
        self._rests_until = max(self._rests_until, time.monotonic() + seconds)

    def note_alive(self) -> None:
        if self.doubtful:
            self.doubtful, self._rests_until = False, -math.inf

    def rank(self) -> tuple[float, ...]:
        wait = max(self.not_before - time.monotonic(), 0)
        return wait, self.resting, self.in_flight + self.backlog.abandoned, self.used_at

    def __reduce__(self) -> tuple[Any, ...]:
        # Loads and clock readings mean nothing in another process.
        return Member, (self.address, self.backlog.cancellable)
