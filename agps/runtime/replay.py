"""Before a search goes on live, it is told earlier results to learn from, and its own recorded outcomes.

The journal records what a search was taught, so that every later call replays the same. To resume, the search is run
again from its start, and told the recorded outcomes in the recorded order. A finished run needs no search: its answer
and its iterations are in the journal. A search that asks for something else, as that of another release does, is
lost. It goes on from the best point, with the outcomes that it has missed.
"""

import contextlib
import functools
from collections import deque
from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from agps.errors import EvaluationError, StoreError
from agps.events import Evaluation, Iteration, RunEnded, RunStarted
from agps.outputs import Outputs, entries_of, from_entries
from agps.problem.aim import Aim
from agps.problem.precision import Setting
from agps.runtime.kinds import aim_of
from agps.runtime.ledger import Ledger, trial_of
from agps.runtime.plan import Plan
from agps.runtime.threads import detached
from agps.search.priors import PriorSample, priors_of
from agps.search.protocol import Answer, Ask, Status, Trial
from agps.store.arrays import is_readable
from agps.store.past import Take
from agps.store.records import Rejoined, Restaffed, Taught, WoundUp

_RECOVERED = "a point that had failed has turned out better than the others"
_DIVERGED = "the stored run cannot be followed further (other options, another machine's rounding or another agps)"
_GOES_ON = ", so the search goes on from the best known point"


async def priors_for(plan: Plan, ledger: Ledger) -> list[PriorSample]:
    taught = ledger.past.taught
    if not ledger.past.must_restart and not any(isinstance(step, Take) for step in ledger.past.path):
        fresh = await detached(_gather, plan, ledger)
        if fresh.results or taught.results:
            shelved = [(x, eps, await ledger.shelve(outputs)) for x, eps, outputs in fresh.results]
            ledger.note(taught := replace(fresh, results=shelved))
    elif plan.known.results and await detached(lambda: plan.known.digest) != taught.known:
        ledger.notice(
            "this run began with other known results, or none, and keeps to its path, so these are not used. To begin "
            "anew with them, change the start; what was simulated stays in the cache"
        )
    return await detached(_priors, plan, taught) if taught.results else []


def _priors(plan: Plan, taught: Taught) -> list[PriorSample]:
    whole = (each for each in taught.results if is_readable(each[2], each[2]))
    return priors_of(plan.space, plan.schedule, (Answer(Trial(x, Setting.of(eps)), each) for x, eps, each in whole))


def _gather(plan: Plan, ledger: Ledger) -> Taught:
    """Choose the results to teach the search. Each is viewed twice, so that only the chosen arrays stay in memory."""
    goal, stored = plan.goal, dict(_stored(plan, ledger)) if plan.kind.learns else {}
    given = {trial: outputs for trial, outputs in plan.known.results if outputs}

    def outputs_of(trial: Trial) -> Outputs | None:
        try:
            return plan.view(trial, stored[trial]) if trial in stored else given[trial]
        except (EvaluationError, StoreError):  # it was stored for another goal
            return given.get(trial)

    chosen = plan.kind.worth_learning((trial, outputs) for trial in stored | given if (outputs := outputs_of(trial)))
    used = {goal.objective, *goal.outputs, *goal.sources, *plan.derived.behind(goal.outputs)}
    per_case = plan.per_case.behind(plan.cases.split(name)[1] for name in used)
    used |= {*plan.cases.joined_names({*per_case, *plan.per_case.sources(per_case)})}
    results = []
    for trial in chosen:
        entries = {name: each for name, each in entries_of(outputs_of(trial) or {}).items() if name in used}
        results.append((trial.x, trial.setting.value, from_entries(entries)))
    return Taught(results, plan.known.digest)


def _stored(plan: Plan, ledger: Ledger) -> Iterator[tuple[Trial, Outputs]]:
    """Yield the stored results of whole points. With cases, a point must have been simulated in all of today's."""
    by_point: dict[Trial, dict[str | None, Outputs]] = {}
    for trial, each in ledger.results_to_learn_from().items():
        by_point.setdefault(trial.whole, {})[trial.case] = each.simulated
    for point, simulated in by_point.items():
        with contextlib.suppress(EvaluationError, StoreError):  # it was stored for another goal
            if len(simulated) >= len(plan.cases.by_key):
                yield point, plan.joined(point, simulated) if plan.cases else simulated[None]


class Jump(NamedTuple):
    """A Jump holds the arguments of a search's `rejoin`."""

    x: tuple[float, ...]
    mesh_size: float
    missed: list[Answer]


