"""The evaluator submits a job or takes one up, follows it through the queue, and reads what it has left."""

import contextlib
import inspect
import logging
import os
import re
import secrets
import shutil
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar, Literal, Self, TypeVar

import anyio
import anyio.lowlevel
import anyio.to_thread

from agps import AgpsWarning, EvaluationError, EvaluatorUnavailableError, ProblemError, Request
from agps.plugin import checks, leaving, took, waiting
from agps_queue.dialect import ENDED, LOG, QUEUED, RUNNING, STUCK, Dialect, Job, Row
from agps_queue.job import DISCARDED, Ending, JobFolder, script_of
from agps_queue.scheduler import Listing, Scheduler
from agps_queue.verdict import JobError, Judge
from agps_subprocess import AnyPath, Section, Step, SubprocessEvaluator, Value, as_word, require_program

T = TypeVar("T")
QUEUE = "the batch queue"
USUAL_REASONS = {"", "None", "Priority", "Resources", "BeginTime"}
MOST_INTERRUPTIONS = 20  # of one simulation's jobs, after which something is wrong with the cluster
AT_ONCE = 8  # folders that are filled, submitted or read
_log = logging.getLogger("agps.slurm")


class QueueEvaluator(SubprocessEvaluator):
    """Runs a program for each point as a batch job, which outlives a crash of agps. A subclass names the scheduler."""

    dialect: ClassVar[type[Dialect]]
    runs_here = False

    def __init_subclass__(cls) -> None:
        """Spell out the inherited keys, so that a problem file's misspelt one is named."""
        family = [each for each in reversed(cls.__mro__) if issubclass(each, SubprocessEvaluator)]
        first, *later = (list(inspect.signature(each.__init__).parameters.values())[1:] for each in family)
        keys = {each.name: each for each in first}
        added = {each.name: each for own in later for each in own if each.kind is each.KEYWORD_ONLY}
        cls.__signature__ = inspect.Signature(list((keys | added).values()))  # type: ignore[attr-defined]

    def __init__(
        self,
        *arguments: Any,
        resources: Mapping[str, Any] | None = None,
        on_exit: Literal["cancel", "keep"] = "cancel",
        interval: float = 5.0,
        latency: float = 90.0,
        submit: Sequence[AnyPath] | None = None,
        status: Sequence[AnyPath] | None = None,
        cancel: Sequence[AnyPath] | None = None,
        workdir: AnyPath | None = None,
        patience: float = 120.0,
        **keywords: Any,
    ) -> None:
        self._workdir = Path(as_word("workdir", "agps-jobs" if workdir is None else workdir)).expanduser().absolute()
        super().__init__(*arguments, workdir=self._workdir, **keywords)
        if on_exit not in ("cancel", "keep"):
            raise ProblemError(f'on_exit is {checks.shown(on_exit)}; give "cancel" or "keep"')
        self._keeps_jobs = on_exit == "keep"
        self._interval, self._latency = checks.positive("interval", interval), checks.positive("latency", latency)
        self._patience = checks.positive("patience", patience)
        commands = {"submit": submit, "status": status, "cancel": cancel}
        self._dialect = self.dialect(
            {name: _command(name, each) for name, each in commands.items() if each is not None}
        )
        self._options = self._dialect.options(resources)
        for name in (name for name in keywords.get("env") or () if not re.fullmatch(r"[A-Za-z_][A-Za-z0-9_]*", name)):
            raise ProblemError(f"env has {name!r}, which a job script cannot set; use letters, digits and _")
        self._scheduler: Scheduler | None = None
        self._judged: dict[str, Request] = {}  # by id: jobs whose outcome agps has not stored yet
        self._kept: list[str] = []  # the jobs that were left to run

    async def __aenter__(self) -> Self:
        if not self.in_use:
            self._scheduler = Scheduler(self._dialect, self._interval)
            self._threads = anyio.CapacityLimiter(AT_ONCE)
        return await super().__aenter__()

    async def __aexit__(self, *error: object) -> None:
        if self.in_use == 1 and (scheduler := self._scheduler):
            await scheduler.cancel()
            self._scheduler = None
            if scheduler.doomed:
                jobs = " ".join(sorted(job.id for job in scheduler.doomed))
                warnings.warn(
                    f"the scheduler could not cancel the jobs {jobs}; do so by hand", AgpsWarning, stacklevel=1
                )
            if kept := " ".join(self._kept):
                self._kept = []
                ending = f"{self._dialect.commands['cancel'][0]} {kept}"
                message = f"jobs were left in the queue for the next run to take up; to end them instead: {ending}"
                _log.warning(message)
        await super().__aexit__(*error)

    def release(self) -> None:
        super().release()
        for folder in self._workdir.glob(f"{DISCARDED}*"):
            shutil.rmtree(folder, ignore_errors=True)
        with contextlib.suppress(OSError):  # unless it is empty
            self._workdir.rmdir()

    def validate(self, request: Request) -> None:
        super().validate(request)
        self._options_for(request)
        self._check_commands()

    async def evaluate(self, request: Request) -> dict[str, Value]:
        return await self._carry_out(request, None)

    async def explain(self, request: Request) -> tuple[dict[str, Value], list[Section]]:
        sections: list[Section] = [("submitted with", " ".join(self._shown_submission(request)))]
        return await self._carry_out(request, sections), sections

    async def has_job(self, id: str) -> bool:
        return bool(await self._in_a_thread(self._folder_of(id).job))

    async def abandon(self, id: str) -> None:
        await self._withdraw(self._folder_of(id))

    async def note_stored(self, id: str) -> None:
        """Clear away a job's folder, which a crash would have needed until agps had stored the outcome."""
        if request := self._judged.pop(id, None):
            await self._in_a_thread(self._clear_away, request)

    def _check_commands(self) -> None:
        for name, (program, *_) in self._dialect.commands.items():
            require_program(name, program, {})

    async def _carry_out(self, request: Request, sections: list[Section] | None) -> dict[str, Value]:
        is_stored, request = bool(request.id), replace(request, id=request.id or secrets.token_hex(8))
        folder = self._folder_of(request.id)
        try:
            if failure := await self._in_a_thread(folder.text, "failure"):
                raise EvaluationError(failure)
            await self._see_through(folder, request)
            return await self._in_a_thread(self._read, folder, request, sections)
        except EvaluationError as error:
            raise EvaluationError(await self._in_a_thread(self._fail, folder, request, str(error))) from None
        except (JobError, ProblemError):
            await self._in_a_thread(folder.remove)
            raise
        except anyio.get_cancelled_exc_class():
            has_ended = await self._in_a_thread(folder.has, "ended")
            if not (leaving() and (self._keeps_jobs or has_ended)):
                await self._withdraw(folder)
            elif not has_ended and (job := await self._in_a_thread(folder.job)):
                self._kept.append(job.id)
            raise
        finally:
            if not is_stored:
                await self.note_stored(request.id)

    async def _see_through(self, folder: JobFolder, request: Request) -> None:
        """Return once a job has run undisturbed to its end, and its files are here."""
        if await self._in_a_thread(folder.is_queued_with_other, self._shown_submission(replace(request, worker=0))):
            await self._withdraw(folder)
        judge, has_recurred = Judge(self._dialect, self.reads, self._latency), False
        for _ in range(MOST_INTERRUPTIONS):
            job = await self._in_a_thread(folder.job) or await self._submitted(folder, request)
            row, was_seen = await self._follow(job, folder)
            if row.state == STUCK:
                await self._withdraw(folder)
                raise JobError(f"the job {job.id} cannot start: {row.reason}; mend that, and run again")
            if not (rerun := await judge.verdict(folder, row, was_seen)):
                return
            if rerun.may_recur and has_recurred:
                raise EvaluationError(f"the job {job.id} {rerun.cause}, and the job before it was lost too")
            _log.warning("the job %s %s, so it is submitted again", job.id, rerun.cause)
            has_recurred |= rerun.may_recur
            await self._in_a_thread(folder.remove)
        raise EvaluatorUnavailableError(
            f"the scheduler has lost {MOST_INTERRUPTIONS} jobs of one simulation in a row, and the last "
            f"{rerun and rerun.cause}; run again when the cluster is well"
        )

    async def _submitted(self, folder: JobFolder, request: Request) -> Job:
        """Submit the job, and again for as long as the refusal may be transient."""
        assert self._scheduler is not None
        with waiting(QUEUE, restart=True):
            was_tried = await self._in_a_thread(folder.has, "submitted")
            if was_tried and (job := await self._found_after_all(folder, await self._scheduler.next_listing())):
                return job
            steps, deadline = await self._in_a_thread(self._prepare, folder, request), None
            await anyio.lowlevel.checkpoint_if_cancelled()
            while complaint := await self._in_a_thread(self._submit, folder, steps, request):
                with waiting(f"the scheduler, which says: {complaint}"):
                    if job := await self._found_after_all(folder, listing := await self._scheduler.next_listing()):
                        return job
                is_final, is_transient = (
                    bool(listing.fault is None and re.search(each, complaint, re.IGNORECASE))
                    for each in (self._dialect.FINAL_REFUSAL, self._dialect.TRANSIENT_REFUSAL)
                )
                is_final, is_transient = is_final > is_transient, is_transient > is_final  # a banner may hold any words
                # A limit on the number of jobs has many wordings, so the patience runs only while none of ours can end.
                if is_transient or listing.fault or self._scheduler.followed or deadline is None:
                    deadline = anyio.current_time() + self._patience
                if is_final or anyio.current_time() > deadline:
                    lasting = f", and has for {self._patience:g} s" * (not is_final)
                    raise JobError(f"the scheduler refuses the job{lasting}: {complaint}; mend that, and run again")
            job = await self._in_a_thread(folder.job)
            assert job is not None
            self._scheduler.ours.add(job)
            return job

    async def _found_after_all(self, folder: JobFolder, listing: Listing) -> Job | None:
        """Look for the job of a submit command that has failed, since only its reply may have been lost."""
        assert self._scheduler is not None
        while listing.fault and self._dialect.lists_names:
            listing = await self._scheduler.next_listing()
        if id := listing.id_of(await self._in_a_thread(lambda: folder.job_name)):
            await self._in_a_thread(folder.adopt, id)
        return await self._in_a_thread(folder.job)

    async def _follow(self, job: Job, folder: JobFolder) -> tuple[Row, bool]:
        """Return a job's last row, and whether it was ever seen alive. Only its running time is the simulation's."""
        assert self._scheduler is not None
        awaited: str | None = QUEUE
        was_seen, restart = False, True
        self._scheduler.followed.add(job)
        try:
            while True:
                with waiting(awaited, restart) if awaited else contextlib.nullcontext():
                    reason = awaited
                    while reason == awaited:
                        listing = await self._scheduler.next_listing()
                        row = listing.row_of(job)
                        if listing.fault:
                            reason = f"the scheduler, which says: {listing.fault}"
                        elif row.state in ENDED or row.state == STUCK:
                            return row, was_seen
                        else:
                            was_seen, queue = True, QUEUE + f" ({row.reason})" * (row.reason not in USUAL_REASONS)
                            reason = None if await self._is_running(row, folder) else queue
                awaited, restart = reason, not listing.fault and row.state != "SUSPENDED"
        finally:
            self._scheduler.followed.discard(job)

    async def _is_running(self, row: Row, folder: JobFolder) -> bool:
        """Tell whether the job is running. In a state that agps does not know, the job's own mark tells."""
        return row.state in RUNNING or (row.state not in QUEUED and await self._in_a_thread(folder.has, "started"))

    async def _withdraw(self, folder: JobFolder) -> None:
        """Cancel a job and remove its folder. Without that, a job that could not be cancelled ends as it starts."""
        assert self._scheduler is not None
        with anyio.CancelScope(shield=True):
            if job := await self._in_a_thread(folder.job):
                await self._scheduler.cancel(job)
            await self._in_a_thread(folder.remove)

    async def _in_a_thread(self, function: Callable[..., T], *arguments: Any) -> T:
        """Call a function in a thread. It is never left half done, and is called even for a cancelled simulation."""
        with anyio.CancelScope(shield=True):
            result = await anyio.to_thread.run_sync(function, *arguments, limiter=self._threads)
        return result  # noqa: RET504 (mypy takes the scope for one that may swallow an error)

    def _folder_of(self, id: str) -> JobFolder:
        if not re.fullmatch(r"[A-Za-z0-9][\w.-]*", id):
            raise ProblemError(f"the id {checks.shown(id)} cannot name a job's folder; use letters and digits")
        return JobFolder(self._workdir / id)

    def _options_for(self, request: Request) -> list[str]:
        return [self.filled("resources", word, request) for word in self._options]

    def _shown_submission(self, request: Request) -> list[str]:
        return [*self._dialect.commands["submit"], *self._options_for(request)]

    def _prepare(self, folder: JobFolder, request: Request) -> list[Step]:
        folder.remove()
        steps = self.set_up(request, folder.input)
        folder.note_command(self._shown_submission(replace(request, worker=0)))
        return steps

    def _submit(self, folder: JobFolder, steps: Sequence[Step], request: Request) -> str:
        """Write the job's script and submit it. Return the scheduler's complaint, or "" if it has none."""
        dialect = self._dialect
        try:
            token, name = folder.new_token(), folder.job_name
            text = script_of(
                folder, steps, token, dialect.directives(name), f"${dialect.JOB_ID}", dialect.was_preempted()
            )
            command = dialect.submission(self._options_for(request), name, str(folder.write_script(text)))
            return folder.submit(command, dialect.environment())
        except OSError as error:
            raise JobError(f"no job can be written to {self._workdir}: {error.strerror}; make room there") from error

    def _read(self, folder: JobFolder, request: Request, sections: list[Section] | None) -> dict[str, Value]:
        ending = folder.ending() or Ending([], {}, 0)
        took(ending.seconds)
        try:
            outputs = self.collect(request, folder.run, ending.codes, sections)
        except EvaluatorUnavailableError:  # the next run would read the same again
            folder.remove()
            raise
        self._judged[request.id] = request
        return outputs

    def _fail(self, folder: JobFolder, request: Request, error: str) -> str:
        """Note a failure in the job's folder, move its files to where failed runs are kept, and return the message."""
        self._judged[request.id] = request
        if folder.has("failure") or not folder.path.exists():
            return error
        files = folder.run if folder.run.exists() else folder.input
        with contextlib.suppress(OSError):
            (folder.path / "failure").write_text(error)
            shutil.copy(folder.path / LOG, files / f"agps-{LOG}")
        kept = self.put_away(request, files, has_failed=True)
        return error + f"\n  run folder: {kept}" * bool(kept)

    def _clear_away(self, request: Request) -> None:
        folder = self._folder_of(request.id)
        if not folder.has("failure"):
            self.put_away(request, folder.run, has_failed=False)
        folder.remove()

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_scheduler": None, "_threads": None}


def _command(name: str, given: Any) -> list[str]:
    words = [as_word(name, each) for each in checks.sequence(name, given, "a list of the program and its arguments")]
    if not words:
        raise ProblemError(f"{name} is empty; give the program and its arguments")
    return [
        os.path.abspath(word) if os.path.isfile(word) and (at or "/" in word) else word for at, word in enumerate(words)
    ]
