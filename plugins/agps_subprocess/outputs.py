"""Where each named output is found: in which file, and by marker, regular expression or JSON key."""

import json
import re
from collections.abc import Mapping
from dataclasses import dataclass, fields
from itertools import pairwise
from pathlib import Path
from typing import Any

from agps import EvaluationError, ProblemError
from agps.plugin import checks
from agps_subprocess import scanning
from agps_subprocess.files import inner_name
from agps_subprocess.numbers import read_number

STDOUT, STDERR = "agps-stdout.txt", "agps-stderr.txt"
MAX_WHOLE_CHARACTERS = 16 * 2**20  # JSON has to be read whole
_MORE_OF_A_NUMBER = re.compile(r"[.,_ '’\u00a0\u202f]?[0-9]|[eEdD]?[-+][0-9]|[eEdD]([0-9]|$)")


@dataclass(frozen=True)
class Output:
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
        if self.marker is None and self.regex is None:
            return self._only_number(path, unfinished)
        pattern = compiled("regex", self.regex) if self.marker is None else _marker_pattern(self.marker)
        needle = max(re.findall(r"\w+", self.marker or ""), key=len, default="")
        match = scanning.search(path, pattern, self.occurrence == "last", needle)
        if match is None or match[1] is None:
            raise EvaluationError(f"{self._where} has no {self.marker or self.regex!r}{_ending(path)}")
        start = match.start(1) + len(match[1]) - len(match[1].lstrip())
        # Read on past the group, so that a pattern which stops in mid-number is no misreading.
        text = match.string[start : start + 400]
        number = self._number(text, scanning.line_of(match), unfinished, match[1].strip())
        if self.regex and re.search(r"[-−0-9.]$", match.string[max(start - 1, 0) : start]):
            raise EvaluationError(f"the regex's group begins in mid-number in {scanning.line_of(match)!r}")
        return number

    def _number(self, text: str, line: str, unfinished: bool, group: str = "") -> float:
        found = read_number(text)
        if found is None and group and not _MORE_OF_A_NUMBER.match(text, len(group)):
            found = read_number(group)  # the user's pattern says where it ends, as before a unit
        if found is None:
            raise EvaluationError(f"{self._where} has no number that can be read safely in {line!r}")
        value, end = found
        if end == len(text) and (unfinished or text.endswith(".")):
            raise EvaluationError(f"{self._where} breaks off at {line!r}; let the command wait until it is written")
        return value

    def _only_number(self, path: Path, unfinished: bool) -> float:
        text = next(scanning.blocks(path), "")
        words = text.split()
        numbers = sum(read_number(word) is not None for word in words)
        if not words:
            raise EvaluationError(f"{self._where} is empty, where one number was expected")
        if len(words) > 1 or len(text) >= scanning.BLOCK - 1:
            what = f"{numbers} numbers" if numbers > 1 else "text beside the number" if numbers else "no number"
            raise EvaluationError(f"{self._where} holds {what}; print just the cost, or give a marker{_ending(path)}")
        if (found := read_number(words[0])) and found[1] < len(words[0]):
            raise EvaluationError(f"{self._where} holds more than a number: {words[0][:200]!r}; give a marker")
        return self._number(text.lstrip(), words[0][:200], unfinished)

    def _from_json(self, path: Path, key: str) -> float:
        text = next(scanning.blocks(path, MAX_WHOLE_CHARACTERS + 2), "")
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
        return float(value)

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


def _marker_pattern(marker: str) -> re.Pattern[str]:
    """The marker with any padding, never inside a word or number. An empty group marks where the number begins."""
    blank, tokens = r"[^\S\n]", re.findall(r"[\w.]+|\S", marker)
    body = re.escape(tokens[0])
    for before, token in pairwise(tokens):
        both_words = re.fullmatch(r"\w\w", before[-1] + token[0])
        body += blank + ("+" if both_words else "*") + re.escape(token)
    opening = r"(?<![\w.])(?<!\w-)" if re.match(r"\w", tokens[0]) else ""
    opening += r"(?<![-+])" if tokens[0][0].isdigit() else ""
    closing = r"(?!\w|[-.]\w)" if re.search(r"\w$", tokens[-1]) else ""
    return re.compile(f"{opening}{body}{closing}{blank}*+[=:]?+{blank}*+()")


def _ending(path: Path) -> str:
    ending = scanning.tail(path, 3)
    return f"; it ends with {ending[-300:]!r}" if ending else "; it is empty"
