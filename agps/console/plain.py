"""Progress for a log file: whole lines, no escape codes, and not too many."""

import contextlib
import sys
from typing import IO

from agps.console.view import RunView
from agps.console.wording import duration_text, eps_text, estimates_text, one_line
from agps.events import EvaluationEnded, Event, Iteration, RunEnded, RunStarted

QUIET_SECONDS = 5.0


class PlainLines:
    def __init__(self, file: IO[str] | None = None, view: RunView | None = None) -> None:
        self._file, self.view = file, view or RunView()
        self._last_line = {Iteration: -QUIET_SECONDS, EvaluationEnded: -QUIET_SECONDS}

    def show(self, event: Event) -> None:
        earlier = self.view.best
        self.view.update(event)
        match event:
            case RunStarted():
                self._write(event, f"started: {event.method}, {len(event.names)} variables, {event.workers} at a time")
            case Iteration() if event is self.view.best:
                if not earlier or earlier.mesh_size != event.mesh_size or self._due(Iteration, event):
                    state = f"cost {event.cost:.10g}, eps {eps_text(event.eps)}, mesh {event.mesh_size:.3g}"
                    parts = state, estimates_text(event.left_to_gain, event.precision_error), self.view.counts_text()
                    self._write(event, f"iteration {event.number}: {'; '.join(filter(None, parts))}")
            case EvaluationEnded(evaluation=evaluation) if evaluation.error and self._due(EvaluationEnded, event):
                self._write(event, f"evaluation {evaluation.number} failed: {one_line(evaluation.error)[:300]}")
            case RunEnded():
                self._write(event, f"{one_line(event.message)[:300]}; {self.view.counts_text()}")

    def _due(self, kind: type[Iteration | EvaluationEnded], event: Event) -> bool:
        if abs(event.time - self._last_line[kind]) < QUIET_SECONDS:
            return False
        self._last_line[kind] = event.time
        return True

    def _write(self, event: Event, text: str) -> None:
        with contextlib.suppress(OSError, ValueError):  # a closed log is no reason to lose a run
            print(f"[{duration_text(event.time):>8}] {text}", file=self._file or sys.stderr, flush=True)
