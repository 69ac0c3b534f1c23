"""The ledger is a run's memory: the outcome of every trial, and the events still to be delivered."""

import contextlib
import hashlib
import itertools
import secrets
from collections import Counter, deque
from collections.abc import Awaitable, Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import anyio

from agps.errors import EvaluationError, StoreError
from agps.events import (
    Evaluation,
    EvaluationEnded,
    EvaluationStarted,
    Event,
    Iteration,
    Notice,
    PointJoined,
    RunEnded,
    RunStarted,
)
from agps.outputs import LazyOutputs, Outputs, differing, from_entries
from agps.problem.precision import Eps, Setting
from agps.runtime.lineage import EarlierRun, Lineage
from agps.runtime.plan import Plan
from agps.runtime.threads import SideThread
from agps.search.priors import place
from agps.search.protocol import Answer, Trial
from agps.store.arrays import ScratchShelf, Shelf, is_readable
from agps.store.directory import Directory
from agps.store.past import Past, Take
from agps.store.records import Record
from agps.store.simulations import StoredSimulation

DERIVED_ANEW = "a function in derived gives other values than it did, so a new run begins with the stored simulations"
ID_CHARACTERS = "bcdfghjkmnpqrstvwxz23456789"
MOST_REDERIVED = 50  # stored results on which a derived function is tried


class Unjoined(NamedTuple):
    """An Unjoined holds the cases of a point that has no outcome yet."""

    missing: dict[Trial, None]
    finished: dict[str | None, Evaluation]  # by the case's key


