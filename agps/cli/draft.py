"""This module drafts a new problem file, with blanks for all that only its user can know."""

import json
import os
import re
import shlex
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from agps.console.wording import one_line
from agps.errors import ProblemError
from agps.problem.reading import checks
from agps.processes import shown_command

BLANK = "FILL IN"
_BLANK = f'"{BLANK}"'

_HEAD = f"""\
# A problem for agps. Replace each {_BLANK}; a number takes no quotes. Then try it with `agps check`.
# Paths are relative to this file.

[variables]
# Add integer = true or log = true for those kinds, or write {{ start = "steel", choices = ["steel", "brass"] }}."""
_DERIVED = """
# [derived]    # values from variables, which placeholders can use, or from outputs, which are outputs too
# radius = "diameter / 2"
# peak = "max(abs(stress))"
"""
_NO_PRECISION = """\
# To save time, put {} where the simulator reads its tolerance or mesh size, and give its range:
# [precision]
# initial = 1e-2
# final = 1e-6"""
_RANGE = f"""\
initial = {_BLANK}    # the coarsest setting that still gives the right trend, such as 1e-2
final = {_BLANK}      # the one whose error you can accept, such as 1e-6
# levels = [8, 16, 32]   # instead of those two, for a count or for named settings: from coarse to fine"""
_TAIL = f"""\
# inputs = ["materials.lib"]    # other files to copy into the fresh folder of each simulation
# error_patterns = ["(?i)error"]    # fail the point on this text, if the program exits with 0 even then
# success_patterns = ["Normal termination"]    # fail the point unless this text appears

[evaluator.outputs]
cost = {_BLANK}    # the text just before the number in the standard output, such as "total mass ="
# sag = {{ file = "results.txt", marker = "deflection" }}
# stress = {{ file = "results.txt", after = "element stresses", column = 3 }}    # a column of a table
# drag = {{ file = "forces/*/force.dat", column = "x", rows = 9 }}    # 9 rows, from the last numbered folder

# [[constraints]]    # one for each limit
# output = "sag"
# upper = 0.5

[options]
# objective = "cost"    # the output to optimize
# maximize = true
# workers = 4           # simulations at a time
# accuracy = "0.1%"     # end once less than this is left to gain
"""
_OF_THE_RUN = {  # placeholders that agps fills by itself, and the section that each needs
    "worker": "",
    "seed": "[replications]    # for a random simulator; it needs max_evaluations or an accuracy in [options]\n",
    "case": "[cases]    # put in your own names, each with any settings\nfirst = {}\nsecond = {}\n",
}
_OF_A_SHELL = {"source", ".", "export", "set", "setenv", "unset", "module", "ulimit", "alias", "call"}
_NO_SHELL = {
    r"[12&]?>+&?\d?": "leave it out with its file, since agps reads the standard output anyway",
    r"\|+|&|<<+": "join steps with &&, and let them pass files",
}


def is_precision(name: str) -> bool:
    return name == "eps" or name.startswith("eps.")


def is_variable(name: str) -> bool:
    return not is_precision(name) and name not in _OF_THE_RUN


def draft(places: Mapping[str, str], evaluator: Mapping[str, Any], delimiters: Sequence[str]) -> str:
    """Return the text of a problem file. `places` has each name that a placeholder uses, and where."""
    blanks = f"{{ start = {_BLANK}, lower = {_BLANK}, upper = {_BLANK} }}"
    lines = [_HEAD]
    lines += [f"{_key(name)} = {blanks}    # {one_line(at)}" for name, at in places.items() if is_variable(name)]
    precisions = [
        f"[{'.'.join(['precision', *map(_key, name.split('.', 1)[1:])])}]    # {one_line(at)}\n{_RANGE}"
        for name, at in places.items()
        if is_precision(name)
    ]
    lines += [_DERIVED, *(section for name, section in _OF_THE_RUN.items() if section and name in places)]
    lines += ["\n\n".join(precisions) or _NO_PRECISION.format(one_line("eps".join(delimiters)))]
    lines += ["\n[evaluator]", *(f"{key} = {_value(value)}" for key, value in evaluator.items()), _TAIL]
    return "\n".join(lines)


def check_filled(table: dict[str, Any]) -> None:
    if blanks := list(_blanks(table, ())):
        more = f" and {len(blanks) - 6} more" * (len(blanks) > 6)
        raise ProblemError(f"still has {_BLANK} for {', '.join(blanks[:6])}{more}; put in your own values")


def _blanks(entry: object, keys: tuple[str, ...]) -> Iterator[str]:
    if isinstance(entry, dict) and len(keys) < 3:
        for key, value in entry.items():
            yield from _blanks(value, (*keys, key))
    elif entry == BLANK:
        yield ".".join(keys)


def _key(name: str) -> str:
    return name if re.fullmatch(r"[\w-]+", name, re.ASCII) else _value(name)


def _value(value: Any) -> str:
    if isinstance(value, dict):
        return f"{{ {', '.join(f'{_key(key)} = {_value(each)}' for key, each in value.items())} }}"
    if isinstance(value, list):
        return f"[{', '.join(map(_value, value))}]"
    if re.search("[\ud800-\udfff]", value):
        raise ProblemError(f"{checks.shown(value)} is not UTF-8, which a problem file must be; rename it")
    return re.sub("[\x7f-\x9f]", lambda found: f"\\u{ord(found[0]):04x}", json.dumps(value, ensure_ascii=False))


class Command(NamedTuple):
    steps: list[list[str]]
    stdin_file: str | None
    folders: list[str]  # in which each step runs


def read_command(words: Sequence[str], placeholder: re.Pattern[str]) -> Command:
    """Read a command into steps: `&&` and `;` part them, `cd` moves the later ones, and `< FILE` feeds the last."""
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
        if step[0] in _OF_A_SHELL:
            raise ProblemError(
                f"the command has {step[0]}, but runs without a shell; give that in your own shell before you start "
                "agps, or put it in a script with the steps that need it"
            )
        if step[0] != "cd":
            programs.append(step)
            folders.append(folder)
            continue
        folder = os.path.normpath(os.path.join(folder, step[-1]))
        if len(step) != 2 or os.path.isabs(folder) or folder.startswith(".."):
            raise ProblemError(f"the command has {shown_command(step)}; let cd name one folder, within this one")
    if not programs:
        raise ProblemError("give the simulator's command, as in: agps init ngspice -b circuit.cir")
    return Command(programs, stdin_file and os.path.normpath(os.path.join(folder, stdin_file)), folders)


def _split(line: str, placeholder: re.Pattern[str]) -> list[str]:
    """Split a command line into words. Each placeholder stays in one piece, whatever spaces and signs it holds."""
    kept = (found[0] for found in placeholder.finditer(line))
    lexer = shlex.shlex(placeholder.sub("\0", line), posix=True, punctuation_chars="<>|&;")
    lexer.whitespace_split, lexer.commenters = True, ""
    lexer.escape = lexer.escape.replace(os.sep, "")  # on Windows, a backslash is part of a path
    try:
        return [re.sub("\0", lambda _: next(kept), word) for word in lexer]
    except ValueError as error:
        raise ProblemError(f"the command cannot be split into words: {str(error).lower()}") from error
