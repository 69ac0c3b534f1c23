"""A Survey is one look at a simulation's surroundings. This module takes, compares and completes surveys."""

import os
import secrets
import tempfile
import time
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

from agps.identity import files, system
from agps.identity.contents import contents_of
from agps.identity.files import ABSENT, File
from agps.identity.footprint import Footprint

CLOCK_SLACK = 20_000_000  # nanoseconds by which a file's date may lag behind the clock
MOST_WRITTEN = 50_000


@dataclass
class Survey:
    salt: str = ""
    names: list[str] = field(default_factory=list)  # of the variables
    contents: dict[str, str] = field(default_factory=dict)
    files: dict[str, File] = field(default_factory=dict)
    environment: dict[str, str] = field(default_factory=dict)
    libraries: dict[str, str] = field(default_factory=dict)
    reported: dict[str, str] = field(default_factory=dict)  # by the evaluator, of the servers behind it
    written: list[str] = field(default_factory=list)  # the contents and files that the simulation itself changes

    def to_json(self, home: str) -> dict[str, Any]:
        """Return the survey as JSON, with paths within `home` relative, so that a project can move with its cache."""
        inside = os.path.join(home, "")
        relative = {path.replace(inside, "./", path.startswith(inside)): file for path, file in self.files.items()}
        written = [name.replace(inside, "./", name.startswith(inside)) for name in self.written]
        return vars(self) | {"files": relative, "written": written}

    @classmethod
    def from_json(cls, values: Mapping[str, Any], home: str) -> "Survey":
        inside = os.path.join(home, "")
        survey = cls(**{name: values[name] for name in asdict(cls()) if name in values})
        survey.files = {
            path.replace("./", inside, path.startswith("./")): File(*file) for path, file in survey.files.items()
        }
        survey.written = [name.replace("./", inside, name.startswith("./")) for name in survey.written]
        return survey


class Surveyor:
    """A Surveyor looks at the surroundings of one evaluator during one call. Every method blocks."""

    def __init__(
        self, evaluator: Any, depends_on: Iterable[Path], skipped: Iterable[Path], footprint: Footprint
    ) -> None:
        self.reported: dict[str, str] = {}
        self._evaluator, self._footprint = evaluator, footprint
        self._contents = contents_of(evaluator)
        self._skipped = {os.path.abspath(path) for path in (*skipped, *self._ask("writes"))}
        reported = map(os.path.abspath, self._ask("depends_on"))
        named = {*map(os.path.abspath, depends_on), *(each for each in reported if not files.is_system_path(each))}
        self._folders = sorted(filter(os.path.isdir, named))
        self._named = (named - {*self._folders}) | self._contents.files | {*system.own_modules().values()}
        self._listed = list(files.files_under(self._folders, self._skipped))
        self._known: dict[str, File] = {}
        self._began = time.time_ns()
        self._written: set[str] = set()
        self._restless: set[str] | None = None  # the files that had just changed at each observation so far

    @property
    def unreadable(self) -> list[str]:
        return list(dict.fromkeys(self._contents.unreadable))

    def look(self, earlier: Survey | None = None) -> Survey:
        """Look at all that is known to matter now, and all that mattered earlier."""
        earlier = earlier or Survey(secrets.token_hex(8))
        paths = dict.fromkeys([*sorted(self._named), *earlier.files, *self._listed]).keys() - earlier.written
        found = files.digests(sorted(paths), earlier.files | self._known)
        self._known |= found
        return replace(
            earlier,
            contents=self._contents.digests,
            files=found,
            environment=system.environment(earlier.salt),
            libraries=system.libraries(),
            reported=self.reported,
        )

    def has_same_contents(self, earlier: Survey) -> bool:
        """Tell whether the code and values are as in an earlier survey, so that a new key means no real change."""
        differing = _differing(earlier.contents, self._contents.digests)
        return bool(earlier.contents) and not differing.difference(earlier.written)

    def changes(self, earlier: Survey, now: Survey) -> list[str]:
        """Describe the changes, the likeliest causes first.

        A module or library that is merely new has changed nothing.
        """
        contents = _differing(earlier.contents, now.contents).difference(earlier.written)
        listed, unknown = set(self._listed), File(ABSENT)
        changed_files = [
            path
            for path, file in now.files.items()
            if file.digest != earlier.files.get(path, unknown if path in listed else file).digest
        ]
        upgraded = _differing(earlier.libraries, now.libraries) & earlier.libraries.keys() & now.libraries.keys()
        servers = _differing(earlier.reported, now.reported) & earlier.reported.keys() & now.reported.keys()
        return [
            *dict.fromkeys(name.partition(":")[0] for name in sorted(contents)),
            *map(_short, changed_files),
            *(f"the version of {name}" for name in sorted(upgraded)),
            *(f"the files of {name}" for name in sorted(servers)),
            *(f"the environment variable {name}" for name in sorted(_differing(earlier.environment, now.environment))),
        ]

    def observe(self, last_began: int) -> None:
        """Note what the simulations have read and written. The latest one started at `last_began`.

        A file counts as written if it appeared during the call, or has changed anew with every simulation looked at.
        One that changed just once was edited: it keeps its old digest, and will raise a doubt.
        """
        opened = {*self._footprint.written, *map(os.path.abspath, self._ask("writes"))}
        read = {*self._footprint.read, *map(os.path.abspath, self._ask("depends_on"))} - self._known.keys()
        watched = {path for path in map(files.worth_watching, read) if path and path not in self._folders}
        listed = files.files_under(self._folders, self._skipped)
        found = files.digests(sorted({*self._known, *watched, *listed}), self._known)
        since = max(last_began, self._began) - CLOCK_SLACK
        changed = {path for path, file in found.items() if file != self._known.get(path) and file.changed >= since}
        if self._restless is not None:
            self._written |= self._restless & changed
        self._restless = changed if self._restless is None else self._restless & changed
        for path, file in found.items():
            appeared = path not in self._known and file.changed >= self._began
            if file.digest != ABSENT and (path in opened or appeared):
                self._written.add(path)
            elif file.digest != ABSENT or not path.startswith(tempfile.gettempdir()) or path in self._named:
                self._known.setdefault(path, file)
        if self._contents.digests:  # else it would only have an evaluator work out its fingerprint again, in mid-run
            self._written |= _differing(self._contents.digests, contents_of(self._evaluator).digests)

    def complete(self, survey: Survey) -> None:
        """Add to a survey what has been observed since."""
        survey.written = sorted(self._written.union(survey.written))[:MOST_WRITTEN]
        known = self._known | survey.files
        survey.files = {path: known[path] for path in known.keys() - survey.written}

    def _ask(self, hook: str) -> list[Any]:
        return list(getattr(self._evaluator, hook, list)())


def _differing(these: Mapping[str, str], those: Mapping[str, str]) -> set[str]:
    return {name for name, _ in these.items() ^ those.items()}


def _short(path: str) -> str:
    return path.removeprefix(os.path.join(os.getcwd(), ""))
