"""This module judges what the end of a job means. A result counts only if its job ran undisturbed to its end."""

import re
from collections.abc import Callable
from typing import NamedTuple

import anyio
import anyio.to_thread

from agps import EvaluationError, EvaluatorUnavailableError
from agps.plugin import waiting
from agps_queue.dialect import INTERRUPTED, LOG, UNKNOWN, Dialect, Row
from agps_queue.job import JobFolder

# A launcher gives up when another node dies. It says so long before the scheduler notices.
_LOST_NODE = re.compile(
    r"RTE has lost communication with a remote daemon|RTE daemon has unexpectedly failed|RTE was unable to reliably "
    r"start|srun: error: (Node failure on|Task launch for \S+ failed)|assert \(!closed\) failed|DUE TO NODE FAILURE"
)


class Rerun(NamedTuple):
    """A Rerun is the verdict that a job must run again."""

    cause: str
    may_recur: bool  # for all that is known, the point itself was the cause


class LateError(Exception):
    """The files of a job have not yet reached this machine. If they never do, `verdict` holds."""

    def __init__(self, verdict: Rerun | Exception) -> None:
        self.verdict = verdict


class Judge(NamedTuple):
    dialect: Dialect
    is_read: Callable[[str], bool]  # of a file in the run's folder
    latency: float

    async def verdict(self, folder: JobFolder, row: Row, was_seen: bool) -> Rerun | None:
        """Return a Rerun, or None if the outputs may be read. Raise EvaluationError if the job has failed for good."""
        with waiting(f"the files of a job that has ended, for up to {self.latency:g} s"):
            deadline, pause = anyio.current_time() + self.latency, 0.05
            while True:
                try:
                    return await anyio.to_thread.run_sync(self._judge, folder, row, was_seen)
                except LateError as late:
                    if anyio.current_time() < deadline:
                        await anyio.sleep(pause := min(2 * pause, 2))
                    elif isinstance(late.verdict, Exception):
                        raise late.verdict from None
                    else:
                        return late.verdict

    def _judge(self, folder: JobFolder, row: Row, was_seen: bool) -> Rerun | None:
        """Judge a job, by the scheduler's word first: on a signal, a program may print a half-way value and exit 0."""
        log, ending, job = folder.text(LOG), folder.ending(), f"the job {row.id}"
        noticed = {state for state, notice in self.dialect.NOTICES.items() if re.search(notice, log)}
        if ending and not any(ending.codes):  # the simulation has outlived whatever was killed for its memory
            noticed.discard("OUT_OF_MEMORY")
        states = {row.state, *noticed}
        if states & INTERRUPTED or folder.has("preempted"):
            return Rerun("was pre-empted, or its node failed", may_recur=False)
        for limit, reached in (("time", {"TIMEOUT", "DEADLINE"}), ("memory", {"OUT_OF_MEMORY"})):
            if states & reached:
                verb, resource = "reached" if limit == "time" else "exceeded", self.dialect.LIMITS[limit]
                raise EvaluationError(f"{job} {verb} its {limit} limit; raise `{resource}` in resources")
        if row.state == "CANCELLED" and was_seen:
            raise EvaluationError(f"{job} was cancelled, but not by agps")
        if "CANCELLED" in states:  # perhaps by an earlier call of agps, which then died
            return Rerun("was cancelled", may_recur=False)
        if ending is None:
            return self._without_an_ending(folder, row, log)
        if late := folder.missing(ending, self.is_read):
            advice = "see to the shared file system, or raise latency, and run again"
            message = f"{folder.run / late} has not arrived whole after {self.latency:g} s; {advice}"
            raise LateError(EvaluatorUnavailableError(message))
        return lost_node(folder.last_words())

    def _without_an_ending(self, folder: JobFolder, row: Row, log: str) -> Rerun:
        job, last_words = f"the job {row.id}", "".join(log.strip().splitlines()[-1:])[:300]
        has_started = folder.has("started")
        if row.state == UNKNOWN:
            limits = " or ".join(f"`{each}`" for each in self.dialect.LIMITS.values())
            vanished = Rerun(f"vanished, as a job does that is deleted or reaches its {limits}", has_started)
            if folder.has("signalled") and not self.dialect.NOTICES:
                return vanished
            raise LateError(vanished)
        if has_started:
            broken = f"{job} was broken off as {row.state} ({row.reason}) {last_words}"
            raise LateError(EvaluationError(broken.strip()))
        traces = f"without a trace in {folder.path.parent}{f' ({last_words})' * bool(log)}"
        raise LateError(
            JobError(f"{job} ended as {row.state} {traces}; give a workdir that the nodes share with this machine")
        )


class JobError(EvaluatorUnavailableError):
    """The run must end, and nothing of this job is worth keeping for the next."""


def lost_node(last_words: str) -> Rerun | None:
    found = _LOST_NODE.search(last_words)
    return Rerun(f"lost one of its nodes ({found[0]})", may_recur=True) if found else None
