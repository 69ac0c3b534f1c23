"""What a search is taught before it begins. The journal records it, so that every later call replays the same."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace

from agps.errors import EvaluationError, StoreError
from agps.events import Evaluation
from agps.outputs import Outputs, entries_of, from_entries
from agps.problem.goals.trade_off import TradeOff
from agps.problem.precision import Setting
from agps.runtime.memory.ledger import Ledger
from agps.runtime.planning.plan import Plan
from agps.runtime.threads import detached
from agps.search.model.neighbourhood import sites_for
from agps.search.priors import PriorSample, choose, choose_for_a_front, priors_of
from agps.search.protocol import Answer, Trial
from agps.store.arrays import is_readable
from agps.store.past import Take
from agps.store.records import Taught


async def priors_for(plan: Plan, ledger: Ledger) -> list[PriorSample]:
    taught = ledger.past.taught
    if not any(isinstance(step, Take) for step in ledger.past.path):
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
    """A stored result is viewed twice, so that only the chosen ones' arrays are in memory together."""
    goal, stored = plan.goal, dict(_stored(plan, ledger)) if plan.learns else {}
    given = {trial: outputs for trial, outputs in plan.known.results if outputs}

    def outputs_of(trial: Trial) -> Outputs | None:
        try:
            return plan.view(trial, stored[trial]) if trial in stored else given[trial]
        except (EvaluationError, StoreError):  # it was stored for another goal
            return given.get(trial)

    viewed = ((trial, outputs) for trial in stored | given if (outputs := outputs_of(trial)))
    if isinstance(goal, TradeOff):
        terms = {trial: goal.terms(outputs) for trial, outputs in viewed}
        chosen = choose_for_a_front(plan.space, terms, len(goal.objectives), goal.front_size)
    else:
        ranks = {trial: goal.rank(outputs) for trial, outputs in viewed}
        chosen = choose(plan.space, ranks, 3 * sites_for(plan.space.dimension))
    used = {goal.objective, *goal.outputs, *goal.sources, *plan.derived.behind(goal.outputs)}
    per_case = plan.per_case.behind(plan.cases.split(name)[1] for name in used)
    used |= {*plan.cases.joined_names({*per_case, *plan.per_case.sources(per_case)})}
    results = []
    for trial in chosen:
        entries = {name: each for name, each in entries_of(outputs_of(trial) or {}).items() if name in used}
        results.append((trial.x, trial.setting.value, from_entries(entries)))
    return Taught(results, plan.known.digest)


def _stored(plan: Plan, ledger: Ledger) -> Iterator[tuple[Trial, Outputs]]:
    """Of whole points: with cases, those that were simulated in all of today's."""
    by_point: dict[Trial, dict[str | None, Outputs]] = {}
    for each in ledger.results_of_other_runs():
        if (x := _in_todays_choices(plan, each)) and plan.has_such(each):
            by_point.setdefault(Trial(x, Setting.of(each.eps)), {})[each.case_key] = each.simulated
    for point, simulated in by_point.items():
        with contextlib.suppress(EvaluationError, StoreError):  # it was stored for another goal
            if len(simulated) >= len(plan.cases.by_key):
                yield point, plan.joined(point, simulated) if plan.cases else simulated[None]


def _in_todays_choices(plan: Plan, evaluation: Evaluation) -> tuple[float, ...] | None:
    """Their list may have been reordered."""
    x, places = list(evaluation.x), [at for at, choices in enumerate(plan.space.choices) if choices]
    if len(places) != len(evaluation.choices):
        return None
    for at, choice in zip(places, evaluation.choices, strict=True):
        if choice not in plan.space.choices[at]:
            return None
        x[at] = float(plan.space.choices[at].index(choice))
    return tuple(x)
