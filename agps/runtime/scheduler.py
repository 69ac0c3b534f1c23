"""The scheduler keeps the workers on what the search wants, and cancels what it no longer wants."""

import asyncio
import contextlib
import functools
import math
import time
import types
from collections import Counter
from collections.abc import Callable, Coroutine, Generator, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, TypeVar

import anyio
from anyio.abc import TaskGroup

from agps.errors import EvaluationError, EvaluatorUnavailableError, ProblemError, asks_to_stop, lone_error
from agps.events import Evaluation, EvaluationWaiting
from agps.outputs import Outputs
from agps.runtime.budget import Budget
from agps.runtime.halting import Halt
from agps.runtime.ledger import Ledger, simulation_of
from agps.runtime.plan import Plan
from agps.runtime.simulator import Simulator
from agps.runtime.stopwatch import LongWaits, Stopwatch
from agps.runtime.workers import Worker, Workers
from agps.search.priors import place
from agps.search.protocol import Ask, Status, Trial
from agps.store.records import Abandoned

MAX_ERROR_LENGTH = 8000
LONG_WAIT = 10.0  # seconds after which a wait for a service is mentioned
T = TypeVar("T")
GRACE = 10.0  # seconds


@dataclass(eq=False)
class Job:
    number: int
    trial: Trial
    id: str
    stopwatch: Stopwatch
    worker: Worker | None  # None: it repeats a job that still holds one
    is_check: bool = False  # it repeats another job, and its result is not for the search
    began: int = field(default_factory=time.time_ns)
    scope: anyio.CancelScope = field(default_factory=lambda: anyio.CancelScope(shield=True))  # see cancel_all
    outputs: Outputs | None = None
    duration: float | None = None  # known once the simulation has replied
    decided: bool = False  # how it ends is known
    recorded: bool = False  # and is in the ledger; after a time-out, that is before it frees its slot


