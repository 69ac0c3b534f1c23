"""The book holds all the requests and answers of a study by hand, by id, whichever of its runs handed them out."""

from collections.abc import Iterable
from dataclasses import dataclass

from agps.events import Evaluation
from agps.runtime.lineage import EarlierRun
from agps.search.protocol import Trial


@dataclass
class Entry:
    trial: Trial | None
    """The trial is None if today's problem has no such simulation."""
    answer: Evaluation | None = None
    """This is the latest answer, after any corrections."""
    revision: int = 0


class Book:
    def __init__(self, runs: Iterable[EarlierRun]) -> None:
        """Gather the requests, answers and corrections of these runs. It blocks."""
        self.entries: dict[str, Entry] = {}
        self.cases: dict[str, dict[str, object]] = {}
        """This holds the settings with which each case was last measured."""
        # A run with more variables has only taken an id over, so its `was` holds for it only if it got the answer.
        for run in sorted(runs, key=lambda run: len(run.past.last_start.names) if run.past.last_start else 0):
            for id, started in run.past.starts.items():
                entry = self.entries.setdefault(id, Entry(run.translate(started)))
                if (answer := run.past.evaluations.get(started.number)) and not entry.answer:
                    entry.trial, entry.answer = run.translate(started), answer
                    self.cases |= {started.case: dict(started.settings or {})} if started.case else {}
            for id, correction in run.past.corrections.items():
                entry = self.entries.setdefault(id, Entry(run.translate(correction.evaluation)))
                if correction.revision > entry.revision:
                    entry.answer, entry.revision = correction.evaluation, correction.revision

    def results(self) -> dict[Trial, Evaluation]:
        """Return the successful answer to each simulation. Of two answers, the one that was corrected counts."""
        entries = sorted(self.entries.values(), key=lambda entry: entry.revision)
        return {each.trial: each.answer for each in entries if each.trial and each.answer and not each.answer.error}

    def id_at(self, trial: Trial) -> str | None:
        """Return the id of a pending request for this simulation, or else of one with a result, or else None."""
        ids = [
            id for id, each in self.entries.items() if each.trial == trial and not (each.answer and each.answer.error)
        ]
        return min(ids, key=lambda id: self.entries[id].answer is not None, default=None)
