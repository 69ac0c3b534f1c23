"""The evaluator: submits a job or takes one up, follows it through the queue, and reads what it has left."""

import contextlib
import inspect
import logging
import os
import re
import secrets
import shutil
import signal
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal, Self, TypeVar

import anyio
import anyio.lowlevel
import anyio.to_thread

from agps import AgpsWarning, EvaluationError, EvaluatorUnavailableError, ProblemError, Request
from agps.plugin import checks, leaving, placeholder_values, took, waiting
from agps_slurm.job import DISCARDED, LOG, Ending, JobFolder, script_of
from agps_slurm.scheduler import ENDED, INTERRUPTED, QUEUED, UNKNOWN, Scheduler, State, is_passing
from agps_subprocess import SubprocessEvaluator, failures
from agps_subprocess.evaluator import AnyPath, Section, sections_of
from agps_subprocess.inputs import as_word
from agps_subprocess.scanning import Value
from agps_subprocess.simulation import Simulation

T = TypeVar("T")
QUEUE = "the batch queue"
USUAL_REASONS = {"", "None", "Priority", "Resources", "BeginTime"}
OWN_OPTIONS = {"wrap", "array", "wait", "chdir", "output", "parsable", "test-only", "input"}
MOST_LOSSES = 20  # of one simulation's jobs, after which something is wrong with the cluster
AT_ONCE = 8  # folders that are filled, submitted or read
_log = logging.getLogger("agps.slurm")
_OUT_OF_MEMORY = re.compile(r"exceeded (?:job )?memory limit|oom[-_ ]kill", re.IGNORECASE)


