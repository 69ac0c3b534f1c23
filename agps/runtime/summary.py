"""The first and the last word of a call: its RunStarted, and its RunEnded and Result."""

import copy
import math
import time
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from agps.events import Fit, RunEnded, RunStarted
from agps.outputs import Outputs
from agps.problem.goals.governing import governing_cases
from agps.problem.goals.trade_off import TradeOff
from agps.problem.precision import Setting
from agps.result import FrontPoint, Result
from agps.runtime import caveats, endings, estimates, fronts
from agps.runtime.ledger import Ledger
from agps.runtime.plan import Plan
from agps.runtime.workers import count_of
from agps.search.algorithm import Search
from agps.search.front import FrontSearch
from agps.search.protocol import OPTIMAL, Searcher, Status, Trial
from agps.search.race import Race
from agps.store.arrays import is_readable


class Findings(NamedTuple):
    trial: Trial
    outputs: Outputs
    left_to_gain: float | None
    precision_error: float | None
    caveats: list[caveats.Caveat]
    remarks: Sequence[caveats.Caveat] = ()  # about this call, so not stored with the answer
    front: fronts.Front = ()
    fit: Fit | None = None
    resolution: dict[str, float] | None = None
    intervals: Mapping[str, tuple[float, float]] | None = None
    success: bool | None = None  # if the status does not decide it


def announce(plan: Plan, ledger: Ledger) -> None:
    options, variables = plan.options, plan.space.variables
    lower, upper = zip(*(variable.bounds for variable in variables), strict=True)
    notices = list(ledger.events)
    ledger.events.clear()
    ledger.emit(
        RunStarted(
            time=ledger.now,
            date=time.time(),
            method=plan.method.name,
            names=plan.space.names,
            lower=lower,
            upper=upper,
            final_eps=plan.schedule.final.value,
            last_mesh_size=plan.schedule.last_mesh_size,
            workers=count_of(options.workers),
            deterministic=options.deterministic,
            max_evaluations=options.max_evaluations,
            max_time=options.max_time,
            spent=ledger.past.spent,
            objective=plan.goal.objective,
            maximize=plan.goal.maximize,
            log=tuple(variable.log for variable in variables),
            whole=tuple(variable.is_whole for variable in variables),
            accuracy=plan.aim.accuracy and plan.aim.accuracy.given,
            speedup=plan.aim.speedup,
            limits=plan.goal.ranges,
            choices=plan.space.choices if any(plan.space.choices) else (),
            derived=plan.all_definitions,
            objectives=plan.goal.objectives if isinstance(plan.goal, TradeOff) else (),
            points=plan.points,
            cases=tuple(plan.cases.by_name),
            simulations_per_point=plan.simulations_per_point,
            confidence=plan.replications and plan.replications.confidence,
            token=ledger.token,
        )
    )
    ledger.events.extend(notices)
    for warning in plan.warnings:
        ledger.notice(warning)


def _best_known(plan: Plan, ledger: Ledger, search: Search | Race) -> tuple[Trial, Outputs]:
    best = search.best
    trial, outputs = (best.trial, best.outputs) if best else (plan.start, None)
    if search.status is None:  # cut short, perhaps with results that the search was not yet told
        behind = ledger.past.path or best is None  # even the replay has not caught up
        if behind and (last := ledger.past.last_iteration):
            trial, outputs = Trial(last.x, Setting.of(last.eps)), None
        other = ledger.best_at(trial.setting)
        if other and (outputs is None or plan.goal.rank(other.outputs) < plan.goal.rank(outputs)):
            trial, outputs = Trial(other.x, trial.setting), other.outputs
    return trial, outputs or {}


def findings_of(plan: Plan, ledger: Ledger, search: Searcher, status: Status) -> Findings:
    if isinstance(search, FrontSearch):
        front, best = fronts.found(ledger, search, status), search.best
        trial, outputs = (best.trial, best.outputs or {}) if best else (plan.start, {})
        return Findings(trial, outputs, None, None, list(fronts.doubts(plan, search, status)), front=front)
    assert isinstance(search, Search | Race)
    doubts = []
    if status in (*OPTIMAL, Status.MAX_EVALUATIONS, Status.MAX_TIME):
        doubts = list(caveats.of_answer(plan, ledger, search.state, status))
    trial, outputs = _best_known(plan, ledger, search)
    fit = None if status is Status.ABORTED else estimates.fit_of(search.state, trial, outputs, status in OPTIMAL)
    doubts += caveats.of_fit(plan.goal.fit, fit, status in OPTIMAL)
    return Findings(trial, outputs, *search.estimates, doubts, fit=fit, resolution=search.resolution)


