"""An Output says where a named output is found: in which file, and by marker, regular expression, JSON key or table."""

import functools
import glob
import json
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np

from agps import EvaluationError, ProblemError
from agps.plugin import MAX_NUMBERS, Dialect, WithUnit, checks
from agps_subprocess import scanning, tables
from agps_subprocess.failures import STDERR, STDOUT, Streams, is_stream, spoken
from agps_subprocess.inputs import inner_name
from agps_subprocess.matching import Marker, Regex
from agps_subprocess.numbers import read_number, unit_beside
from agps_subprocess.scanning import (
    REACH,
    AbsentError,
    Finding,
    Place,
    Reading,
    TextFile,
    TooManyError,
    UnreadableError,
    Value,
)

COPIED_IN = 1e9  # the date of an input that an output's pattern matches, by which it is told from a result
_NUMBERED = re.compile(r"-?[0-9]+\.?[0-9]*(?:[eE][-+]?[0-9]+)?")
_OF_A_DIALECT = [field.name for field in fields(Dialect)]
_ALWAYS_IN_THE_KEY = ("file", "marker", "regex", "json_key", "occurrence")
MAX_CHARACTERS = 128 * 2**20  # JSON has to be read whole
MOST_VALUES = 5 * MAX_NUMBERS  # in it, each of which then takes up to 100 bytes


