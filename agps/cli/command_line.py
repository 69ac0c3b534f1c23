"""A command as it is typed for a shell, as steps that need none."""

import os
import re
import shlex
from collections.abc import Sequence
from typing import NamedTuple

from agps.errors import ProblemError

_NO_SHELL = {
    r"[12&]?>+&?\d?": "leave it out with its file, since agps reads the standard output anyway",
    r"\|+|&|<<+": "join steps with &&, and let them pass files",
}


class Command(NamedTuple):
    steps: list[list[str]]
    stdin_file: str | None
    folders: list[str]  # in which each step runs


def read_command(words: Sequence[str], placeholder: re.Pattern[str]) -> Command:
    """`&&` and `;` part the steps, `cd` moves the later ones, and `< FILE` feeds the last."""
    if len(words) == 1 and not os.path.exists(words[0]):
        words = _split(words[0], placeholder)
    steps: list[list[str]] = [[]]
    stdin_file, remaining = None, iter(words)
    for word in remaining:
        for pattern, fix in _NO_SHELL.items():
            if re.fullmatch(pattern, word):
                raise ProblemError(f"the command has {word}, but runs without a shell; {fix}")
        if word == "<":
            if (stdin_file := next(remaining, None)) is None:
                raise ProblemError("the command ends with <; name the file to read")
        elif word not in ("&&", ";"):
            steps[-1].append(word)
        elif stdin_file:
            raise ProblemError("only the last step can read a file with <; give the others theirs as an argument")
        else:
            steps.append([])
    programs, folders, folder = [], [], "."
    for step in filter(None, steps):
        if step[0] != "cd":
            programs.append(step)
            folders.append(folder)
            continue
        folder = os.path.normpath(os.path.join(folder, step[-1]))
        if len(step) != 2 or os.path.isabs(folder) or folder.startswith(".."):
            raise ProblemError(f"the command has {shlex.join(step)}; let cd name one folder, within this one")
    if not programs:
        raise ProblemError("give the simulator's command, as in: agps init ngspice -b circuit.cir")
    return Command(programs, stdin_file and os.path.normpath(os.path.join(folder, stdin_file)), folders)


def _split(line: str, placeholder: re.Pattern[str]) -> list[str]:
    """Each placeholder stays in one piece, whatever spaces and signs it holds."""
    kept = (found[0] for found in placeholder.finditer(line))
    lexer = shlex.shlex(placeholder.sub("\0", line), posix=True, punctuation_chars="<>|&;")
    lexer.whitespace_split, lexer.commenters = True, ""
    try:
        return [re.sub("\0", lambda _: next(kept), word) for word in lexer]
    except ValueError as error:
        raise ProblemError(f"the command cannot be split into words: {str(error).lower()}") from error