class Scheduler:
    def __init__(self, simulator: Simulator, plan: Plan, ledger: Ledger, halt: Halt, tasks: TaskGroup) -> None:
        self.started = 0
        self.last_error: BaseException | None = None
        self.last_finished: Job | None = None
        self._simulator, self._plan, self._ledger, self._halt, self._tasks = simulator, plan, ledger, halt, tasks
        self._options = plan.options
        self.budget = Budget(plan, ledger)
        self.is_refused = False
        """This says whether the budget was too small for a trial of the last ask."""
        self._jobs: list[Job] = []
        self._latest: dict[Trial, Job] = {}  # of those, by what they simulate
        self._failures: Counter[Trial] = Counter()
        self._change: anyio.Event | None = None
        self._long_waits = LongWaits(tasks, LONG_WAIT, self._notice)
        self._warned_of_threads = False
        self.workers = Workers(plan.options.workers, tasks, self.wake)
        self.is_draining = False
        """This says whether the running simulations are to finish, and no others to start."""
        self._outlives = hasattr(simulator.evaluator, "abandon")
        self._orphans = {each.id: simulation_of(each) for each in ledger.past.in_flight if self._outlives}
        halt.wake = self.wake

    @property
    def staffing(self) -> tuple[int, bool]:
        return self._plan.staffing(max(self.workers.count, 1), self._options.deterministic)

    @property
    def busy(self) -> bool:
        return not all(job.recorded for job in self._jobs)

    def ready(self, ask: Ask) -> Trial | None:
        """Return the needed trial whose outcome the search is to be told now, if there is one."""
        points, deterministic = self.staffing
        in_order = deterministic or points == 1
        return next((trial for trial in ask.needed[: 1 if in_order else None] if trial in self._ledger.outcomes), None)

    def cancel_unwanted(self, ask: Ask) -> None:
        if self._jobs and not self.is_draining:
            wanted = {*self._needed(ask), *ask.ahead}
            for job in self._jobs:
                is_pointless = job.trial.whole not in wanted or job.trial.whole in self._ledger.outcomes
                if is_pointless and not (job.is_check and job.trial.seed):
                    job.scope.cancel()

    def start_wanted(self, ask: Ask) -> None:
        """Start the simulations that the ask wants, beginning with those that an earlier call has left running."""
        wanted = {*self._needed(ask), *ask.ahead} if self._orphans else ()
        for trial in [each for each in self._orphans.values() if each.whole in wanted]:
            self._start([trial] if trial in self._ledger.missing(trial.whole) else [])
        self.is_refused = False
        for trial in self._needed(ask):
            self._start(self._ledger.missing(trial))
        for trial in ask.ahead:
            if self.budget.allows(trial, spare=self.workers.count):  # the last of the budget is not for guesses
                self._start(self._ledger.missing(trial))
        self.workers.pass_on()

    async def abandon_unwanted(self, ask: Ask) -> bool:
        """End the jobs that an earlier call has left, unless wanted under the same id. Tell whether there were any."""
        if not self._orphans:
            return False
        ledger, wanted = self._ledger, {*self._needed(ask), *ask.ahead}
        unwanted = [
            id
            for id, trial in self._orphans.items()
            if not (trial.whole in wanted and trial in ledger.missing(trial.whole) and ledger.id_of(trial) == id)
        ]
        if unwanted:
            await self._abandon(unwanted)
        return bool(unwanted)

    async def take_over(self, left: Mapping[str, Trial | None]) -> list[Trial]:
        """Settle the jobs that other runs have left in flight, and return the points that this run takes over."""
        ledger, plan, has_job = self._ledger, self._plan, getattr(self._simulator.evaluator, "has_job", None)
        alive = [id for id in left if not has_job or await has_job(id)]
        useful = {
            trial: id
            for id in (alive if has_job and plan.kind.learns else ())
            if (trial := left[id]) and plan.schedule.mesh_size_of(trial.setting) and place(plan.space, trial.x)
        }
        await ledger.recall(trial.whole for trial in useful)
        useful = {trial: id for trial, id in useful.items() if trial in ledger.missing(trial.whole)}
        for trial, id in useful.items():
            ledger.lend_id(trial, id)
            self._orphans[id] = trial
        await self._abandon([id for id in left if id not in self._orphans])
        if alive:
            ledger.notice(
                f"an earlier run in this cache has left simulations in flight; this run takes over {len(useful)} of "
                f"them, and has cancelled {len(alive) - len(useful)}"
            )
        return list(dict.fromkeys(trial.whole for trial in useful))

    async def clear_away_the_stored(self) -> None:
        """Release the jobs that the evaluator still keeps because a crash came just after their results were saved."""
        evaluator, past = self._simulator.evaluator, self._ledger.past
        if self._outlives and hasattr(evaluator, "note_stored") and (has_job := getattr(evaluator, "has_job", None)):
            last = {each.number for each in list(past.evaluations.values())[-past.workers :] if each.cost is not None}
            await self._abandon([id for id, start in past.starts.items() if start.number in last and await has_job(id)])

    async def _abandon(self, ids: Iterable[str]) -> None:
        async def abandon(id: str) -> None:
            try:
                await self._simulator.evaluator.abandon(id)  # type: ignore[attr-defined]
                self._ledger.note(Abandoned(id))
            except Exception as error:  # the next call tries again
                self._ledger.notice(f"the simulation {id} of an earlier call could not be ended: {describe(error)}")

        async with anyio.create_task_group() as tasks:
            for id in ids:
                self._orphans.pop(id, None)
                tasks.start_soon(abandon, id)

    async def wait(self) -> None:
        """Wait until a job ends or `wake` is called."""
        self._change = anyio.Event()
        await self._change.wait()

    def wake(self) -> None:
        if self._change:
            self._change.set()

    def cancel_all(self, leaving: bool = False) -> None:
        """Cancel every job. No other cancellation reaches them, so whoever leaves the task group must call this.

        `leaving` says that the search is not over, so a later call may want their results.
        """
        for job in self._jobs:
            job.stopwatch.is_leaving |= leaving and not job.scope.cancel_called and self._ledger.journal is not None
            job.scope.cancel()

    def _notice(self, message: str) -> None:
        self._ledger.notice(message)
        self.wake()

    def _tell_of_slow_clean_up(self) -> None:
        self._notice(
            f"a cancelled simulation was still cleaning up after {GRACE:g} s, and was cut off; if it needs longer, "
            "put its clean-up in `with anyio.CancelScope(shield=True):`"
        )

    def _tell_of_wait(self, number: int, reason: str | None) -> None:
        self._ledger.emit(EvaluationWaiting(self._ledger.now, number, reason))
        self._tasks.start_soon(self._ledger.flush)
        self.wake()

    def _needed(self, ask: Ask) -> Sequence[Trial]:
        """Return the needed trials. If they are taken in order, a known decrease makes the later ones pointless."""
        if ask.enough and self.staffing[1]:
            for position, trial in enumerate(ask.needed):
                known = self._ledger.outcomes.get(trial)
                if known and known.cost is not None and ask.enough(known.outputs):
                    return ask.needed[:position]
        return ask.needed

    def _start(self, simulations: Iterable[Trial]) -> None:
        for simulation in simulations:
            if simulation not in self._latest or self._latest[simulation].recorded:
                if not (worker := self._free_worker(simulation)):
                    return
                self._latest[simulation] = job = self._new_job(simulation, worker)
                self._tasks.start_soon(self._work, job)

    def _free_worker(self, trial: Trial) -> Worker | None:
        sharing = self._simulator.sharing
        self.is_refused = self.is_refused or not self.budget.allows(trial)
        has_room = not (self.is_refused or self.is_draining or (sharing and len(self._jobs) >= sharing.room))
        return self.workers.take() if has_room else None

    def _new_job(self, trial: Trial, worker: Worker | None, is_check: bool = False) -> Job:
        started = self._ledger.start(trial)
        stopwatch = self._long_waits.stopwatch(functools.partial(self._tell_of_wait, started.number))
        self._jobs.append(job := Job(started.number, trial, started.id, stopwatch, worker, is_check))
        self._orphans.pop(started.id, None)
        self.started += 1
        self.budget.charge(trial)
        return job

    async def _repeat(self, trial: Trial) -> Outputs | None:
        """Simulate a trial again, as a check whose result is not for the search."""
        if not self.budget.allows(trial):
            return None
        await self._work(job := self._new_job(trial, None, is_check=True))
        return job.outputs

    def start_a_check(self, trial: Trial) -> bool:
        """Repeat a trial in the background if a worker is free, and tell whether one was. No later ask cancels it."""
        if worker := self._free_worker(trial):
            self._tasks.start_soon(self._work, self._new_job(trial, worker, is_check=True))
        return worker is not None

    async def _work(self, job: Job) -> None:
        try:
            if self._outlives:  # it must not start before a later process can know of it
                await self._ledger.flush(durable=True)
                if self._ledger.write_error:
                    return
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
            if job.worker and job.stopwatch.on_release is not None:
                job.stopwatch.on_release.append(functools.partial(self.workers.give_back, job.worker))
            elif job.worker:
                self.workers.give_back(job.worker)
            if self._latest.get(job.trial) is job:
                del self._latest[job.trial]
            self.wake()

    async def _evaluate(self, job: Job) -> None:
        with job.scope:
            try:
                with job.stopwatch.current():
                    simulation = self._simulator.simulate(
                        job.trial, job.id, (job.worker or self._jobs[0].worker or Worker()).number
                    )
                    outputs, overlapped = await cancelled_once(simulation, job.scope, self._tell_of_slow_clean_up)
            except (ProblemError, EvaluatorUnavailableError):
                job.stopwatch.is_leaving = not job.scope.cancel_called
                raise
            except (Exception, SystemExit) as error:
                if asks_to_stop(error):
                    self._halt.request(Status.STOPPED)
                elif not job.scope.cancel_called:  # else it may be the cancelling that broke it
                    await self._fail(job, error)
            except anyio.get_cancelled_exc_class() as error:
                if anyio.current_effective_deadline() == -math.inf:
                    raise
                await self._fail(job, error)  # it awaited something that someone else cancelled
            else:
                job.duration, sharing = job.stopwatch.reported or job.stopwatch.elapsed, self._simulator.sharing
                checker = sharing if overlapped and not (job.is_check or job.decided) else None
                if checker is None or await checker.verify_result(outputs, lambda: self._repeat(job.trial)):
                    await self._end(job, "finished", outputs)

    async def _time_out(self, job: Job, seconds: float) -> None:
        await job.stopwatch.until(seconds)
        if job.decided or job.duration is not None:
            return
        if self._simulator.uses_threads and not self._warned_of_threads:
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
        outputs: Outputs | None = None,
        error: str | None = None,
    ) -> None:
        if job.decided:
            return
        job.decided, job.outputs = True, outputs
        trial, duration = job.trial, job.stopwatch.elapsed if job.duration is None else job.duration
        evaluation = self._plan.evaluation(job.number, trial, status, outputs or {}, error, duration)
        settled = status == "finished" or (status == "failed" and self._failures[trial] > self._options.retries)
        if status == "cancelled" and self._outlives and job.stopwatch.is_leaving:
            self._ledger.leave(evaluation)
        else:
            once_stored = functools.partial(self._note_stored, job.id)
            await self._ledger.record(evaluation, trial if settled and not job.is_check else None, once_stored)
        if outputs:
            self.last_finished = job
        job.recorded = True
        self.wake()

    async def _note_stored(self, id: str) -> None:
        if note := getattr(self._simulator.evaluator, "note_stored", None):
            with anyio.CancelScope(shield=True):
                await note(id)


