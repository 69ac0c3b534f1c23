"""This module carries out one call of `sweep`. Its order does not matter, so it resumes by looking results up."""

import hashlib
import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import anyio.lowlevel
import numpy as np

from agps.errors import EvaluationError, ProblemError
from agps.evaluator import Evaluator
from agps.events import Evaluation, Event, RunEnded, RunStarted
from agps.options import Options
from agps.outputs import Outputs, extremes_of, numbers_of
from agps.problem.design import MOST_POINTS, Design, listed_points, read_design
from agps.problem.exact import Floats
from agps.problem.goals.goal import Goal
from agps.problem.precision import Eps, Levels, Schedule, Setting
from agps.problem.reading import checks
from agps.problem.scatter import scattered
from agps.problem.variables import flattened
from agps.result import FrontPoint, Result
from agps.result import Optimum as LocalOptimum
from agps.runtime import endings
from agps.runtime.kinds import Optimum
from agps.runtime.plan import Plan
from agps.runtime.rows import Rows, points_by_name
from agps.runtime.run import Run
from agps.search.method import PatternSearch
from agps.search.protocol import Findings, Status, Trial
from agps.search.sweep import Sweep
from agps.search.tolerance import Tolerance
from agps.store.journal import by_date, journals_in, last_record

LOOK_UPS = 500  # at a time, between which a stop is heeded


class NoGoal(Goal):
    """A sweep seeks nothing, so it needs no output. A cost or a limited one that is no number still fails a point."""

    @property
    def outputs(self) -> set[str]:
        return set()

    def check(self, outputs: Outputs) -> None:
        for name in [*{self.objective} & numbers_of(outputs).keys(), *(limit.output for limit in self.limits)]:
            if name not in outputs:
                raise EvaluationError(f"there is no output {name!r}; {checks.suggestion(name, outputs)}")
            for value in extremes_of(outputs, name):
                if not math.isfinite(value):
                    raise EvaluationError(f"the output {name!r} is {value}")


class SweepPlan(Plan):
    def __init__(
        self, options: Options, grid: Any, sample: Any, eps: Eps, listed: Any, around: Any, scatter: Any
    ) -> None:
        whole = Schedule(options.precision, None)
        levels = [_read_eps(eps, whole)]
        if scatter is not None and whole.final.value is not None and Setting.of(levels[0]) != whole.final:
            levels.append(whole.final.value)
        super().__init__(options.but(precision=None if levels[0] is None else Levels(levels), method=_SWEEP), Table)
        self.goal = NoGoal(limits=self.goal.limits, derived=self.derived)
        self.deviates: dict[str, Floats] = {}
        """In a tolerance study, this holds each copy's deviation by variable, in standard deviations."""
        self.what = ""
        warnings: list[str] = []
        if scatter is None and around is not None and sample is not None:
            raise ProblemError("around is given without scatter; give each variable's standard deviation there")
        if (scatter is not None or around is not None) and (grid is not None or listed is not None):
            raise ProblemError("scatter or around is given beside a grid or points; give only one of them")
        if scatter is not None:
            points, self.deviates, text = scattered(self.space, self._centre(around), scatter, sample, self.seed)
            self.what = f"copies of {'the start, ' * (around is None)}{text}"
            if not self.goal.limits:
                warnings.append("no output has a limit, so there is no pass rate; give the limits in constraints")
        elif around is not None:
            points = [self._centre(around)]
        elif listed is None:
            points, warnings = read_design(self.space, self.rows, grid, sample, self.seed)
        elif grid is None and sample is None:
            points, warnings = self._read_points(listed)
        else:
            raise ProblemError("points is given beside a grid or a sample; give only one of them")
        self.warnings += warnings
        self.trials = [Trial(x, self.schedule.first) for x in points]
        self.points = len(points)
        self.digest = hashlib.sha256(np.array(points).tobytes()).hexdigest()

    def _centre(self, around: Any) -> tuple[float, ...]:
        """Return the design that is scattered. A variable that `around` lacks stays at its start."""
        if around is None:
            return self.start.x
        values = _latest_answer(self.options.cache_path) if isinstance(around, str) and around == "best" else around
        values = values.variables if isinstance(values, Result | FrontPoint | LocalOptimum) else values
        if not isinstance(values, Mapping):
            raise ProblemError(f'around is {checks.shown(around)}; give a result, a dict of values, or "best"')
        columns = {name: [value] for name, value in flattened(values).items()}
        for name in (name for name in columns if name not in self.space.names):
            raise ProblemError(
                f"around has {name!r}, which is no variable; {checks.suggestion(name, self.space.names)}"
            )
        return listed_points(self.space, self.rows, columns, ["around"])[0]

    def _read_points(self, given: Any) -> Design:
        """Read the listed points. If a variable is missing, a column that is no variable is refused as misspelt."""
        space = self.space
        rows = Rows("points", points_by_name(given, space.names), MOST_POINTS)
        self.files += filter(None, [rows.path])
        found = ((name, rows.find(each, space.names)) for name in space.names for each in (name, f"variables.{name}"))
        headers = {name: header for name, header in found if header}
        missing = [each.name for each in space.variables if each.name not in headers and len(set(each.bounds)) > 1]
        for other in (each for each in rows.names if missing and each not in headers.values()):
            raise ProblemError(f"{rows.label} has {other!r}, which is no variable; {checks.suggestion(other, missing)}")
        choices = dict(zip(space.names, space.choices, strict=True))
        columns = {name: rows.values(header, as_text=bool(choices[name])) for name, header in headers.items()}
        return Design(
            listed_points(space, self.rows, columns, [f"{rows.label}, {at}," for at in rows.places]), rows.notes
        )

    def staffing(self, workers: int, deterministic: bool) -> tuple[int, bool]:
        return workers, deterministic

    def cost_in(self, outputs: Outputs) -> float:
        return numbers_of(outputs).get(self.goal.objective, math.nan)