class SlurmEvaluator(SubprocessEvaluator):
    """Runs a program for each point as a batch job, which outlives a crash of agps.

    It takes all that SubprocessEvaluator does. docs/slurm.md describes the further arguments.
    """

    def __init__(
        self,
        *arguments: Any,
        resources: Mapping[str, Any] | None = None,
        on_exit: Literal["cancel", "keep"] = "cancel",
        interval: float = 5.0,
        latency: float = 90.0,
        submit: Sequence[AnyPath] = ("sbatch", "--parsable"),
        status: Sequence[AnyPath] = ("squeue", "--me", "-h", "-t", "all", "-o", "%i|%T|%r"),
        cancel: Sequence[AnyPath] = ("scancel",),
        workdir: AnyPath | None = None,
        **keywords: Any,
    ) -> None:
        self._workdir = Path(as_word("workdir", "agps-jobs" if workdir is None else workdir)).expanduser().absolute()
        super().__init__(*arguments, workdir=self._workdir, **keywords)
        if on_exit not in ("cancel", "keep"):
            raise ProblemError(f'on_exit is {checks.shown(on_exit)}; give "cancel" or "keep"')
        self._keeps_jobs = on_exit == "keep"
        self._interval, self._latency = checks.positive("interval", interval), checks.positive("latency", latency)
        self._commands = {
            name: _command(name, each) for name, each in {"submit": submit, "status": status, "cancel": cancel}.items()
        }
        self._submit = [*self._commands["submit"], *_options(resources)]
        for name in (name for name in self._env if not re.fullmatch(r"[A-Za-z_][A-Za-z0-9_]*", name)):
            raise ProblemError(f"env has {name!r}, which a job script cannot set; use letters, digits and _")
        self._scheduler: Scheduler | None = None
        self._judged: dict[str, Request] = {}  # by id: jobs whose outcome agps has not stored yet
        self._kept: list[str] = []  # the jobs that were left to run

    async def __aenter__(self) -> Self:
        if not self.in_use:
            self._scheduler = Scheduler(self._commands["status"], self._commands["cancel"], self._interval)
            self._threads = anyio.CapacityLimiter(AT_ONCE)
        return await super().__aenter__()

    async def __aexit__(self, *error: object) -> None:
        if self.in_use == 1 and (scheduler := self._scheduler):
            await scheduler.cancel()
            self._scheduler = None
            if scheduler.doomed:
                jobs = " ".join(sorted(scheduler.doomed))
                warnings.warn(
                    f"the scheduler could not cancel the jobs {jobs}; do so by hand", AgpsWarning, stacklevel=1
                )
            if kept := " ".join(self._kept):
                self._kept = []
                ending = f"{self._commands['cancel'][0]} {kept}"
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
        self._submit_command(request)
        for name, (program, *_) in self._commands.items():
            failures.require_program(name, program, {})

    async def evaluate(self, request: Request) -> dict[str, Value]:
        return await self._carry_out(request, None)

    async def explain(self, request: Request) -> tuple[dict[str, Value], list[Section]]:
        sections: list[Section] = [("submitted with", " ".join(self._submit_command(request)))]
        return await self._carry_out(request, sections), sections

    async def has_job(self, id: str) -> bool:
        return bool(await self._in_a_thread(self._folder_of(id).job_id))

    async def abandon(self, id: str) -> None:
        await self._withdraw(self._folder_of(id))

    async def note_stored(self, id: str) -> None:
        """Until now, a crash would have needed the folder to find the outcome again."""
        if request := self._judged.pop(id, None):
            await self._in_a_thread(self._clear_away, request)

    def _require_programs(self, command: list[str], env: dict[str, str]) -> None:
        """Only the nodes need them."""

    async def _carry_out(self, request: Request, sections: list[Section] | None) -> dict[str, Value]:
        is_stored, request = bool(request.id), replace(request, id=request.id or secrets.token_hex(8))
        folder = self._folder_of(request.id)
        try:
            await self._see_through(folder, request)
            return await self._in_a_thread(self._read, folder, request, sections)
        except EvaluationError as error:
            raise EvaluationError(await self._in_a_thread(self._fail, folder, request, str(error))) from None
        except anyio.get_cancelled_exc_class():
            has_ended = await self._in_a_thread(folder.has, "ended")
            if not (leaving() and (self._keeps_jobs or has_ended)):
                await self._withdraw(folder)
            elif not has_ended and (job := await self._in_a_thread(folder.job_id)):
                self._kept.append(job)
            raise
        finally:
            if not is_stored:
                await self.note_stored(request.id)

    async def _see_through(self, folder: JobFolder, request: Request) -> None:
        """Until a job has run to its end and its files are here. Raises EvaluationError if it hit a limit."""
        if failure := await self._in_a_thread(folder.text, "failure"):
            raise EvaluationError(failure)
        if await self._in_a_thread(folder.is_queued_with_other, self._submit_command(replace(request, worker=0))):
            await self._withdraw(folder)
        for _ in range(MOST_LOSSES):
            job = await self._in_a_thread(folder.job_id) or await self._submitted(folder, request)
            state, was_seen = await self._follow(job)
            if state.name not in INTERRUPTED and await self._has_ended(folder, job, state, was_seen):
                return
            await self._in_a_thread(folder.remove)
        raise EvaluatorUnavailableError(
            f"the scheduler has lost {MOST_LOSSES} jobs of one simulation in a row, the last as {state.name}; "
            "run again when the cluster is well"
        )

    async def _submitted(self, folder: JobFolder, request: Request) -> str:
        assert self._scheduler is not None
        with waiting(QUEUE, restart=True):
            command, script = self._submit_command(request), await self._in_a_thread(self._prepare, folder, request)
            await anyio.lowlevel.checkpoint_if_cancelled()
            while complaint := await self._in_a_thread(folder.submit, command, script):
                with waiting(f"the scheduler, which says: {complaint}"):
                    if not is_passing(complaint) and not (await self._scheduler.next_listing()).fault:
                        await self._in_a_thread(folder.remove)
                        raise EvaluatorUnavailableError(
                            f"the scheduler refuses the job: {complaint}; mend that, and run again"
                        )
                    await self._scheduler.next_listing()
            return await self._in_a_thread(folder.job_id) or ""

    async def _follow(self, job: str) -> tuple[State, bool]:
        """How it has ended, and whether it was ever seen alive. Only the time in which it runs is the simulation's."""
        assert self._scheduler is not None
        awaited: str | None = QUEUE
        was_seen, restart = False, True
        while True:
            with waiting(awaited, restart) if awaited else contextlib.nullcontext():
                reason = awaited
                while reason == awaited:
                    listing = await self._scheduler.next_listing()
                    state = listing.state_of(job)
                    if listing.fault:
                        reason = f"the scheduler, which says: {listing.fault}"
                    elif state.name in ENDED or state.name == UNKNOWN:
                        return state, was_seen
                    else:
                        was_seen, queue = True, QUEUE + f" ({state.reason})" * (state.reason not in USUAL_REASONS)
                        reason = queue if state.name in QUEUED else None
            awaited, restart = reason, not listing.fault and state.name != "SUSPENDED"

    async def _has_ended(self, folder: JobFolder, job: str, state: State, was_seen: bool) -> bool:
        """False if the job was lost. The state comes first, since a program may exit well on the scheduler's signal."""
        with waiting("the job's files to reach this machine"):
            deadline, pause = anyio.current_time() + self._latency, 0.05
            while True:
                log, ending = await self._in_a_thread(lambda: (folder.text(LOG), folder.ending()))
                if state.name in ("TIMEOUT", "DEADLINE") or "DUE TO TIME LIMIT" in log:
                    raise EvaluationError(f"the job {job} reached its time limit; raise `time` in resources")
                is_killed = ending is None or any(code not in self._rules.exit_codes for code in ending.codes)
                if state.name == "OUT_OF_MEMORY" or (is_killed and _OUT_OF_MEMORY.search(log)):
                    raise EvaluationError(f"the job {job} exceeded its memory limit; raise `mem` in resources")
                if state.name == "CANCELLED" and was_seen:
                    raise EvaluationError(f"the job {job} was cancelled, but not by agps")
                if state.name == "CANCELLED" or (
                    re.search(r"JOB \S+ ON \S+ CANCELLED", log.rstrip().rpartition("\n")[2]) and not ending
                ):
                    return False
                outputs = [each.file for each in self._rules.outputs.values()]
                late = await self._in_a_thread(folder.missing, ending, outputs) if ending else "ended"
                if late is None:
                    return True
                if anyio.current_time() > deadline:
                    return await self._give_up_on(folder, job, state, late if ending else None, log)
                await anyio.sleep(pause := min(2 * pause, self._interval))

    async def _give_up_on(self, folder: JobFolder, job: str, state: State, late: str | None, log: str) -> bool:
        if late:
            raise EvaluatorUnavailableError(
                f"{folder.run / late} has not arrived whole after {self._latency:g} s; see to the shared file system, "
                "or raise latency, and run again"
            )
        if state.name == UNKNOWN:
            return False
        last_words = "".join(log.strip().splitlines()[-1:])[:300]
        if await self._in_a_thread(folder.has, "started"):
            raise EvaluationError(f"the job {job} was broken off as {state.name} ({state.reason}) {last_words}".strip())
        await self._in_a_thread(folder.remove)
        raise EvaluatorUnavailableError(
            f"the job {job} ended as {state.name} without a trace in {self._workdir}{f' ({last_words})' * bool(log)}; "
            "give a workdir that the nodes share with this machine"
        )

    async def _withdraw(self, folder: JobFolder) -> None:
        """Without its folder, a job that the scheduler could not cancel ends as soon as it starts."""
        assert self._scheduler is not None
        with anyio.CancelScope(shield=True):
            if job := await self._in_a_thread(folder.job_id):
                await self._scheduler.cancel(job)
            await self._in_a_thread(folder.remove)

    async def _in_a_thread(self, function: Callable[..., T], *arguments: Any) -> T:
        """It is never left half done, and it is done even for a simulation that has been cancelled."""
        with anyio.CancelScope(shield=True):
            result = await anyio.to_thread.run_sync(function, *arguments, limiter=self._threads)
        return result  # noqa: RET504 (mypy takes the scope for one that may swallow an error)

    def _folder_of(self, id: str) -> JobFolder:
        if not re.fullmatch(r"[A-Za-z0-9][\w.-]*", id):
            raise ProblemError(f"the id {checks.shown(id)} cannot name a job's folder; use letters and digits")
        return JobFolder(self._workdir / id)

    def _submit_command(self, request: Request) -> list[str]:
        values = placeholder_values(request)
        return [self._placeholders.parse(word, values, "resources").fill(values) for word in self._submit]

    def _prepare(self, folder: JobFolder, request: Request) -> str:
        """Returns the script."""
        filled = self._fill_forms(request)
        folder.remove()
        try:
            folder.input.mkdir(parents=True)
            self._fill(folder.input, filled.templates, request)
            folder.note_command(self._submit_command(replace(request, worker=0)))
        except OSError as error:
            raise failures.unusable(self._workdir, error.strerror) from error
        Simulation(self._rules, filled.command, filled.env, folder.input).mark_copies()
        return script_of(folder, self._rules, filled.command, filled.env)

    def _read(self, folder: JobFolder, request: Request, sections: list[Section] | None) -> dict[str, Value]:
        filled, ending = self._fill_forms(request), folder.ending() or Ending([], {}, 0)
        simulation = Simulation(self._rules, filled.command, filled.env, folder.run)
        # The shell gives 128 plus its number for a signal.
        codes = (
            128 - code if 0 < code - 128 < signal.NSIG and code not in self._rules.exit_codes else code
            for code in ending.codes
        )
        took(ending.seconds)
        try:
            self._files.check_links()
            simulation.judge(lambda: next(codes))
            findings = simulation.read()
        except (EvaluationError, OSError) as error:
            raise EvaluationError("\n  ".join(simulation.failure(error))) from None
        if sections is not None:
            sections += sections_of(self._command, filled, findings, folder.run)
        self._judged[request.id] = request
        return {name: finding.value for name, finding in findings.items()}

    def _fail(self, folder: JobFolder, request: Request, error: str) -> str:
        """The whole message. Its files are moved to where failed runs are kept, so the verdict is noted."""
        self._judged[request.id] = request
        if folder.has("failure") or not folder.path.exists():
            return error
        kept = self._folders.create()
        with contextlib.suppress(OSError):
            (folder.path / "failure").write_text(error)
            os.replace(folder.run if folder.run.exists() else folder.input, kept)
            shutil.copy(folder.path / LOG, kept / f"agps-{LOG}")
        return error + f"\n  run folder: {kept}" * self._folders.failed(kept, request)

    def _clear_away(self, request: Request) -> None:
        folder = self._folder_of(request.id)
        if self._folders.keeps_best and not folder.has("failure"):
            with contextlib.suppress(OSError):
                os.replace(folder.run, kept := self._folders.create())
                self._folders.finished(kept, request)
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


