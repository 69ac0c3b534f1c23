"""A Directory is one run's use of a cache directory.

Every call but `journal.append` blocks, and all must come from one thread.
"""

import contextlib
import hashlib
import itertools
import json
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

from agps import disk
from agps.errors import StoreError
from agps.events import Evaluation, EvaluationEnded
from agps.outputs import Outputs
from agps.problem.precision import Eps, Setting
from agps.problem.variables import Choice
from agps.store import index
from agps.store.arrays import FolderShelf, outputs_from_json, outputs_to_json
from agps.store.journal import JournalReader, JournalWriter, is_held, journals_in
from agps.store.past import Past
from agps.store.records import FORMAT, Opened

T = TypeVar("T")


class Directory:
    def __init__(
        self, path: Path, fingerprint: Mapping[str, str], run: object, simulation: str, alone: bool = False
    ) -> None:
        """`simulation` names the results that all its runs share, and `run` identifies the call that may resume.

        If that run is going on elsewhere, this one gets a journal beside it, unless it must be `alone`.
        """
        self.path, self.shelf = path, FolderShelf(path)
        self.notices: list[str] = []
        self._simulation, self.run = simulation, f"{simulation}-{_digest(run)[:8]}"
        self._index: index.Index | None = None
        self._index_given_up = False
        try:
            (path / "runs").mkdir(parents=True, exist_ok=True)
            self.journal = self._claim_journal(self.run, alone)
            if any(is_held(each) for each in journals_in(path) if each != self.journal.path):
                self.notices.append(f"another run is using {path}; each keeps its own journal, and they share results")
        except OSError as error:
            raise self._unusable(error) from error
        try:
            self.past = self._read_own_journal()
            self.journal.append(Opened(FORMAT, fingerprint))
            self.journal.flush(durable=True)
            self._networked = self._check_file_system()
            self._with_index(lambda _: None)
        except BaseException as error:
            self.journal.close()
            if isinstance(error, OSError):
                raise self._unusable(error) from error
            raise

    def lookup(
        self, x: Sequence[float], eps: Eps, choices: Sequence[Choice], case: str | None, seed: int | None
    ) -> tuple[Outputs, float] | None:
        """Return what a finished simulation said, and how long it took."""
        record = self._with_index(lambda database: database.get(_key(self._simulation, x, eps, choices, case, seed)))
        if record is None:
            return None
        return outputs_from_json(record["outputs"], self.shelf), record["duration"]

    def save(self, evaluation: Evaluation) -> None:
        """Make all that was appended durable, and offer this result to other runs."""
        self.restore()
        self.journal.flush(durable=True)
        self._with_index(lambda database: database.put(dict(_entries(self._simulation, [evaluation]))))

    def restore(self) -> None:
        """Put the journal back, if the directory has been deleted under this run."""
        if self.journal.restore():
            self._close_index()
            self.notices.append(
                f"the cache directory {self.path} was deleted or moved during the run. This run's journal has been "
                "written there again, but long arrays and the results of other runs are gone from it"
            )

    def close(self) -> None:
        try:
            self.restore()
            self.journal.flush(durable=True)
            indexed = {self.journal.path.name: {"offset": self.journal.path.stat().st_size}}
            self._with_index(lambda database: database.put(indexed))
        finally:
            self._close_index()
            self.journal.close()

    def _unusable(self, error: OSError) -> StoreError:
        return StoreError(
            f"cannot write to the cache directory {self.path}: {error.strerror or error}. What it holds is unharmed; "
            "make room, allow writing, or copy it to a disk that has both"
        )

    def _claim_journal(self, name: str, alone: bool) -> JournalWriter:
        for copy in itertools.count(1):
            with contextlib.suppress(BlockingIOError):
                return JournalWriter(self.path / "runs" / f"{name}{f'-{copy}' * (copy > 1)}.jsonl")
            if alone:
                raise StoreError(f"the study in {self.path} is open in another process; close it there, and try again")
        raise AssertionError("unreachable")

    def _read_own_journal(self) -> Past:
        reader = JournalReader(self.journal.path)
        past = Past(reader.read())
        self.journal.end_last_line(reader.torn)
        if reader.torn:
            self.notices.append(f"the last line of {reader.path} was cut short by a crash, and is left out")
        if reader.damaged:
            self.notices.append(f"{reader.damaged} damaged lines of {reader.path} are left out; the rest is used")
        return past

    def _check_file_system(self) -> bool:
        kind = disk.network_file_system(self.path)
        if kind:
            self.notices.append(
                f"{self.path} is on a network file system ({kind}), where syncing is slower and less sure; "
                "prefer a local disk, unless the run must move between hosts"
            )
        elif not self.journal.locked:
            self.notices.append(f"{self.path} is on a file system without locks; use it for one run at a time")
        return bool(kind)

    def _with_index(self, use: Callable[[index.Index], T]) -> T | None:
        """Call `use` with the index. That only saves time, so on trouble it is rebuilt, or the run does without."""
        for last_try in (False, True):
            if self._index_given_up:
                return None
            try:
                if self._index is None:
                    self._index = index.Index(self.path / "index", self._networked)
                    self._catch_up(self._index)
                return use(self._index)
            except index.ERRORS as error:
                self._close_index()
                self._index_given_up = last_try
                if last_try:
                    self.notices.append(f"the database in {self.path} cannot be used ({error}); the journal still is")
                else:
                    self.notices.append(
                        f"the database in {self.path} is damaged ({error}); rebuilding it from the journals"
                    )
                    disk.remove(self.path / "index")
        return None

    def _catch_up(self, database: index.Index) -> None:
        """Index what the journals hold beyond the point that is known to be indexed."""
        for path in journals_in(self.path):
            if not path.name.startswith(self._simulation):
                continue
            mark = database.get(path.name)
            if mark is None and path == self.journal.path and self.past.closed:
                self.notices.append(f"the database in {self.path} lacks this run; rebuilding it from the journals")
            reader = JournalReader(path, mark["offset"] if mark and mark["offset"] <= path.stat().st_size else 0)
            ended = (record.evaluation for record in reader.read() if isinstance(record, EvaluationEnded))
            entries = _entries(self._simulation, ended)
            while batch := dict(itertools.islice(entries, 1000)):
                database.put(batch)
            database.put({path.name: {"offset": reader.offset}})

    def _close_index(self) -> None:
        if self._index:
            self._index.close()
        self._index = None


def _digest(value: object) -> str:
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()


def _key(
    simulation: str, x: Sequence[float], eps: Eps, choices: Sequence[Choice], case: str | None, seed: int | None
) -> str:
    """Make a result's key with the choices' texts, since their list may be reordered or grow."""
    point = [simulation, ",".join(map(repr, x)), Setting.of(eps).text, *map(json.dumps, choices)]
    return " ".join([*point, *filter(None, [case, f"seed {seed}" if seed else None])])


def _entries(simulation: str, evaluations: Iterable[Evaluation]) -> Iterator[tuple[str, dict[str, Any]]]:
    for each in evaluations:
        if each.cost is not None:
            record = {"outputs": outputs_to_json(each.simulated), "duration": each.duration}
            yield _key(simulation, each.x, each.eps, each.choices, each.case_key, each.seed), record