def _latest_answer(cache: Path | None) -> dict[str, Any]:
    for journal in by_date(journals_in(cache))[::-1] if cache else ():
        start, end = last_record(journal, "run_started"), last_record(journal, "run_started", "run_ended")
        if isinstance(start, RunStarted) and not start.points:
            if isinstance(end, RunEnded) and end.outputs:
                return start.named(end.x)
            raise ProblemError(f'around is "best", but the latest optimization in {cache} has no answer yet; finish it')
    raise ProblemError('around is "best", but no optimization is in the cache; run one first, or give the values')


class Table(Optimum):
    """A Table is the kind of problem that a sweep has."""

    problem: SweepPlan
    confirms_its_answer = False

    @property
    def is_light(self) -> bool:
        return not self.problem.deviates

    def identity(self) -> list[object]:
        plan = self.problem
        points = plan.digest, plan.space.choices, plan.schedule.first.text
        final = [plan.schedule.final.text] * bool(plan.deviates)
        return [_SWEEP.name, *points, *plan.goal.limits, *plan.cases.identity(), *final]


def _read_eps(eps: Eps, schedule: Schedule) -> Eps:
    first, final = schedule.first.value, schedule.final.value
    if eps is None or first is None:
        return first if eps is None else _read_part("eps", eps, None, None)
    if not isinstance(schedule.given, Mapping):
        return _read_part("eps", eps, schedule.given, final)
    if not isinstance(eps, Mapping):
        if _is_final(eps):
            return final
        raise ProblemError(
            f"eps is {checks.shown(eps)}, but the precisions have names; give one for {', '.join(first)}"
        )
    for name in eps:
        if name not in first:
            raise ProblemError(f"eps has {name!r}, which is no precision; {checks.suggestion(name, first)}")
    return first | {name: _read_part(f"eps[{name!r}]", eps[name], schedule.given[name], final[name]) for name in eps}


