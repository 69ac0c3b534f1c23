"""This module measures a simulation's own time, without what its evaluator spends waiting for a service."""

import contextlib
import threading
from collections.abc import Callable, Iterator
from contextvars import ContextVar

import anyio
import anyio.from_thread
import anyio.lowlevel
from anyio.abc import TaskGroup

MOMENT = 0.5  # seconds
_running: ContextVar["Stopwatch | None"] = ContextVar("agps stopwatch", default=None)


@contextlib.contextmanager
def waiting(reason: str, restart: bool = False) -> Iterator[None]:
    """Mark a stretch of a cost, `evaluate` or `__aenter__` in which a service is awaited and nothing is simulated.

    It counts neither to `timeout` nor to the recorded duration. With `restart`, nor does the time before it, as when a
    request is sent again. If the wait is long, the user is told that the run "is waiting for {reason}".
    """
    if (stopwatch := _running.get()) is None:
        yield
        return
    earlier = stopwatch.waiting_for
    stopwatch.switch(reason, restart)
    try:
        yield
    finally:
        stopwatch.switch(earlier, restart)


def leaving() -> bool:
    """Tell a cancelled simulation, as it cleans up, whether agps is only leaving and will ask for it on resuming."""
    return (stopwatch := _running.get()) is not None and stopwatch.is_leaving


def took(seconds: float) -> None:
    """Give the duration of a simulation that ran elsewhere, in place of the time that `evaluate` has taken."""
    if stopwatch := _running.get():
        stopwatch.reported = seconds


def hold_the_worker() -> Callable[[], None]:
    """Keep this simulation's worker, even after its run ends, until the returned function is called in the loop."""
    held: list[Callable[[], None]] = []
    if stopwatch := _running.get():
        stopwatch.on_release = held

    def release() -> None:
        if stopwatch:
            stopwatch.on_release = None
        for each in held:
            each()

    return release


class Stopwatch:
    def __init__(self, on_switch: Callable[["Stopwatch"], object]) -> None:
        self.is_leaving = False
        self.on_release: list[Callable[[], None]] | None = None
        """While a thread holds the worker, this lists what is to be called once the thread ends."""
        self.reported: float | None = None
        self.waiting_for: str | None = None
        self.shown: str | None = None
        """This is the wait that the display was last told of."""
        self.since = anyio.current_time()
        """This is the time of the last switch between simulating and waiting."""
        self._on_switch, self._banked = on_switch, 0.0
        self._loop, self._thread = anyio.lowlevel.current_token(), threading.get_ident()
        self._switched: anyio.Event | None = None

    @property
    def elapsed(self) -> float:
        """Return the seconds of simulation."""
        return self._banked + (anyio.current_time() - self.since if self.waiting_for is None else 0)

    @contextlib.contextmanager
    def current(self) -> Iterator[None]:
        token = _running.set(self)
        try:
            yield
        finally:
            _running.reset(token)

    def switch(self, waiting_for: str | None, restart: bool) -> None:
        """Switch between simulating and waiting, from any thread."""
        if threading.get_ident() != self._thread:
            with contextlib.suppress(RuntimeError):  # the run has left this thread behind
                anyio.from_thread.run_sync(self.switch, waiting_for, restart, token=self._loop)
            return
        self._banked, self.waiting_for, self.since = 0 if restart else self.elapsed, waiting_for, anyio.current_time()
        if self._switched:
            self._switched.set()
        self._on_switch(self)

    async def until(self, seconds: float) -> None:
        """Return once the simulation itself has taken this long."""
        while self.waiting_for is not None or self.elapsed < seconds:
            self._switched = anyio.Event()
            with anyio.move_on_after(None if self.waiting_for is not None else seconds - self.elapsed) as limit:
                await self._switched.wait()
            if limit.cancelled_caught and not self._switched.is_set():
                return


class LongWaits:
    """LongWaits shows any wait that lasts more than a moment, and gives one notice of each kind that lasts long."""

    def __init__(self, tasks: TaskGroup, seconds: float, notice: Callable[[str], None]) -> None:
        self._tasks, self._seconds, self._notice = tasks, seconds, notice
        self._told: set[str] = set()

    def stopwatch(self, show: Callable[[str | None], None] = lambda reason: None) -> Stopwatch:
        def on_switch(stopwatch: Stopwatch) -> None:
            if stopwatch.waiting_for is not None:
                self._tasks.start_soon(self._follow, stopwatch, show)
            elif stopwatch.shown is not None:
                stopwatch.shown = None
                show(None)

        return Stopwatch(on_switch)

    async def _follow(self, stopwatch: Stopwatch, show: Callable[[str | None], None]) -> None:
        await anyio.sleep(MOMENT)
        if (reason := _long_wait(stopwatch, MOMENT)) and reason != stopwatch.shown:
            stopwatch.shown = reason
            show(reason)
        await anyio.sleep(max(self._seconds - MOMENT, 0))
        if (reason := _long_wait(stopwatch, self._seconds)) and reason not in self._told:
            self._told.add(reason)
            self._notice(f"the run is waiting for {reason}")


def _long_wait(stopwatch: Stopwatch, seconds: float) -> str | None:
    return stopwatch.waiting_for if anyio.current_time() - stopwatch.since > seconds / 2 else None