async def simulate_alone(simulator: Simulator, plan: Plan, halt: Halt, trials: Sequence[Trial]) -> list[Evaluation]:
    """Simulate with the run's workers and time-out, but outside its ledger. After a stop, it waits to be cancelled."""
    ledger, ended = Ledger(plan), dict[Trial, Evaluation]()
    with lone_error():
        async with contextlib.aclosing(ledger), anyio.create_task_group() as tasks:
            scheduler = Scheduler(simulator, plan, ledger, halt, tasks)
            scheduler.budget = Budget(plan, ledger, is_unlimited=True)
            try:
                while waiting := [trial for trial in trials if trial not in ended]:
                    scheduler.start_wanted(Ask([] if halt and scheduler.started else waiting))
                    await scheduler.wait()
                    ended |= {simulation_of(each): each for each in ledger.history if each.status != "cancelled"}
                    ledger.history.clear()
            finally:
                scheduler.cancel_all()
                scheduler.workers.close()
                tasks.cancel_scope.cancel()
                simulator.abandon_threads()
    return [ended[trial] for trial in trials]


def describe(error: BaseException) -> str:
    """Say in words why a point failed."""
    while isinstance(error, BaseExceptionGroup) and len(error.exceptions) == 1:
        error = error.exceptions[0]
    if isinstance(error, RuntimeError) and isinstance(error.__cause__, StopIteration):  # as it leaves a coroutine
        return "StopIteration: next() was called on an iterator with nothing left, such as an empty output"
    if isinstance(error, SystemExit):
        return f"the cost called sys.exit({'' if error.code is None else repr(error.code)[:MAX_ERROR_LENGTH]})"
    text = str(error) if isinstance(error, EvaluationError) else f"{type(error).__name__}: {error}".rstrip(": ")
    half = MAX_ERROR_LENGTH // 2
    return text if len(text) <= MAX_ERROR_LENGTH else f"{text[:half]} ... {text[-half:]}"


