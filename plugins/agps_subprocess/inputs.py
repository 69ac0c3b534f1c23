"""Lists what `inputs` and `links` name: files, folders, and the links that lead round in a circle."""

import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path, PurePath
from typing import Any

from agps import ProblemError
from agps.plugin import checks


def inner_name(label: str, name: Any) -> str:
    """A path that stays inside the run's folder."""
    path = PurePath(name if isinstance(name, os.PathLike) else checks.text(label, name))
    if path.anchor or ".." in path.parts or not path.parts:
        raise ProblemError(f"{label} is {str(name)!r}; give a name inside the run's own folder, such as {path.name!r}")
    return path.as_posix()


def inner_folder(label: str, name: Any) -> str:
    """The same, or "." for the run's folder itself."""
    return (
        "."
        if isinstance(name, str | os.PathLike) and name and PurePath(name) == PurePath()
        else inner_name(label, name)
    )


def read_inputs(label: str, inputs: Any) -> Iterator[tuple[str, Path]]:
    def path(source: Any) -> Path:
        return Path(source if isinstance(source, os.PathLike) else checks.text(f"an entry of {label}", source))

    if isinstance(inputs, Mapping):
        yield from ((inner_name(f"a name in {label}", name), path(source)) for name, source in inputs.items())
        return
    taken: dict[str, Path] = {}
    for source in map(path, checks.sequence(label, inputs, "a list of files and folders")):
        name = source.name if source.anchor or ".." in source.parts else source.as_posix()
        if taken.setdefault(name, source) != source:
            raise ProblemError(f"{label} has two files named {name}; give a table of name = path")
        yield name, source


@dataclass
class Listing:
    """All by their names in the run's folder."""

    skips_problem_files: bool = False
    files: dict[str, Path] = field(default_factory=dict)
    folders: list[str] = field(default_factory=list)
    loops: dict[str, str] = field(default_factory=dict)
    """Links to a folder that holds them, and that folder."""

    def add(self, name: str, source: Path, keep_best: Path | None, above: Mapping[Path, str] = {}) -> None:
        if os.path.isfile(source):
            if not (self.skips_problem_files and _is_problem_file(source)):
                self.files[name] = source
        elif os.path.isdir(source):
            real = source.resolve()
            if real in above:
                self.loops[name] = above[real]
            elif not above or not (_is_no_input(source) or (keep_best and real == keep_best.resolve())):
                self.folders.append(name)
                entries = sorted(os.listdir(source)) if os.access(source, os.R_OK) else []
                for entry in sorted(entries, key=lambda entry: os.path.isdir(source / entry)):
                    self.add(PurePath(name, entry).as_posix(), source / entry, keep_best, {**above, real: name})


def _is_problem_file(path: Path) -> bool:
    """Its options change between calls, which must not make another simulation."""
    return (
        path.suffix == ".toml" and path.stat().st_size < 2**23 and b"evaluator" in path.read_bytes().replace(b"\0", b"")
    )


def _is_no_input(folder: Path) -> bool:
    """Tools' own folders, agps's among them, which change with every run."""
    name = folder.name
    if name in (".git", "__pycache__") or name.endswith(".agps") or name.startswith(("agps-run-", ".agps-")):
        return True
    return os.path.isdir(folder / "runs") and os.path.isfile(folder / "index" / "cache.db")
