"""What earlier calls of a run left in its journal."""

from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, NamedTuple

from agps.events import (
    Evaluation,
    EvaluationEnded,
    EvaluationStarted,
    Iteration,
    PointJoined,
    RunEnded,
    RunStarted,
    WorkersChanged,
)
from agps.store.records import Abandoned, Record, Rejoined, Taught, Took, WoundUp

VERDICTS = {
    "converged",
    "accuracy_met",
    "target_met",
    "poll_failed",
    "poll_incomplete",
    "infeasible",
    "precision_failed",
}


class Take(NamedTuple):
    """An outcome that the search was told, and how the search was staffed then, which shapes what it asks next."""

    evaluation: Evaluation | None  # None: its record is damaged
    workers: int
    deterministic: bool
    late: bool = False


class Past:
    def __init__(self, records: Iterable[Record] = ()) -> None:
        self.evaluations: dict[int, Evaluation] = {}
        self.path: deque[Take | Rejoined | WoundUp | RunStarted] = deque()
        """All that shaped the search, in order. Each call brings its own accuracy and speedup."""
        self.iterations: deque[tuple[int, Iteration]] = deque()
        """Each with the length that the path had by then."""
        self.last_start: RunStarted | None = None
        self.last_iteration: Iteration | None = None
        self.finest_iteration: Iteration | None = None
        """The latest on the finest mesh. In a race, the last one may be that of a newcomer."""
        self.verdict: tuple[RunStarted, RunEnded] | None = None
        """The call in which the search came to its end, unless it has gone on since."""
        self.taught = Taught()
        self.joined: set[int] = set()
        """The numbers of the points that the journal holds whole, for its readers."""
        self.starts: dict[str, EvaluationStarted] = {}
        """The latest under each id."""
        self._abandoned: set[int] = set()
        self.workers = 0
        """The latest number to which they were changed."""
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
                case Abandoned() if record.id in self.starts:
                    self._abandoned.add(self.starts[record.id].number)
                case EvaluationStarted(number=number):
                    self.starts |= {record.id: record} if record.id else {}
                    self.next_number = max(self.next_number, number + 1)
                case EvaluationEnded(evaluation=evaluation):
                    self.evaluations[evaluation.number] = evaluation
                    self.next_number = max(self.next_number, evaluation.number + 1)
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
                    self.path.append(record)
                    self.verdict = None
                    if record.mesh_size >= 1:
                        self.finest_iteration = None
                case Iteration():
                    self.last_iteration = record
                    self.iterations.append((len(self.path), record))
                    if not self.finest_iteration or record.mesh_size <= self.finest_iteration.mesh_size:
                        self.finest_iteration = record
                case RunEnded(status="start_failed"):  # the set-up was wrong, so all is to be tried afresh
                    self.starts = {each.id: each for each in self.in_flight}
                    self.evaluations.clear()
                    self.path.clear()
                    self.iterations.clear()
                case RunEnded(status=status):
                    self.closed = True
                    is_measured = status == "max_evaluations" and record.intervals
                    if (status in VERDICTS or is_measured) and self.last_start and not self.verdict:
                        self.verdict = self.last_start, record

    @property
    def in_flight(self) -> list[EvaluationStarted]:
        """What a crash has cut off, or an evaluator was allowed to keep running."""
        unended = (each for each in self.starts.values() if each.number not in self.evaluations)
        return [each for each in unended if each.number not in self._abandoned]

    def revise(self, reviewed: Callable[[Evaluation], Evaluation | None]) -> int:
        """Replace each evaluation, or drop it. Returns how many were dropped."""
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
        """With cases, the search was told of whole points, each under the number of its last simulation."""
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
        """Starts that count against the budget. One that a crash cut off is repeated, and charged only then."""
        return sum(evaluation.status != "cached" for evaluation in self.evaluations.values())
