"""Keeps the workers on what the search wants, and cancels what it no longer does."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal

import anyio
from anyio.abc import TaskGroup

from agps.errors import EvaluationError, EvaluatorUnavailableError, ProblemError
from agps.evaluator import Evaluator, read_outputs
from agps.events import Evaluation, EvaluationStarted
from agps.runtime.callables import ThreadEvaluator
from agps.runtime.ledger import Ledger
from agps.runtime.plan import Plan
from agps.runtime.stopwatch import Stopwatch
from agps.search.protocol import Ask, Trial

MAX_ERROR_LENGTH = 8000


@dataclass(eq=False)
class Job:
    number: int
    trial: Trial
    began: float
    scope: anyio.CancelScope = field(default_factory=anyio.CancelScope)
    stopwatch: Stopwatch = field(default_factory=Stopwatch)
    decided: bool = False  # how it ends is known
    recorded: bool = False  # and is in the ledger; after a time-out, that is before it frees its slot


class Scheduler:
    def __init__(self, evaluator: Evaluator, plan: Plan, ledger: Ledger, tasks: TaskGroup) -> None:
        self.started = 0
        self.last_error: BaseException | None = None
        self._evaluator, self._plan, self._ledger, self._tasks = evaluator, plan, ledger, tasks
        self._options = plan.options
        self._allowance = (plan.options.max_evaluations or math.inf) - ledger.past.spent
        self._jobs: list[Job] = []
        self._failures: Counter[Trial] = Counter()
        self._change: anyio.Event | None = None
        self._warned_of_threads = False

    @property
    def busy(self) -> bool:
        return not all(job.recorded for job in self._jobs)

    @property
    def exhausted(self) -> bool:
        return self.started >= self._allowance

    def ready(self, ask: Ask) -> Trial | None:
        """The needed trial whose outcome the search is to be told now, if there is one."""
        in_order = self._options.deterministic or self._options.workers == 1
        return next((trial for trial in ask.needed[: 1 if in_order else None] if trial in self._ledger.outcomes), None)

    def cancel_unwanted(self, ask: Ask) -> None:
        if self._jobs:
            wanted = {*self._needed(ask), *ask.ahead}
            for job in self._jobs:
                if job.trial not in wanted:
                    job.scope.cancel()

    def start_wanted(self, ask: Ask) -> None:
        for trial in self._needed(ask):
            self._start(trial)
        for trial in ask.ahead:
            if self._allowance - self.started > self._options.workers:  # the last of the budget is not for guesses
                self._start(trial)

    async def wait(self) -> None:
        """Until a job ends or `wake` is called."""
        self._change = anyio.Event()
        await self._change.wait()

    def wake(self) -> None:
        if self._change:
            self._change.set()

    def cancel_all(self) -> None:
        for job in self._jobs:
            job.scope.cancel()

    def abandon_threads(self) -> None:
        if isinstance(self._evaluator, ThreadEvaluator):
            self._evaluator.abandon()

    def _needed(self, ask: Ask) -> Sequence[Trial]:
        """While an earlier trial is awaited in order, a known decrease already makes the later ones pointless."""
        if ask.enough and self._options.deterministic:
            for position, trial in enumerate(ask.needed):
                known = self._ledger.outcomes.get(trial)
                if known and known.cost is not None and ask.enough(known.outputs):
                    return ask.needed[:position]
        return ask.needed

    def _start(self, trial: Trial) -> None:
        ledger = self._ledger
        if len(self._jobs) >= self._options.workers or self.exhausted or trial in ledger.outcomes:
            return
        if any(job.trial == trial and not job.recorded for job in self._jobs):
            return
        job = Job(ledger.next_number(), trial, ledger.now)
        self._jobs.append(job)
        self.started += 1
        ledger.emit(EvaluationStarted(job.began, job.number, trial.x, trial.setting.value))
        self._tasks.start_soon(self._work, job)

    async def _work(self, job: Job) -> None:
        try:
            if self._options.timeout is None:
                await self._evaluate(job)
            else:
                async with anyio.create_task_group() as timer:
                    timer.start_soon(self._time_out, job, self._options.timeout)
                    await self._evaluate(job)
                    timer.cancel_scope.cancel()
        finally:
            await self._end(job, "cancelled")
            self._jobs.remove(job)
            self.wake()

    async def _evaluate(self, job: Job) -> None:
        with job.scope, job.stopwatch.current():
            try:
                outputs = read_outputs(await self._evaluator.evaluate(self._plan.request(job.trial)))
                self._plan.goal.check(outputs)
            except (ProblemError, EvaluatorUnavailableError):
                raise
            except Exception as error:
                if not job.scope.cancel_called:  # else it may be the cancelling that broke it
                    await self._fail(job, error)
            except anyio.get_cancelled_exc_class() as error:
                if anyio.current_effective_deadline() == -math.inf:
                    raise
                await self._fail(job, error)  # it awaited something that someone else cancelled
            else:
                await self._end(job, "finished", outputs)

    async def _time_out(self, job: Job, seconds: float) -> None:
        await job.stopwatch.until(seconds)
        if job.decided:
            return
        if isinstance(self._evaluator, ThreadEvaluator) and not self._warned_of_threads:
            self._warned_of_threads = True
            self._ledger.notice(
                "an evaluation timed out in a thread, which cannot be killed and holds its worker until it ends; "
                "wrap the function in agps_python.PythonEvaluator to run it in processes that can be"
            )
        job.scope.cancel()
        await self._fail(job, EvaluationError(f"timed out after {seconds:g} s"))

    async def _fail(self, job: Job, error: BaseException) -> None:
        self.last_error = error
        self._failures[job.trial] += 1
        await self._end(job, "failed", error=describe(error))

    async def _end(
        self,
        job: Job,
        status: Literal["finished", "failed", "cancelled"],
        outputs: dict[str, float] | None = None,
        error: str | None = None,
    ) -> None:
        if job.decided:
            return
        job.decided = True
        trial, duration = job.trial, job.stopwatch.elapsed
        cost = outputs[self._plan.goal.objective] if outputs else None
        evaluation = Evaluation(job.number, trial.x, trial.setting.value, status, cost, outputs or {}, error, duration)
        settled = status == "finished" or (status == "failed" and self._failures[trial] > self._options.retries)
        await self._ledger.record(evaluation, trial if settled else None)
        job.recorded = True
        self.wake()


def describe(error: BaseException) -> str:
    """Why a point failed, in words."""
    while isinstance(error, BaseExceptionGroup) and len(error.exceptions) == 1:
        error = error.exceptions[0]
    text = str(error) if isinstance(error, EvaluationError) else f"{type(error).__name__}: {error}".rstrip(": ")
    half = MAX_ERROR_LENGTH // 2
    return text if len(text) <= MAX_ERROR_LENGTH else f"{text[:half]} ... {text[-half:]}"
