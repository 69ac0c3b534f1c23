"""A Past holds what earlier calls of a run left in its journal."""

from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, NamedTuple

from agps.events import (
    Evaluation,
    EvaluationCorrected,
    EvaluationEnded,
    EvaluationStarted,
    Iteration,
    PointJoined,
    RunEnded,
    RunStarted,
    WorkersChanged,
)
from agps.store.records import Abandoned, Record, Rejoined, Restaffed, Restart, Taught, Took, WoundUp

VERDICTS = {
    "converged",
    "accuracy_met",
    "target_met",
    "poll_failed",
    "poll_incomplete",
    "infeasible",
    "precision_failed",
    "stationary",
    "stalled",
    "gradient_wrong",
}


class Take(NamedTuple):
    """A Take is an outcome that the search was told, with its workers at the time, which shape what it asks next."""

    evaluation: Evaluation | None  # None: its record is damaged
    workers: int
    deterministic: bool
    late: bool = False
    missed: bool = False  # it was not asked for, but given to the search that went on from the next jump


class Past:
    def __init__(self, records: Iterable[Record] = ()) -> None:
        self.evaluations: dict[int, Evaluation] = {}
        self.path: deque[Take | Rejoined | Restaffed | WoundUp | RunStarted] = deque()
        """All that shaped the search, in order. Each call brings its own accuracy and speedup."""
        self.iterations: deque[tuple[int, Iteration]] = deque()
        """Each iteration, after the length that the path had by then."""
        self.last_start: RunStarted | None = None
        self.last_iteration: Iteration | None = None
        self.finest_iteration: Iteration | None = None
        """The latest iteration on the finest mesh. In a race, the last one may be that of a newcomer."""
        self.verdict: tuple[RunStarted, RunEnded] | None = None
        """The call in which the search came to its end, unless it has gone on since."""
        self.taught = Taught()
        self.joined: set[int] = set()
        """The numbers of the points that the journal holds whole, for its readers."""
        self.starts: dict[str, EvaluationStarted] = {}
        """The latest under each id."""
        self.abandoned: set[str] = set()
        """The ids that were given up, of this run or another, and not started again."""
        self.corrections: dict[str, EvaluationCorrected] = {}
        """The latest under each id."""
        self.must_restart = False
        self.workers = 0
        """The latest number to which the workers were changed, or 0."""
        self.next_number = 1
        self.closed = False
        staffing = 1, False
        for record in records:
            match record:
                case RunStarted():
                    self.last_start, staffing = record, (record.workers, record.deterministic)
                    self.path.append(record)
                case WorkersChanged(workers=workers) if workers:
                    self.workers, staffing = workers, (workers, staffing[1])
                case Restaffed():
                    self._restaff(record)
                case Abandoned():
                    self.abandoned.add(record.id)
                case EvaluationStarted(number=number):
                    self.starts |= {record.id: record} if record.id else {}
                    self.abandoned.discard(record.id)
                    self.next_number = max(self.next_number, number + 1)
                case EvaluationEnded(evaluation=evaluation):
                    self.evaluations[evaluation.number] = evaluation
                    self.next_number = max(self.next_number, evaluation.number + 1)
                case EvaluationCorrected(evaluation=evaluation):
                    self.evaluations[evaluation.number], self.corrections[record.id] = evaluation, record
                    self.next_number, self.verdict = max(self.next_number, evaluation.number + 1), None
                    self.joined.clear()
                case Restart():
                    self.path = deque(step for step in self.path if isinstance(step, RunStarted))
                    self.must_restart, self.verdict, self.taught = True, None, replace(self.taught, results=())
                    self.iterations.clear()
                case PointJoined(evaluation=evaluation):
                    self.joined.add(evaluation.number)
                case Took(number=number):
                    self.path.append(Take(self.evaluations.get(number), *staffing, record.late))
                    self.verdict = None
                case Taught():
                    self.taught = record
                case WoundUp():
                    self.path.append(record)
                case Rejoined():
                    self.path += (Take(self.evaluations.get(each), *staffing, missed=True) for each in record.taught)
                    self.path.append(record)
                    self.verdict, self.must_restart = None, False
                    if record.mesh_size >= 1 or record.taught:
                        self.finest_iteration = None
                case Iteration():
                    self.last_iteration = record
                    self.iterations.append((len(self.path), record))
                    if not self.finest_iteration or record.mesh_size <= self.finest_iteration.mesh_size:
                        self.finest_iteration = record
                case RunEnded(status="start_failed"):  # the set-up was wrong, so what failed is to be tried afresh
                    lost = {number for number, each in self.evaluations.items() if each.cost is None}
                    self.starts = {id: each for id, each in self.starts.items() if each.number not in lost}
                    self.evaluations = {number: each for number, each in self.evaluations.items() if number not in lost}
                    self.path.clear()
                    self.iterations.clear()
                case RunEnded(status=status):
                    self.closed = True
                    is_measured = status in ("max_evaluations", "max_work") and record.intervals
                    if (status in VERDICTS or is_measured) and self.last_start and not self.verdict:
                        self.verdict = self.last_start, record
        if self.corrections:
            self.revise(lambda each: each)

    def _restaff(self, record: Restaffed) -> None:
        """Give these workers to the last step after which the search chose what to ask for."""
        for at in reversed(range(len(self.path))):
            if isinstance(step := self.path[at], Take) and not (step.late or step.missed):
                self.path[at] = step._replace(workers=record.workers)
                return
            if isinstance(step, Rejoined):
                self.path.insert(at, record)
                return
        self.path = deque([record, *(step for step in self.path if not isinstance(step, Restaffed))])

    @property
    def in_flight(self) -> list[EvaluationStarted]:
        """Return the starts of simulations that a crash cut off, or that an evaluator was allowed to keep running."""
        unended = (each for each in self.starts.values() if each.number not in self.evaluations)
        return [each for each in unended if each.id not in self.abandoned]

    def revise(self, reviewed: Callable[[Evaluation], Evaluation | None]) -> int:
        """Replace each evaluation by what `reviewed` returns, or drop it for None. Return how many were dropped."""
        before = self.evaluations
        self.evaluations = {number: now for number, each in before.items() if (now := reviewed(each))}
        self.path = deque(
            step._replace(evaluation=self.evaluations.get(step.evaluation.number))
            if isinstance(step, Take) and step.evaluation
            else step
            for step in self.path
        )
        if self.verdict:
            start, end = self.verdict
            answers = (each for each in before.values() if each.outputs and (each.x, each.eps) == (end.x, end.eps))
            if answer := next((each for each in answers if each.cost == end.cost), None):
                now = self.evaluations.get(answer.number)
                self.verdict = (start, replace(end, outputs=now.outputs)) if now else None
        return len(before) - len(self.evaluations)

    def join(
        self,
        point_of: Callable[[Evaluation], Evaluation | None],
        outcome_at: Callable[[tuple[float, ...], Any], Evaluation | None],
    ) -> None:
        """Replace each case's evaluation in the path and the verdict by that of its whole point.

        With cases, the search was told of whole points, each under the number of its last simulation.
        """
        self.path = deque(
            step._replace(evaluation=point_of(step.evaluation))
            if isinstance(step, Take) and step.evaluation and step.evaluation.cost is not None
            else step
            for step in self.path
        )
        if self.verdict and self.verdict[1].outputs and not self.verdict[1].intervals:
            start, end = self.verdict
            self.verdict = (start, replace(end, outputs=now.outputs)) if (now := outcome_at(end.x, end.eps)) else None

    @property
    def spent(self) -> int:
        """Return how many starts count against the budget. One that a crash cut off is charged only when repeated."""
        return sum(evaluation.status != "cached" for evaluation in self.evaluations.values())