def _read_part(label: str, eps: Eps, rule: Any, final: Eps) -> Eps:
    """Read one precision of `eps`. A level keeps its own type, since a simulator may take 4 but not 4.0."""
    levels = rule.levels if isinstance(rule, Levels) else ()
    for level in levels:
        if Setting.of(level) == Setting.of(eps) or (isinstance(level, str) and level == str(eps)):
            return level
    if _is_final(eps):
        if rule is None:
            raise ProblemError(f'{label} is "final", but no precision is given; give one, or a number for eps')
        return final
    if levels and not (checks.is_number(eps) and all(map(checks.is_number, levels))):
        raise ProblemError(f"{label} is {checks.shown(eps)}; give one of the levels {checks.shown(list(levels))}")
    if not levels and (checks.is_number(eps) or checks.is_number(final)):
        checks.positive(label, eps)
    return eps


def _is_final(eps: Eps) -> bool:
    return isinstance(eps, str) and eps == "final"


_SWEEP = PatternSearch(name="sweep")


class SweepRun(Run):
    def __init__(self, evaluator: Evaluator, plan: SweepPlan, show: Callable[[Event], None]) -> None:
        self._trials, self._sweep = plan.trials, Sweep(plan.trials, plan.start)
        if plan.deviates and plan.goal.limits:
            self._sweep = Tolerance(plan.trials, plan.deviates, plan.goal.limits, plan.schedule.final)
        super().__init__(evaluator, plan, self._sweep, show)
        self._what = plan.what
        self.pass_rate: tuple[float, float, float] | None = None

    def table(self, finely: bool = False) -> list[Evaluation]:
        """List the points' outcomes in order. With `finely`, list a tolerance study's at the final precision."""
        schedule, trials = self._plan.schedule, self._trials
        if finely:
            trials = (
                [each._replace(setting=schedule.final) for each in trials] if schedule.first != schedule.final else []
            )
        known = filter(None, map(self._ledger.outcomes.get, trials))
        return [replace(each.as_a_point, status="failed") if each.error else each for each in known]

    @property
    def pass_chances(self) -> list[float]:
        """Return each point's chance of meeting the limits, or an empty list until a tolerance study is complete."""
        chances = self._sweep.chances if isinstance(self._sweep, Tolerance) and self.pass_rate else None
        return [] if chances is None else [chances.get(each.x, 0.0) for each in self.table()]

    async def _search_to_the_end(self) -> Status:
        status, table = await super()._search_to_the_end(), self.table()
        all_failed = status is Status.COMPLETED and all(each.error for each in table)
        return Status.START_FAILED if all_failed else status

    async def _resume(self) -> None:
        ledger = self._ledger
        if self._options.retry_failed:
            ledger.forget_failures()
        for first in range(0, len(self._trials), LOOK_UPS):
            if not self._halt:
                await ledger.recall(self._trials[first : first + LOOK_UPS])
                await self._deliver()
                await anyio.lowlevel.checkpoint()
        if not isinstance(self._sweep, Tolerance):  # which must be told them all
            self._sweep.skip(ledger.outcomes)

    def _conclude(self, findings: Findings, status: Status, message: str) -> Result:
        table, total = self.table(), len(self._trials)
        failed = [each for each in table if each.error]
        if status is Status.START_FAILED:
            message = f"every point failed, so the set-up is probably wrong; {endings.commonest_cause(failed)}"
        elif status is Status.COMPLETED:
            message = f"swept {total:,} {self._what or 'point' + 's' * (total > 1)}"
            message += f", of which {len(failed):,} failed" * bool(failed)
            if rate := findings.pass_rate:
                self.pass_rate, message = rate, f"{message}; {self._pass_text(*rate)}"
        else:
            message = f"swept {len(table):,} of {total:,} points: {message}"
        if status in (Status.MAX_EVALUATIONS, Status.MAX_TIME, Status.STORE_FAILED):  # a list does not show it
            self._ledger.notice(message)
        return super()._conclude(findings, status, message)

    def _pass_text(self, estimate: float, lower: float, upper: float) -> str:
        digits, fine = int(upper - lower < 0.1) + int(upper - lower < 0.01), self.table(finely=True)
        text = f"about {estimate:.{digits}%} of such designs meet the limits"
        text += f" (95% interval {lower:.{digits}%} to {upper:.{digits}%})"
        text += f", as corrected by {len(fine)} runs at the final precision" * bool(fine)
        return text + "; a failed one counts as not meeting them" * any(each.error for each in (*self.table(), *fine))
