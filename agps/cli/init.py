"""Write a commented problem file for an FMU, or for a command with the placeholders of its decks as variables."""

import argparse
import glob
import os
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path, PurePath
from typing import Any

from agps.cli import decks
from agps.cli.draft import BLANK, Command, draft, is_variable, read_command
from agps.cli.messages import Exit
from agps.cli.plugins import drafter_of
from agps.console.wording import brief, counted, printable
from agps.errors import ProblemError
from agps.processes import shown_command

DELIMITERS = ["{{", "}}"]
TEMPLATE_SUFFIXES = (".in", ".tpl", ".tmpl", ".template")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = 'Examples: agps init ngspice -b circuit.cir;  agps init --deck part.geo.in "mesh part.geo && solve"'
    deck = "an input file with placeholders such as {{width}}, or a folder of them. Default: what the command names"
    parser.add_argument("--deck", type=Path, action="append", default=[], metavar="FILE", help=deck)
    marks = "what stands round a placeholder (default: {{ }})"
    parser.add_argument("--delimiters", nargs=2, default=DELIMITERS, metavar=("OPEN", "CLOSE"), help=marks)
    parser.add_argument(
        "--output", "-o", type=Path, default="problem.toml", metavar="FILE", help="default: %(default)s"
    )
    command = (
        "an FMU, or the simulator's command, after all options. In quotes, it may join steps by && and end in < FILE"
    )
    parser.add_argument("words", nargs=argparse.REMAINDER, metavar="COMMAND", help=command)


def main(options: argparse.Namespace) -> int:
    path, words = options.output, options.words
    if words and (draft_for := drafter_of(model := Path(words[0]))):
        if len(words) == 3 and words[1] in ("-o", "--output"):
            path = Path(words[2])
        elif words[1:]:
            raise ProblemError(f"{model} needs no command, but {words[1]} follows it; leave that out")
        _write(path, draft_for(model, _from(path.parent, model)))
        print(printable(f"Wrote {path} for {model}"))
    else:
        _draft_for_a_command(options)
    print(printable(f'Next, replace each "{BLANK}" in it, and run: agps check {shown_command([str(path)])}'))
    return Exit.SUCCESS


def _draft_for_a_command(options: argparse.Namespace) -> None:
    path, delimiters, words = options.output, options.delimiters, options.words
    if not all(delimiters):
        raise ProblemError("a delimiter is empty; give two, such as --delimiters % %")
    if words[:1] != ["--"] and (late := [word for word in words if word.startswith(("--deck", "--delimiters"))]):
        raise ProblemError(
            f"{late[0]} stands within the command; put it first, or if it is the program's, put -- first"
        )
    command = read_command(words[words[:1] == ["--"] :], decks.enclosed(delimiters))
    programs = [step[0] for step in command.steps]
    arguments = [*(word for step in command.steps for word in step[1:]), *filter(None, [command.stdin_file])]
    folders = _folders([deck for deck in options.deck if deck.is_dir()], command, arguments, delimiters)
    named = [*map(Path, filter(os.path.isfile, programs)), *_named_files(arguments)]
    found = [deck for deck in named if _has_placeholders(deck, delimiters)]
    given, found = (_outside(files, folders.values()) for files in (options.deck, found))
    templates = folders | _templates(given, found, arguments)

    texts = [(str(deck), decks.read_deck(deck)) for each in templates.values() for deck in _decks(each, delimiters)]
    texts += [("the command", word) for word in (*programs, *arguments)]
    places = decks.names_in(each for where, text in texts for each in decks.placeholders_in(text, where, delimiters))
    variables = [name for name in places if is_variable(name)]
    _check_names(places, list(templates.values()), delimiters)
    _write(path, draft(places, _evaluator(command, templates, delimiters, path.parent), delimiters))
    print(printable(f"Wrote {path} with {counted(len(variables), 'variable')}: {brief(', '.join(variables))}"))
    for name, deck in templates.items():
        print(printable(f"Each simulation gets {deck}, filled in, as {'its own folder' if name == '.' else name}"))
    for deck in (deck for name, deck in templates.items() if deck in given and not _is_named(name, arguments)):
        for old in [each for each in named if each.suffix in deck.suffixes and each not in templates.values()][:1]:
            hint = f"If {deck} is to take its place, write it in the file's templates as {_inner(old)}"
            print(printable(f"But the command reads {old}, which is copied as it is. {hint}"))


def _from(home: Path, path: str | Path) -> str:
    """Return a path as a problem file in `home` must write it."""
    is_apart = os.path.isabs(path) or Path(path).absolute().drive != home.absolute().drive
    return PurePath(os.path.abspath(path) if is_apart else os.path.relpath(path, home)).as_posix()


def _is_named(name: str, words: Sequence[str]) -> bool:
    return any(PurePath(word).name in (PurePath(name).name, PurePath(name).stem) for word in words)


