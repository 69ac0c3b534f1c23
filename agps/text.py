"""This module reads text as people and simulators save it, and has the one rule by which names in it are matched."""

import codecs
import re
import unicodedata
from collections.abc import Callable, Iterable
from decimal import Context, Decimal
from typing import TypeVar

T = TypeVar("T")

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
_NUMBER = re.compile(r"[-+]?[0-9]+(?:[.,][0-9]*)?(?:e[-+]?[0-9]{1,3})?")
_SPACING = re.compile(r"(?<=[^\W\d])[-_. ]+(?=\w)|(?<=\w)[-_. ]+(?=[^\W\d])|(?<!\d) | (?!\d)")  # but 1.2 is not 12
_ESCAPED_BYTE = re.compile("[\udc80-\udcff]")


def detect_encoding(head: bytes) -> str:
    """Return a file's encoding from its first bytes. Decoding with it leaves any byte-order mark in the text."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    even, odd = head[0:400:2], head[1:400:2]  # unmarked UTF-16 shows in the zero halves of its ASCII characters
    for zeros, others, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if zeros.count(0) > len(zeros) * 0.6 and others.count(0) < len(others) * 0.1:
            return encoding
    return "utf-8"


def as_latin_1(text: str) -> str:
    """Read the bytes that were no UTF-8, and that `surrogateescape` kept, as Latin-1."""
    return text if text.isascii() else _ESCAPED_BYTE.sub(lambda byte: chr(ord(byte[0]) - 0xDC00), text)


def matches(name: object, candidates: Iterable[object], bare: Callable[[str], str] = str) -> list[int]:
    """Return the indices of the candidates that match a name: exactly, or failing that, ignoring case and spacing.

    The caller is to refuse several matches. At each step, a candidate may also match in its `bare` form.
    """
    texts = list(map(str, candidates))
    for spelling in (str, spaced, folded, loosely):
        wanted = spelling(str(name))
        for form in dict.fromkeys([str, bare]):
            if places := [at for at, text in enumerate(texts) if text and spelling(form(text)) == wanted]:
                return places
    return []


def only_match(name: object, candidates: Iterable[T]) -> T | None:
    """Return the candidate that a name means. Return None if there is none, or there are several."""
    places = matches(name, listed := list(candidates))
    return listed[places[0]] if len(places) == 1 else None


def spaced(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).split())


def folded(name: str) -> str:
    return spaced(name).casefold()


def loosely(name: str) -> str:
    """Return a name in lower case and without its spacing.

    A number goes by its value, since a spreadsheet makes 1 of 01, and keeps all its digits.
    """
    if _NUMBER.fullmatch(text := folded(name)):
        return str(Decimal(text.replace(",", ".")).normalize(Context(len(text))))
    return _SPACING.sub("", text)