class Ledger:
    """A Ledger keeps a run's outcomes and events, in memory only until it has opened a cache directory."""

    def __init__(self, plan: Plan) -> None:
        self.outcomes: dict[Trial, Evaluation] = {}
        self.history: list[Evaluation] = []
        self.counts: Counter[str] = Counter()
        self.prefers_the_final = False
        """This says whether any result at the final precision is a better answer than the coarse leader."""
        self.events: deque[Event] = deque()
        self.past = Past()
        self.write_error: OSError | None = None
        self.token = secrets.token_hex(8)
        self.announcement: RunStarted | None = None
        self.book: dict[Trial, Evaluation] | None = None
        """This holds all the answers of a study by hand. They may be corrected, so the database is not asked."""
        self._origin: tuple[StoredSimulation, Lineage] | None = None
        self._inherited: dict[Trial, Evaluation] | None = None
        self._lent_ids: dict[tuple[Trial, int], str] = {}
        self._attempts: Counter[Trial] = Counter()  # that have finished or failed
        self._plan = plan
        self._began = anyio.current_time()
        self._remembered: dict[Trial, Evaluation] = {}
        self._unjoined: dict[Trial, Unjoined] = {}
        self._sources_checked = False
        self._looked_up: set[Trial] = set()
        self._directory: Directory | None = None
        self._shelf: Shelf = ScratchShelf()
        self._disk = SideThread("agps store")

    async def open(self, fingerprint: Mapping[str, str], simulation: StoredSimulation, lineage: Lineage) -> None:
        self._origin = simulation, lineage
        lost = await self._disk.call(self._open, fingerprint, simulation.name)
        for each in self.past.in_flight:  # it may have been taken over from another run
            self.lend_id(simulation_of(each), each.id)
        self.token = (self.past.last_start and self.past.last_start.token) or self.token
        self._pass_on_notices()
        if lost:
            self.notice(f"the arrays of {lost} stored results are damaged or gone, so those are simulated again")

    async def aclose(self) -> None:
        if self._directory:
            await self._write(self._directory.close)
        self._disk.close()

    def _open(self, fingerprint: Mapping[str, str], simulation: str) -> int:
        """Open the run in the cache directory, and return how many stored results have lost their arrays."""
        plan = self._plan
        assert plan.options.cache_path is not None
        for revision in itertools.count():
            run = [plan.kind.identity(), revision] if revision else plan.kind.identity()
            self._directory = Directory(plan.options.cache_path, fingerprint, run, simulation, plan.is_by_hand)
            self.past, self._shelf = self._directory.past, self._directory.shelf
            if revision and not self.past.evaluations:
                self._directory.notices.append(DERIVED_ANEW)
            if self._derives_as_before():
                lost = self._review_past()
                self._remember_past()
                if not plan.cases or self._join_past():
                    return lost
            self._directory.close()
        raise AssertionError("unreachable")

    def _remember_past(self) -> None:
        self._remembered = {}
        self._attempts = Counter(simulation_of(each) for each in self.past.evaluations.values() if _is_an_attempt(each))
        taken = {step.evaluation.number for step in self.past.path if isinstance(step, Take) and step.evaluation}
        for evaluation in self.past.evaluations.values():
            # A failure that the search was never told of may have had retries left.
            if evaluation.cost is not None or evaluation.number in taken:
                trial = trial_of(evaluation) if evaluation.cost is None else simulation_of(evaluation)
                known = self._remembered.get(trial)
                if known is None or known.cost is None or evaluation.number in taken:  # a mere check replaces nothing
                    self._remembered[trial] = evaluation

    def _join_past(self) -> bool:
        """Join the journal's simulations into whole points, and tell whether those still have the recorded costs."""
        by_point: dict[Trial, dict[str | None, Evaluation]] = {}
        for trial, each in self._remembered.items():
            if trial.case in self._plan.cases.by_key:
                by_point.setdefault(trial.whole, {})[trial.case] = each
        points: dict[Trial, Evaluation] = {}
        for point, finished in by_point.items():
            with contextlib.suppress(EvaluationError, StoreError):
                if len(finished) == len(self._plan.cases.by_key):
                    points[point] = self._joined(point, finished)
        self._remembered |= points

        def outcome_at(x: tuple[float, ...], eps: Eps) -> Evaluation | None:
            return points.get(Trial(x, Setting.of(eps)))

        then: list[tuple[Iteration | RunEnded, Outputs]]
        then = [(each, {self._plan.goal.objective: each.cost}) for _, each in self.past.iterations]
        if self.past.verdict and (end := self.past.verdict[1]).outputs:
            used = [name for name in self._plan.goal.outputs if name in end.outputs]
            then += [(end, {name: end.outputs[name] for name in used})] if is_readable(end.outputs, used) else []
        self.past.join(lambda each: points.get(trial_of(each)), outcome_at)
        return not any((now := outcome_at(each.x, each.eps)) and differing(was, now.outputs) for each, was in then)

    def _derives_as_before(self) -> bool:
        """Tell whether the derived functions, which may read a file or other state, repeat some stored results."""
        plan = self._plan
        if plan.cases or not (functions := plan.derived.functions(plan.goal.outputs)):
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
        stale = any(map(plan.changed_since, {step.derived for step in past.path if isinstance(step, RunStarted)}))
        needed = plan.needed_outputs if plan.cases else plan.goal.outputs | plan.goal.sources | plan.needed_outputs

        def reviewed(earlier: Evaluation) -> Evaluation | None:
            if earlier.cost is None or not (stale or isinstance(earlier.outputs, LazyOutputs)):
                return earlier
            if not is_readable(earlier.outputs, needed):
                return None
            if not stale or not (outputs := self._viewed(trial := simulation_of(earlier), earlier.simulated)):
                return earlier
            return plan.evaluation(earlier.number, trial, earlier.status, outputs, None, earlier.duration)

        return past.revise(reviewed)

    def _viewed(self, trial: Trial, simulated: Outputs) -> Outputs | None:
        """Return stored outputs as today's goal sees them, or None if they lack what it needs. It blocks."""
        with contextlib.suppress(EvaluationError, StoreError):
            if is_readable(simulated, self._plan.needed_outputs):
                self._plan.gradients.check(simulated, self._plan.needed_outputs)
                return self._shelved(self._plan.view(trial, simulated))
        return None

    def _joined(self, point: Trial, finished: Mapping[str | None, Evaluation], check: bool = False) -> Evaluation:
        """Join a point's cases under the last one's number. It blocks, and may raise EvaluationError."""
        plan, parts = self._plan, finished.values()
        simulated = plan.joined(point, {key: each.simulated for key, each in finished.items()})
        if check:
            plan.derived.check_sources(simulated)
        number, duration = max(each.number for each in parts), sum(each.duration for each in parts)
        status = "cached" if all(each.status == "cached" for each in parts) else "finished"
        return plan.evaluation(number, point, status, self._shelved(plan.view(point, simulated)), None, duration)

    def _shelved(self, outputs: Outputs) -> Outputs:
        """Move the outputs' long arrays to disk, or leave them in memory if the disk is full. It blocks."""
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

    @property
    def journal(self) -> Path | None:
        return self._directory.journal.path if self._directory else None

    def id_of(self, trial: Trial) -> str:
        """Return the id of a trial's next simulation.

        No spreadsheet takes it for a number or a date, and a slip makes no other id.
        """
        if lent := self._lent_ids.get((trial, self._attempts[trial])):
            return lent
        simulation = self.token, trial.x, trial.setting.text, trial.case, trial.seed, self._attempts[trial]
        digest = hashlib.sha256(repr(simulation).encode()).digest()
        return "r" + "".join(ID_CHARACTERS[each % len(ID_CHARACTERS)] for each in digest[:11])

    def failures_of(self, trial: Trial) -> int:
        """Count the failures, over all calls, of a simulation that has not finished."""
        return self._attempts[trial]

    def start(self, trial: Trial) -> EvaluationStarted:
        case = None if trial.case is None else self._plan.cases.by_key[trial.case]
        name, settings = (None, None) if case is None else (case.name, self._plan.cases.read_of(case))
        point = trial.x, trial.setting.value, name, settings, trial.seed
        work = self._plan.price(trial.setting) / self._plan.simulations_per_point if self._plan.options.max_work else 0
        self.emit(started := EvaluationStarted(self.now, self.next_number(), *point, self.id_of(trial), work))
        return started

    def emit(self, event: Event, journal: bool = True) -> None:
        self.events.append(event)
        if journal:
            self.note(event)

    @contextlib.contextmanager
    def off_the_record(self) -> Iterator[None]:
        """Keep the events that are emitted in the block from the listeners and the journal."""
        kept, self.events, self._directory = (self.events, self._directory), deque(), None
        try:
            yield
        finally:
            self.events, self._directory = kept

    def notice(self, message: str) -> None:
        self.emit(Notice(self.now, message))

    def note(self, record: Record) -> None:
        if self._directory:
            self._directory.journal.append(record)

    async def flush(self, durable: bool = False) -> None:
        """Write out the journal for a watcher to see, and if `durable`, so that it survives a power cut."""
        if self._directory and (durable or self._directory.journal.dirty):
            await self._write(self._directory.journal.flush, durable)

    async def record(
        self, evaluation: Evaluation, settles: Trial | None, once_stored: Callable[[], Awaitable[None]] | None = None
    ) -> None:
        """Enter an evaluation that has ended. It is durable before it becomes the outcome of its trial."""
        if _is_an_attempt(evaluation):
            self._attempts[simulation_of(evaluation)] += 1
        if isinstance(evaluation.outputs, LazyOutputs):
            evaluation = replace(evaluation, outputs=await self._disk.call(self._shelved, evaluation.outputs))
        event = EvaluationEnded(self.now, evaluation)
        self.note(event)
        if self._directory and evaluation.status != "cancelled":
            await self._write(self._directory.save, evaluation)
        if once_stored and evaluation.status != "cancelled" and not self.write_error:
            await once_stored()
        self._enter(event, settles)
        if settles and settles.case:
            await self._join(settles.whole)

    def leave(self, evaluation: Evaluation) -> None:
        """Enter an evaluation that was cancelled as this call ends. In the journal it stays in flight."""
        self._enter(EvaluationEnded(self.now, evaluation), None)

    def missing(self, trial: Trial) -> Iterable[Trial]:
        """Return the simulations that a trial still needs, once it has been recalled."""
        if trial in self.outcomes:
            return ()
        return self._unjoined[trial].missing if trial in self._unjoined else (trial,)

    async def _join(self, point: Trial) -> None:
        """Give a point its outcome, if all its cases have finished."""
        if (unjoined := self._unjoined.get(point)) is None or unjoined.missing:
            return
        try:
            if earlier := self._remembered.pop(point, None):
                self.outcomes[point] = replace(earlier, eps=point.setting.value, status="cached")
            else:
                check, self._sources_checked = not self._sources_checked, True
                self.outcomes[point] = await self._disk.call(self._joined, point, unjoined.finished, check)
            self.emit(PointJoined(self.now, outcome := self.outcomes[point]), outcome.number not in self.past.joined)
        except EvaluationError as error:  # no simulation has failed, so none is counted
            failure = self._plan.evaluation(self.next_number(), point, "cached", {}, str(error), 0.0)
            self.note(event := EvaluationEnded(self.now, failure))
            self._enter(event, point)
        self._unjoined.pop(point, None)

    async def record_check(self, evaluation: Evaluation, trial: Trial) -> None:
        """Enter a simulation that was made to verify the cache. It is an outcome only if none is stored."""
        evaluation = replace(evaluation, number=self.next_number(), outputs=from_entries(dict(evaluation.outputs)))
        self.emit(EvaluationStarted(self.now, evaluation.number, evaluation.x, evaluation.eps, evaluation.case))
        await self.record(evaluation, None if trial in self._remembered or evaluation.cost is None else trial)

    async def shelve(self, outputs: Outputs) -> Outputs:
        return await self._disk.call(self._shelved, outputs) if isinstance(outputs, LazyOutputs) else outputs

    def earlier_runs(self, inherited_only: bool = False) -> Iterator[EarlierRun]:
        """Yield the runs of this simulation and of those that it inherits from, this run among them. It blocks."""
        return self._origin[1].runs(self._origin[0], kin_only=inherited_only) if self._origin else iter(())

    def results_to_learn_from(self) -> dict[Trial, Evaluation]:
        """Return other runs' results, but not those of a twin of this run, so that the two take one path. It blocks."""
        if self.book is not None:
            return self.book
        own, lent = self._directory.run if self._directory else "", self._lent_ids
        others = (run for run in self.earlier_runs() if not run.journal.name.startswith(own))
        taken_over = (
            (trial, each) for each in self.history if each.outputs and ((trial := simulation_of(each)), 0) in lent
        )
        return dict(itertools.chain(*(run.results() for run in others), taken_over))

    def lend_id(self, trial: Trial, id: str) -> None:
        """Make a trial's next simulation the one that was begun under this id."""
        self._lent_ids[trial, self._attempts[trial]] = id

    def remember_failures(self) -> None:
        """Remember also the failures that the search has not been told of yet, if they have no retries left."""
        for each in self.past.evaluations.values():
            is_final = each.status == "failed" and self.failures_of(simulation_of(each)) > self._plan.options.retries
            if is_final and simulation_of(each) not in self._remembered:
                self._remembered.setdefault(trial_of(each), each)

    def forget_failures(self) -> list[Trial]:
        failed = [trial for trial, evaluation in self._remembered.items() if evaluation.cost is None]
        for trial in failed:
            del self._remembered[trial]
        return failed

    def finished(self) -> dict[Trial, Evaluation]:
        """Return the evaluation of every whole point that has finished, in this call or an earlier one."""
        known = (self._remembered | self.outcomes).items()
        return {trial: each for trial, each in known if not trial.case and each.cost is not None}

    def finished_at(self, setting: Setting) -> list[Evaluation]:
        return [each for trial, each in self.finished().items() if trial.setting == setting]

    def best_at(self, setting: Setting) -> Evaluation | None:
        """Return the best evaluation at a precision. In a study by hand, those outside today's bounds are skipped."""
        ranked = sorted(self.finished_at(setting), key=lambda each: self._plan.goal.rank(each.outputs))
        return next((each for each in ranked if not self._plan.is_by_hand or place(self._plan.space, each.x)), None)

    def best_known(self, leader: Answer | None) -> tuple[Trial, Outputs]:
        trial, outputs = leader or (self._plan.start, None)
        if (self.past.path or leader is None) and (last := self.past.last_iteration):  # the replay has not caught up
            trial, outputs = Trial(last.x, Setting.of(last.eps)), None
        if self.prefers_the_final and trial.setting != (final := self._plan.schedule.final) and self.best_at(final):
            trial, outputs = trial._replace(setting=final), None
        other, rank = self.best_at(trial.setting), self._plan.goal.rank
        if other and (outputs is None or rank(other.outputs) < rank(outputs)):
            return Trial(other.x, trial.setting), other.outputs
        return trial, outputs or {}

    def answers(self) -> dict[Trial, Outputs | None]:
        return {trial: each.outputs or None for trial, each in self.outcomes.items()}

    @property
    def evaluations(self) -> Iterator[Evaluation]:
        """Yield the evaluations of the earlier calls, and then this call's."""
        return itertools.chain(self.past.evaluations.values(), self.history)

    async def recall(self, trials: Iterable[Trial]) -> None:
        """Make outcomes of what the cache directory holds for these trials."""
        if not self._plan.cases:
            await self._recall(trials)
            return
        points = [each for each in dict.fromkeys(trials) if each not in self.outcomes and each not in self._unjoined]
        simulations = []
        for point in points:
            if point in self._remembered and self._remembered[point].cost is None:
                simulations.append(point)
            else:
                self._unjoined[point] = Unjoined(dict.fromkeys(self._plan.simulations_of(point)), {})
                simulations += self._unjoined[point].missing
        await self._recall(simulations)
        for point in points:
            await self._join(point)

    async def _recall(self, trials: Iterable[Trial]) -> None:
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
        simulation = trial.x, trial.setting.value, self._plan.space.chosen(trial.x), trial.case, trial.seed
        if self.book is None and (stored := self._directory.lookup(*simulation)):
            return self._viewed(trial, stored[0]), stored[1]
        if self.book is None and self._inherited is None:
            self._inherited = dict(each for run in self.earlier_runs(inherited_only=True) for each in run.results())
        earlier = (self.book or self._inherited or {}).get(trial)
        return (self._viewed(trial, earlier.simulated), earlier.duration) if earlier else (None, 0.0)

    def _enter(self, event: EvaluationEnded, settles: Trial | None) -> None:
        self.history.append(event.evaluation)
        self.counts[event.evaluation.status] += 1
        self.events.append(event)
        if settles is None:
            return
        if settles.case is None or event.evaluation.cost is None:  # one failed case fails the point
            self.outcomes.setdefault(settles.whole, event.evaluation)
            self._unjoined.pop(settles.whole, None)
        elif unjoined := self._unjoined.get(settles.whole):
            unjoined.missing.pop(settles, None)
            unjoined.finished.setdefault(settles.case, event.evaluation)

    async def _write(self, write: Callable[..., None], *arguments: Any) -> None:
        try:
            await self._disk.call(write, *arguments)
        except OSError as error:
            self.write_error = error
        self._pass_on_notices()

    def _pass_on_notices(self) -> None:
        while self._directory and self._directory.notices:
            self.notice(self._directory.notices.pop(0))


def _is_an_attempt(evaluation: Evaluation) -> bool:
    return evaluation.status in ("finished", "failed")


def trial_of(evaluation: Evaluation | EvaluationStarted) -> Trial:
    """Return the trial of an evaluation's whole point, without its case."""
    return Trial(evaluation.x, Setting.of(evaluation.eps), seed=evaluation.seed)


def simulation_of(evaluation: Evaluation | EvaluationStarted) -> Trial:
    return trial_of(evaluation)._replace(case=evaluation.case_key)
