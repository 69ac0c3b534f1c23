"""The files that a simulation depends on: copied inputs, and the scripts that its command names."""

import hashlib
import os
import shutil
import tempfile
import weakref
from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path, PurePath
from typing import Any

from agps import EvaluatorUnavailableError, ProblemError
from agps.plugin import checks

SCRIPT_SUFFIXES = frozenset(
    [
        ".bash",
        ".bat",
        ".cmd",
        ".jar",
        ".jl",
        ".js",
        ".lua",
        ".m",
        ".mos",
        ".pl",
        ".ps1",
        ".py",
        ".r",
        ".rb",
        ".sh",
        ".tcl",
    ]
)


def inner_name(label: str, name: Any) -> str:
    """A path that stays inside the run's folder."""
    path = PurePath(name if isinstance(name, os.PathLike) else checks.text(label, name))
    if path.anchor or ".." in path.parts or not path.parts:
        raise ProblemError(f"{label} is {str(name)!r}; give a name inside the run's own folder, such as {path.name!r}")
    return path.as_posix()


class Files:
    """Pickling packs their contents, so that they reach a machine that shares no disk."""

    def __init__(self, command: Sequence[str], inputs: Any, written: Collection[str]) -> None:
        """`written`: the names that templates and outputs take in the run's folder."""
        self._copies: dict[str, Path] = {}
        self.scripts: dict[int, Path] = {}
        """By place in the command. They run where they lie, since they may need their neighbours."""
        for name, source in _read_inputs(inputs):
            if not source.exists():
                raise ProblemError(f"inputs names {source}, which does not exist; mend the path")
            for file in _files_under(source):
                self._copies[PurePath(name, file.relative_to(source)).as_posix()] = file.absolute()
        self._copies = {name: source for name, source in self._copies.items() if name not in written}
        for place, argument in enumerate(command):
            if PurePath(argument).as_posix() not in {*written, *self._copies} and os.path.isfile(argument):
                self._adopt(place, Path(argument))
        self._stamps = self._stamp()

    def _adopt(self, place: int, path: Path) -> None:
        if place == 0 or path.suffix.lower() in SCRIPT_SUFFIXES or _has_shebang(path):
            self.scripts[place] = path.absolute()
        elif not path.anchor:
            if ".." in path.parts:
                raise ProblemError(
                    f"command names {path}, but runs in a fresh folder; add it to inputs, and name {path.name}"
                )
            self._copies[path.as_posix()] = path.absolute()

    def __contains__(self, name: str) -> bool:
        return name in self._copies

    def digests(self) -> dict[str, str]:
        named = {f"the input {name}": path for name, path in self._copies.items()}
        named |= {f"the script {path.name} (word {place + 1})": path for place, path in self.scripts.items()}
        self._check_unchanged()
        return {name: _digest(path) for name, path in named.items()}

    def copy_into(self, folder: Path) -> None:
        self._check_unchanged()
        for name, source in self._copies.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(source, folder / name)

    def _stamp(self) -> dict[Path, tuple[int, int] | None]:
        paths = (*self._copies.values(), *self.scripts.values())
        return {path: _size_and_date(path) for path in paths}

    def refresh(self) -> None:
        """Accept the files as they are now, at the start of a run."""
        self._stamps = self._stamp()

    def _check_unchanged(self) -> None:
        for path, stamp in self._stamp().items():
            if stamp is None or stamp != self._stamps[path]:
                raise EvaluatorUnavailableError(
                    f"{path} changed during the run, so later results would not fit the earlier ones; "
                    "run again, after putting it back if you want to resume"
                )

    def __getstate__(self) -> dict[str, Any]:
        def packed(paths: Mapping[Any, Path]) -> dict[Any, tuple[str, int, bytes]]:
            return {key: (path.name, path.stat().st_mode, path.read_bytes()) for key, path in paths.items()}

        self._check_unchanged()
        return {"_copies": packed(self._copies), "scripts": packed(self.scripts)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        home = Path(tempfile.mkdtemp(prefix="agps-files-"))
        weakref.finalize(self, shutil.rmtree, home, ignore_errors=True)
        self._copies, self.scripts = {}, {}
        for attribute, packed in state.items():
            for key, (name, mode, content) in packed.items():
                # Scripts lie among the inputs, so that they find the modules that were sent along.
                path = getattr(self, attribute)[key] = home / (key if attribute == "_copies" else name)
                path.parent.mkdir(parents=True, exist_ok=True)
                path.write_bytes(content)
                path.chmod(mode | 0o600)
        self.refresh()


def _read_inputs(inputs: Any) -> Iterator[tuple[str, Path]]:
    def path(source: Any) -> Path:
        return Path(source if isinstance(source, os.PathLike) else checks.text("an entry of inputs", source))

    if isinstance(inputs, Mapping):
        yield from ((inner_name("a name in inputs", name), path(source)) for name, source in inputs.items())
        return
    taken: dict[str, Path] = {}
    for source in map(path, checks.sequence("inputs", inputs, "a list of files and folders")):
        name = source.name if source.anchor or ".." in source.parts else source.as_posix()
        if taken.setdefault(name, source) != source:
            raise ProblemError(f"inputs has two files named {name}; give a table of name = path")
        yield name, source


def _files_under(source: Path) -> Iterator[Path]:
    if source.is_file():
        yield source
    for folder, inner, names in os.walk(source, followlinks=True):
        inner[:] = sorted(name for name in inner if name not in (".git", "__pycache__") and not name.endswith(".agps"))
        yield from (Path(folder, name) for name in sorted(names) if os.path.isfile(Path(folder, name)))


def _size_and_date(path: Path) -> tuple[int, int] | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_size, status.st_mtime_ns


def _has_shebang(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(2) == b"#!"


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