@dataclass(frozen=True)
class Output:
    file: str = STDOUT
    marker: str | None = None
    regex: str | None = None
    json_key: str | None = None
    occurrence: str = "last"
    after: str | None = None
    column: str | int | None = None
    until: str | None = None
    skip: str | None = None
    rows: int | None = None
    separator: str | None = None
    decimal: str | None = None
    header: int | None = None
    missing: float | str | tuple[float | str, ...] | None = None
    encoding: str | None = None

    def __post_init__(self) -> None:
        inner_name("output", self.file)
        ways = [name for name in ("marker", "regex", "json_key", "after", "column") if getattr(self, name) is not None]
        if len(ways) > 1 and ways != ["after", "column"]:
            hint = "; a table begins at after" * (ways[-1] == "column")
            raise ProblemError(f"an output has both {ways[0]} and {ways[1]}; give one of them{hint}")
        limits = [name for name in ("until", "skip") if getattr(self, name) is not None]
        options = [name for name in _OF_A_DIALECT if getattr(self, name) is not None and name != "encoding"]
        if (of_a_table := limits + options) and not {"after", "column"} & {*ways}:
            raise ProblemError(f"{of_a_table[0]} belongs to a table; give after or column too, or leave it out")
        try:
            vars(self).update(vars(self.dialect))
        except ValueError as fault:
            raise ProblemError(str(fault)) from None
        for way in (*ways, *limits):
            if way == "column" and not isinstance(self.column, str):
                object.__setattr__(self, way, checks.whole("column, which counts from 1,", self.column, least=1))
            elif not checks.text(way, getattr(self, way)).strip():
                raise ProblemError(f"{way} is blank; give some text, or leave it out")
        if self.rows is not None:
            object.__setattr__(self, "rows", checks.whole("rows", self.rows, least=1))
        if self.occurrence not in ("first", "last", "all"):
            raise ProblemError(f"occurrence is {checks.shown(self.occurrence)}; give 'first', 'last' or 'all'")
        if self.occurrence == "all" and not ways:
            raise ProblemError("occurrence is 'all', but of what? Give a marker or a regex, or column = 1 for a table")
        if self.regex is not None and compiled("regex", self.regex).groups != 1:
            raise ProblemError(f"regex is {self.regex!r}; give it exactly one (group), round the number")

    def __repr__(self) -> str:
        """Return the text for the evaluator's fingerprint, which a newer field stays out of unless it is set."""
        given = [(name, value) for name, value in vars(self).items() if name in _ALWAYS_IN_THE_KEY or value is not None]
        return f"Output({', '.join(f'{name}={value!r}' for name, value in given)})"

    @property
    def dialect(self) -> Dialect:
        return Dialect(**{name: getattr(self, name) for name in _OF_A_DIALECT})

    @classmethod
    def of(cls, name: str, entry: object, defaults: dict[str, Any]) -> "Output":
        """Make an Output from an entry of `outputs`, which is a table of these fields or just a marker."""
        table: dict[str, Any] = dict(entry) if isinstance(entry, Mapping) else {"marker": entry}
        known = [field.name for field in fields(cls)]
        for key in table.keys() - known:
            raise ProblemError(f"outputs.{name} has the unknown key {key!r}; {checks.suggestion(key, known)}")
        try:
            return cls(**defaults | table)
        except ProblemError as fault:
            raise fault if name == "cost" else ProblemError(f"outputs.{name}: {fault}") from None

    def read(self, folder: Path, unfinished: bool = False) -> Value:
        return self.find(folder, unfinished).value

    def find(self, folder: Path, unfinished: bool, earlier: Sequence[Streams] = (), most: int = MAX_NUMBERS) -> Finding:
        """Find the output in a simulation's folder, with room for `most` numbers.

        `unfinished` says that a process that might still have been writing had to be ended.
        """
        findings: list[Finding] = []
        absences = {}
        for name in self._files(file := self.file_in(folder), earlier):
            if not (folder / name).is_file():
                raise EvaluationError(f"the simulator did not write {name}")
            try:
                findings.append(self._find_in(TextFile(folder / name, self.encoding), unfinished, most))
            except AbsentError as fault:
                absences[name] = fault
                continue
            except TooManyError:
                raise EvaluationError(
                    f"{spoken(name)} brings the outputs to over {MAX_NUMBERS:,} numbers, which is the most for one "
                    "simulation; let the simulator print fewer"
                ) from None
            except UnreadableError as fault:
                raise EvaluationError(f"{spoken(name)} {fault}") from None
            most -= np.size(findings[-1].value)
            if self.occurrence != "all":
                break
        if not findings:
            raise EvaluationError(f"{spoken(file)} {absences[file]}")
        found = findings[0]
        if len(findings) > 1:
            found = found._replace(value=np.concatenate([each.value for each in findings]))
        if self.rows not in (None, count := np.size(found.value)):
            raise EvaluationError(f"{spoken(file)} has {count:,} row{'s' * (count != 1)} where rows is {self.rows:,}")
        return found

    def matches_in(self, folder: Path) -> list[Path]:
        """Return the files that match a name with a `*`."""
        names = glob.glob("*".join(map(glob.escape, self.file.split("*"))), root_dir=folder) if "*" in self.file else []
        return [folder / name for name in sorted(names) if (folder / name).is_file() and not is_stream(name)]

    def file_in(self, folder: Path) -> str:
        """Return the file's name. A `*` stands for one file that was written, or the greatest of numbered folders."""
        if "*" not in self.file:
            return self.file
        paths = [path.relative_to(folder) for path in self.matches_in(folder) if path.lstat().st_mtime != COPIED_IN]
        if not paths:
            raise EvaluationError(f"the simulator wrote no file that matches the pattern {self.file}")
        varying = [
            at for at, parts in enumerate(zip(*(each.parts for each in paths), strict=True)) if len({*parts}) > 1
        ]
        if len(varying) == 1 and varying[0] < len(paths[0].parts) - 1:
            numbers = [float(part) for each in paths if _NUMBERED.fullmatch(part := each.parts[varying[0]])]
            if len({*numbers}) == len(paths):
                paths = [paths[numbers.index(max(numbers))]]
        if len(paths) > 1:
            raise EvaluationError(
                f"the pattern {self.file} matches {len(paths)} files, such as {paths[0]} and {paths[1]}; let it match "
                "one, or only folders whose names are numbers"
            )
        return paths[0].as_posix()

    def _files(self, file: str, earlier: Sequence[Streams]) -> list[str]:
        """Return the files in the order in which to try them.

        Text is looked for in what all steps printed, and all else in what the last did.
        """
        if file not in (STDOUT, STDERR) or not (self.marker or self.regex or self.after):
            return [file]
        names = [*(each.stdout if self.file == STDOUT else each.stderr for each in earlier), self.file]
        return names[::-1] if self.occurrence == "last" else names

    def _find_in(self, file: TextFile, unfinished: bool, most: int) -> Finding:
        if self.after is not None or self.column is not None:
            wanted = tables.Wanted(self.after, self.column, self.occurrence, self.until, self.skip, self.dialect)
            return tables.find(file, wanted, unfinished, most)
        if self.json_key is not None:
            return _find_in_json(file, self.json_key, most)
        if self.marker is None and self.regex is None:
            if scanning.beginning(file, 0).lstrip().startswith("[") and scanning.tail(file)[-1].endswith("]"):
                return _find_in_json(file, None, most)
            return _single(file, _only_number(file), unfinished)
        finder = _finder(self.marker, self.regex)
        if self.occurrence == "all":
            finding = _series(file, finder.read_all(file, most), unfinished)
        else:
            reading = finder.read(file, self.occurrence == "last")
            finding = reading and _single(file, reading, unfinished)
        if finding is None:
            is_plain = self.encoding or f"{self.marker}{self.regex}".isascii()
            hint = "" if is_plain else '; if the program writes in a code page, name it, as in encoding = "cp850"'
            raise AbsentError(f"has no {self.marker or self.regex!r}{scanning.ending(file)}{hint}")
        return finding


def compiled(name: str, pattern: object) -> re.Pattern[str]:
    try:
        return re.compile(checks.text(name, pattern), re.MULTILINE)
    except re.error as error:
        raise ProblemError(f"{name} {pattern!r} is no regular expression ({error}); escape signs with \\") from None


