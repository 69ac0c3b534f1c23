"""The three commands of a batch system. However many jobs there are, it is asked once for each interval."""

import contextlib
import math
import re
import shlex
import subprocess
from collections.abc import Sequence
from typing import NamedTuple

import anyio
import anyio.to_thread

COMMAND_SECONDS = 120.0
QUEUED = {"PENDING", "CONFIGURING", "REQUEUED", "REQUEUE_FED", "REQUEUE_HOLD", "RESV_DEL_HOLD", "SUSPENDED", "STOPPED"}
INTERRUPTED = {"PREEMPTED", "NODE_FAIL", "BOOT_FAIL", "REVOKED"}  # by no fault of the point
ENDED = {"COMPLETED", "FAILED", "CANCELLED", "TIMEOUT", "DEADLINE", "OUT_OF_MEMORY", *INTERRUPTED}
UNKNOWN = "UNKNOWN"  # it is not listed, as a job is not that ended some minutes ago

_PASSING = re.compile(
    r"unable to contact|timed out|temporarily|try again|connect|not available|drain|inactive|job submit limit|"
    r"MaxSubmitJob|zero bytes|standby",
    re.IGNORECASE,
)


class State(NamedTuple):
    name: str
    reason: str = ""


class Listing(NamedTuple):
    jobs: dict[str, State]
    fault: str | None = None  # why there is no answer

    def state_of(self, job: str) -> State:
        return self.jobs.get(job, State(UNKNOWN))


def is_passing(refusal: str) -> bool:
    """Whether the same job may be taken later."""
    return bool(_PASSING.search(refusal))


class Scheduler:
    """It serves one event loop."""

    def __init__(self, status: Sequence[str], cancel: Sequence[str], interval: float) -> None:
        self._status, self._cancel, self._interval = status, cancel, interval
        self._asking, self._cancelling = anyio.Lock(), anyio.Lock()
        self._asked_at, self._listing = -math.inf, Listing({})
        self._looks = self._answered = 0
        self._untried: set[str] = set()
        self.doomed: set[str] = set()
        """Jobs that are no longer wanted, and that it has not yet agreed to cancel."""

    async def next_listing(self) -> Listing:
        """One that was asked for after this call began, so that it knows every job submitted before."""
        wanted = self._looks + 1
        async with self._asking:
            while self._answered < wanted:
                await anyio.sleep_until(self._asked_at + self._interval)
                self._asked_at, self._looks = anyio.current_time(), self._looks + 1
                self._listing, self._answered = await self._list(), self._looks
                if self.doomed and not self._listing.fault:
                    self.doomed = {
                        job for job in self.doomed if self._listing.state_of(job).name not in {*ENDED, UNKNOWN}
                    }
                    await self.cancel()
            return self._listing

    async def cancel(self, *jobs: str) -> None:
        """Those that come together go in one command. If it fails, they are tried again with each listing."""
        self.doomed.update(jobs)
        self._untried.update(jobs)
        with anyio.CancelScope(shield=True):
            async with self._cancelling:
                if self._untried or (self.doomed and not jobs):
                    batch, self._untried = sorted(self.doomed), set()
                    code, _, _ = await _run([*self._cancel, *batch], COMMAND_SECONDS / 4)
                    self.doomed -= set() if code else {*batch}

    async def _list(self) -> Listing:
        code, listed, complaint = await _run(self._status, COMMAND_SECONDS)
        if code:
            return Listing({}, complaint or f"{shlex.join(self._status)} exited with code {code}")
        rows = ([cell.strip() for cell in line.split("|", 2)] for line in listed.splitlines())
        return Listing({row[0]: State(row[1].upper().partition(" ")[0], *row[2:]) for row in rows if len(row) > 1})


async def _run(command: Sequence[str], seconds: float) -> tuple[int, str, str]:
    """The exit code, the output, and the last complaint. It has its own session, which Ctrl-C does not reach."""

    def run() -> tuple[int, str, str]:
        with contextlib.suppress(subprocess.TimeoutExpired):
            try:
                done = subprocess.run(
                    command, stdin=subprocess.DEVNULL, capture_output=True, timeout=seconds, start_new_session=True
                )
            except OSError as error:
                return 127, "", f"{command[0]} cannot be started: {error.strerror}"
            complaints = done.stderr.decode(errors="replace").strip().splitlines()
            return done.returncode, done.stdout.decode(errors="replace"), "".join(complaints[-1:])[:300]
        return 1, "", f"{command[0]} did not answer in {seconds:g} s"

    return await anyio.to_thread.run_sync(run, abandon_on_cancel=True, limiter=anyio.CapacityLimiter(1))