async def cancelled_once(work: Coroutine[Any, Any, T], outer: anyio.CancelScope, on_overrun: Callable[[], None]) -> T:
    """Await `work`, which the cancelling of `outer` interrupts once, and again only after the grace.

    asyncio code expects to clean up with an `await` in its `finally`. But anyio cancels every `await` of a cancelled
    scope, and asyncio only the first. So once the simulation has been told, it is shielded for a while. Under trio,
    whose own rule is anyio's, nothing changes.
    """
    with anyio.CancelScope() as grace:
        try:
            return await _relayed(work, outer, grace)
        finally:
            if grace.cancel_called:
                on_overrun()
    await anyio.sleep_forever()  # the cancellation of `outer` arrives here
    raise AssertionError


@types.coroutine
def _relayed(
    work: Coroutine[Any, Any, T], outer: anyio.CancelScope, grace: anyio.CancelScope
) -> Generator[Any, Any, T]:
    """Act as `await work` does, but see what is thrown in."""
    resume: Callable[[Any], Any] = work.send
    message: Any = None
    original: asyncio.CancelledError | None = None
    while True:
        try:
            awaited = resume(message)
        except StopIteration as end:
            result: T = end.value
            return result
        except asyncio.CancelledError as error:
            raise error if original is None or grace.cancel_called else original from None
        try:
            resume, message = work.send, (yield awaited)
        except BaseException as error:
            resume, message = work.throw, error
            if isinstance(error, asyncio.CancelledError) and outer.cancel_called and original is None:
                grace.shield, grace.deadline = True, anyio.current_time() + GRACE
                # Behind the shield, a task group in the simulation would take anyio's error for its own and swallow it.
                original, message = error, asyncio.CancelledError()
