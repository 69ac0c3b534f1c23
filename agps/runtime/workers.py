"""This module limits how many simulations run at once, by a run's own number or a limiter that several runs share."""

import itertools
import math
import weakref
from collections.abc import Callable
from dataclasses import dataclass, field

import anyio
from anyio.abc import TaskGroup

from agps.options import MAX_WORKERS


@dataclass(eq=False)
class Worker:
    """A Worker is a slot for one simulation. It borrows a token from the limiter, if there is one."""

    number: int = 0


@dataclass
class _Pool:
    held: set[int] = field(default_factory=set)  # the numbers of the running simulations
    runs: int = 0


_pools = weakref.WeakKeyDictionary[anyio.CapacityLimiter, _Pool]()


def count_of(workers: int | anyio.CapacityLimiter) -> int:
    """Return the number of workers, which is at least one."""
    return workers if isinstance(workers, int) else int(max(min(workers.total_tokens, MAX_WORKERS), 1))


class Workers:
    """Workers hands out a run's slots. A run waits for one token at a time, so a limiter serves the runs in turn."""

    def __init__(self, given: int | anyio.CapacityLimiter, tasks: TaskGroup, wake: Callable[[], None]) -> None:
        self.most = given if isinstance(given, int) else MAX_WORKERS
        """This is the most workers that this run may use. It may be changed at any time."""
        self._limiter = None if isinstance(given, int) else given
        self._pool = _Pool() if self._limiter is None else _pools.setdefault(self._limiter, _Pool())
        self._pool.runs += 1
        self._tasks, self._wake, self._busy = tasks, wake, 0
        self._is_queued = False
        self._granted: Worker | None = None

    @property
    def count(self) -> int:
        """Return the number of workers that the search may count on."""
        share = math.ceil(count_of(self._limiter) / self._pool.runs) if self._limiter else self.most
        return min(share, self.most)

    def take(self) -> Worker | None:
        """Return a free worker, or None. If the limiter has none, `wake` is called when one may be free."""
        if self._busy >= self.most:
            return None
        worker, self._granted = self._granted, None
        if worker is None:
            worker = Worker()
            try:
                if self._limiter:
                    self._limiter.acquire_on_behalf_of_nowait(worker)
            except anyio.WouldBlock:
                if not self._is_queued:
                    self._is_queued = True
                    self._tasks.start_soon(self._queue, worker)
                return None
        held = self._pool.held
        worker.number = next(itertools.filterfalse(held.__contains__, itertools.count()))
        held.add(worker.number)
        self._busy += 1
        return worker

    def give_back(self, worker: Worker) -> None:
        self._pool.held.discard(worker.number)
        self._busy -= 1
        if self._limiter:
            self._limiter.release_on_behalf_of(worker)

    def pass_on(self) -> None:
        """Release a token that was granted, but is no longer needed."""
        if self._limiter and self._granted:
            self._limiter.release_on_behalf_of(self._granted)
        self._granted = None

    def close(self) -> None:
        self._pool.runs -= 1
        self.most = 0
        self.pass_on()

    async def _queue(self, worker: Worker) -> None:
        assert self._limiter is not None
        await self._limiter.acquire_on_behalf_of(worker)
        self._granted, self._is_queued = worker, False
        if self.most:
            self._wake()
        else:
            self.pass_on()
