"""This module adds up the events of a run. Its memory does not grow with the run, but for a sweep's points."""

import math
from collections import Counter, deque
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

from agps.console.wording import cause_of, counted, duration_text, eps_text, one_line, rounded
from agps.events import (
    Evaluation,
    EvaluationEnded,
    EvaluationStarted,
    EvaluationWaiting,
    Event,
    Iteration,
    Notice,
    PointJoined,
    RunEnded,
    RunStarted,
    WorkersChanged,
)
from agps.outputs import Outputs, extremes_of
from agps.problem.aim import Aim
from agps.problem.goals.fit import Fit

MAX_CURVE = 2000
MAX_CAUSES = 8
LEAST_TIMED = 10  # simulations, before their pace is trusted
PACE_SPREAD = 2.0  # the factor, either way, by which the pace may yet change
COARSE_SHARE = 0.35  # of a search's work, which is usually done before the final precision
RAISED = "start_failed", "aborted"  # the endings whose message is also that of an exception


class Mark(NamedTuple):
    evaluations: int
    cost: float
    eps: str
    infeasible: bool


def in_case(evaluation: Evaluation) -> str:
    return f" in the case {one_line(evaluation.case)}" if evaluation.case else ""


class Failures(NamedTuple):
    """Failures holds the latest failure with one cause, and how many have had that cause."""

    latest: Evaluation
    times: int

    @property
    def label(self) -> str:
        return f"failed #{self.latest.number}{in_case(self.latest)}" + f" and {self.times - 1} more" * (self.times > 1)


@dataclass
class Spending:
    """Spending holds the runs and the seconds that were spent at one precision."""

    runs: int = 0
    seconds: float = 0.0
    finished: int = 0
    finished_seconds: float = 0.0

    @property
    def mean(self) -> float:
        return self.finished_seconds / self.finished


