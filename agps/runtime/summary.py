"""The first and the last word of a call: its RunStarted, and its RunEnded and Result."""

import math
import time

import numpy as np

from agps.events import RunEnded, RunStarted
from agps.problem.precision import Setting
from agps.result import Result
from agps.runtime import endings
from agps.runtime.ledger import Ledger
from agps.runtime.plan import Plan
from agps.search.algorithm import Search
from agps.search.protocol import Status, Trial
from agps.search.race import Race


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
            workers=options.workers,
            deterministic=options.deterministic,
            max_evaluations=options.max_evaluations,
            max_time=options.max_time,
            spent=ledger.past.spent,
            objective=plan.goal.objective,
            maximize=plan.goal.maximize,
            log=tuple(variable.log for variable in variables),
            whole=tuple(variable.is_whole for variable in variables),
        )
    )
    ledger.events.extend(notices)
    for warning in plan.warnings:
        ledger.notice(warning)


def best_known(plan: Plan, ledger: Ledger, search: Search | Race) -> tuple[Trial, dict[str, float]]:
    best = search.best
    trial, outputs = (best.trial, best.outputs) if best else (plan.start, None)
    if search.status is None:  # cut short, perhaps with results that the search was not yet told
        if ledger.past.path and (last := ledger.past.last_iteration):  # even the replay has not caught up
            trial, outputs = Trial(last.x, Setting.of(last.eps)), None
        other = ledger.best_at(trial.setting)
        if other and (outputs is None or plan.goal.rank(other.outputs) < plan.goal.rank(outputs)):
            trial, outputs = Trial(other.x, trial.setting), other.outputs
    return trial, dict(outputs or {})


def conclude(plan: Plan, ledger: Ledger, search: Search | Race, status: Status, message: str, nit: int) -> Result:
    trial, outputs = best_known(plan, ledger, search)
    request, cost = plan.request(trial), outputs.get(plan.goal.objective, math.nan)
    if status is Status.CONVERGED and (doubt := endings.too_coarse(plan, trial)):
        ledger.notice(doubt)
    if outputs and (broken := endings.broken_limits(plan.goal, outputs)):
        message += f"; no feasible point was found at this precision, and the least infeasible breaks {broken}"
    success = status in (Status.CONVERGED, Status.TARGET_MET)
    ledger.emit(RunEnded(ledger.now, success, status.value, message, trial.x, cost, request.eps, outputs))
    return Result(
        x=np.array(trial.x),
        fun=cost,
        eps=request.eps,
        variables=dict(request.variables),
        outputs=outputs,
        feasible=bool(outputs) and not plan.goal.violation(outputs),
        success=success,
        status=status,
        message=message,
        nit=nit,
        nfev=ledger.counts.total() - ledger.counts["cached"],
        cached=ledger.counts["cached"] + search.reused,
        cancelled=ledger.counts["cancelled"],
        failed=ledger.counts["failed"],
        history=ledger.history,
    )
