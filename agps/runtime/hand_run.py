"""This module drives a run whose simulations someone else carries out. It goes on only when it is asked or told."""

import contextlib
import dataclasses
import math
from collections.abc import AsyncIterator, Iterable
from itertools import chain
from typing import Any, NamedTuple

from agps.errors import EvaluationError, ProblemError, StoreError
from agps.evaluator import Request, read_outputs
from agps.events import Evaluation, EvaluationCorrected, EvaluationStarted
from agps.outputs import Outputs, differing, numbers_of
from agps.problem.reading import checks
from agps.result import Result
from agps.runtime.book import Book, Entry
from agps.runtime.halting import Halt
from agps.runtime.ledger import simulation_of, trial_of
from agps.runtime.run import Run
from agps.runtime.scheduler import describe
from agps.runtime.set_up import SetUp
from agps.runtime.threads import detached
from agps.search.priors import place
from agps.search.protocol import Status, Trial
from agps.store.past import Take
from agps.store.records import Abandoned, Restaffed, Restart

NOT_DONE = "the study is not done yet"


class ByHand:
    """ByHand stands in for the evaluator in a study by hand."""

    fingerprint = "by hand"

    async def evaluate(self, request: Request) -> Any:
        raise AssertionError("a study simulates nothing")

    def depends_on(self) -> list[str]:
        return []


class Reply(NamedTuple):
    """A Reply is an answer that has passed its checks."""

    id: str | None  # None: the point is the user's own
    trial: Trial
    outputs: Outputs
    error: str | None


