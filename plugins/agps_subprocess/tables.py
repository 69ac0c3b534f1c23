"""This module finds the table that follows a text in a simulator's output."""

import functools
import itertools
import re
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from agps.plugin import PAGE_MARK, Dialect, Table, TableError, TableTooLongError, scan_table
from agps_subprocess import scanning
from agps_subprocess.matching import Phrase
from agps_subprocess.scanning import AbsentError, Finding, TextFile, TooManyError, UnreadableError

LONGEST_LINE = 2**20
_ROW = re.compile(r'^[ \t"|]*[-+.0-9][-+.0-9eEdD]*[-+.,;"| \t]+[0-9][-+.,;"| \t0-9eEdD]*$', re.MULTILINE)
_THE_END = "the table ends here"  # some text must follow a table, or it may be unfinished
PAGE_TOP = 12  # lines above a title that may belong to its page


class _Title(NamedTuple):
    line: int
    is_paged: bool  # it may only repeat an earlier one, on a new page of the same table


class Wanted(NamedTuple):
    """Wanted holds the keys of an output that describe a table."""

    after: str | None
    column: str | int | None
    occurrence: str
    until: str | None
    skip: str | None
    dialect: Dialect


def find(file: TextFile, wanted: Wanted, unfinished: bool, most: int) -> Finding:
    try:
        if wanted.after is None:
            text = _trimmed(_lines(file), wanted)
            found = [scan_table(text, [wanted.column], most=most, dialect=wanted.dialect)]
        else:
            found = _read_after(file, wanted.after, wanted, most)
    except TableTooLongError:
        raise TooManyError from None
    except TableError as fault:
        raise UnreadableError(str(fault)) from None
    if unfinished and found[-1].reaches_the_end:
        raise UnreadableError(f"breaks off in line {found[-1].lines[-1]}; let the command wait until it is written")
    values = np.concatenate([table.columns[0] for table in found])
    excerpt = "\n".join(table.excerpt for table in [*found[:-1][:1], found[-1]])
    return Finding(values, file, 0, excerpt, found[0].lines[0], str(found[-1].dialect))


def _read_after(file: TextFile, after: str, wanted: Wanted, most: int) -> list[Table]:
    (pattern, needle), which = _pattern(after), wanted.occurrence
    titles = deque[_Title]()
    for title in _titles(file, pattern, needle):
        if which == "last" and not title.is_paged:
            titles.clear()
        titles.append(title)
        if which == "first":
            break
    if not titles:
        raise AbsentError(f"has no {after!r}{scanning.ending(file)}")
    lines, reached, found = _lines(file), 1, list[Table]()
    for title in titles:
        if title.line < reached or (found and title.line <= found[-1].lines[-1]):
            continue
        above = deque(itertools.islice(lines, title.line - reached), PAGE_TOP)
        lines, ahead = (lines, lines) if title is titles[-1] else itertools.tee(lines)
        text = itertools.chain([next(ahead)], _trimmed(ahead, wanted))
        table = scan_table(
            text,
            [wanted.column],
            first_line=title.line,
            after=pattern,
            above=list(above),
            most=most,
            dialect=wanted.dialect,
        )
        found, reached = [*found, table] if which == "all" else [table], title.line
        most -= len(table.lines) * (which == "all")
    return found


def _trimmed(lines: Iterator[str], wanted: Wanted) -> Iterator[str]:
    """Yield the lines up to `until`. Those that `skip` matches become blank, so that all keep their numbers."""
    until, skip = (None if text is None else _pattern(text)[0] for text in (wanted.until, wanted.skip))
    for line in lines:
        if until and until.search(line):
            yield _THE_END
            return
        yield "" if skip and skip.search(line) else line


@functools.lru_cache(256)
def _pattern(after: str) -> tuple[re.Pattern[str], str]:
    """Return a regex that finds a text with any padding, never inside a word or number, and the text's longest word."""
    body, needle, first, last = Phrase.of(after)
    opening = r"(?<![^\W\d])" if first.isalpha() else r"(?<![\w.])" * first.isdigit()
    return re.compile(opening + body + r"(?!\w|\.[0-9])" * last.isalnum()), needle


def _titles(file: TextFile, pattern: re.Pattern[str], needle: str) -> Iterator[_Title]:
    line = 1
    for window in scanning.windows(file, with_pages=True):
        text, counted = window.text, window.start
        for found in scanning.matches(iter([window]), pattern, needle):
            start = found.match.start()
            line, counted = line + text.count("\n", counted, start), start
            yield _Title(line, _is_paged(text, start))
        line += text.count("\n", counted, window.end)


def _is_paged(text: str, start: int) -> bool:
    """Tell whether a page begins between the rows before this place and those after it."""
    low, high = max(start - 2000, 0), start + 2000
    if not PAGE_MARK.search(text, low, high):
        return False
    earlier, later = deque(_ROW.finditer(text, low, start), 1), _ROW.search(text, start, high)
    return bool(PAGE_MARK.search(text, earlier[0].end() if earlier else low, later.start() if later else high))


def _lines(file: TextFile) -> Iterator[str]:
    held = ""
    for block in scanning.blocks(file, with_pages=True):
        *whole, held = (held + block).split("\n")
        yield from whole
        if len(held) > LONGEST_LINE:  # too long for a row, and it stays so
            held = "overlong line " + held[-100:]
    yield held