def _check_names(names: Collection[str], searched: Sequence[Path], delimiters: Sequence[str]) -> None:
    if not any(map(is_variable, names)):
        where = " or ".join([*map(str, searched), "the command or the files that it names"])
        raise ProblemError(
            f"there is no placeholder for a variable in {where}; write one such as {'width'.join(delimiters)} "
            "in place of each number to optimize, and name any other deck with --deck"
        )
    if "eps" in names and (named := [name for name in names if name.startswith("eps.")]):
        raise ProblemError(f"placeholders use both eps and {named[0]}; give each of several precisions a name")


def _folders(given: Sequence[Path], command: Command, words: Sequence[str], delimiters: list[str]) -> dict[str, Path]:
    """Return the folders of templates by their names in the folder of a simulation.

    A given folder that the command never names is taken to be where the command runs.
    """
    entered = [Path(Path(folder).parts[0]) for folder in command.folders if folder != "." and os.path.isdir(folder)]
    named = [Path(word) for word in words if os.path.isdir(word) and _inner(Path(word)) == _slashed(word) != "."]
    known = {*entered, *named, *(Path(Path(word).parts[0]) for word in words if "/" in _slashed(word).lstrip("/"))}
    found = [*entered, *(folder for folder in named if _decks(folder, delimiters))]
    return {_inner(each) if each in known or len(given) > 1 else ".": each for each in (*found, *given)}


def _slashed(word: str) -> str:
    return word.replace(os.sep, "/").rstrip("/")


def _outside(files: Sequence[Path], folders: Collection[Path]) -> list[Path]:
    return [each for each in files if not any(map(each.is_relative_to, folders))]


def _decks(source: Path, delimiters: Sequence[str]) -> list[Path]:
    """Return the files with placeholders in a folder, or the source alone if it is a file."""
    if not source.is_dir():
        return [source]
    files = (path for path in sorted(source.rglob("*")) if path.is_file() and path.suffix != ".toml")
    return [path for path in files if _has_placeholders(path, delimiters)]


def _named_files(words: Sequence[str]) -> Iterator[Path]:
    """Yield the files that the words may name. For `part`, those are part, part.in, part.inp.in and part.inp."""
    for word in filter(None, words):
        endings = [*TEMPLATE_SUFFIXES, "", *(f".*{suffix}" for suffix in TEMPLATE_SUFFIXES), ".inp"]
        for ending in endings:
            yield from map(Path, filter(os.path.isfile, sorted(glob.glob(glob.escape(word) + ending))))


def _has_placeholders(path: Path, delimiters: Sequence[str]) -> bool:
    try:
        text = decks.read_deck(path)
    except ProblemError:
        return False
    return "\0" not in text and bool(decks.names_in(decks.placeholders_in(text, "", delimiters)))


def _templates(given: Sequence[Path], found: Sequence[Path], words: Sequence[str]) -> dict[str, Path]:
    """Return the templates by the name that the program knows each under."""
    templates: dict[str, Path] = {}
    named = set(map(Path, words))
    for deck in [*given, *found]:
        known, bare = deck, deck.with_name(deck.stem) if deck.suffix in TEMPLATE_SUFFIXES else deck
        if deck not in named and (bare in named or bare.suffix or deck.suffix != ".in"):  # melt.in is a usual name
            known = bare
        name = known.name if known not in named and {known.name, known.stem} & {*words} else _inner(known)
        if templates.setdefault(name, deck) != deck and deck in given:
            raise ProblemError(f"the decks {templates[name]} and {deck} would both be written as {name}; rename one")
    return templates


def _inner(path: PurePath) -> str:
    """Return a file's name in the folder of a simulation."""
    return path.name if path.anchor or ".." in path.parts else path.as_posix()


def _evaluator(command: Command, templates: dict[str, Path], delimiters: list[str], home: Path) -> dict[str, Any]:
    inputs = {}

    def copied(word: str) -> str:
        name = _inner(PurePath(word))
        if _outside([Path(name)], [*map(Path, templates)]) and os.path.isfile(word):
            inputs[name] = _from(home, word)
        return name

    def moved(word: str, is_program: bool) -> str:
        """Return the word as it must be, once the command runs in a fresh folder and not here."""
        if _inner(PurePath(word)) in templates:
            return _inner(PurePath(word))
        if os.path.isabs(word) or not os.path.isfile(word) or _from(home, word) == _inner(PurePath(word)):
            return word
        return _from(home, word) if is_program else copied(word)

    steps = [
        [moved(word, not place) for place, word in enumerate(step)] if folder == "." else {"run": step, "cwd": folder}
        for step, folder in zip(command.steps, command.folders, strict=True)
    ]
    stdin_file = command.stdin_file and copied(command.stdin_file)
    settings = {
        "kind": "subprocess",
        "command": steps[0] if command.folders == ["."] else steps,
        "templates": {name: _from(home, deck) for name, deck in templates.items()},
        "inputs": inputs,
        "stdin_file": stdin_file,
        "delimiters": delimiters if delimiters != DELIMITERS else None,
    }
    return {key: value for key, value in settings.items() if value}


def _write(path: Path, text: str) -> None:
    try:
        with path.open("x", encoding="utf-8") as file:
            file.write(text)
    except FileExistsError:
        raise ProblemError(f"{path} exists already, and is left as it is; name another file with -o") from None
    except OSError as error:
        raise ProblemError(f"cannot write {path}: {error.strerror}") from error