def _options(resources: Any) -> list[str]:
    """As arguments of the submit command, where no value can become another option."""
    if resources is not None and not isinstance(resources, Mapping):
        raise ProblemError(f'resources is {checks.shown(resources)}; give a table such as {{ time = "0:30:00" }}')
    options = []
    for key, value in (resources or {}).items():
        if not re.fullmatch(r"[a-z][a-z0-9-]+", name := str(key).removeprefix("--").replace("_", "-")):
            raise ProblemError(f"resources has {key!r}; give the long name of an option of sbatch, such as ntasks")
        if name in OWN_OPTIONS:
            raise ProblemError(f"resources has {key!r}, which agps sets itself or cannot follow; leave it out")
        if isinstance(value, bool):
            options += [f"--{name}"] * value
        else:
            options.append(f"--{name}={value if checks.is_number(value) else as_word(f'resources.{key}', value)}")
    return options


def _signature() -> inspect.Signature:
    """With the inherited keys spelt out, so that a problem file's misspelt one is named."""
    inherited, own = (inspect.signature(each.__init__).parameters for each in (SubprocessEvaluator, SlurmEvaluator))
    added = [each for name, each in own.items() if each.kind is each.KEYWORD_ONLY and name not in inherited]
    return inspect.Signature([*list(inherited.values())[1:], *added])


SlurmEvaluator.__signature__ = _signature()  # type: ignore[attr-defined]
