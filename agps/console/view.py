"""What the events of a run add up to. Its size does not grow with the run."""

import math
from collections import Counter, deque
from dataclasses import dataclass
from typing import NamedTuple

from agps.console.wording import eps_text
from agps.events import Evaluation, EvaluationEnded, EvaluationStarted, Event, Iteration, Notice, RunEnded, RunStarted

MAX_CURVE = 2000


class Mark(NamedTuple):
    evaluations: int
    cost: float
    eps: str


@dataclass
class Spending:
    """On one precision."""

    runs: int = 0
    seconds: float = 0.0
    finished: int = 0
    finished_seconds: float = 0.0

    @property
    def mean(self) -> float:
        return self.finished_seconds / self.finished


class RunView:
    def __init__(self) -> None:
        self.run: RunStarted | None = None
        self.best: Iteration | None = None
        self.end: RunEnded | None = None
        self.dead = False  # its process went without a last word
        self.time = 0.0
        self.counts: Counter[str] = Counter()
        self.spent = 0
        self.iterations = 0
        self.running: dict[int, EvaluationStarted] = {}
        self.spending: dict[str, Spending] = {}
        self.failures: deque[Evaluation] = deque(maxlen=8)
        self.notices: deque[str] = deque(maxlen=8)
        self.curve: list[Mark] = []
        self._stride = 1

    def update(self, event: Event) -> None:
        self.time = event.time
        match event:
            case RunStarted():
                self.run, self.end, self.spent = event, None, event.spent
                self.running.clear()
            case EvaluationStarted():
                self.running[event.number] = event
                self.spent += 1
            case EvaluationEnded(evaluation=evaluation):
                self._count(evaluation)
            case Iteration():
                self._advance(event)
            case Notice():
                self.notices.append(event.message)
            case RunEnded():
                self.end = event
                self.running.clear()

    @property
    def leader(self) -> Iteration | RunEnded | None:
        """The best point to show."""
        return self.end if self.end and not math.isnan(self.end.cost) else self.best

    @property
    def progress(self) -> float:
        """The share of the way to the last mesh size, on a log scale."""
        if self.end and self.end.success:
            return 1.0
        if not self.best or not self.run:
            return 0.0
        return min(0.99, math.log(self.best.mesh_size) / math.log(self.run.last_mesh_size / 2)) + 0.0

    def counts_text(self) -> str:
        counts = self.counts + Counter(cached=self.best.reused if self.best else 0)
        return ", ".join(f"{counts[status]} {status}" for status in ("finished", "cached", "cancelled", "failed"))

    def _count(self, evaluation: Evaluation) -> None:
        self.running.pop(evaluation.number, None)
        self.counts[evaluation.status] += 1
        spending = self.spending.setdefault(eps_text(evaluation.eps), Spending())
        spending.runs += 1
        spending.seconds += evaluation.duration
        if evaluation.cost is not None:
            spending.finished += 1
            spending.finished_seconds += evaluation.duration
        if evaluation.error:
            self.failures.append(evaluation)
        elif evaluation.cost is not None and not self.curve:
            self.curve.append(Mark(0, evaluation.cost, eps_text(evaluation.eps)))

    def _advance(self, event: Iteration) -> None:
        self.iterations += 1
        if self.best and self.run and event.start != self.best.start:  # of racing starts, follow the leading one
            sign = -1 if self.run.maximize else 1
            worse = (event.violation, sign * event.cost) >= (self.best.violation, sign * self.best.cost)
            if event.mesh_size > self.best.mesh_size or (event.mesh_size == self.best.mesh_size and worse):
                return
        self.best = event
        if self.iterations % self._stride == 0:
            self.curve.append(Mark(self.counts.total(), event.cost, eps_text(event.eps)))
        if len(self.curve) > MAX_CURVE:
            self.curve, self._stride = self.curve[::2], self._stride * 2
