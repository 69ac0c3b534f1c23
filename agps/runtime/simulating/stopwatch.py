"""A simulation's own time, which leaves out what its evaluator spends waiting for a service."""

import contextlib
from collections.abc import Callable, Iterator
from contextvars import ContextVar

import anyio
from anyio.abc import TaskGroup

_running: ContextVar["Stopwatch | None"] = ContextVar("agps stopwatch", default=None)


@contextlib.contextmanager
def waiting(reason: str) -> Iterator[None]:
    """Mark a stretch of `evaluate` or `__aenter__` in which a service is awaited and nothing is being simulated.

    Afterwards the simulation's time starts from zero, for `timeout` and for its recorded duration. If the wait is
    long, the user is told that the run "is waiting for {reason}". Use it in the event loop, not in a thread.
    """
    if (stopwatch := _running.get()) is None:
        yield
        return
    stopwatch.restart(reason)
    try:
        yield
    finally:
        stopwatch.restart(None)


class Stopwatch:
    def __init__(self, on_wait: Callable[["Stopwatch"], object]) -> None:
        self._on_wait = on_wait
        self.waiting_for: str | None = None
        self._since = anyio.current_time()
        self._restarted: anyio.Event | None = None

    @property
    def elapsed(self) -> float:
        """Of the simulation, or of the wait."""
        return anyio.current_time() - self._since

    @contextlib.contextmanager
    def current(self) -> Iterator[None]:
        token = _running.set(self)
        try:
            yield
        finally:
            _running.reset(token)

    def restart(self, waiting_for: str | None) -> None:
        self.waiting_for, self._since = waiting_for, anyio.current_time()
        if self._restarted:
            self._restarted.set()
        if waiting_for is not None:
            self._on_wait(self)

    async def until(self, seconds: float) -> None:
        """Return once the simulation itself has taken this long."""
        while self.waiting_for is not None or self.elapsed < seconds:
            self._restarted = anyio.Event()
            with anyio.move_on_after(None if self.waiting_for is not None else seconds - self.elapsed) as limit:
                await self._restarted.wait()
            if limit.cancelled_caught and not self._restarted.is_set():
                return


class LongWaits:
    """Tells of each kind of wait that goes on for long, once."""

    def __init__(self, tasks: TaskGroup, seconds: float, notice: Callable[[str], None]) -> None:
        self._tasks, self._seconds, self._notice = tasks, seconds, notice
        self._told: set[str] = set()

    def stopwatch(self) -> Stopwatch:
        return Stopwatch(lambda stopwatch: self._tasks.start_soon(self._tell_if_long, stopwatch))

    async def _tell_if_long(self, stopwatch: Stopwatch) -> None:
        await anyio.sleep(self._seconds)
        reason = stopwatch.waiting_for
        if reason and reason not in self._told and stopwatch.elapsed > self._seconds / 2:
            self._told.add(reason)
            self._notice(f"the run is waiting for {reason}")
