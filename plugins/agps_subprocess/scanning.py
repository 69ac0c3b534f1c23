"""This module searches a simulator's output, of any size and encoding, in bounded memory, and locates numbers in it."""

import itertools
import re
from collections import deque
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from agps import EvaluationError
from agps.plugin import as_latin_1, detect_encoding
from agps_subprocess import terminal

MAX_OUTPUT_BYTES = 4 * 2**30
WHOLE = 64 * 2**20  # a regex sees a file of up to this size in one piece
BLOCK = 2**16
OVERLAP = 4096  # the longest match, with its surroundings, that is found across the end of a block
_FORM_FEED = "\u240c"


class TextFile(NamedTuple):
    path: Path
    encoding: str | None = None  # None: UTF-8 or UTF-16


class Window(NamedTuple):
    text: str
    offset: int = 0  # of the text in the file
    start: int = 0  # a match counts if it begins from here
    end: int = WHOLE * 2  # to here


class Found(NamedTuple):
    match: re.Match[str]
    offset: int

    def start(self, group: int = 0) -> int:
        return self.offset + self.match.start(group)

    def end(self, group: int = 0) -> int:
        return self.offset + self.match.end(group)


def blocks(file: TextFile, with_pages: bool = False) -> Iterator[str]:
    """Yield a file's text in blocks, as a terminal shows it. Form feeds become line ends, unless `with_pages`."""
    if not with_pages:
        return filter(None, terminal.shown_in_blocks(_decoded(file)))
    hidden = (block.replace("\f", _FORM_FEED) for block in _decoded(file))
    return (block.replace(_FORM_FEED, "\f") for block in terminal.shown_in_blocks(hidden) if block)


def _decoded(file: TextFile) -> Iterator[str]:
    with file.path.open("rb") as raw:
        head = raw.read(400)
        if raw.seek(0, 2) > MAX_OUTPUT_BYTES:
            raise EvaluationError(
                f"{file.path.name} is larger than the {MAX_OUTPUT_BYTES // 2**30} GiB that agps reads"
            )
    encoding = file.encoding or detect_encoding(head)
    with file.path.open(encoding=encoding, errors="surrogateescape" if encoding == "utf-8" else "replace") as text:
        while block := text.read(BLOCK):
            yield as_latin_1(block)


def beginning(file: TextFile, size: int) -> str:
    """Return the file's beginning: more than `size` characters, unless that is the whole text."""
    taken, count = [], 0
    for block in blocks(file):
        taken.append(block)
        if (count := count + len(block)) > size:
            break
    return "".join(taken)


def is_long(file: TextFile) -> bool:
    return file.path.stat().st_size > WHOLE


def one_end(file: TextFile, last: bool) -> Window:
    """Return as much of the end, or of the beginning, as a regex sees in one piece."""
    if not last:
        return Window(beginning(file, WHOLE))
    kept, count, dropped = deque[str](), 0, 0
    for block in blocks(file):
        kept.append(block)
        count += len(block)
        while count - len(kept[0]) >= WHOLE:
            dropped += len(kept[0])
            count -= len(kept.popleft())
    return Window("".join(kept), dropped)


def windows(file: TextFile, with_pages: bool = False) -> Iterator[Window]:
    """Yield a file's text in overlapping pieces, in each of which a different part counts."""
    text, offset, start = "", 0, 0
    for block, following in itertools.pairwise(itertools.chain(blocks(file, with_pages), [""])):
        text += block
        end = max(len(text) - OVERLAP, start) if following else len(text) + 1
        yield Window(text, offset, start, end)
        cut = max(end - OVERLAP, 0)
        text, offset, start = text[cut:], offset + cut, end - cut


def matches(pieces: Iterator[Window], pattern: re.Pattern[str], needle: str = "", since: int = 0) -> Iterator[Found]:
    """Yield the pattern's matches, each of which holds `needle`. Text without that is passed over, for speed."""
    for text, offset, start, end in pieces:
        last_needle, start = text.rfind(needle), max(start, since - offset)
        if start > last_needle:
            continue
        for match in pattern.finditer(text, start):
            if match.start() >= end:
                break
            yield Found(match, offset)
            since = offset + match.end()
            if match.end() > last_needle:
                break


def pick(found: Iterator[Found], last: bool) -> Found | None:
    return next(iter(deque(found, maxlen=1)) if last else found, None)


def are_more(file: TextFile, needle: str, found: Iterator[Found], most: int) -> bool:
    """Tell whether there are more than `most` matches. Counting the needle first spares most files the matching."""
    if file.path.stat().st_size <= most or (needle and sum(each.text.count(needle) for each in windows(file)) <= most):
        return False
    return next(itertools.islice(found, max(most, 0), None), None) is not None


def first_line_with(file: TextFile, patterns: Sequence[re.Pattern[str]]) -> str | None:
    for piece in windows(file) if is_long(file) else [one_end(file, last=False)]:
        for pattern in patterns:
            if found := next(matches(iter([piece]), pattern), None):
                return line_at(piece.text, found.match.start())
    return None


def line_at(text: str, place: int) -> str:
    before = text[max(place - 100, 0) : place].rpartition("\n")[2]
    return (before + text[place : place + 200].partition("\n")[0]).strip()


def line_number(file: TextFile, offset: int) -> int:
    count = 1
    for block in blocks(file):
        count += block.count("\n", 0, offset)
        if (offset := offset - len(block)) <= 0:
            break
    return count


def ending(file: TextFile) -> str:
    """Return a clause that quotes the file's last lines, for the end of a message."""
    lines = "\n".join(tail(file)[-3:]).strip()
    return f"; it ends with {lines[-300:]!r}" if lines else "; it is empty"


def tail(file: TextFile, size: int = 2000) -> list[str]:
    """Return the lines in the last `size` bytes that are not blank."""
    with file.path.open("rb") as raw:
        encoding = file.encoding or detect_encoding(raw.read(400))
        raw.seek(max(raw.seek(0, 2) - size, 0) // 4 * 4)
        text = raw.read(size + 4).decode(encoding, "surrogateescape" if encoding == "utf-8" else "replace")
    lines = terminal.shown(as_latin_1(text).replace("\r", "\n")).split("\n")
    return [line.rstrip() for line in lines if line.strip()]


Value = float | NDArray[np.float64]
REACH = 2000  # characters, which is more than any float has digits


class Place(NamedTuple):
    before: str
    text: str
    """The text from the number on."""
    offset: int
    """The number's offset in the file."""

    @classmethod
    def at(cls, text: str, start: int, offset: int = 0) -> Self:
        return cls(text[max(start - 400, 0) : start], text[start : start + REACH], offset + start)

    @property
    def line(self) -> str:
        return line_at(self.before + self.text, len(self.before))


class UnreadableError(Exception):
    """An output cannot be read. The text is worded to follow the name of the file."""

    @classmethod
    def at(cls, place: Place, advice: str = "") -> Self:
        return cls(f"has no number that can be read safely in {place.line!r}" + f"; {advice}" * bool(advice))


class AbsentError(UnreadableError):
    """The text that leads to the output is not in this file."""


class TooManyError(Exception):
    """There are more numbers than the simulation has room for."""


class Reading(NamedTuple):
    place: Place
    value: float
    length: int


class Finding(NamedTuple):
    """A Finding is an output's value, with the text that it was read from."""

    value: Value
    file: TextFile
    offset: int
    text: str
    line: int = 0
    """The line's number, where that is known in place of the offset."""
    options: str = ""
    """The options with which a table was read."""