class RunView:
    """A RunView is the state of a run that its events add up to, from which displays and reports are made.

    With `in_process`, the run's notices are warnings and its errors are raised, so neither is shown a second time.
    Without `tells_end`, the last message is left to the caller as well.
    """

    def __init__(self, *, in_process: bool = False, tells_end: bool = True) -> None:
        self._in_process, self._tells_end = in_process, tells_end
        self._calls = 0
        self._spent_before = 0  # by the calls that this view has not seen
        self._failures: dict[str, Failures] = {}
        self._notices: deque[str] = deque(maxlen=8)
        self.run: RunStarted | None = None
        self.best: Iteration | None = None
        self.end: RunEnded | None = None
        self.dead = False  # its process went without a last word
        self.time = 0.0
        self.counts: Counter[str] = Counter()
        self.spent = self.workers = 0
        self.work = 0.0
        self.iterations = 0
        self._explored: tuple[int, float | None] = 0, None  # the latest count of optima, and the chance of another
        self.running: dict[int, EvaluationStarted] = {}
        self.waiting: dict[int, str | None] = {}
        """This holds what each running simulation is waiting for, if anything."""
        self.spending: dict[str, Spending] = {}
        self.curve: list[Mark] = []
        self._stride, self._furthest, self._aim = 1, 0.0, Aim()
        self._paced = 0.0, 0  # since when the workers and the precision have been as now, and the results since then
        self._swept: set[tuple[float, ...]] = set()  # a retry or a later call meets a point again
        self._cases_swept: dict[tuple[float, ...], set[str | None]] = {}  # of the other points

    @classmethod
    def of(cls, start: RunStarted, history: Iterable[Evaluation], end: RunEnded) -> "RunView":
        (view := cls()).update(replace(start, spent=0))
        for each in history:
            view.update(EvaluationEnded(0.0, each))
        view.update(end)
        return view

    def update(self, event: Event) -> None:
        self.time = event.time
        match event:
            case RunStarted():
                self._begin(event)
            case WorkersChanged():
                self.workers, self._paced = event.workers, (event.time, 0)
            case EvaluationStarted():
                self.running[event.number] = event
                self.spent += 1
                self.work += event.work
            case EvaluationWaiting() if event.number in self.running:
                self.waiting[event.number] = event.reason
                self.running[event.number] = replace(self.running[event.number], time=event.time)
            case EvaluationEnded(evaluation=evaluation):
                self._count(evaluation)
            case PointJoined(evaluation=evaluation):
                self._begin_the_curve(evaluation)
            case Iteration():
                self._advance(event)
            case Notice() if not self._in_process:
                self._notices.append(event.message)
            case RunEnded():
                self.end = event
                self.running.clear()
        if isinstance(event, EvaluationEnded | Iteration):
            self._furthest = max(self._furthest, self._way_so_far())

    @property
    def leader(self) -> Iteration | RunEnded | None:
        """Return the event with the best point to show: the run's end if it has a cost, else the best iteration."""
        return self.end if self.end and not math.isnan(self.end.cost) else self.best

    @property
    def fit(self) -> Fit | None:
        return self.end.fit if self.end else None

    @property
    def progress(self) -> float:
        """Estimate the share of the way to the run's end, whichever comes first: its own, or a budget's."""
        if self.end and self.end.success:
            return 1.0
        if not (run := self.run):
            return 0.0
        if run.points:
            return min(0.99, len(self._swept) / run.points)
        budgets = (self.spent, run.max_evaluations), (self.work, run.max_work), (self.time, run.max_time)
        return min(0.99, max([self._furthest, *(spent / most for spent, most in budgets if most)]))

    def _way_so_far(self) -> float:
        """Estimate the share of its work that a search has done, of which most is at the final precision."""
        run, best = self.run, self.best
        if not run or not best or best.optima or run.confidence:  # those two go on as long as their budget does
            return 0.0
        share = math.log(best.mesh_size) / math.log(run.last_mesh_size / 2)
        accuracy, left = self._aim.accuracy, best.left_to_gain
        if accuracy and left is not None and self.curve:
            whole, wanted = abs(self.curve[0].cost - best.cost) + left, accuracy.of(best.cost)
            if whole > wanted > 0:  # the last fifth is for the tests of that estimate
                share = max(share, 0.8 * math.log(whole / max(left, wanted)) / math.log(whole / wanted))
        final = self.spending.get(eps_text(run.final_eps), Spending())
        if final.runs == self.counts.total():
            return share
        # The last poll, or the tests of an accuracy, take about so many runs. Without a model there are several polls.
        usual = 3 if accuracy else (len(run.names) + 3) * (1 if left is not None else 3)
        coarse = COARSE_SHARE * (1 if final.runs else share)
        return coarse + (1 - COARSE_SHARE) * (1 - math.exp(-final.runs / run.simulations_per_point / usual))

    @property
    def time_left(self) -> tuple[float, float] | None:
        """Return the least and the most seconds left, or None unless the number of simulations to come is known.

        A search's own end is too hard to foresee.
        """
        run, (since, count) = self.run, self._paced
        if not run or self.end or self.dead or not self.workers or count < max(LEAST_TIMED, 2 * self.workers):
            return None
        if run.points:
            left = (run.points - len(self._swept)) * run.simulations_per_point
        elif run.confidence and run.max_evaluations and not run.accuracy:
            left = run.max_evaluations - self.spent + len(self.running)
        else:
            return None
        seconds, most = left * (self.time - since) / count, (run.max_time or math.inf) - self.time
        return (min(seconds / PACE_SPREAD, most), min(seconds * PACE_SPREAD, most)) if min(left, most) > 0 else None

    def time_left_text(self, before: str) -> str:
        return "{}{} to {} left".format(before, *map(duration_text, self.time_left)) if self.time_left else ""

    @property
    def violation(self) -> float:
        """Return the leader's violation of the limits. Older journals have it only with the iterations."""
        leader, best = self.leader, self.best
        if leader is self.end and self.run and not self.run.limits and leader and best and best.x == leader.x:
            return best.violation
        return leader.violation if leader else 0.0

    @property
    def last_word(self) -> str:
        """Return the message of the end, unless it reaches the user in another way."""
        if self.end is None or not self._tells_end or (self._in_process and self.end.status in RAISED):
            return ""
        return self.end.message

    @property
    def notices(self) -> list[str]:
        last = self.end.message if self.end else ""
        return [notice for notice in dict.fromkeys(self._notices) if notice not in last]

    @property
    def failures(self) -> list[Failures]:
        """Return the failures by cause, the latest last, without any that the message of the end gives."""
        return [each for each in self._failures.values() if not self.quotes(each.latest.error or "")]

    def quotes(self, error: str) -> bool:
        """Tell whether the message of the end gives this cause of failure."""
        return self.end is not None and f": {cause_of(error)}" in cause_of(self.end.message)

    def interval(self, name: str) -> str:
        """Return the text of the confidence interval that follows an output's mean, or "" if there is no interval."""
        lower, upper = ((self.end and self.end.intervals) or {}).get(name, (0, 0))
        if not (self.run and self.run.confidence and lower < upper):
            return ""
        ends = " to ".join(rounded(each, (upper - lower) / 2) for each in (lower, upper))
        return f" ({100 * self.run.confidence:g}% interval {ends})"

    def error_of(self, output: str) -> float | None:
        """Return the greatest of the errors that are known of an output at the best point."""
        end, leader = self.end, self.leader
        lower, upper = ((end and end.intervals) or {}).get(output, (0, 0))
        errors = [(upper - lower) / 2, ((end and end.precision_errors) or {}).get(output)]
        errors += [self.fit.output_errors.get(output)] if self.fit else []
        if leader and self.run and output == self.run.objective:
            errors += [leader.left_to_gain, leader.precision_error]
        return max((each for each in errors if isinstance(each, float) and 0 < each < math.inf), default=None)

    def variable_text(self, name: str, value: float | str) -> str:
        """Write a value of the best point with the digits that its standard error or the last poll supports."""
        run, end = self.run, self.end
        assert run is not None
        at = run.names.index(name)
        if not isinstance(value, float) or value in (run.lower[at], run.upper[at]):
            return repr(value)
        error = self.fit.standard_errors.get(name) if self.fit else None
        return rounded(value, error if error and error > 0 else ((end and end.resolution) or {}).get(name))

    def place_text(self, at: int) -> str:
        """Say that this variable of the best point is on a bound, if it is."""
        run, leader = self.run, self.leader
        if not run or not leader or run.lower[at] == run.upper[at] or (run.choices and run.choices[at]):
            return ""
        return {run.lower[at]: " (on its lower bound)", run.upper[at]: " (on its upper bound)"}.get(leader.x[at], "")

    def workers_text(self) -> str:
        waiting = sum(bool(self.waiting.get(number)) for number in self.running)
        busy = (
            f"{len(self.running) - waiting} of {self.workers} busy"
            if self.workers
            else f"paused, {len(self.running) - waiting} busy"
        )
        return f"workers: {busy}" + f", {waiting} waiting" * bool(waiting)

    def optima_text(self) -> str:
        """Say how many optima several starts have found, and how likely another is. It is empty with one start."""
        count, unseen = (len(self.end.optima), self.end.unseen) if self.end else self._explored
        if unseen is None or not count:
            return ""
        return f"{count} optim{'um' if count == 1 else 'a'} found, chance of another about {unseen:.0%}"

    def swept_text(self) -> str:
        total = self.run.points if self.run else 0
        return f"{min(len(self._swept), total):,} of {total:,} points"

    def counts_text(self) -> str:
        """Return the line that counts the simulations. If the run took several calls, it says which it covers."""
        counts = self.counts
        simulated = counts.total() - counts["cached"]
        text = f"{counted(simulated, 'simulation')} ({counts['cancelled']} cancelled, {counts['failed']} failed)"
        if counts["cached"]:
            text += f", {counts['cached']} cached"
        if self._spent_before:
            return f"{text} in this call; {counted(self._spent_before + simulated, 'simulation')} in all"
        return f"{text} in all, over {self._calls} calls" if self._calls > 1 else text

    def _begin(self, event: RunStarted) -> None:
        if self.end and self.end.status == "start_failed":  # the run forgets that call too
            self._calls = 0
            for record in (self.counts, self.spending, self._failures, self._notices, self._swept):
                record.clear()
        if not self._calls:
            self._spent_before = event.spent
        self._calls += 1
        self.run, self.end, self.spent, self.workers = event, None, event.spent, event.workers
        self.work, self._furthest, self._aim = event.work, 0.0, Aim.read(event.accuracy, None)
        self.running.clear()
        self._paced = event.time, 0

    def _count(self, evaluation: Evaluation) -> None:
        if not self.run or eps_text(evaluation.eps) != eps_text(self.run.final_eps):
            self._paced = self.time, 0
        elif evaluation.status in ("finished", "failed"):
            self._paced = self._paced[0], self._paced[1] + 1
        self.running.pop(evaluation.number, None)
        self.waiting.pop(evaluation.number, None)
        self.counts[evaluation.status] += 1
        if self.run and self.run.points and evaluation.status != "cancelled":
            self._cases_swept.setdefault(evaluation.x, set()).add(evaluation.case)
            if evaluation.error or len(self._cases_swept[evaluation.x]) >= self.run.simulations_per_point:
                self._swept.add(evaluation.x)
                del self._cases_swept[evaluation.x]
        spending = self.spending.setdefault(eps_text(evaluation.eps), Spending())
        spending.runs += 1
        spending.seconds += evaluation.duration
        if evaluation.cost is not None:
            spending.finished += 1
            spending.finished_seconds += evaluation.duration
        if evaluation.error:
            earlier = self._failures.pop(cause := cause_of(evaluation.error), None)
            self._failures[cause] = Failures(evaluation, earlier.times + 1 if earlier else 1)
            if len(self._failures) > MAX_CAUSES:
                del self._failures[next(iter(self._failures))]
        elif not evaluation.case:
            self._begin_the_curve(evaluation)

    def _begin_the_curve(self, evaluation: Evaluation) -> None:
        if evaluation.cost is not None and not self.curve:
            infeasible = bool(self.run and breaches(self.run, evaluation.outputs))
            self.curve.append(Mark(0, evaluation.cost, eps_text(evaluation.eps), infeasible))

    def _advance(self, event: Iteration) -> None:
        self.iterations += 1
        self._explored = event.optima, event.unseen
        if self._is_behind(event):
            return
        self.best = event
        if self.iterations % self._stride == 0:
            self.curve.append(Mark(self.counts.total(), event.cost, eps_text(event.eps), event.violation > 0))
        if len(self.curve) > MAX_CURVE:
            self.curve, self._stride = self.curve[::2], self._stride * 2

    def _is_behind(self, event: Iteration) -> bool:
        """Tell whether an iteration is of a start that trails the one shown: the furthest, and of those the best."""
        best = self.best
        if not best or not self.run or event.start == best.start:
            return False
        precisions, sign = [*self.spending], -1 if self.run.maximize else 1

        def standing(each: Iteration) -> tuple[float, float, float]:
            rung = precisions.index(eps) if (eps := eps_text(each.eps)) in precisions else 0
            return -rung if event.optima else each.mesh_size, each.violation, sign * each.cost

        return standing(event) >= standing(best)


def breaches(run: RunStarted, outputs: Outputs) -> dict[str, str]:
    """Return a text such as "above its limit 5" for each output that breaks a limit."""
    found = {}
    for name, lower, upper in run.limits:
        least, greatest = extremes_of(outputs, name) if name in outputs else (math.nan, math.nan)
        if least < lower:
            found[name] = f"below its limit {lower:.9g}"
        elif greatest > upper:
            found[name] = f"above its limit {upper:.9g}"
    return found
