"""This module carries out one call of `optimize`: the loop between a search, the scheduler and the listeners."""

import contextlib
import inspect
import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import anyio
import anyio.from_thread
import anyio.lowlevel
from anyio.abc import TaskGroup

from agps.errors import AgpsWarning, EvaluationError, asks_to_stop, lone_error
from agps.evaluator import Evaluator
from agps.events import Evaluation, Event, Iteration, Notice, RunEnded, WorkersChanged
from agps.problem.aim import Aim
from agps.problem.precision import Setting
from agps.result import Result
from agps.runtime import endings, remarks, summary
from agps.runtime.halting import Halt, is_awaited_in_a_notebook
from agps.runtime.kinds import first_repetition
from agps.runtime.ledger import Ledger, trial_of
from agps.runtime.plan import Plan
from agps.runtime.replay import Jump, Replay, priors_for, without_statistics
from agps.runtime.scheduler import Scheduler, describe
from agps.runtime.set_up import SetUp
from agps.runtime.threads import SideThread
from agps.runtime.workers import count_of
from agps.search.priors import place
from agps.search.protocol import SPENT, Answer, Ask, Basin, Caveat, Findings, Searcher, Status, Trial
from agps.store import steering
from agps.store.past import Take
from agps.store.records import Restaffed, Took, WoundUp

RECORDS_AT_ONCE = 20  # of a stored run, before other tasks get a turn