def stored_findings(plan: Plan, ledger: Ledger, end: RunEnded) -> Findings:
    setting, final = Setting.of(end.eps), plan.schedule.final
    trial = Trial(end.x, final if setting == final else setting)  # the journal has lost the type of eps
    assert ledger.past.verdict is not None
    date = time.strftime("%Y-%m-%d %H:%M", time.localtime(ledger.past.verdict[0].date + end.time))
    doubts, remark = list(caveats.of_stored_answer(plan, end)), caveats.Caveat(f"this is the stored answer of {date}")
    if end.front:
        doubts, front = list(map(caveats.Caveat, end.caveats)), fronts.stored(ledger, end, trial)
        return Findings(trial, end.outputs, None, None, doubts, [remark], front=front)
    if end.intervals:
        measured = end.outputs, end.left_to_gain, None, list(map(caveats.Caveat, end.caveats)), [remark]
        return Findings(trial._replace(seed=plan.start.seed), *measured, intervals=end.intervals, success=end.success)
    found = trial, end.outputs, end.left_to_gain, end.precision_error
    return Findings(*found, doubts, [remark], fit=end.fit, resolution=end.resolution)


def conclude(
    plan: Plan, ledger: Ledger, findings: Findings, status: Status, message: str, nit: int, reused: int
) -> Result:
    trial, outputs, left, error, doubts, noted, front, fit, resolution, intervals, success = findings
    request, cost = plan.request(trial), outputs.get(plan.goal.objective, math.nan)
    if status is Status.CONVERGED and (doubt := caveats.too_coarse(plan, trial)):
        ledger.notice(doubt)
    if outputs and (broken := endings.broken_limits(plan.goal, outputs)):
        breaker = (
            "the answer's mean"
            if plan.replications
            else "no feasible point was found at this precision, and the least infeasible"
        )
        message += f"; {breaker} breaks {broken}"
    remarks = [] if status is Status.ABORTED else [*caveats.of_aim(plan, ledger, cost, error), *noted]
    governing = governing_cases(plan.goal, plan.cases, outputs, plan.inputs_at(trial)) if plan.cases and outputs else {}
    remarks += caveats.of_cases(plan, governing, outputs)
    for caveat in doubts + remarks:
        message += f". {'But' if caveat in doubts else 'Note:'} {caveat.text}"
        if caveat.alarming:
            ledger.notice(caveat.text)
    success = status in (*OPTIMAL, Status.TARGET_MET, Status.COMPLETED) if success is None else success
    texts = tuple(caveat.text for caveat in doubts)
    violation = plan.goal.violation(outputs) if outputs else 0.0
    answer = trial.x, cost, request.eps, outputs, left, error, texts, violation
    marks = fronts.marks(plan, front)
    details = fit, marks, resolution, governing or None, intervals
    ledger.emit(RunEnded(ledger.now, success, status.value, message, *answer, *details))
    return Result(
        x=np.array(trial.x),
        fun=cost,
        eps=request.eps,
        variables=dict(request.variables),
        outputs=_loaded(outputs),
        feasible=bool(outputs) and not violation,
        success=success,
        status=status,
        message=message,
        nit=nit,
        nfev=ledger.counts.total() - ledger.counts["cached"],
        cached=ledger.counts["cached"] + reused,
        cancelled=ledger.counts["cancelled"],
        failed=ledger.counts["failed"],
        history=ledger.history,
        left_to_gain=left,
        precision_error=error,
        caveats=texts,
        fit=fit,
        front=[_front_point(plan, *each) for each in front],
        resolution=resolution,
        governing_cases=governing,
        interval=(intervals or {}).get(plan.goal.objective),
        intervals=dict(intervals or {}),
    )


def _front_point(plan: Plan, trial: Trial, outputs: Outputs) -> FrontPoint:
    request = plan.request(trial)
    return FrontPoint(np.array(trial.x), dict(request.variables), _loaded(outputs), request.eps)


def _loaded(outputs: Outputs) -> dict[str, Any]:
    """An array that the goal does not use may have been lost unnoticed, which must not cost the answer."""
    return {name: copy.copy(outputs[name]) for name in outputs if is_readable(outputs, [name])}
