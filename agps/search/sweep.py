"""This is the simplest search: it asks for given trials in turn, whatever it is told."""

from collections.abc import Container, Sequence
from itertools import islice

from agps.search.protocol import Answer, Ask, Findings, Iterate, Memory, Searcher, Status, Trial


class Sweep(Searcher):
    """A Sweep asks for one trial for each worker, so the time of a step does not grow with the sweep's length."""

    def __init__(self, trials: Sequence[Trial], start: Trial) -> None:
        self.reports: list[Iterate] = []
        self.ask = Ask(())
        self.status: Status | None = None
        self._waiting, self._workers, self._start = iter(trials), 1, start

    def findings(self, status: Status, memory: Memory) -> Findings:
        """Return the start with no outputs, since a sweep seeks nothing."""
        return Findings(self._start, {})

    def skip(self, known: Container[Trial]) -> None:
        """Leave out the known trials, before `set_workers` is called."""
        self._waiting = iter([trial for trial in self._waiting if trial not in known])

    def set_workers(self, workers: int, deterministic: bool) -> None:
        self._workers = workers
        self._fill(list(self.ask.needed))

    def tell(self, answer: Answer) -> None:
        self._fill([trial for trial in self.ask.needed if trial.x != answer.trial.x])

    def _fill(self, needed: list[Trial]) -> None:
        self.ask = Ask([*needed, *islice(self._waiting, max(self._workers - len(needed), 0))])
        self.status = None if self.ask.needed else Status.COMPLETED
