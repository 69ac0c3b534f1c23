"""This module talks to the scheduler. However many jobs there are, it asks about them once in each interval."""

import contextlib
import math
from collections.abc import Callable, Collection
from typing import Any, NamedTuple, TypeVar

import anyio
import anyio.to_thread

from agps_queue.dialect import ENDED, UNKNOWN, Dialect, Job, Row, SchedulerError

T = TypeVar("T")


class Listing(NamedTuple):
    rows: dict[tuple[str, str], Row]  # by cluster and id
    fault: str | None = None  # why there is no answer

    def row_of(self, job: Job) -> Row:
        row = self.rows.get((job.cluster, job.id))
        return row if row and row.is_about(job) else Row(job.id, UNKNOWN)

    def id_of(self, name: str) -> str | None:
        """Find a live job by its name. SLURM also lists one that it has refused, as FAILED."""
        return next((row.id for row in self.rows.values() if row.name == name and row.state not in ENDED), None)


class Scheduler:
    """A Scheduler lists and cancels the jobs of an evaluator. It serves one event loop."""

    def __init__(self, dialect: Dialect, interval: float) -> None:
        self._dialect, self._interval = dialect, interval
        self._asking, self._cancelling = anyio.Lock(), anyio.Lock()
        self._asked_at, self._listing = -math.inf, Listing({})
        self._looks = self._answered = 0
        self._untried: set[Job] = set()
        self.followed: set[Job] = set()
        self.ours: set[Job] = set()
        """The jobs that this process has submitted or has seen listed, whose ids cannot yet have passed to others."""
        self.doomed: set[Job] = set()
        """The jobs that are no longer wanted, and that the scheduler has not yet agreed to cancel."""

    async def next_listing(self) -> Listing:
        """Return a listing that was asked for after this call began, so that it knows every job followed before."""
        wanted = self._looks + 1
        async with self._asking:
            while self._answered < wanted:
                await anyio.sleep_until(self._asked_at + self._interval)
                self._asked_at, self._looks = anyio.current_time(), self._looks + 1
                self._listing, self._answered = await self._list(self.followed | self.doomed), self._looks
                if self.doomed and not self._listing.fault:
                    await self.cancel()
            return self._listing

    async def cancel(self, *jobs: Job) -> None:
        """Cancel jobs that come together in one command. If that fails, they are tried again with each listing."""
        self.doomed.update(jobs)
        self._untried.update(jobs)
        with anyio.CancelScope(shield=True):
            async with self._cancelling:
                if not (self._untried or (self.doomed and not jobs)):
                    return
                self._untried = set()
                if not self._dialect.lists_names:
                    self.ours |= self.doomed
                if unsure := self.doomed - self.ours:
                    await self._list(unsure)
                for cluster, ids in _by_cluster(self.doomed & self.ours).items():
                    with contextlib.suppress(SchedulerError):
                        await ask(self._dialect.cancel, cluster, ids)
                        self._forget({job for job in self.doomed if job.cluster == cluster and job.id in ids})

    async def _list(self, jobs: set[Job]) -> Listing:
        listing = Listing({})
        try:
            for cluster, ids in (_by_cluster(jobs) or {"": []}).items():
                rows = await ask(self._dialect.listing, cluster, ids)
                listing.rows.update({(cluster, row.id): row for row in rows})
        except SchedulerError as fault:
            return Listing({}, str(fault))
        self.ours |= jobs
        self._forget({job for job in jobs if listing.row_of(job).state in ENDED})
        return listing

    def _forget(self, jobs: set[Job]) -> None:
        self.ours -= jobs
        self.doomed -= jobs


def _by_cluster(jobs: Collection[Job]) -> dict[str, list[str]]:
    clusters = {job.cluster for job in jobs}
    return {cluster: sorted(job.id for job in jobs if job.cluster == cluster) for cluster in clusters}


async def ask(command: Callable[..., T], *arguments: Any) -> T:
    """Run a command of a dialect in a thread, which a cancelled caller does not wait for."""
    return await anyio.to_thread.run_sync(command, *arguments, abandon_on_cancel=True, limiter=anyio.CapacityLimiter(1))
