"""A run whose simulations someone else carries out. It goes on only when it is asked or told something."""

import contextlib
import dataclasses
import math
from collections.abc import AsyncIterator, Iterable, Sequence
from typing import Any, NamedTuple

from agps.errors import EvaluationError, ProblemError, StoreError
from agps.evaluator import Request, read_outputs
from agps.events import Evaluation, EvaluationStarted
from agps.outputs import Outputs, differing, numbers_of
from agps.problem.reading import checks
from agps.result import Result
from agps.runtime.halting import Halt
from agps.runtime.ledger import simulation_of
from agps.runtime.run import Run
from agps.runtime.scheduler import describe
from agps.runtime.set_up import SetUp
from agps.search.protocol import Status, Trial

NOT_DONE = "the study is not done yet"


class ByHand:
    """Stands for the evaluator."""

    fingerprint = "by hand"

    async def evaluate(self, request: Request) -> Any:
        raise AssertionError("a study simulates nothing")

    def depends_on(self) -> list[str]:
        return []


class Reply(NamedTuple):
    """An answer that has passed its checks."""

    started: EvaluationStarted
    outputs: Outputs
    error: str | None


class HandRun(Run):
    result: Result | None = None
    """Once it is done, or closed."""
    is_done = False

    @contextlib.asynccontextmanager
    async def opened(self) -> AsyncIterator[None]:
        ledger, self._halt = self._ledger, Halt(None, None)
        self._set_up = SetUp(self._evaluator, self._plan, ledger, self._halt)
        with contextlib.closing(self._thinker):
            async with contextlib.aclosing(ledger), self._halt.watching() as tasks, self._set_up.ready(tasks):
                self._pending = {each.id: each for each in ledger.past.in_flight}
                self._told = {
                    id: (each, ledger.past.evaluations.get(each.number)) for id, each in ledger.past.starts.items()
                }
                ledger.remember_failures()
                await self._resume()
                self._staff(ledger.past.workers or self._workers, anew=True)
                await self._advance()
                try:
                    yield
                finally:
                    if self.result is None:
                        await self._end(Status.STOPPED, NOT_DONE)
                        self.is_done = False

    @property
    def pending(self) -> list[Request]:
        return [self.request_of(id) for id in self._pending]

    def request_of(self, id: str) -> Request:
        """Raises ProblemError if it was never handed out."""
        if id not in self._told:
            raise ProblemError(
                f"no request has the id {checks.shown(id)}; "
                + (f"{checks.suggestion(id, self._pending).rstrip('?')}; or " if self._pending else "")
                + "if the problem has been changed since it was asked for, put that back to tell its answer"
            )
        return dataclasses.replace(self._plan.request(self._trial_of(self._told[id][0])), id=id)

    async def ask(self, count: int) -> list[Request]:
        ledger, ask, new = self._ledger, self._search.ask, list[str]()
        if self.result is None:
            self._staff(len(self._pending) + count)
            await ledger.recall((*ask.needed, *ask.ahead))
            for trial in (each for point in (*ask.needed, *ask.ahead) for each in ledger.missing(point)):
                if len(new) < count and self._left > 0 and ledger.id_of(trial) not in self._pending:
                    started = ledger.start(trial)
                    self._pending[started.id], self._told[started.id] = started, (started, None)
                    new.append(started.id)
        await self._save()
        return list(map(self.request_of, new))

    def check(self, id: str, answer: Any) -> Reply | None:
        """None if just this has been told before. Raises ProblemError, and changes nothing."""
        self.request_of(id)
        started, earlier = self._told[id]
        reply = self._read(started, answer)
        if earlier is None:
            return reply
        if bool(earlier.error) != bool(reply.error) or differing(
            earlier.simulated, {**earlier.simulated, **reply.outputs}
        ):
            was = "as a failure" if earlier.error else f"with {checks.shown(numbers_of(earlier.simulated))}"
            raise ProblemError(
                f"{id} has been told already, {was}, and an answer cannot be changed. If that was a slip, export the "
                "study, mend the table, and give it as `known` to a study with a new cache"
            )
        return None

    async def tell(self, replies: Iterable[Reply]) -> None:
        ledger = self._ledger
        for started, outputs, error in replies:
            trial, status = self._trial_of(started), "failed" if error else "finished"
            await ledger.recall([trial.whole])
            is_settled = not error or ledger.failures_of(trial) >= self._options.retries
            evaluation: Evaluation = self._plan.evaluation(started.number, trial, status, outputs, error, 0.0)
            is_new = trial.whole not in ledger.outcomes
            await ledger.record(evaluation, trial if is_settled else None)
            await self._save()
            del self._pending[started.id]
            self._told[started.id] = started, evaluation
            is_late = is_new and trial.whole in ledger.outcomes and trial.whole not in self._search.ask.needed
            if is_late and self.result is None and trial.whole not in self._search.ask.ahead:
                await self._take(trial.whole, late=True)
            await self._advance()

    async def so_far(self) -> Result:
        """Without ending the study."""
        ledger = self._ledger
        with ledger.off_the_record():
            findings = await self._thinker.call(self._findings, Status.STOPPED)
            return self._conclude(findings, Status.STOPPED, NOT_DONE)

    @property
    def _left(self) -> float:
        """Of the budget."""
        return (self._options.max_evaluations or math.inf) - len(self._told)

    def _trial_of(self, started: EvaluationStarted) -> Trial:
        """With today's own eps if it is equal, since the journal does not keep its type."""
        trial, schedule = simulation_of(started), self._plan.schedule
        size = schedule.mesh_size_of(trial.setting)
        return trial._replace(setting=schedule.at(size)) if size else trial

    def _read(self, started: EvaluationStarted, answer: Any) -> Reply:
        if answer is None or isinstance(answer, BaseException):
            return Reply(started, {}, "it was told as a failure" if answer is None else describe(answer))
        try:
            numbers, needed = numbers_of(outputs := read_outputs(answer)), self._plan.needed_outputs
            for name in (name for name in needed & numbers.keys() if math.isnan(numbers[name])):
                return Reply(started, {}, f"the output {name!r} is nan")
            for name in sorted(needed - outputs.keys()) if self._plan.cases else ():
                raise EvaluationError(f"there is no output {name!r}; {checks.suggestion(name, outputs)}")
            return Reply(started, self._set_up.simulator.checked(self._trial_of(started), answer), None)
        except EvaluationError as error:
            raise ProblemError(
                f"the answer to {started.id} is of no use: {error}. Mend it, or tell a failure"
            ) from None

    async def _advance(self) -> None:
        """Tell the search all that it is waiting for and that is known."""
        search, ledger = self._search, self._ledger
        while self.result is None:
            if status := Status(self._stored.status) if self._stored else search.status or self._halt.status:
                await self._end(status, self._explain(status))
                return
            await ledger.recall(search.ask.needed)
            in_order = self._plan.staffing(self._workers, self._options.deterministic)[1]
            ready: Sequence[Trial] = [
                each for each in search.ask.needed[: 1 if in_order else None] if each in ledger.outcomes
            ]
            if ready:
                await self._take(ready[0])
            elif self._left <= 0 and not self._pending:
                await self._end(Status.MAX_EVALUATIONS, self._explain(Status.MAX_EVALUATIONS))
            else:
                await self._save()
                if not self._halt:
                    return

    async def _end(self, status: Status, message: str) -> None:
        self.result = self._conclude(await self._thinker.call(self._findings, status), status, message)
        self.is_done = True
        await self._save()

    async def _save(self) -> None:
        await self._ledger.flush(durable=True)
        await self._deliver()
        if error := self._ledger.write_error:
            raise StoreError(
                f"cannot write to the cache directory {self._options.cache}: {error}; make room, and try again"
            )