class Replay:
    def __init__(self, plan: Plan, ledger: Ledger) -> None:
        self.lost = False
        self.missed: list[Evaluation] = []
        self._plan, self._ledger = plan, ledger
        self._path = ledger.past.path
        self._failed: set[Trial] = set()  # when the search was told of them, since it last began afresh
        for step in self._path:
            if isinstance(step, Rejoined) and step.mesh_size >= 1:
                self._failed.clear()
            elif isinstance(step, Take) and step.evaluation and step.evaluation.cost is None:
                self._failed.add(trial_of(step.evaluation))

    def __bool__(self) -> bool:
        return bool(self._path)

    def next(self, ask: Ask | None) -> Take | Aim | Jump | Restaffed | WoundUp | None:
        """Return the next recorded step, if it applies. `ask` is None once the search has ended."""
        step = self._path.popleft()
        if isinstance(step, RunStarted):
            return self._plan.kind.aim_with(aim_of(step), step)
        if isinstance(step, WoundUp):
            return None if self.lost else step
        if isinstance(step, Restaffed):
            return step
        if isinstance(step, Rejoined):
            return self._jump(step)
        trial = trial_of(step.evaluation) if step.evaluation else None
        self.lost = self.lost or step.missed or not (step.late or (ask is not None and trial in ask.needed))
        if self.lost and step.evaluation:
            self.missed.append(step.evaluation)
        return None if self.lost else step

    def stored_answer(self) -> RunEnded | None:
        """Return how an earlier call ended, if this one asks for no more."""
        if self._ledger.past.verdict is None:
            return None
        start, end = self._ledger.past.verdict
        return end if not self._has_other_ending(start) and self._plan.kind.serves(start, end) else None

    def outdated(self, end: RunEnded) -> list[str]:
        """Return the derived values whose stored means or standard errors are missing, or are of other formulas."""
        plan, verdict = self._plan, self._ledger.past.verdict
        return plan.changed_since(verdict[0].derived) if verdict and (end.fit or end.intervals) else []

    def end_at_the_answer(self) -> None:
        """Leave out the aims of the later calls, which only gave the stored answer again."""
        while self._path and isinstance(self._path[-1], RunStarted):
            self._path.pop()

    def may_end_otherwise(self, end: RunEnded) -> bool:
        """Tell whether a new target or a retried point may end the search elsewhere, which only a replay can show."""
        goal, target = self._plan.goal, self._plan.options.target
        reached = target is not None and goal.cost(end.outputs) <= goal.sign * target
        return self.has_recovered() or (reached and end.status != Status.TARGET_MET)

    def story(self) -> Iterator[Evaluation | Iteration]:
        """Yield the outcomes that the search was told and the iterations that it reported, in order.

        It empties the path.
        """
        iterations = self._ledger.past.iterations
        for position in range(1, len(self._path) + 1):
            if isinstance(step := self._path.popleft(), Take) and step.evaluation:
                yield step.evaluation
            while iterations and iterations[0][0] <= position:
                yield iterations.popleft()[1]

    def has_recovered(self) -> bool:
        """Tell whether a retry, in this call or an earlier one, has made a failed point the best at its precision."""
        if self._plan.kind.is_random:
            return False
        bests = (self._ledger.best_at(setting) for setting in {trial.setting for trial in self._failed})
        return any(trial_of(best) in self._failed for best in bests if best)

    def leave(self, afresh: bool) -> Jump | None:
        """Give up the recorded path for the best known point; `afresh`, at the first mesh size."""
        ledger, past = self._ledger, self._ledger.past
        if afresh or not (past.last_start and self._has_other_ending(past.last_start)):
            ledger.notice((_RECOVERED if afresh else _DIVERGED) + _GOES_ON)
        last = past.finest_iteration
        setting = Setting.of(last.eps) if last else self._plan.start.setting
        best = ledger.best_at(setting) or last
        if self._plan.kind.is_random:  # the best replication is only a lucky one
            best = last = past.last_iteration
        if best is None:
            return None
        size, schedule = 1.0 if afresh or last is None else last.mesh_size, self._plan.schedule
        if schedule.at(size) != setting and (own := schedule.mesh_size_of(setting) or 1) < 1:
            size = max(size, own)  # a finer precision has been added, so this one has become the cheap place to work
        step = Rejoined(best.x, size)
        ledger.note(step)
        return self._jump(step)

    def restart(self) -> Jump:
        """Return where a new search is to begin, and all the results for it, after a correction or an addition.

        If the best point has changed, the mesh may have shrunk round the wrong one, so it grows again.
        """
        ledger, past, plan = self._ledger, self._ledger.past, self._plan
        last = past.last_iteration if plan.kind.is_random else past.finest_iteration
        setting = Setting.of(last.eps) if last else plan.start.setting
        best = (None if plan.kind.is_random else ledger.best_at(setting)) or last or plan.start
        size = last.mesh_size if last and last.x == best.x else plan.schedule.mesh_size_of(setting) or 1.0
        size_of = functools.cache(plan.schedule.mesh_size_of)  # a finer result waits until the search has come to it
        reached = (each for trial, each in ledger.finished().items() if (size_of(trial.setting) or 0) >= size)
        self.missed = sorted(
            ledger.finished().values() if plan.kind.is_random else reached, key=lambda each: each.number
        )
        ledger.note(step := Rejoined(best.x, size, [each.number for each in self.missed]))
        return self._jump(step)

    def _jump(self, step: Rejoined) -> Jump:
        finished = deque((each for each in self.missed if each.cost is not None), self._plan.kind.most_taught)
        self.lost, self.missed = False, []
        return Jump(step.x, step.mesh_size, [Answer(trial_of(each), each.outputs) for each in finished])

    def _has_other_ending(self, earlier: RunStarted) -> bool:
        """Tell whether an earlier call had another final precision or last mesh size, and so meant another path."""
        schedule = self._plan.schedule
        return (Setting.of(earlier.final_eps), earlier.last_mesh_size) != (schedule.final, schedule.last_mesh_size)


def without_statistics(end: RunEnded, names: Collection[str]) -> RunEnded:
    """Return the stored answer without what it says of these derived values, or of one case's."""

    def kept(values: Mapping[str, Any]) -> dict[str, Any]:
        return {key: each for key, each in values.items() if not any(f".{key}".endswith(f".{n}") for n in names)}

    if end.fit:
        return replace(end, fit=replace(end.fit, output_errors=kept(end.fit.output_errors)))
    if end.intervals:
        return replace(end, outputs=from_entries(kept(entries_of(end.outputs))), intervals=kept(end.intervals))
    return end
