"""A simulation is given a command of one or several steps, and the files and folders that it lists."""

import os
import re
from bisect import bisect_right
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import accumulate, pairwise
from pathlib import Path, PurePath
from typing import Any, TypeVar

from agps import ProblemError
from agps.plugin import checks


def inner_name(label: str, name: Any) -> str:
    """Return a path that stays inside the run's folder."""
    path = PurePath(name if isinstance(name, os.PathLike) else checks.text(label, name))
    if path.anchor or ".." in path.parts or not path.parts:
        raise ProblemError(f"{label} is {str(name)!r}; give a name inside the run's own folder, such as {path.name!r}")
    return path.as_posix()


def inner_folder(label: str, name: Any) -> str:
    """Return a folder's path inside the run's folder, or "." for the run's folder itself."""
    return (
        "."
        if isinstance(name, str | os.PathLike) and name and PurePath(name) == PurePath()
        else inner_name(label, name)
    )


def is_relative_path(word: str) -> bool:
    """Tell whether a program is named from the working directory, as `./model` is, and not looked for on the PATH."""
    return bool(os.path.dirname(word)) and not os.path.isabs(word)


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
    """A Listing holds files, folders and links, all by their names in the run's folder."""

    skips_problem_files: bool = False
    files: dict[str, Path] = field(default_factory=dict)
    folders: list[str] = field(default_factory=list)
    links: dict[str, str] = field(default_factory=dict)
    """The links that stay within what was listed, and where each leads."""
    unlikely: list[str] = field(default_factory=list)
    """The files that were skipped as problem files, although they have no section for an evaluator."""

    def add(self, name: str, source: Path, keep_best: Path | None, above: Mapping[Path, str] = {}) -> None:
        if above and source.is_symlink():
            (root, root_name), target = next(iter(above.items())), Path(os.path.realpath(source))
            if target.is_relative_to(root) and not any(
                part.as_posix() in self.links for part in PurePath(name).parents
            ):
                self.links[name] = PurePath(root_name, target.relative_to(root)).as_posix()
        if os.path.isfile(source):
            if not (self.skips_problem_files and _is_problem_file(source)):
                self.files[name] = source
            elif not re.search(
                rb"(?m)^[^\w#\n]*evaluator[\"' ]*([\].]|= *\{)", source.read_bytes().replace(b"\0", b"")
            ):
                self.unlikely.append(name)
        elif os.path.isdir(source):
            real = source.resolve()
            if real in above:
                self.links[name] = above[real]
            elif not above or not (_is_no_input(source) or (keep_best and real == keep_best.resolve())):
                self.folders.append(name)
                entries = sorted(os.listdir(source)) if os.access(source, os.R_OK) else []
                for entry in sorted(entries, key=lambda entry: os.path.isdir(source / entry)):
                    self.add(PurePath(name, entry).as_posix(), source / entry, keep_best, {**above, real: name})


def _is_problem_file(path: Path) -> bool:
    """Tell whether a file is a problem file, whose options may change without making another simulation."""
    return (
        path.suffix == ".toml" and path.stat().st_size < 2**23 and b"evaluator" in path.read_bytes().replace(b"\0", b"")
    )


def _is_no_input(folder: Path) -> bool:
    """Tell whether a folder is a tool's own, such as git's or agps's, which changes with every run."""
    name = folder.name
    if (
        name in (".git", "__pycache__", "agps-jobs")
        or name.endswith(".agps")
        or name.startswith(("agps-run-", ".agps-"))
    ):
        return True
    return os.path.isdir(folder / "runs") and os.path.isfile(folder / "index" / "cache.db")


T = TypeVar("T")
_WANTED = 'a list such as ["ngspice", "-b", "in.cir"], for there is no shell'


def as_word(name: str, value: Any) -> str:
    if isinstance(value, str | os.PathLike) and "\0" not in (word := os.fspath(value)):
        return word
    raise ProblemError(f"{name} holds {checks.shown(value)}; give text, in quotes")


def _read_step(step: Any) -> tuple[Sequence[Any], str]:
    if not isinstance(step, Mapping):
        return step, "."
    for key in step.keys() - {"run", "cwd"}:
        raise ProblemError(f"a step of command has the unknown key {key!r}; {checks.suggestion(key, ['run', 'cwd'])}")
    return checks.sequence("a step's run", step.get("run"), _WANTED), inner_folder("a step's cwd", step.get("cwd", "."))


class Command:
    """A Command holds the words of all its steps in one list, so that each word has one place."""

    def __init__(self, command: Any) -> None:
        items = checks.sequence("command", command, _WANTED)
        nested = [isinstance(item, list | tuple | Mapping) for item in items]
        if any(nested) and not all(nested):
            raise ProblemError('command mixes words and lists; give each step a list, as in [["mesher"], ["solver"]]')
        steps, folders = zip(*map(_read_step, items if any(nested) else [items]), strict=True)
        self.folders: list[str] = list(folders)
        """The folder in which each step runs, within the run's folder."""
        self.starts = [0, *accumulate(map(len, steps[:-1]))]
        for number, step in enumerate(steps):
            if not step:
                raise ProblemError(f"{self.label(number)} is empty; give the program and its arguments")
        self.words = [as_word(self.label(number), word) for number, step in enumerate(steps) for word in step]

    def label(self, step: int) -> str:
        return f"step {step + 1} of command" if len(self.starts) > 1 else "command"

    def step_of(self, place: int) -> int:
        return bisect_right(self.starts, place) - 1

    def path_at(self, place: int) -> PurePath:
        """Return the word at this place as a path from the run's folder."""
        folder, word = self.folders[self.step_of(place)], self.words[place]
        return PurePath(word if folder == "." else os.path.normpath(PurePath(folder, word)))

    def split(self, words: Sequence[T]) -> list[list[T]]:
        """Split a list that has one item for each word into a list for each step."""
        return [list(words[start:end]) for start, end in pairwise([*self.starts, len(words)])]

    def earlier_step_with(self, place: int) -> int | None:
        """Return an earlier step that has this word's file as an argument, and so may write it."""
        path = self.path_at(place)
        for earlier in range(0 if path.anchor else self.starts[self.step_of(place)]):
            if earlier not in self.starts and self.path_at(earlier) == path:
                return self.step_of(earlier)
        return None
