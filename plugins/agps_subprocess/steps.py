"""A command of one or several steps."""

import os
from bisect import bisect_right
from collections.abc import Mapping, Sequence
from itertools import accumulate, pairwise
from pathlib import PurePath
from typing import Any, TypeVar

from agps import ProblemError
from agps.plugin import checks
from agps_subprocess.inputs import inner_folder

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
    """The words of all steps stand in one list, so that each has one place."""

    def __init__(self, command: Any) -> None:
        items = checks.sequence("command", command, _WANTED)
        nested = [isinstance(item, list | tuple | Mapping) for item in items]
        if any(nested) and not all(nested):
            raise ProblemError('command mixes words and lists; give each step a list, as in [["mesher"], ["solver"]]')
        steps, folders = zip(*map(_read_step, items if any(nested) else [items]), strict=True)
        self.folders: list[str] = list(folders)
        """In which each step runs, within the run's folder."""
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
        """This word as a path from the run's folder."""
        folder, word = self.folders[self.step_of(place)], self.words[place]
        return PurePath(word if folder == "." else os.path.normpath(PurePath(folder, word)))

    def split(self, words: Sequence[T]) -> list[list[T]]:
        """Any list with one item for each word, by step."""
        return [list(words[start:end]) for start, end in pairwise([*self.starts, len(words)])]

    def earlier_step_with(self, place: int) -> int | None:
        """An earlier step that has this word's file as an argument, and so may write it."""
        path = self.path_at(place)
        for earlier in range(0 if path.anchor else self.starts[self.step_of(place)]):
            if earlier not in self.starts and self.path_at(earlier) == path:
                return self.step_of(earlier)
        return None