class Run:
    def __init__(
        self,
        evaluator: Evaluator,
        plan: Plan,
        search: Searcher,
        show: Callable[[Event], None],
    ) -> None:
        self._evaluator, self._plan, self._search, self._show = evaluator, plan, search, show
        self._options, self._kind = plan.options, plan.kind
        self._ledger = Ledger(plan)
        self._thinker = SideThread("agps search")
        self._stored: RunEnded | None = None  # the answer, if an earlier call has given it
        self._lost_statistics: list[Caveat] = []  # of that answer
        self._iterations = self._priors = self._reused = 0
        self._noted_best: Trial | None = None
        self._warned_of_digits = False
        self._workers = count_of(plan.options.workers)  # as the journal has them
        self._has_resumed = False
        self._is_seed_checked = not self._kind.is_random

    async def execute(self, stop: Any) -> Result:
        self._halt = Halt(stop, self._options.max_time)
        self._set_up = SetUp(self._evaluator, self._plan, self._ledger, self._halt)
        with contextlib.closing(self._thinker):
            async with contextlib.aclosing(self._ledger), self._halt.watching() as tasks:
                try:
                    status, findings = await self._carry_out(tasks)
                except BaseException as error:
                    if self._set_up.announced:
                        cancelled = isinstance(error, anyio.get_cancelled_exc_class() | KeyboardInterrupt)
                        cause = "cancelled from outside" if cancelled else describe(error)
                        so_far = self._conclude(self._findings(Status.ABORTED), Status.ABORTED, cause)
                        self._show(self._ledger.events[-1])
                        if cancelled and is_awaited_in_a_notebook():
                            vars(error)["result"] = so_far
                            error.add_note("what the run has so far is in sys.last_value.result")
                    raise
                result = self._conclude(findings, status, self._explain(status))
        await self._deliver()
        if status is Status.START_FAILED:
            raise EvaluationError(result.message) from self._scheduler.last_error
        return result

    async def _carry_out(self, tasks: TaskGroup) -> tuple[Status, Findings]:
        with self._halt.cancelling_set_up():
            async with self._set_up.ready(tasks):
                self._halt.set_up_ended()
                try:
                    status = await self._supervise()
                finally:
                    await self._set_up.learn(self._scheduler.last_finished, at_end=True)
                findings = await self._thinker.call(self._findings, status)
                await self._note_best(findings.trial)
                return status, await self._reviewed(findings)
        self._set_up.announce()
        status = self._halt.status or Status.STOPPED
        return status, self._findings(status)

    def _explain(self, status: Status) -> str:
        if status is Status.STORE_FAILED:
            return (
                f"cannot write to the cache directory {self._options.cache}: {self._ledger.write_error}. What it holds "
                "is unharmed; make room and run again to resume"
            )
        return self._kind.explain(status, self._ledger.history)

    def _conclude(self, findings: Findings, status: Status, message: str) -> Result:
        reused = max(self._search.reused, self._reused)
        return summary.conclude(self._plan, self._ledger, findings, status, message, self._iterations, reused)

    def _findings(self, status: Status) -> Findings:
        plan, ledger = self._plan, self._ledger
        if end := self._stored:
            assert ledger.past.verdict is not None
            date = time.strftime("%Y-%m-%d %H:%M", time.localtime(ledger.past.verdict[0].date + end.time))
            notes = [Caveat(f"this is the stored answer of {date}"), *self._lost_statistics]
            stored = self._kind.stored_findings(end, ledger.finished_at(Setting.of(end.eps)))
            results = ledger.finished() if end.optima else {}
            marked = ((Trial(each.x, plan.schedule.own(Setting.of(each.eps))), each.hits) for each in end.optima)
            optima = [Basin(trial, results[trial].outputs, hits) for trial, hits in marked if trial in results]
            return stored._replace(remarks=notes, optima=optima, unseen=end.unseen)
        ledger.prefers_the_final = status in SPENT
        findings = self._search.findings(status, ledger)
        if status is Status.ABORTED or not findings.outputs:
            return findings
        caveats = [*self._kind.caveats(ledger.evaluations), *findings.caveats]
        caveats += remarks.of_alike_cases(plan, findings.outputs) if plan.cases and not self._kind.is_random else ()
        is_said = findings.front or status is Status.PRECISION_FAILED
        notes = [*remarks.of_precision(plan, findings.trial)] * (not is_said)
        return findings._replace(caveats=caveats, remarks=[*notes, *findings.remarks])

    async def _reviewed(self, findings: Findings) -> Findings:
        """Add what the evaluator has to say about the answer, and the units that its limits were taken in."""
        notes = [*findings.remarks, *remarks.of_units(self._plan, self._set_up.simulator.units.units)]
        if self._priors and not self._plan.known.results:
            notes.append(
                Caveat("it began from other runs' results in the cache; set known to false to begin at the start")
            )
        if findings.outputs and (review := getattr(self._evaluator, "review", None)):
            trial = findings.trial._replace(seed=findings.trial.seed or self._plan.start.seed)  # an estimate has none
            requests = map(self._plan.request, self._plan.simulations_of(trial))
            texts = await self._thinker.call(
                lambda: list(dict.fromkeys(text for each in requests for text in review(each)))
            )
            notes += [Caveat(text, alarming=True) for text in texts]
        return findings._replace(remarks=notes)

    async def _supervise(self) -> Status:
        simulator = self._set_up.simulator
        with lone_error():
            async with anyio.create_task_group() as tasks:
                scheduler = self._scheduler = Scheduler(simulator, self._plan, self._ledger, self._halt, tasks)
                try:
                    with self._steered():
                        status = await self._search_to_the_end()
                    scheduler.cancel_all(leaving=bool(self._halt))
                    if not self._halt:
                        await scheduler.abandon_unwanted(Ask([]))
                    while scheduler.busy and not self._halt:  # a result that arrives anyway is kept
                        await scheduler.wait()
                finally:
                    scheduler.cancel_all(leaving=True)
                    scheduler.workers.close()
                    tasks.cancel_scope.cancel()
                    simulator.abandon_threads()
        return status

    @contextlib.contextmanager
    def _steered(self) -> Iterator[None]:
        scheduler, loop = self._scheduler, anyio.lowlevel.current_token()

        def obey(order: steering.Order) -> None:
            scheduler.is_draining |= order.stop
            scheduler.workers.most = 0 if scheduler.is_draining else int(order.workers or 0)
            scheduler.wake()

        if journal := self._ledger.journal:
            with steering.listening(journal, lambda order: anyio.from_thread.run_sync(obey, order, token=loop)):
                yield
        else:
            yield

    async def _search_to_the_end(self) -> Status:
        search, budget = self._search, self._scheduler.budget
        await self._scheduler.clear_away_the_stored()
        if left := self._set_up.left_in_flight:
            await self._evaluate_all(await self._scheduler.take_over(left))
        await self._resume()
        self._has_resumed = True
        if self._stored:
            return Status(self._stored.status)
        self._staff(self._workers, anew=True)
        while search.status is None:
            budget.keeps_back = self._answer_to_confirm() is not None
            trial = await self._outcome_for(search.ask)
            if trial is None:
                status = self._halt.status or budget.refused
                assert status is not None
                await self._confirm_the_answer()
                return status
            await self._take(trial)
            await self._after_an_outcome()
        budget.keeps_back = False
        await self._evaluate_all(search.last_checks())
        return search.status

    def _answer_to_confirm(self) -> Trial | None:
        """Return the best point's trial at the final precision, if a budget may end the run before it is asked for."""
        options, final = self._options, self._plan.schedule.final
        if not (self._kind.confirms_its_answer and (options.max_work or options.max_evaluations or options.max_time)):
            return None
        leader = self._search.leader or self._ledger.best_known(None)[0]
        return leader._replace(setting=final) if leader.setting != final else None

    async def _confirm_the_answer(self) -> None:
        """Simulate the best point at the final precision. The search is not told, so no budget changes its path."""
        if not self._halt and (trial := self._answer_to_confirm()):
            await self._evaluate_all([trial])

    def _staff(self, workers: int, anew: bool = False) -> None:
        """Set the number of workers, and record each change, which shapes the search. The search ignores a pause."""
        is_change = workers != self._workers
        if is_change:
            self._workers = workers
            self._ledger.emit(WorkersChanged(self._ledger.now, workers))
        if (is_change or anew) and workers:
            self._search.set_workers(*self._plan.staffing(workers, self._options.deterministic))

    async def _take(self, trial: Trial, late: bool = False) -> None:
        outcome = self._ledger.outcomes[trial]
        self._ledger.note(Took(outcome.number, late))
        await self._tell(trial, outcome, new=True, late=late)

    async def _after_an_outcome(self) -> None:
        ledger, scheduler = self._ledger, self._scheduler
        await self._set_up.learn(last := scheduler.last_finished)
        if last and not self._is_seed_checked:
            self._is_seed_checked = bool(first_repetition(ledger.evaluations)) or scheduler.start_a_check(last.trial)
        if scheduler.budget.is_time_for_the_answer(ledger.history, self._workers) and not self._search.status:
            await self._confirm_the_answer()
        if self._search.must_wind_up(scheduler.budget.left):
            ledger.note(WoundUp())
            await self._think(self._search.wind_up)

    async def _resume(self) -> None:
        search, ledger, replay = self._search, self._ledger, Replay(self._plan, self._ledger)
        if self._options.retry_failed and (left := await self._evaluate_all(ledger.forget_failures())):
            budget = self._scheduler.budget.refused or Status.MAX_EVALUATIONS
            ledger.notice(f"{left} failed points were not tried again; raise {budget.value} to do so")
        await self._warm_start()
        if (stored := replay.stored_answer()) and not replay.may_end_otherwise(stored):
            await (self._rework if replay.outdated(stored) else self._recount)(stored, replay)
            return
        await self._follow(replay)
        if self._halt:
            return
        recovered = replay.has_recovered()
        met_sooner = search.status is Status.TARGET_MET and replay.lost
        if not (recovered or met_sooner) and (stored := replay.stored_answer()):
            await self._repeat(stored, replay)
            return
        await self._think(search.aim_at, self._kind.aim)
        if ledger.past.must_restart:
            await self._restart(replay)
        elif (recovered or (replay.lost and not search.status)) and (jump := replay.leave(afresh=recovered)):
            await self._think(search.rejoin, *jump)

    async def _restart(self, replay: Replay) -> None:
        ledger, plan = self._ledger, self._plan
        known = [*ledger.finished(), *(ledger.book or () if self._kind.learns else ())]
        await ledger.recall([trial.whole for trial in known if place(plan.space, trial.x)])
        await self._think(self._search.rejoin, *replay.restart())

    async def _warm_start(self) -> None:
        self._search.warm_start(priors := await priors_for(self._plan, self._ledger))
        self._priors = len(priors)

    async def _follow(self, replay: Replay) -> None:
        search = self._search
        while replay and not self._halt:
            match replay.next(None if search.status else search.ask):
                case Aim() as aim:
                    await self._think(search.aim_at, aim)
                case Jump() as jump:
                    await self._think(search.rejoin, *jump)
                case Restaffed(workers):
                    search.set_workers(*self._plan.staffing(workers, self._options.deterministic))
                case WoundUp():
                    await self._think(search.wind_up)
                case Take(evaluation, workers, deterministic, late) if evaluation:
                    await self._ledger.recall([trial := trial_of(evaluation)])
                    search.set_workers(*self._plan.staffing(workers, deterministic))
                    await self._tell(trial, evaluation, new=False, late=late)
                    await self._deliver()

    async def _recount(self, stored: RunEnded, replay: Replay) -> None:
        """Give an earlier call's answer and its events from the journal, with no search."""
        ledger = self._ledger
        for count, record in enumerate(replay.story()):
            if isinstance(record, Iteration):
                self._iterations, self._reused = record.number, record.reused
                ledger.emit(replace(record, time=ledger.now), journal=False)
            else:
                await ledger.recall([trial_of(record)])
            await self._deliver()
            if not count % RECORDS_AT_ONCE:
                await anyio.lowlevel.checkpoint()
            if self._halt:
                return
        self._stored = stored

    async def _rework(self, stored: RunEnded, replay: Replay) -> None:
        """Follow a finished run to its end again, so that its search gives the statistics of edited formulas."""
        replay.end_at_the_answer()
        await self._follow(replay)
        is_at_its_end = self._search.status is not None or stored.status in (Status.MAX_EVALUATIONS, Status.MAX_WORK)
        if not self._halt and (replay.lost or not is_at_its_end):
            await self._repeat(stored, replay)

    async def _repeat(self, stored: RunEnded, replay: Replay) -> None:
        """Give an earlier call's answer, whatever today's search would do."""
        ledger, outdated = self._ledger, replay.outdated(stored)
        self._stored = without_statistics(stored, outdated)
        if outdated:
            names = ", ".join(map(repr, outdated))
            self._lost_statistics = [Caveat(f"it has no statistics of {names}, whose formulas may have changed since")]
        await ledger.recall(map(trial_of, replay.missed))
        if replay.lost and (last := ledger.past.last_iteration):
            self._iterations = last.number
            ledger.emit(replace(last, time=ledger.now), journal=False)

    async def _evaluate_all(self, waiting: list[Trial]) -> int:
        """Evaluate trials outside the search, and return how many of them the budget did not allow."""
        while waiting and (trial := await self._outcome_for(Ask(waiting))):
            waiting.remove(trial)
        return 0 if self._halt else len(waiting)

    async def _outcome_for(self, ask: Ask) -> Trial | None:
        """Work until a needed trial has an outcome, and return that trial. Return None if the run must end first."""
        ledger, scheduler = self._ledger, self._scheduler
        scheduler.cancel_unwanted(ask)
        await ledger.recall((*ask.needed, *ask.ahead))
        while True:
            await anyio.lowlevel.checkpoint_if_cancelled()  # the waits for the disk are all shielded
            await self._deliver()
            if ledger.write_error:
                self._halt.status = Status.STORE_FAILED
            if self._halt:
                return None
            if self._has_resumed:
                is_the_searchs = ask is self._search.ask
                self._staff(scheduler.workers.count)
                if is_the_searchs and ask is not self._search.ask:  # a sweep asks for more at once
                    await ledger.recall((ask := self._search.ask).needed)
            if trial := scheduler.ready(ask):
                return trial
            if scheduler.is_draining and not scheduler.busy:
                self._halt.request(Status.STOPPED)
                return None
            if self._has_resumed and await scheduler.abandon_unwanted(ask):
                continue
            scheduler.cancel_unwanted(ask)
            scheduler.start_wanted(ask)
            if scheduler.is_refused and not scheduler.busy:
                return None
            if ledger.events:
                await ledger.flush()
            else:
                await scheduler.wait()

    async def _tell(self, trial: Trial, outcome: Evaluation, new: bool, late: bool) -> None:
        search, ledger = self._search, self._ledger
        answer = Answer(trial, None if outcome.cost is None else outcome.outputs)
        await self._think(search.tell_late if late else search.tell, answer)
        for report in search.reports:
            self._iterations += 1
            event = Iteration(
                time=ledger.now,
                number=self._iterations,
                x=report.trial.x,
                cost=report.outputs[self._plan.goal.objective],
                eps=report.trial.setting.value,
                mesh_size=report.mesh_size,
                found_by=report.found_by,
                reused=search.reused,
                violation=self._plan.goal.violation(report.outputs),
                start=report.start,
                left_to_gain=report.left_to_gain,
                precision_error=report.precision_error,
                polled=report.polled,
                front=summary.marks(self._plan, report.front),
                optima=report.optima,
                unseen=report.unseen,
            )
            last = ledger.past.last_iteration  # a crash may have come between an outcome and its iteration
            ledger.emit(event, journal=new or last is None or event.number > last.number)
            if report.flat and not self._warned_of_digits and (warning := endings.too_few_digits(ledger.history)):
                self._warned_of_digits = True
                ledger.notice(warning)
        search.reports.clear()
        if new and search.leader:
            await self._note_best(search.leader)

    async def _note_best(self, trial: Trial) -> None:
        if trial != self._noted_best and (note := getattr(self._evaluator, "note_best", None)):
            self._noted_best = trial
            for simulation in self._plan.simulations_of(trial):
                await note(self._plan.request(simulation))

    async def _think(self, step: Callable[..., None], *arguments: Any) -> None:
        if self._kind.is_light:
            step(*arguments)
        else:
            await self._thinker.call(step, *arguments)
        if self._options.cache is not None or not self._kind.is_light:  # else the next evaluation lets others run
            await anyio.lowlevel.checkpoint()

    async def _deliver(self) -> None:
        events, callback = self._ledger.events, self._options.callback
        while events:
            event = events.popleft()
            self._show(event)
            if isinstance(event, Notice):
                warnings.warn(event.message, AgpsWarning, stacklevel=1)
            if callback is not None and await _wants_to_stop(callback, event):
                self._halt.request(Status.STOPPED)


async def _wants_to_stop(callback: Callable[[Event], Any], event: Event) -> bool:
    try:
        reply = callback(event)
        return bool(await reply if inspect.isawaitable(reply) else reply)
    except Exception as error:
        if not asks_to_stop(error):
            raise
        return True
