"""Where each named output is found: in which file, and by marker, regular expression or JSON key."""

import functools
import json
import re
from collections.abc import Mapping
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from agps import EvaluationError, ProblemError
from agps.plugin import WithUnit, checks
from agps_subprocess import scanning
from agps_subprocess.inputs import inner_name
from agps_subprocess.markers import Marker
from agps_subprocess.numbers import read_number
from agps_subprocess.places import REACH, Place, Reading, UnreadableError
from agps_subprocess.regexes import Regex
from agps_subprocess.units import unit_beside

STDOUT, STDERR = "agps-stdout.txt", "agps-stderr.txt"
MAX_WHOLE_CHARACTERS = 16 * 2**20  # JSON has to be read whole


@dataclass(frozen=True)
class Output:
    """Its repr is part of the evaluator's fingerprint, so a new field must stay out of it unless it is set."""

    file: str = STDOUT
    marker: str | None = None
    regex: str | None = None
    json_key: str | None = None
    occurrence: str = "last"

    def __post_init__(self) -> None:
        inner_name("output", self.file)
        ways = [name for name in ("marker", "regex", "json_key") if getattr(self, name) is not None]
        if len(ways) > 1:
            raise ProblemError(f"an output has both {ways[0]} and {ways[1]}; give one of them")
        if ways and not checks.text(ways[0], getattr(self, ways[0])).strip():
            raise ProblemError(f"{ways[0]} is blank; give some text, or leave it out")
        if self.occurrence not in ("first", "last"):
            raise ProblemError(f"occurrence is {checks.shown(self.occurrence)}; give 'first' or 'last'")
        if self.regex is not None and compiled("regex", self.regex).groups != 1:
            raise ProblemError(f"regex is {self.regex!r}; give it exactly one (group), round the number")

    @classmethod
    def of(cls, name: str, entry: object, defaults: dict[str, Any]) -> "Output":
        """From an entry of `outputs`: a table of these fields, or just a marker."""
        table: dict[str, Any] = dict(entry) if isinstance(entry, Mapping) else {"marker": entry}
        known = [field.name for field in fields(cls)]
        for key in table.keys() - known:
            raise ProblemError(f"outputs.{name} has the unknown key {key!r}; {checks.suggestion(key, known)}")
        return cls(**defaults | table)

    @property
    def _where(self) -> str:
        return "standard output" if self.file == STDOUT else self.file

    def read(self, folder: Path, unfinished: bool = False) -> float:
        """`unfinished`: a process that might still have been writing had to be ended."""
        path = folder / self.file
        if not path.is_file():
            raise EvaluationError(f"the simulator did not write {self.file}")
        if self.json_key is not None:
            return self._from_json(path, self.json_key)
        try:
            place, value, length = self._find(path)
        except UnreadableError as fault:
            raise EvaluationError(f"{self._where} {fault}") from None
        rest = place.text[length:]
        if not rest and (unfinished or place.text.endswith(".") or length == REACH):
            advice = "let the command wait until it is written"
            raise EvaluationError(f"{self._where} breaks off at {place.line!r}; {advice}")
        unit = unit_beside(place.before, rest)
        return WithUnit(value, unit) if unit else value

    def _find(self, path: Path) -> Reading:
        if self.marker is None and self.regex is None:
            return _only_number(path)
        if reading := _finder(self.marker, self.regex).read(path, self.occurrence == "last"):
            return reading
        raise UnreadableError(f"has no {self.marker or self.regex!r}{_ending(path)}")

    def _from_json(self, path: Path, key: str) -> float:
        text = scanning.beginning(path, MAX_WHOLE_CHARACTERS)
        if len(text) > MAX_WHOLE_CHARACTERS:
            raise EvaluationError(
                f"{self._where} is over the {MAX_WHOLE_CHARACTERS // 2**20} MiB of JSON that agps reads"
            )
        value = self._parse_json(text, path)
        for part in [key] if isinstance(value, dict) and key in value else key.split("."):
            try:
                value = value[int(part)] if isinstance(value, list) else value[part]
            except (LookupError, TypeError, ValueError):
                hint = f"; {checks.suggestion(part, value)}" if isinstance(value, dict) else ""
                raise EvaluationError(f"{self._where} has no JSON key {key!r}{hint}") from None
        if not checks.is_number(value):
            raise EvaluationError(f"the JSON key {key!r} of {self._where} is {checks.shown(value)}, not a number")
        return float(str(value))  # a whole number beyond the floats becomes inf, and does not raise

    def _parse_json(self, text: str, path: Path) -> Any:
        """The whole text, or its last line, which is where a program that also logs puts it."""
        for candidate in (text, text.rstrip().rpartition("\n")[2]):
            try:
                return json.loads(candidate)
            except (ValueError, RecursionError):
                continue
        raise EvaluationError(f"{self._where} is not JSON{_ending(path)}")


def compiled(name: str, pattern: object) -> re.Pattern[str]:
    try:
        return re.compile(checks.text(name, pattern), re.MULTILINE)
    except re.error as error:
        raise ProblemError(f"{name} {pattern!r} is no regular expression ({error}); escape signs with \\") from None


@functools.lru_cache(256)
def _finder(marker: str | None, regex: str | None) -> Marker | Regex:
    return Regex(compiled("regex", regex)) if marker is None else Marker(marker)


def _only_number(path: Path) -> Reading:
    text = scanning.beginning(path, scanning.BLOCK)
    words = text.split()
    if not words:
        raise UnreadableError("is empty, where one number was expected")
    if len(words) > 1 or len(text) > scanning.BLOCK:
        numbers = sum(read_number(word) is not None for word in words)
        what = f"{numbers} numbers" if numbers > 1 else "text beside the number" if numbers else "no number"
        raise UnreadableError(f"holds {what}; print just the cost, or give a marker{_ending(path)}")
    place = Place.at(text.lstrip(), 0)
    if (number := read_number(place.text)) is None:
        raise UnreadableError.at(place)
    if number[1] < len(words[0]):
        raise UnreadableError(f"holds more than a number: {place.line!r}; give a marker")
    return Reading(place, *number)


def _ending(path: Path) -> str:
    ending = "\n".join(scanning.tail(path)[-3:]).strip()
    return f"; it ends with {ending[-300:]!r}" if ending else "; it is empty"