class HandRun(Run):
    result: Result | None = None
    """The result is set once the study is done or closed."""
    is_done = False
    _has_news = False  # whether an answer has come in since it was opened
    is_outdated = False
    """If the journal has changed under the search or could not be written, this is set and the study must reopen."""

    @contextlib.asynccontextmanager
    async def opened(self) -> AsyncIterator[None]:
        ledger, self._halt = self._ledger, Halt(None, None)
        self._set_up = SetUp(self._evaluator, self._plan, ledger, self._halt)
        with contextlib.closing(self._thinker):
            async with contextlib.aclosing(ledger), self._halt.watching() as tasks, self._set_up.ready(tasks):
                await self._open()
                try:
                    yield
                finally:
                    if self.result is None and not self.is_outdated:
                        await self._end(Status.STOPPED, NOT_DONE)
                        self.is_done = False

    async def _open(self) -> None:
        ledger, past = self._ledger, self._ledger.past
        self._book = await detached(lambda: Book(ledger.earlier_runs()))
        ledger.book = self._book.results()
        self._pending, self._asked = {each.id: each for each in past.in_flight}, len(past.starts)
        takes = [step for step in past.path if isinstance(step, Take)]
        self._has_begun = bool(takes) or past.must_restart
        self._planned_for = self._workers_of_the_last_step()
        told = {trial_of(step.evaluation) for step in takes if step.evaluation}
        finished = [trial_of(each) for each in past.evaluations.values() if each.status == "finished"]
        earlier = [trial.whole for trial in ledger.book] if self._kind.learns else []
        self._untold = dict.fromkeys(trial for trial in (*finished, *earlier) if trial not in told)
        await self._catch_up_with_the_book()
        if past.must_restart and not self.is_outdated:
            await self._resume()
            self.is_outdated = True  # from now on, it is followed like any other recorded path
        if self.is_outdated:
            await self._save()
            return
        ledger.remember_failures()
        await self._resume()
        await ledger.recall(self._untold)  # so that the result and an export have all that was measured
        self._staff(past.workers or self._workers, anew=True)
        await self._advance()

    def _workers_of_the_last_step(self) -> int:
        """Return the number of workers for which the search has chosen what it now asks."""
        steps = (each for each in reversed(self._ledger.past.path) if isinstance(each, Take | Restaffed))
        last = next((each for each in steps if isinstance(each, Restaffed) or not each.late), None)
        return 1 if last is None or (isinstance(last, Take) and last.missed) else last.workers

    async def _catch_up_with_the_book(self) -> None:
        """Take in what was asked, told and corrected in runs with another version of the problem."""
        ledger, past, left_out = self._ledger, self._ledger.past, []
        if not self._has_begun:
            self._warn_about_cases()
        for id, entry in self._book.entries.items():
            if entry.answer and id in self._pending:
                if reply := self._as_told_today(id, entry):  # in another run
                    await self._enter(self._pending[id], reply)
            elif entry.answer and entry.revision > (past.corrections[id].revision if id in past.corrections else 0):
                await self._enter_correction(id, entry)
            elif not entry.answer and id not in past.starts:
                if entry.trial and place(self._plan.space, entry.trial.x):
                    self._hand_out(entry.trial, id)
                elif id not in past.abandoned:
                    ledger.note(Abandoned(id))
                    left_out.append(id)
        if left_out:
            ledger.notice(
                f"the requests {', '.join(left_out)} were asked before the problem was changed, and are no points "
                "of it now, so they are no longer pending. Those that only a bound has excluded can still be told"
            )

    def _warn_about_cases(self) -> None:
        """Warn of a changed setting that a formula reads. Only the user knows whether it also concerns the rig."""
        plan, earlier = self._plan, self._book.cases
        formulas = *plan.derived.formulas.values(), *plan.per_case.formulas.values()
        weights = {plan.cases.split(name)[1] for formula in formulas for name in formula.names} - plan.withheld
        settings = ((case, name) for case in plan.cases if case.name in earlier for name in case if name in weights)
        if changed := sorted({name for case, name in settings if earlier[case.name].get(name) != case[name]}):
            self._ledger.notice(
                f"the setting {', '.join(map(repr, changed))} has changed, so those cases are to be measured again. If "
                f"only derived values read it, give withheld = {changed}, and the measurements stay in use"
            )

    @property
    def pending(self) -> list[Request]:
        return [self.request_of(id) for id in list(self._pending)]

    def request_of(self, id: str) -> Request:
        return dataclasses.replace(self._plan.request(self._trial_at(id)), id=id)

    def id_at(self, trial: Trial) -> str:
        """Return the id of the latest request for this simulation."""
        return [id for id, each in self._book.entries.items() if each.trial == trial][-1]

    def _trial_at(self, id: str) -> Trial:
        """Return the trial that was handed out under this id. Raise ProblemError unless today's problem has it."""
        if (entry := self._book.entries.get(id)) and entry.trial:
            return entry.trial
        if entry:
            raise ProblemError(f"{id} was asked with a case, choice or file that has been changed since; put that back")
        raise ProblemError(
            f"no request has the id {checks.shown(id)}; "
            + (f"{checks.suggestion(id, self._pending).rstrip('?')}; or " if self._pending else "")
            + "if variables have been changed since it was asked for, put them back, or say what each new one `was`"
        )

    async def ask(self, count: int) -> list[Request] | None:
        """Hand out up to `count` requests, or return None if the study must be reopened to plan for so many."""
        ledger, search, workers = self._ledger, self._search, len(self._pending) + count
        if self.result is not None:
            return []
        self._staff(workers)
        points = [*search.ask.needed, *search.ask.ahead]
        for trial in search.first_moves():
            points += [trial] * (trial not in points and len(points) < workers + len(ledger.outcomes))
        await ledger.recall(points)
        out = set(map(simulation_of, self._pending.values()))
        wanted = list(dict.fromkeys(each for each in chain(*map(ledger.missing, points)) if each not in out))
        if len(wanted) < count and workers > self._planned_for:
            ledger.note(Restaffed(workers))
            self.is_outdated = True
        wanted = [] if self.is_outdated else wanted[: int(min(count, self._left))]
        measured = {each.trial: id for id, each in self._book.entries.items() if each.answer and not each.answer.error}
        new = [self._hand_out(trial, measured.get(trial)) for trial in wanted]
        if again := [measured[trial] for trial in wanted if trial in measured]:
            has = set.intersection(*({*getattr(self._book.entries[id].answer, "outputs", ())} for id in again))
            lacking = ", ".join(map(repr, sorted(self._plan.needed_outputs - has))) or "a usable value"
            ledger.notice(f"{', '.join(again)} were measured before, and are asked again only for {lacking}")
        await self._save()
        return None if self.is_outdated else [self.request_of(each.id) for each in new]

    def _hand_out(self, trial: Trial, id: str | None = None) -> EvaluationStarted:
        if id:
            self._ledger.lend_id(trial, id)
        started = self._ledger.start(trial)
        self._pending[started.id], self._asked = started, self._asked + 1
        self._book.entries.setdefault(started.id, Entry(trial))
        return started

    def check(self, answers: Iterable[tuple[str | Trial, Any]], may_correct: bool) -> list[Reply]:
        """Return the answers that say something new, each to an id or at a point of the user's own.

        Raise ProblemError if any of them is wrong.
        """
        units, replies = self._set_up.simulator.units.units, dict[object, Reply]()
        before = dict(units)
        try:
            for key, answer in answers:
                id, trial = (self._book.id_at(key), key) if isinstance(key, Trial) else (key, self._trial_at(key))
                if (reply := self._checked(id, trial, answer, may_correct)) is None:
                    continue
                if (
                    other := replies.setdefault(id or trial, reply)
                ).error != reply.error or other.outputs != reply.outputs:
                    raise ProblemError(f"there are two different answers to {id or 'one point'}; keep one")
        except ProblemError:
            for name in units.keys() - before:
                del units[name]
            raise
        return list(replies.values())

    def _checked(self, id: str | None, trial: Trial, answer: Any, may_correct: bool) -> Reply | None:
        """Return an answer as a Reply, or None if nothing is new. Outputs that it omits stay as they were told."""
        earlier = self._book.entries[id].answer if id else None
        reply = self._read(id, trial, answer, earlier.simulated if earlier else {})
        if earlier is None:
            return reply
        is_changed = bool(earlier.error) != bool(reply.error) or differing(earlier.simulated, reply.outputs)
        if is_changed and not may_correct:
            was = "as a failure" if earlier.error else f"with {checks.shown(numbers_of(earlier.simulated))}"
            raise ProblemError(
                f"{id} has been told already, {was}. If that was a slip, replace it with `agps tell --correct`, "
                "or with `study.correct`"
            )
        simulated = self._evaluation(0, reply).simulated
        return reply if is_changed or simulated.keys() - earlier.simulated.keys() else None

    def _read(self, id: str | None, trial: Trial, answer: Any, earlier: Outputs) -> Reply:
        if answer is None or isinstance(answer, BaseException):
            return Reply(id, trial, {}, "it was told as a failure" if answer is None else describe(answer))
        try:
            outputs, needed = {**earlier, **read_outputs(answer)}, self._plan.needed_outputs
            for name in (name for name, each in numbers_of(outputs).items() if name in needed and math.isnan(each)):
                return Reply(id, trial, {}, f"the output {name!r} is nan")
            for name in sorted(needed - outputs.keys()) if self._plan.cases else ():
                raise EvaluationError(f"there is no output {name!r}; {checks.suggestion(name, outputs)}")
            return Reply(id, trial, self._set_up.simulator.checked(trial, outputs if earlier else answer), None)
        except EvaluationError as error:
            raise ProblemError(
                f"the answer to {id or 'that point'} is of no use: {error}. Mend it, or tell a failure"
            ) from None

    async def tell(self, replies: Iterable[Reply]) -> None:
        for reply in replies:
            if reply.id is None:
                self._call_for_a_restart()
            if (entry := self._book.entries.get(reply.id or "")) and entry.answer:
                earlier, entry.answer, entry.revision = entry.answer, self._evaluation(0, reply), entry.revision + 1
                await self._enter_correction(reply.id or "", entry, earlier)
            else:
                await self._enter(self._pending.get(reply.id or "") or self._hand_out(reply.trial, reply.id), reply)
            await self._advance()
        await self._set_up.record_units()

    def _evaluation(self, number: int, reply: Reply) -> Evaluation:
        status = "failed" if reply.error else "finished"
        return self._plan.evaluation(number, reply.trial, status, reply.outputs, reply.error, 0.0)

    async def _enter(self, started: EvaluationStarted, reply: Reply) -> None:
        ledger, trial, evaluation = self._ledger, reply.trial, self._evaluation(started.number, reply)
        await ledger.recall([trial.whole])
        is_new = trial.whole not in ledger.outcomes
        is_settled = not reply.error or ledger.failures_of(trial) >= self._options.retries
        await ledger.record(evaluation, trial if is_settled else None)
        await self._save()
        del self._pending[started.id]
        self._book.entries[started.id].answer = self._book.entries[started.id].answer or evaluation
        if is_new and trial.whole in ledger.outcomes:
            self._untold[trial.whole] = None
            self._has_news = True

    def _as_told_today(self, id: str, entry: Entry) -> Reply | None:
        """Return a stored answer as today's goal reads it, or None if that needs an output which the answer lacks."""
        with contextlib.suppress(ProblemError):
            if entry.trial and (answer := entry.answer):
                return self._read(
                    id, entry.trial, EvaluationError(answer.error) if answer.error else answer.simulated, {}
                )
        return None

    async def _enter_correction(self, id: str, entry: Entry, replaced: Evaluation | None = None) -> None:
        """Write a correction to this run's journal, in place of each result that the run holds for that simulation."""
        ledger = self._ledger
        if (reply := self._as_told_today(id, entry)) is None:
            return
        own = {each.number: each for each in ledger.evaluations if simulation_of(each) == reply.trial}
        before = [*own.values()][-1] if own else replaced
        used = (
            {name: before.simulated[name] for name in self._plan.needed_outputs & {*before.simulated}} if before else {}
        )
        if not used or differing(used, reply.outputs):
            self._call_for_a_restart()
        for number in own or [self._pending[id].number if id in self._pending else ledger.next_number()]:
            evaluation = self._evaluation(number, reply._replace(outputs=await ledger.shelve(reply.outputs)))
            ledger.emit(EvaluationCorrected(ledger.now, evaluation, id, entry.revision))
        self.is_outdated = True

    def _call_for_a_restart(self) -> None:
        """Record that the search must restart. Call this before writing the cause, so that no crash parts the two."""
        if self._has_begun:
            self._ledger.note(Restart())
        self.is_outdated = True

    async def so_far(self) -> Result:
        """Return the best result so far, without ending the study."""
        ledger = self._ledger
        with ledger.off_the_record():
            findings = await self._thinker.call(self._findings, Status.STOPPED)
            return self._conclude(findings, Status.STOPPED, NOT_DONE)

    @property
    def _left(self) -> float:
        """Return how many more requests `max_evaluations` allows."""
        return max((self._options.max_evaluations or math.inf) - self._asked, 0)

    async def _advance(self) -> None:
        """Tell the search the known answers that it is waiting for, and then those that it did not ask for."""
        search, ledger = self._search, self._ledger
        while self.result is None and not self.is_outdated:
            status = Status(self._stored.status) if self._stored else search.status or self._halt.status
            if not status:
                await ledger.recall([*search.ask.needed, *self._untold])
                if await self._take_the_next():
                    continue
                status = Status.MAX_EVALUATIONS if self._left <= 0 and not self._pending else None
            if not status:
                break
            await self._end(status, self._explain(status))
        if self.result and self._has_news and self._is_beaten(self.result):
            self._call_for_a_restart()
        await self._save()

    async def _take_the_next(self) -> bool:
        ask, leader, outcomes = self._search.ask, self._search.leader, self._ledger.outcomes
        in_order = self._plan.staffing(self._workers, self._options.deterministic)[1]
        late = (each for each in self._untold if leader and each.setting == leader.setting)
        due = chain(
            ask.needed[: 1 if in_order else None], (each for each in late if each not in (*ask.needed, *ask.ahead))
        )
        if (trial := next((each for each in due if each in outcomes), None)) is None:
            return False
        self._untold.pop(trial, None)
        self._has_begun, self._planned_for = True, self._workers if trial in ask.needed else self._planned_for
        await self._take(trial, late=trial not in ask.needed)
        return True

    def _is_beaten(self, result: Result) -> bool:
        """Tell whether an answer that came too late for the search is better than the one that it has ended with."""
        plan, best = self._plan, self._ledger.best_at(self._plan.schedule.final)
        if plan.kind.is_random or result.front or not (best and result.outputs and trial_of(best) in self._untold):
            return False
        return plan.goal.rank(best.outputs) < plan.goal.rank(result.outputs)

    async def _end(self, status: Status, message: str) -> None:
        self.result = self._conclude(await self._thinker.call(self._findings, status), status, message)
        self.is_done = True
        await self._save()

    async def _save(self) -> None:
        await self._ledger.flush(durable=True)
        await self._deliver()
        if error := self._ledger.write_error:
            self.is_outdated = True
            raise StoreError(
                f"cannot write to the cache directory {self._options.cache}: {error}; make room, and try again"
            )
