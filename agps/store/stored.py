"""This module reads a run from its journal, whether it is finished or not. Nothing here writes."""

import os
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from agps.errors import AgpsWarning, StoreError
from agps.events import (
    Evaluation,
    EvaluationCorrected,
    EvaluationEnded,
    EvaluationStarted,
    Event,
    Iteration,
    PointJoined,
    RunEnded,
    RunStarted,
)
from agps.problem.precision import Setting
from agps.store.journal import JournalReader, by_date, is_held, journals_in

RunState = Literal["running", "ended", "dead", "unknown"]


@dataclass(frozen=True, eq=False)
class StoredRun:
    """A StoredRun holds all the calls of one run."""

    journal: Path
    state: RunState
    """Dead: its process went without a last word. Unknown: the file system has no locks to tell by."""
    start: RunStarted
    """The start of the latest call. It has the variables' names and bounds."""
    end: RunEnded | None
    """The result, if the latest call has ended."""
    history: Sequence[Evaluation] = field(repr=False)
    iterations: Sequence[Iteration] = field(repr=False)
    events: Sequence[Event] = field(repr=False)

    @property
    def points(self) -> Sequence[Evaluation]:
        """Return the history, or with cases one entry with all outputs for each point that has finished or failed.

        Of a sweep, it leaves out the simulations that only checked the cache. Those have no id.
        """
        started = (each for each in self.events if isinstance(each, EvaluationStarted))
        has_ids = all(each.token for each in self.events if isinstance(each, RunStarted))  # since format 3
        checks = {each.number for each in started if not each.id} if self.start.points and has_ids else set()
        if not self.start.cases:
            return [each for each in self.history if each.number not in checks] if checks else self.history
        ended = (
            each.evaluation
            for each in self.events
            if isinstance(each, EvaluationEnded | EvaluationCorrected | PointJoined)
        )
        whole = (each.as_a_point for each in ended if (each.error or not each.case) and each.number not in checks)
        return list({(each.x, Setting.of(each.eps), each.seed): each for each in whole}.values())


def load(path: str | os.PathLike[str]) -> StoredRun:
    """Read the latest run in a cache directory, or that of one journal file. It may still be running.

    Raises:
        StoreError: There is no run there, or its format is newer than this agps.
    """
    follower = Follower(path)
    events = list(follower.read())
    starts = [event for event in events if isinstance(event, RunStarted)]
    if not starts:
        raise StoreError(f"the run in {follower.journal} has only just begun; try again in a moment")
    corrected = {each.evaluation.number: each.evaluation for each in events if isinstance(each, EvaluationCorrected)}
    ended = [event.evaluation for event in events if isinstance(event, EvaluationEnded)]
    return StoredRun(
        journal=follower.journal,
        state=follower.state,
        start=starts[-1],
        end=follower.end,
        history=[*(corrected.pop(each.number, each) for each in ended), *corrected.values()],
        iterations=[event for event in events if isinstance(event, Iteration)],
        events=events,
    )


class Follower:
    """A Follower follows a run's journal. Each `read` gives the events that are new, and brings `state` up to date."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.journal = find_journals(Path(path).expanduser())[0]
        self.state: RunState = "unknown"
        self.end: RunEnded | None = None
        self._reader, self._began = JournalReader(self.journal), False

    def read(self) -> Iterator[Event]:
        held = is_held(self.journal)  # first, so that a run that ends meanwhile is not taken for dead
        damaged = self._reader.damaged
        try:
            for record in self._reader.read():
                if isinstance(record, RunStarted | RunEnded):
                    self.end, self._began = record if isinstance(record, RunEnded) else None, True
                if isinstance(record, Event):
                    yield record
        except OSError as error:
            raise StoreError(f"cannot read {self.journal}: {error.strerror}") from error
        if not self._began and not held:
            raise StoreError(f"{self.journal} holds no run: it died before it began, or this is not a journal of agps")
        self.state = "running" if held else "ended" if self.end else "unknown" if held is None else "dead"
        if count := self._reader.damaged - damaged:
            warnings.warn(f"{count} damaged lines of {self.journal} are left out", AgpsWarning, stacklevel=3)


def find_journals(path: Path) -> list[Path]:
    """Return the journals that a path leads to: those of running runs first, then the most recently begun."""
    folder = path.with_suffix(".agps") if path.suffix == ".toml" else path
    if folder.is_file():
        return [folder]
    journals = sorted(by_date(journals_in(folder)), key=lambda journal: bool(is_held(journal)))[::-1]
    if not journals:
        problem = "holds no run" if folder.is_dir() else "does not exist"
        raise StoreError(f"{folder} {problem}; give the directory that a run has as its cache, such as problem.agps")
    return journals
