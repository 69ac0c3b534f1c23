"""This module finds the names that placeholders use, in a text for which there is no problem yet."""

import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from agps.errors import ProblemError
from agps.problem.goals.expressions import CONSTANTS, MAX_CHARACTERS, Expression
from agps.text import as_latin_1, detect_encoding

MAX_BYTES = 256 * 2**20
_NAME = re.compile(r"[^\W\d][\w.\-\[\]]*")
_FORMATTED = re.compile(r"([^:]*|.*[\])'\"][^:]*):[\w.+\- <>=^#,]{0,12}")


class Placeholder(NamedTuple):
    inside: str  # without its format
    place: str


def read_deck(path: Path) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
        if len(data) > MAX_BYTES:
            raise ProblemError(f"the deck {path} is over {MAX_BYTES // 2**20} MiB; move its bulk to another file")
        return as_latin_1(data.decode(detect_encoding(data), "surrogateescape"))
    except OSError as error:
        raise ProblemError(f"the deck {path} cannot be read: {error.strerror}") from error
    except UnicodeDecodeError as error:
        raise ProblemError(f"the deck {path} is not valid {error.encoding}; save it as UTF-8") from error


def enclosed(delimiters: Sequence[str]) -> re.Pattern[str]:
    opening, closing = map(re.escape, delimiters)
    tight = opening == closing  # or prose such as "5% of a 10% share" would count
    inside = rf"(?:(?!{opening}|{closing})[^\r\n{{}}]){{1,{MAX_CHARACTERS}}}+"
    return re.compile(
        opening
        + (
            rf"((?= *[\w.]+ *{closing})(?! [\w.]+ ?{closing}){inside}|(?!\s){inside}(?<!\s))"
            if tight
            else f"({inside})"
        )
        + closing
    )


def placeholders_in(text: str, where: str, delimiters: Sequence[str]) -> Iterator[Placeholder]:
    line, counted, has_lines = 1, 0, "\n" in text
    for found in enclosed(delimiters).finditer(text):
        line, counted = line + text.count("\n", counted, found.start()), found.start()
        inside = unicodedata.normalize("NFC", found[1]).strip()
        formatted = _FORMATTED.fullmatch(inside)
        yield Placeholder(
            formatted[1].strip() if formatted else inside, f"{where}, line {line}" if has_lines else where
        )


def names_in(placeholders: Iterable[Placeholder]) -> dict[str, str]:
    """Return each name that the placeholders use, with the place of its first use."""
    places: dict[str, str] = {}
    for inside, place in placeholders:
        places.setdefault(inside, place)
    alone = [inside for inside in places if _NAME.fullmatch(inside)]
    simple = {inside for inside in alone if not re.search(r"[-\[]", inside)}
    elsewhere = simple.union(*(_used_by(inside, set(alone)) for inside in places.keys() - alone))
    # wall-height is one name, but n-1 is a difference, and so is outer-inner if either is known.
    known = {
        inside
        for inside in alone
        if inside in simple or not (re.search(r"-[\d.]+$", inside) or elsewhere & set(Expression.words(inside, ())))
    }
    names: dict[str, str] = {}
    for inside, place in places.items():
        for name in [inside] if inside in known else _used_by(inside, known):
            names.setdefault(name, place)
    names.pop("python", None)
    return names


def _used_by(inside: str, known: set[str]) -> list[str]:
    """Return the names that a text uses, if it is a formula."""
    words = [
        word
        for word in Expression.words(inside, known)
        if word in known or not (word in CONSTANTS or word in ("if", "else", "and", "or", "not"))
    ]
    try:
        used = Expression(inside.replace("^", "**"), {*known, *words}).names  # `check` will explain the ^
    except ProblemError:
        return []
    return [word for word in words if word in used]
