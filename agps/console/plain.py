"""This module writes progress for a log file: whole lines, no escape codes, and not too many."""

import contextlib
import sys
from typing import IO

from agps.console.front_text import front_line
from agps.console.view import RunView, in_case
from agps.console.wording import brief, cause_of, counted, duration_text, eps_text, estimates_text, one_line
from agps.events import (
    EvaluationEnded,
    EvaluationWaiting,
    Event,
    Iteration,
    Notice,
    RunEnded,
    RunStarted,
    WorkersChanged,
)

QUIET_SECONDS = 5.0
RARELY = 60.0  # seconds between two lines about the queue


class PlainLines:
    def __init__(self, view: RunView, file: IO[str] | None = None) -> None:
        self._file, self.view = file, view
        self._last_line: dict[type, float] = {Iteration: -QUIET_SECONDS, EvaluationEnded: -QUIET_SECONDS}
        self._first_with_cause: dict[str, int] = {}
        self._held: EvaluationEnded | None = None  # a failure that may be about to end the run, and be its message

    def show(self, event: Event) -> None:
        view, earlier = self.view, self.view.best
        view.update(event)
        match event:
            case RunStarted():
                variables = counted(len(event.names), "variable")
                variables += f", {counted(len(event.cases), 'case')}" * bool(event.cases)
                self._write(event, f"started: {one_line(event.method)}, {variables}, {event.workers} at a time")
            case Iteration() if event is view.best:
                if not earlier or _stage(earlier) != _stage(event) or self._due(Iteration, event):
                    counts = "; ".join(filter(None, [view.optima_text(), view.counts_text(), view.time_left_text("")]))
                    self._write(event, f"iteration {event.number}: {_state(view.run, event)}; {counts}")
            case EvaluationEnded(evaluation=evaluation) if evaluation.error and not self._held:
                self._held = event if self._due(EvaluationEnded, event) else None
            case WorkersChanged():
                self._write(event, view.workers_text())
            case EvaluationWaiting() if self._due(EvaluationWaiting, event, RARELY):
                self._write(event, view.workers_text() + (f" for {one_line(event.reason)}" if event.reason else ""))
            case Notice() if event.message in view.notices:
                self._write(event, f"note: {one_line(event.message)}")
        if isinstance(event, EvaluationEnded) and view.run and view.run.points and self._due(Iteration, event):
            self._write(event, f"{view.swept_text()}; {view.counts_text()}{view.time_left_text('; ')}")
        if (held := self._held) and (view.curve or view.end or event.time - held.time > QUIET_SECONDS):
            self._held = None
            self._write_failure(held)
        if isinstance(event, RunEnded) and view.last_word:
            self._write(event, f"{brief(view.last_word, 1000)}{_mean(view)}; {view.counts_text()}")

    def _write_failure(self, event: EvaluationEnded) -> None:
        number, error = event.evaluation.number, event.evaluation.error or ""
        first = self._first_with_cause.setdefault(cause_of(error), number)
        if first != number:
            self._write(event, f"evaluation {number} failed in the same way as evaluation {first}")
        elif not self.view.quotes(error):
            self._write(event, f"evaluation {number} failed{in_case(event.evaluation)}: {brief(error)}")

    def _due(self, kind: type, event: Event, quiet: float = QUIET_SECONDS) -> bool:
        if abs(event.time - self._last_line.get(kind, 0)) < quiet:
            return False
        self._last_line[kind] = event.time
        return True

    def _write(self, event: Event, text: str) -> None:
        with contextlib.suppress(OSError, ValueError):  # a closed log is no reason to lose a run
            print(f"[{duration_text(event.time):>8}] {text}", file=self._file or sys.stderr, flush=True)


def _mean(view: RunView) -> str:
    interval = view.interval(view.run.objective) if view.run else ""
    return f"; mean {view.end.cost:.6g}{interval}" if view.end and interval else ""


def _stage(iteration: Iteration) -> tuple[float, bool]:
    return iteration.mesh_size, iteration.violation > 0


def _state(run: RunStarted | None, iteration: Iteration) -> str:
    if run and iteration.front:
        return f"{front_line(run, iteration)}, eps {eps_text(iteration.eps)}"
    mark = f" (infeasible by {iteration.violation:.3g})" if iteration.violation else ""
    state = f"cost {iteration.cost:.10g}{mark}, eps {eps_text(iteration.eps)}, mesh {iteration.mesh_size:.3g}"
    return "; ".join(filter(None, [state, estimates_text(iteration.left_to_gain, iteration.precision_error)]))
