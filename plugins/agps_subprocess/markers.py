"""Finds the number that follows a marker."""

import re
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from agps_subprocess import scanning, terminal
from agps_subprocess.numbers import DASHES, DIGIT_SPACES, SPECIAL, read_number
from agps_subprocess.places import Place, Reading, TooManyError, UnreadableError
from agps_subprocess.scanning import Found

BLANK = r"[^\S\n]"
_LABELS_A_VALUE = rf"{BLANK}*[=:]"
# What touches the end of a word, and is its value rather than the rest of a longer name such as cost-2 or cost2.
_FRACTION = (
    r"[0-9]*\.[0-9]|[0-9]+\.?[eEdDqQ][-+−–][0-9]|[0-9]+\.[\s#,;]|0[xX][0-9a-fA-F]+[.pP]"
    rf"|[0-9]{{1,3}}(?:[ ,{DIGIT_SPACES}][0-9]{{3}})+[.,][0-9]"
)
_TOUCHING_SIGNED = (
    rf"-(?:{_FRACTION}|[0-9]+[eEdD][0-9]|[0-9]+(?![\w.-]|{BLANK}+[-+]?\.?[0-9]))(?![\w.]*+{_LABELS_A_VALUE})"
    rf"|-?(?:{SPECIAL})(?![\w-]|{_LABELS_A_VALUE})"
)
_TOUCHING_DIGITS = rf"(?:{_FRACTION}|[0-9]{{3,}}(?!\w)|[0-9]+\.?{BLANK}*$)(?![\w.]*+{_LABELS_A_VALUE})"


class Phrase(NamedTuple):
    """A text as a regex that allows any padding."""

    pattern: str
    needle: str  # its longest word
    first: str  # character
    last: str

    @classmethod
    def of(cls, text: str) -> "Phrase":
        tokens = re.findall(r"[\w.]+|\S", terminal.shown(text).strip() or text)
        body = re.escape(tokens[0])
        for before, token in pairwise(tokens):
            both_words = re.fullmatch(r"\w\w", before[-1] + token[0])
            body += BLANK + ("+" if both_words else "*") + re.escape(token)
        return cls(body, max(re.findall(r"\w+", " ".join(tokens)), key=len, default=""), tokens[0][0], tokens[-1][-1])


class Marker:
    """It matches with any padding, and never inside a word or number."""

    def __init__(self, marker: str) -> None:
        body, self._needle, first, last = Phrase.of(marker)
        opening = closing = ""
        if first.isdigit():
            opening = r"(?<![\w.+-])"
        elif re.match(r"\w", first):
            opening = r"(?<![^\W\d])(?<!\w[-.])"  # dots that show progress may come before it
        if re.match(r"\w", last):
            touching = _TOUCHING_SIGNED if last.isdigit() else f"{_TOUCHING_SIGNED}|{_TOUCHING_DIGITS}"
            closing = rf"(?:(?!\w|[-.]\w)|(?={touching}))"
        gap = rf"""(?:[,;](?=\S)|{BLANK}*+[=:]?+{BLANK}*+)"?+"""
        self._pattern = re.compile(f"{opening}{body}{closing}(){gap}()", re.MULTILINE)

    def read(self, path: Path, last: bool) -> Reading | None:
        found = scanning.pick(self._matches(path), last)
        return found and _reading(found)

    def read_all(self, path: Path, most: int) -> Iterator[Reading]:
        if scanning.are_more(path, self._needle, self._matches(path), most):
            raise TooManyError
        return map(_reading, self._matches(path))

    def _matches(self, path: Path) -> Iterator[Found]:
        candidates = scanning.matches(scanning.windows(path), self._pattern, self._needle)
        return (each for each in candidates if not _continues_a_word(each.match))


def _reading(found: Found) -> Reading:
    match = found.match
    place = Place.at(match.string, match.end(), found.offset)
    number = read_number(place.text, "," if place.before.endswith(",") else "")
    if number is None:
        raise UnreadableError.at(place)
    touches = match.end(1) == match.end() and re.match(r"\w", place.before[-1:])
    if _follows_a_digit(match) or (touches and re.match(rf"[0-9.]|[{DASHES}][0-9]+(?![0-9.eEdD])", place.text)):
        raise UnreadableError.at(place, "digits touch the marker, and may belong to a name; give a regex")
    return Reading(place, *number)


def _follows_a_digit(match: re.Match[str]) -> bool:
    start = match.start()
    return match.string[start - 1 : start].isdecimal() and bool(re.match(r"\w", match[0]))


def _continues_a_word(match: re.Match[str]) -> bool:
    """As in co2cost, 5V or 1.5E+03. But `step 12cost = 1.5` may be a line that lacks its break."""
    if not _follows_a_digit(match):
        return False
    place = Place.at(match.string, match.start())
    is_name = re.search(r"(?<![\w.])[^\W\d]\w*\Z", place.before[-60:])
    is_exponent = re.match(r"[eEdDqQ][-+ ]?[0-9]", place.text)
    has_value = re.match(rf"[-+{DASHES}]?(?:\.?[0-9]|{SPECIAL}|\*)", match.string[match.end() : match.end() + 9])
    return bool(is_name or is_exponent or not has_value)
