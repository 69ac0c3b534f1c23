"""This module lists the simulations whose results a cache directory holds, each with a record of its surroundings.

One key may stand for several simulations, since a change can escape the fingerprint, and one simulation may have had
several keys. Every call here blocks.
"""

import hashlib
import itertools
import json
import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from agps import disk
from agps.events import EvaluationEnded, RunStarted
from agps.store.journal import JournalReader, by_date, journals_in
from agps.store.records import Opened

SHARED_DIGITS = 16  # of a key, which the names of all its simulations begin with
MOST_ALIASES = 20
_RECORDED = "surroundings", "aliases", "units", "stale", "files", "was", "inherits"


def key_of(fingerprint: Mapping[str, str]) -> str:
    return hashlib.sha256(json.dumps(sorted(fingerprint.items())).encode()).hexdigest()[:20]


@dataclass(eq=False)
class StoredSimulation:
    name: str
    """The name that its journals' names begin with. A key's first simulation has the key as its name."""
    surroundings: dict[str, Any] | None = None
    """The last survey of its surroundings. None if there is no record, and empty if the record is damaged."""
    aliases: list[str] = field(default_factory=list)
    units: dict[str, str] = field(default_factory=dict)
    stale: list[str] = field(default_factory=list)
    """The outputs that a check has seen change, while the goal of the time used only others."""
    files: dict[str, list[Any]] | None = None
    """The digest, size and dates of each file that a case, level or choice has named. None if there is no record."""
    was: dict[str, Any] = field(default_factory=dict)
    """What its variables were in the inherited results that lack them."""
    inherits: list[str] = field(default_factory=list)
    """The earlier simulations whose results hold for it too."""
    journals: list[Path] = field(default_factory=list)
    """Its journals, the earliest first. They are no part of the record, and nor is what is read from them."""
    starts: list[RunStarted] = field(default_factory=list)
    fingerprint: Mapping[str, str] = field(default_factory=dict)

    @cached_property
    def has_results(self) -> bool:
        records = (record for path in self.journals for record in JournalReader(path).read())
        return any(isinstance(each, EvaluationEnded) and each.evaluation.cost is not None for each in records)

    def has_key(self, key: str) -> bool:
        return self.name[:SHARED_DIGITS] == key[:SHARED_DIGITS] or key in self.aliases

    def add_key(self, key: str) -> None:
        if not self.has_key(key):
            self.aliases = [*self.aliases[-MOST_ALIASES:], key]


class Simulations:
    def __init__(self, directory: Path) -> None:
        self._directory, self._folder = directory, directory / "simulations"

    def stored(self) -> list[StoredSimulation]:
        """List the simulations, the most recently run first. Raise StoreError if the directory has a newer format."""
        journals = by_date(journals_in(self._directory))
        names = [path.name.partition("-")[0] for path in reversed(journals)]
        recorded = (path.stem for path in self._folder.glob("*.json"))
        stored = {name: self.read(name) for name in dict.fromkeys([*names, *recorded])}
        for path, simulation in zip(journals, map(stored.__getitem__, reversed(names)), strict=True):
            simulation.journals.append(path)
            for record in JournalReader(path).read():
                if isinstance(record, Opened):
                    simulation.fingerprint = record.fingerprint
                elif isinstance(record, RunStarted):
                    simulation.starts.append(record)
                    break
        return list(stored.values())

    def read(self, name: str) -> StoredSimulation:
        try:
            record = json.loads((self._folder / f"{name}.json").read_bytes())
            surroundings, aliases, units = record["surroundings"], list(record["aliases"]), dict(record["units"])
            surroundings = None if surroundings is None else dict(surroundings)
            files = None if record.get("files") is None else {key: [*each] for key, each in record["files"].items()}
            kin = files, dict(record.get("was", {})), list(record.get("inherits", ()))
            return StoredSimulation(name, surroundings, aliases, units, list(record.get("stale", ())), *kin)
        except FileNotFoundError:
            return StoredSimulation(name)
        except (OSError, ValueError, KeyError, TypeError, AttributeError):
            return StoredSimulation(name, {})

    def unused_names(self, key: str, stored: list[StoredSimulation]) -> Iterator[str]:
        later = (f"{key[:SHARED_DIGITS]}{number:04x}" for number in itertools.count(1))
        used = {each.name for each in stored}
        return (name for name in itertools.chain([key], later) if name not in used)

    def reserve(self, simulation: StoredSimulation) -> bool:
        """Claim a new simulation's name by writing its record. Return False if another run has just taken the name."""
        self._folder.mkdir(parents=True, exist_ok=True)
        try:
            with (self._folder / f"{simulation.name}.json").open("x") as file:
                file.write(_as_text(simulation))
        except FileExistsError:
            return False
        return True

    def save(self, simulation: StoredSimulation) -> None:
        self._folder.mkdir(exist_ok=True)
        draft = self._folder / f"{simulation.name}.{os.getpid()}-{id(self):x}"
        try:
            draft.write_text(_as_text(simulation))
            disk.replace(draft, self._folder / f"{simulation.name}.json")
        finally:
            draft.unlink(missing_ok=True)


def _as_text(simulation: StoredSimulation) -> str:
    return json.dumps({key: getattr(simulation, key) for key in _RECORDED})
