"""A run's memory: the outcome of every trial, and the events still to be delivered."""

import contextlib
import itertools
from collections import Counter, deque
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import anyio

from agps.errors import EvaluationError, StoreError
from agps.events import Evaluation, EvaluationEnded, EvaluationStarted, Event, Notice, RunStarted
from agps.outputs import LazyOutputs, Outputs, differing, from_entries
from agps.problem.precision import Setting
from agps.runtime.planning.plan import Plan
from agps.runtime.threads import SideThread
from agps.search.protocol import Trial
from agps.store.arrays import ScratchShelf, Shelf, is_readable
from agps.store.directory import Directory
from agps.store.past import Past, Take
from agps.store.records import Record

DERIVED_ANEW = "a function in derived gives other values than it did, so a new run begins with the stored simulations"
MOST_REDERIVED = 50  # stored results on which a derived function is tried


class Ledger:
    """Memory only, until it has opened a cache directory."""

    def __init__(self, plan: Plan) -> None:
        self.outcomes: dict[Trial, Evaluation] = {}
        self.history: list[Evaluation] = []
        self.counts: Counter[str] = Counter()
        self.events: deque[Event] = deque()
        self.past = Past()
        self.write_error: OSError | None = None
        self._plan = plan
        self._began = anyio.current_time()
        self._remembered: dict[Trial, Evaluation] = {}
        self._looked_up: set[Trial] = set()
        self._directory: Directory | None = None
        self._shelf: Shelf = ScratchShelf()
        self._disk = SideThread("agps store")

    async def open(self, fingerprint: Mapping[str, str], simulation: str) -> None:
        lost = await self._disk.call(self._open, fingerprint, simulation)
        self._pass_on_notices()
        if lost:
            self.notice(f"the arrays of {lost} stored results are damaged or gone, so those are simulated again")

    async def aclose(self) -> None:
        if self._directory:
            await self._write(self._directory.close)
        self._disk.close()

    def _open(self, fingerprint: Mapping[str, str], simulation: str) -> int:
        """Returns how many stored results have lost their arrays."""
        plan = self._plan
        assert plan.options.cache_path is not None
        for revision in itertools.count():
            run = [plan.identity(), revision] if revision else plan.identity()
            self._directory = Directory(plan.options.cache_path, fingerprint, run, simulation)
            self.past, self._shelf = self._directory.past, self._directory.shelf
            if revision and not self.past.evaluations:
                self._directory.notices.append(DERIVED_ANEW)
            if self._derives_as_before():
                break
            self._directory.close()
        lost = self._review_past()
        taken = {step.evaluation.number for step in self.past.path if isinstance(step, Take) and step.evaluation}
        for evaluation in self.past.evaluations.values():
            # A failure that the search was never told of may have had retries left.
            if evaluation.cost is not None or evaluation.number in taken:
                known = self._remembered.get(trial := trial_of(evaluation))
                if known is None or known.cost is None or evaluation.number in taken:  # a mere check replaces nothing
                    self._remembered[trial] = evaluation
        return lost

    def _derives_as_before(self) -> bool:
        """A derived function may read a file or any other state, so it is tried on stored results from all the run."""
        plan = self._plan
        if not (functions := plan.derived.functions(plan.goal.outputs)):
            return True
        stored = [each for each in self.past.evaluations.values() if each.cost is not None]
        for earlier in [*stored[:: len(stored) // MOST_REDERIVED + 1], *stored[-1:]]:
            if is_readable(earlier.outputs, [*plan.goal.sources, *functions]):
                now = self._viewed(trial_of(earlier), earlier.simulated) or {}
                if differing({name: earlier.outputs[name] for name in functions if name in earlier.outputs}, now):
                    return False
        return True

    def _review_past(self) -> int:
        """Work out the derived values afresh if any may have changed, and forget results whose arrays are lost."""
        plan, past = self._plan, self.past
        definitions = plan.definitions(plan.derived.formulas)
        stale = any(isinstance(step, RunStarted) and step.derived != definitions for step in past.path)
        stale |= bool({*plan.derived.functions(plan.derived.formulas)} - {*plan.derived.behind(plan.goal.outputs)})
        needed = plan.goal.outputs | plan.goal.sources

        def reviewed(earlier: Evaluation) -> Evaluation | None:
            if earlier.cost is None or not (stale or isinstance(earlier.outputs, LazyOutputs)):
                return earlier
            if not is_readable(earlier.outputs, needed):
                return None
            if not stale or not (outputs := self._viewed(trial := trial_of(earlier), earlier.simulated)):
                return earlier
            return plan.evaluation(earlier.number, trial, earlier.status, outputs, None, earlier.duration)

        return past.revise(reviewed)

    def _viewed(self, trial: Trial, simulated: Outputs) -> Outputs | None:
        """None if it was stored for another goal, and lacks what this one needs. It blocks."""
        with contextlib.suppress(EvaluationError, StoreError):
            if is_readable(simulated, self._plan.goal.sources):
                return self._shelved(self._plan.view(trial, simulated))
        return None

    def _shelved(self, outputs: Outputs) -> Outputs:
        """A full disk leaves them in memory. It blocks."""
        try:
            return self._shelf.shelve(outputs)
        except OSError as error:
            self.write_error = error if self._directory else None
            return outputs

    @property
    def now(self) -> float:
        return anyio.current_time() - self._began

    def next_number(self) -> int:
        self.past.next_number += 1
        return self.past.next_number - 1

    def emit(self, event: Event, journal: bool = True) -> None:
        self.events.append(event)
        if journal:
            self.note(event)

    def notice(self, message: str) -> None:
        self.emit(Notice(self.now, message))

    def note(self, record: Record) -> None:
        if self._directory:
            self._directory.journal.append(record)

    async def flush(self) -> None:
        """Let a watcher see what has happened so far."""
        if self._directory and self._directory.journal.dirty:
            await self._write(self._directory.journal.flush, False)

    async def record(self, evaluation: Evaluation, settles: Trial | None) -> None:
        """Enter an evaluation that has ended. It is durable before it becomes the outcome of its trial."""
        if isinstance(evaluation.outputs, LazyOutputs):
            evaluation = replace(evaluation, outputs=await self._disk.call(self._shelved, evaluation.outputs))
        event = EvaluationEnded(self.now, evaluation)
        self.note(event)
        if self._directory and evaluation.status != "cancelled":
            await self._write(self._directory.save, evaluation)
        self._enter(event, settles)

    async def record_check(self, evaluation: Evaluation, trial: Trial) -> None:
        """Enter a simulation that was made to verify the cache. It is an outcome only if none is stored."""
        evaluation = replace(evaluation, number=self.next_number(), outputs=from_entries(dict(evaluation.outputs)))
        self.emit(EvaluationStarted(self.now, evaluation.number, evaluation.x, evaluation.eps))
        await self.record(evaluation, None if trial in self._remembered or evaluation.cost is None else trial)

    async def shelve(self, outputs: Outputs) -> Outputs:
        return await self._disk.call(self._shelved, outputs) if isinstance(outputs, LazyOutputs) else outputs

    def results_of_other_runs(self) -> Iterable[Evaluation]:
        """It blocks, in any thread."""
        return self._directory.results_of_other_runs() if self._directory else ()

    def forget_failures(self) -> list[Trial]:
        failed = [trial for trial, evaluation in self._remembered.items() if evaluation.cost is None]
        for trial in failed:
            del self._remembered[trial]
        return failed

    def best_at(self, setting: Setting) -> Evaluation | None:
        known = self._remembered | self.outcomes
        finished = (each for trial, each in known.items() if trial.setting == setting and each.cost is not None)
        return min(finished, key=lambda each: self._plan.goal.rank(each.outputs), default=None)

    async def recall(self, trials: Iterable[Trial]) -> None:
        """Make outcomes of what the cache directory holds for these trials."""
        if self._directory is None:
            return
        unknown = []
        for trial in trials:
            if trial in self.outcomes:
                continue
            if earlier := self._remembered.pop(trial, None):
                self._enter(
                    EvaluationEnded(self.now, replace(earlier, eps=trial.setting.value, status="cached")), trial
                )
            elif trial not in self._looked_up:
                unknown.append(trial)
        if not unknown:
            return
        self._looked_up.update(unknown)
        found = await self._disk.call(lambda: list(map(self._look_up, unknown)))
        self._pass_on_notices()
        for trial, (outputs, duration) in zip(unknown, found, strict=True):
            if outputs and trial not in self.outcomes:
                cached = self._plan.evaluation(self.next_number(), trial, "cached", outputs, None, duration)
                self.note(event := EvaluationEnded(self.now, cached))
                self._enter(event, trial)

    def _look_up(self, trial: Trial) -> tuple[Outputs | None, float]:
        assert self._directory is not None
        stored = self._directory.lookup(trial.x, trial.setting.value, self._plan.space.chosen(trial.x))
        return (self._viewed(trial, stored[0]), stored[1]) if stored else (None, 0.0)

    def _enter(self, event: EvaluationEnded, settles: Trial | None) -> None:
        self.history.append(event.evaluation)
        self.counts[event.evaluation.status] += 1
        self.events.append(event)
        if settles:
            self.outcomes.setdefault(settles, event.evaluation)

    async def _write(self, write: Callable[..., None], *arguments: Any) -> None:
        try:
            await self._disk.call(write, *arguments)
        except OSError as error:
            self.write_error = error
        self._pass_on_notices()

    def _pass_on_notices(self) -> None:
        while self._directory and self._directory.notices:
            self.notice(self._directory.notices.pop(0))


def trial_of(evaluation: Evaluation) -> Trial:
    return Trial(evaluation.x, Setting.of(evaluation.eps))