@functools.lru_cache(256)
def _finder(marker: str | None, regex: str | None) -> Marker | Regex:
    return Regex(compiled("regex", regex)) if marker is None else Marker(marker)


def _single(file: TextFile, reading: Reading, unfinished: bool) -> Finding:
    unit = _unit(reading, unfinished)
    value = WithUnit(reading.value, unit) if unit else reading.value
    return Finding(value, file, reading.place.offset, reading.place.line)


def _series(file: TextFile, readings: Iterator[Reading], unfinished: bool) -> Finding | None:
    if (first := next(readings, None)) is None:
        return None
    values, unit, last = [first.value], _unit(first, unfinished), first
    for last in readings:
        values.append(last.value)
        if (other := _unit(last, unfinished)) != unit and other:
            if unit:
                raise UnreadableError(f"changes its unit from {unit} to {other} at {last.place.line!r}; print one unit")
            unit = other
    lines = [first.place.line, *["..."] * (len(values) > 2), *[last.place.line] * (len(values) > 1)]
    return Finding(np.array(values), file, first.place.offset, "\n".join(lines))


def _unit(reading: Reading, unfinished: bool) -> str:
    """Return a reading's unit, or raise UnreadableError if its number may have been cut off."""
    place, rest = reading.place, reading.place.text[reading.length :]
    if not rest and (unfinished or place.text.endswith(".") or reading.length == REACH):
        raise UnreadableError(f"breaks off at {place.line!r}; let the command wait until it is written")
    return unit_beside(place.before, rest)


def _only_number(file: TextFile) -> Reading:
    text = scanning.beginning(file, scanning.BLOCK)
    words = text.split()
    if not words:
        raise UnreadableError("is empty, where one number was expected")
    if len(words) > 1 or len(text) > scanning.BLOCK:
        numbers = sum(read_number(word) is not None for word in words)
        what = f"{numbers} numbers" if numbers > 1 else "text beside the number" if numbers else "no number"
        fix = "print just the cost, or give a marker" + ", or a column for an array" * (numbers > 1)
        raise UnreadableError(f"holds {what}; {fix}{scanning.ending(file)}")
    place = Place.at(text, len(text) - len(text.lstrip()))
    if (number := read_number(place.text)) is None:
        raise UnreadableError.at(place)
    if number[1] < len(words[0]):
        raise UnreadableError(f"holds more than a number: {place.line!r}; give a marker")
    return Reading(place, *number)


def _find_in_json(file: TextFile, key: str | None, most: int) -> Finding:
    """Find the value under a key in a JSON file. Without a key, the whole of the file is the value."""
    text = scanning.beginning(file, MAX_CHARACTERS)
    if len(text) > MAX_CHARACTERS:
        raise UnreadableError(f"is over the {MAX_CHARACTERS // 2**20} MiB of JSON that agps reads")
    if key is None and text.count(",") >= most:  # before the parsing takes many times the text's memory
        raise TooManyError
    if text.count(",") >= MOST_VALUES:
        raise UnreadableError(
            f"holds over {MOST_VALUES:,} values, and the outputs of a simulation may have {MAX_NUMBERS:,} numbers; let "
            "the simulator write fewer, or those that are read to a file of their own"
        )
    value, start = _parse(text, file)
    last = ""
    for last in [] if key is None else [key] if isinstance(value, dict) and key in value else key.split("."):
        try:
            value = value[int(last)] if isinstance(value, list) else value[last]
        except (LookupError, TypeError, ValueError):
            hint = f"; {checks.suggestion(last, value)}" if isinstance(value, dict) else ""
            raise UnreadableError(f"has no JSON key {key!r}{hint}") from None
    where = "" if key is None else f" at the JSON key {key!r}"
    if isinstance(value, list) and len(value) > most:
        raise TooManyError
    items = value if isinstance(value, list) and value else [value]
    if set(map(type, items)) != {float}:
        wrong = next(item for item in items if type(item) is not float)
        within = " in the list" * (items is value)
        raise UnreadableError(f"has {checks.shown(wrong)}{within}{where}, which is not a number")
    offset = text.find(f'"{last}"', start) if text.count(f'"{last}"', start) == 1 else start
    shown = checks.shown(value) if key is None else f"{key}: {checks.shown(value)}"
    return Finding(np.array(value) if items is value else value, file, offset, shown)


def _parse(text: str, file: TextFile) -> tuple[Any, int]:
    """Parse the whole text as JSON, or else its last line, as after a log. Return the value, and where it begins."""
    for start in dict.fromkeys([0, text.rstrip().rfind("\n") + 1]):
        try:
            return json.loads(text[start:], parse_int=float), start
        except (ValueError, RecursionError):
            continue
    raise UnreadableError(f"is not JSON{scanning.ending(file)}")
