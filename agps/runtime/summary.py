"""This module makes the RunStarted that opens a call, and the RunEnded and Result that close it."""

import copy
import math
import time
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from agps.events import FrontMark, OptimumMark, RunEnded, RunStarted
from agps.outputs import Outputs
from agps.problem.goals.governing import governing_cases
from agps.problem.precision import Setting
from agps.result import FrontPoint, Optimum, Result, keep_for_the_report
from agps.runtime import endings, remarks
from agps.runtime.budget import work_of
from agps.runtime.ledger import Ledger
from agps.runtime.plan import Plan
from agps.runtime.workers import count_of
from agps.search.protocol import OPTIMAL, Basin, Findings, Status, Trial
from agps.store.arrays import is_readable


def announce(plan: Plan, ledger: Ledger) -> None:
    options, aim, variables = plan.options, plan.kind.aim, plan.space.variables
    lower, upper = zip(*(variable.bounds for variable in variables), strict=True)
    notices = list(ledger.events)
    ledger.events.clear()
    ledger.emit(
        start := RunStarted(
            time=ledger.now,
            date=time.time(),
            method=plan.kind.method.name,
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
            accuracy=aim.accuracy and aim.accuracy.given,
            speedup=aim.speedup,
            limits=plan.goal.ranges,
            choices=plan.space.choices if any(plan.space.choices) else (),
            derived=plan.all_definitions,
            objectives=plan.goal.objectives if len(plan.goal.objectives) > 1 else (),
            points=plan.points,
            cases=tuple(plan.cases.by_name),
            simulations_per_point=plan.simulations_per_point,
            confidence=plan.replications and plan.replications.confidence,
            token=ledger.token,
            max_work=options.max_work,
            work=work_of(plan, ledger),
            x0=plan.start.x,
        )
    )
    ledger.announcement = start
    ledger.events.extend(notices)
    for warning in plan.warnings:
        ledger.notice(warning)


def marks(plan: Plan, front: Iterable[tuple[Trial, Outputs]]) -> tuple[FrontMark, ...]:
    names = [name for name, _ in plan.goal.objectives]
    return tuple(FrontMark(trial.x, tuple(outputs[name] for name in names)) for trial, outputs in front)


def conclude(
    plan: Plan, ledger: Ledger, findings: Findings, status: Status, message: str, nit: int, reused: int
) -> Result:
    trial, outputs, left, error, caveats, noted, front, fit, resolution, intervals, success = findings[:11]
    basins, unseen, prices = findings.optima, findings.unseen, dict(findings.limit_prices or {})
    errors = {name: each for name, each in (findings.precision_errors or {}).items() if plan.outlasts_edits(name)}
    caveats = list(dict.fromkeys([*caveats, *remarks.of_thin_margins(plan, outputs, errors)]))
    request, cost = plan.request(trial), outputs.get(plan.goal.objective, math.nan)
    if status is Status.CONVERGED and (warning := remarks.too_coarse(plan, trial)):
        ledger.notice(warning)
    if outputs and (broken := endings.broken_limits(plan.goal, outputs)):
        message += f"; {plan.kind.infeasible_answer} breaks {broken}"
    notes = (
        []
        if status in (Status.ABORTED, Status.GRADIENT_WRONG)
        else [*remarks.of_aim(plan, ledger, cost, error), *noted]
    )
    governing = governing_cases(plan.goal, plan.cases, outputs, plan.inputs_at(trial)) if plan.cases and outputs else {}
    notes += remarks.of_cases(plan, governing, outputs)
    for caveat in (*caveats, *notes):
        lead = "Note:" if caveat not in caveats else "Cause:" if status is Status.GRADIENT_WRONG else "But"
        message += f". {lead} {caveat.text}"
        if caveat.alarming:
            ledger.notice(caveat.text)
    success = status in (*OPTIMAL, Status.TARGET_MET, Status.COMPLETED) if success is None else success
    texts = tuple(caveat.text for caveat in caveats)
    violation = plan.goal.violation(outputs) if outputs else 0.0
    answer = trial.x, cost, request.eps, outputs, left, error, texts, violation
    details = fit, marks(plan, front), resolution, governing or None, intervals
    optima = tuple(_mark(plan, each) for each in basins)
    work = work_of(plan, ledger)
    end = RunEnded(ledger.now, success, status.value, message, *answer, *details, optima, unseen, work)
    end = replace(end, limit_prices=prices or None, precision_errors=errors or None, pass_rate=findings.pass_rate)
    ledger.emit(end)
    optima = optima or (_mark(plan, Basin(trial, outputs, 1)),) * bool(outputs and not front)
    result = Result(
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
        optima=[_optimum(plan, each) for each in optima],
        unseen=unseen,
        work=work,
        limit_prices=prices,
        precision_errors=errors,
    )
    if ledger.announcement:
        keep_for_the_report(result, ledger.announcement, end, ledger.outcomes.values())
    return result


def _mark(plan: Plan, basin: Basin) -> OptimumMark:
    trial, outputs, hits = basin
    cost = outputs.get(plan.goal.objective, math.nan)
    violation = plan.goal.violation(outputs) if outputs else 0.0
    return OptimumMark(trial.x, cost, trial.setting.value, hits, violation)


def _optimum(plan: Plan, mark: OptimumMark) -> Optimum:
    request = plan.request(Trial(mark.x, plan.schedule.own(Setting.of(mark.eps)), seed=plan.start.seed))
    return Optimum(np.array(mark.x), dict(request.variables), mark.cost, request.eps, mark.hits, not mark.violation)


def _front_point(plan: Plan, trial: Trial, outputs: Outputs) -> FrontPoint:
    request = plan.request(trial)
    return FrontPoint(np.array(trial.x), dict(request.variables), _loaded(outputs), request.eps)


def _loaded(outputs: Outputs) -> dict[str, Any]:
    """Load the outputs that can be read. The loss of an array that the goal does not use must not cost the answer."""
    return {name: copy.copy(outputs[name]) for name in outputs if is_readable(outputs, [name])}
