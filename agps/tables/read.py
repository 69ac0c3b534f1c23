"""This module reads measurements or earlier results, from a workbook or from text in any usual dialect.

A row with a gap is skipped and counted. Whatever could be misread is refused.
"""

import os
import re
from array import array
from collections import deque
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import chain, islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from agps.tables.cells import (
    SUMMARY,
    Kind,
    SheetRow,
    filled,
    footer_length,
    has_number,
    is_blank,
    is_comment,
    is_drawn,
    is_plain,
    numbers,
    records,
    split,
    trimmed,
    typed_kind,
)
from agps.tables.detect import Form, Head, find_layout
from agps.tables.dialect import BLANKS, Dialect, TableError, TableTooLongError
from agps.tables.headers import place_of
from agps.tables.workbook import Stored, Uncalculated, read_sheet
from agps.text import detect_encoding

Column = str | int
"""A header, or a number from 1."""
Row = tuple[int, str, list[str]]
"""Its line's number, that line, and its cells."""

MOST_BYTES = 256 * 2**20
MOST_ROWS = 5_000_000
MOST_COLUMNS = 100_000
_SPARE_LINES = 1000  # for titles and notes
_SAMPLE = 2000  # lines
_BLOCK = 4096  # rows
_CUSTOMARY_MARKS = (
    -999,
    -999.25,
    -999.9,
    -999.99,
    -9999,
    -9999.9,
    -9999.99,
    -99999,
    -999999,
    -32768,
    9999,
    99999,
    9.9e37,
)
_PLAIN_BLOCK = re.compile(r"(?:[-+]?[0-9]++(?:\.[0-9]*+|,[0-9]++)?(?:[eE][-+]?[0-9]++)?\n)*+")
_is_odd = re.compile(r"[^-+.0-9eE \t]|[0-9.][-+]").search  # blanks alone may not part such a line


class Selection(NamedTuple):
    columns: list[Any]
    """Each column that was asked for, as an array of floats or a list of texts."""
    names: list[str]
    """What the file calls each column."""
    lines: Sequence[int]
    """The number of each row's line."""
    skipped: dict[str, list[int]]
    """The numbers of the other lines, by the reason."""
    places: list[int]
    """Each column's index."""
    cautions: Sequence[str] = ()
    """Warnings about what may have been misread, worded as a TableError is."""
    dialect: Dialect = Dialect()
    """The dialect, with what was detected filled in."""

    @property
    def note(self) -> str | None:
        """Return a note that counts the skipped rows, worded to follow the name of the file, or None."""
        return skipped_note(self.skipped, len(self.lines))


class DataTable:
    """A DataTable is the one table of a file, from which columns can be selected.

    `lines` gives the numbered lines anew each time, since holding them all would take many times the file's size.
    """

    def __init__(
        self, lines: Callable[[], Iterator[tuple[int, str]]], count: int, dialect: Dialect, is_sheet: bool
    ) -> None:
        self._lines, self._count, self._is_sheet = lines, count, is_sheet
        self._head = head = Head(lines(), dialect)
        texts = (line for _, line in islice(lines(), head.top, None) if line)
        sample = [
            line for line in islice(texts, 0, None, count // _SAMPLE + 1) if not (is_blank(line) or is_drawn(line))
        ]
        self._form = Form(sample, "|" if is_sheet else dialect.separator)
        self._layout = layout = find_layout(head, form=self._form)
        names = layout.headers.readings[0][0] if layout.header else []
        self._named, self._width = len(names), max(len(trimmed(names)), len(trimmed(layout.cells)))
        self.names = [*names, *[""] * self._width][: self._width]
        """Each column's header, which may be empty."""

    def place_of(self, column: Column) -> int:
        """Return a column's index, or raise TableError. A header is also found without its unit, or in another case."""
        return place_of(column, self.names) if isinstance(column, int) else self._layout.headers.find(column)[0]

    def select(
        self, columns: Sequence[Column], *, texts: Collection[Column] = (), optional: Collection[Column] = ()
    ) -> Selection:
        """Return the rows that have a value in each of these columns. Raises TableError, also if there are none.

        Those among `texts` are read as they stand. A gap in one that is `optional` is NaN or "", and skips no row.
        """
        layout, places = self._layout, [self.place_of(column) for column in columns]
        named = {column: layout.headers.find(column) for column in columns if isinstance(column, str)}
        names = [
            named[each][1] if isinstance(each, str) else self.names[each - 1] or f"column {each}" for each in columns
        ]
        header = next((line for *_, line in named.values()), layout.header)
        dialect, skipped = self._head.chosen(layout.start, layout.separator, header), dict[str, list[int]]()
        if any(isinstance(each, int) for each in columns) and has_number(self.names) and not self._head.dialect.header:
            skipped["taken for the header"] = [dialect.header or 0]  # it may be a mistyped row
        lines, held, rows = (
            array("q"),
            [list[str]() for _ in columns],
            self._without_footer(self._rows(skipped), skipped),
        )
        nearby: list[str] = []  # cells of the rows alone, since a setting may have another decimal mark
        while block := list(islice(rows, _BLOCK)):
            lines.extend([row[0] for row in block])
            nearby += [cell for row in block[:: self._count // 500 + 1] for cell in row[2]]
            for column, place, name, store in zip(columns, places, names, held, strict=True):
                cells = [row[2][place] if place < len(row[2]) else "" for row in block]
                store += map(str.strip, cells) if column in texts else [self._joined(block, cells, name)]
        if not lines:
            raise TableError("has no row with numbers in all the usual places; give one table in a file")
        nearby = [cell.strip() for cell in nearby if not isinstance(cell, Stored) and has_number([cell.strip()])]
        values, marks, cautions = list[Any](), ["."], [*filter(None, [layout.caution]), *self._slip(columns)]
        numbered, kept = np.frombuffer(lines, np.int64), np.ones(len(lines), bool)
        for column, name, store in zip(columns, names, held, strict=True):
            if column in texts:
                values.append(np.array(store, object))
                present = values[-1] != ""
            else:
                found, mark = numbers(store, lines, nearby, dialect, by_people=True)
                values, marks, present = [*values, found], [*marks, mark], np.isfinite(found)
                cautions += suspect_marks(found, name, lines) if dialect.missing is None else []
            store.clear()
            if column not in optional:
                if not present.any():
                    raise TableError(f"has no values under {name!r}; fill them in, or give another column")
                if (kept & ~present).any():
                    skipped[f"no value under {name!r}"] = numbered[kept & ~present].tolist()
                kept &= present
        if not kept.any():
            raise TableError(f"has no row with a value in each of {', '.join(map(repr, names))}; fill in the gaps")
        chosen = [each[kept].tolist() if each.dtype == object else each[kept] for each in values]
        dialect = replace(dialect, separator=None) if self._is_sheet else replace(dialect, decimal=min(marks))
        return Selection(chosen, names, array("q", numbered[kept].tobytes()), skipped, places, cautions, dialect)

    def _rows(self, skipped: dict[str, list[int]]) -> Iterator[Row]:
        """Yield the rows, and add to `skipped`. Raise TableError for a row whose cells may have slipped sideways."""
        layout, form, separator = self._layout, self._form, self._layout.separator
        headers = [split(line, separator) for _, line in layout.headers.readings]
        headers += [
            each for line in self._head.above(layout.start)[-3:] if not has_number(each := split(line, separator))
        ]
        usual, width = len(layout.cells), self._width
        is_simple = separator != "|" and usual > form.numeric[-1] and not any(map(has_number, headers))
        has_begun, key, held = False, form.numeric[0], list[Row]()  # held: notes, unless a plain row follows them
        for number, line in islice(self._lines(), layout.start, None):
            if is_simple and has_begun and not held and '"' not in line:  # most rows are such, so they go quickly
                cells = line.split(None if separator == BLANKS else separator)
                is_usual = len(cells) == usual and (usual <= width or not "".join(cells[width:]).strip())
                is_usual = is_usual and not (separator == BLANKS and _is_odd(line))
                if is_usual and is_plain(cells[key]) and (not key or cells[0][:1].isdigit()):
                    yield number, line, cells
                    continue
            if is_blank(line) or is_drawn(line):
                continue
            cells = split(line, separator)
            if is_comment(line) or cells in headers:
                skipped.setdefault("a comment" if is_comment(line) else "the header again", []).append(number)
                continue
            held.append((number, line, cells))
            if not self._may_be_last(cells):
                continue
            for row in held:
                has_begun = has_begun or form.fits(row[2])
                if not has_begun and key == 0 and re.fullmatch(r"[^\W\d]\D{3,}", row[2][0]):
                    skipped.setdefault("a setting above the table", []).append(row[0])
                elif not self._is_sheet and self._is_short(*row):
                    skipped.setdefault("too few cells", []).append(row[0])
                else:
                    yield row
            held = []
        if held:
            skipped["a note or total below the table"] = [row[0] for row in held]

    def _without_footer(self, rows: Iterator[Row], skipped: dict[str, list[int]]) -> Iterator[Row]:
        """Yield the rows but for a footer. Between blanks, a line of prose may have as many cells as a row."""
        last = deque(islice(rows, 30 if self._layout.separator == BLANKS else 0))
        for row in rows:
            last.append(row)
            yield last.popleft()
        end = len(last) - footer_length([row[2] for row in last])
        while len(last) > end or (last and not self._may_be_last(last[-1][2])):
            skipped.setdefault("a note or total below the table", []).insert(0, last.pop()[0])
        yield from last

    def _may_be_last(self, cells: list[str]) -> bool:
        """Tell whether these cells, if they stand last, are a row and no note or total, even with a mistyped number."""
        first = next(filter(None, cells), "")
        if SUMMARY.fullmatch(first) and sum(first in row for row in self._form.rows) < 2:
            return False
        if typed_kind(first) is not Kind.TEXT:
            return True
        if cells.index(first) in self._form.numeric:
            return has_number(cells) and bool(re.search("[0-9]", first))
        return has_number(cells) or len(filled(cells)) > len(self._form.numeric)

    def _is_short(self, number: int, line: str, cells: list[str]) -> bool:
        """Tell whether a row has too few cells, and raise TableError if it has too many.

        A remark may follow a row, but a further number may be half of one with a decimal comma.
        """
        separator, last = self._layout.separator, self._form.numeric[-1]
        first = min(self._width, last + 1) if len(cells) > len(self._layout.cells) and separator != ";" else self._width
        if len(cells) > self._named and has_number(cells[first:]):
            fix = "if a comma there is part of a number, save the file with semicolons between the cells"
            raise TableError.at(
                number, line, f"with more cells than the other rows; {fix if separator == ',' else 'mend it'}"
            )
        return len(cells) <= last and has_number(cells)

    def _joined(self, block: Sequence[Row], cells: list[str], name: str) -> str:
        """Return a column's cells as `numbers` takes them, with nan for a gap."""
        if not self._is_sheet and _PLAIN_BLOCK.fullmatch((text := "\n".join(cells)) + "\n"):
            return text
        for at, (number, line, _) in enumerate(block):
            if isinstance(cell := cells[at], Uncalculated):
                fix = "open the workbook in a spreadsheet program and save it"
                raise TableError(f"has a formula under {name!r} in line {number} that was never calculated; {fix}")
            if isinstance(cell, Stored):  # written without a mark, so that it agrees with either
                digits, _, power = cell.partition("e")
                cells[at] = f"{digits.replace('.', '')}e{int(power or 0) - len(digits.partition('.')[2])}"
            elif (kind := typed_kind(cell := cell.strip())) is Kind.TEXT:
                fix = f"write a plain number, or leave the cell empty to skip the row, or give missing = {cell[:80]!r}"
                raise TableError.at(number, line, f"where {cell[:80]!r} under {name!r} is no number; {fix}")
            else:
                cells[at] = cell if kind is Kind.NUMBER else "nan"
        return "\n".join(cells)

    def _slip(self, columns: Sequence[Column]) -> Iterator[str]:
        """Yield a warning if the header is one name short, and so may belong one column further right, as R's does."""
        rows, header = self._form.rows, self._layout.header
        keys = [row[0] for row in rows]
        are_names = keys[:2] == ["1", "2"] or (len(set(keys)) == len(keys) and not has_number(keys))
        is_short = header and not self._is_sheet and all(len(trimmed(row)) == self._named + 1 for row in rows)
        if is_short and are_names and any(isinstance(column, str) for column in columns):
            yield "has one name fewer in its header than cells in its rows; if the first cells are row names, name them"


def suspect_marks(values: NDArray[np.float64], name: str, lines: Sequence[int]) -> list[str]:
    """Return a warning for each customary mark of a missing reading that lies far outside the other values."""
    is_mark = np.isin(values, _CUSTOMARY_MARKS)
    if not is_mark.any() or not len(others := values[~is_mark & np.isfinite(values)]):
        return []
    low, high = others.min(), others.max()
    return [
        f"has {mark:g} under {name!r} in line {lines[int(np.argmax(values == mark))]}, far from the other values, and "
        f"it counts as one; if it marks a missing reading, empty those cells, or give missing = {mark:g}"
        for mark in np.unique(values[is_mark])
        if max(low - mark, mark - high) > 2 * (high - low) or mark < 0 <= low
    ]


def read_table(
    path: str | os.PathLike[str],
    *,
    sheet: str | None = None,
    dialect: Dialect = Dialect(),  # noqa: B008 (it is frozen)
    most: int = MOST_ROWS,
    check: Callable[[], None] = lambda: None,
) -> DataTable:
    """Read a file's table, or raise OSError or TableError, whose text is worded to follow the name of the file.

    `sheet` names one of a workbook's. `check` is called every few thousand rows, and may raise to stop the reading.
    """
    return DataTable(*read_lines(path, sheet, dialect, most, check))


class Lines(NamedTuple):
    numbered: Callable[[], Iterator[tuple[int, str]]]
    length: int
    dialect: Dialect
    is_sheet: bool


def read_lines(
    path: str | os.PathLike[str], sheet: str | None, dialect: Dialect, most: int, check: Callable[[], None]
) -> Lines:
    with Path(path).open("rb") as file:
        data = b"" if (size := os.fstat(file.fileno()).st_size) > MOST_BYTES else file.read(size or MOST_BYTES + 1)
    if max(size, len(data)) > MOST_BYTES:
        raise TableTooLongError(f"is larger than {MOST_BYTES >> 20} MiB; thin it out, or keep only the columns in use")
    if data.startswith(b"PK\x03\x04"):
        if dialect.separator or dialect.encoding:
            raise TableError("is a workbook, which has no separator or encoding; leave them out")
        rows = read_sheet(data, sheet, dialect, check)
        return Lines(lambda: enumerate(chain.from_iterable(_slices(rows, check)), 1), len(rows), dialect, True)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise TableError("is an old .xls workbook, or has a password; save it as a plain .xlsx or as CSV")
    if sheet is not None:
        raise TableError(f"is no workbook, so it has no sheet {sheet!r}; drop 'sheet'")
    text, encoding = _decoded(data, dialect.encoding)
    del data
    if (count := text.count("\n")) > most + _SPARE_LINES:
        raise TableTooLongError(f"has {count:,} lines, but at most {most:,} rows are read; thin it out")
    for line in (line for line in _lines(text, check) if len(line) > MOST_COLUMNS):
        if max(*map(line.count, ",;\t|"), len(line.split(None, MOST_COLUMNS)) - 1) >= MOST_COLUMNS:
            raise TableTooLongError(f"has over {MOST_COLUMNS:,} columns, which is the most; keep only those in use")
    dialect = replace(dialect, encoding=encoding)
    if hint := re.match(r'(\s*)"?sep=([^\w.+"\n-])"?[^\S\n]*$', text, re.MULTILINE):  # as Excel reads it
        text, dialect = hint[1] + text[hint.end() :], replace(dialect, separator=dialect.separator or hint[2])
    text = re.sub(r"(?m)^```.*", "", text) if "```" in text else text
    return Lines(lambda: records(enumerate(dialect.unmarked(_lines(text, check)), 1)), count, dialect, False)


def _decoded(data: bytes, stated: str | None) -> tuple[str, str]:
    encoding = stated or detect_encoding(data[:400])
    try:
        text = data.decode(encoding)
    except UnicodeError as error:
        if stated:
            raise TableError(f"is not in {stated} ({error}); mend encoding, or leave it out") from None
        text = data.decode(encoding := "cp1252" if encoding == "utf-8" else encoding, "replace")
    if text.count("\0") > len(text) / 10 or any(chr(code) in text for code in range(1, 9)):
        raise TableError("is neither text nor an .xlsx workbook; save it as CSV, or give encoding = its codec")
    text = text.lstrip("\ufeff").removesuffix("\x1a").replace("\r\n", "\n").replace("\r", "\n")
    return text.replace("\0", ""), encoding


def _lines(text: str, check: Callable[[], None]) -> Iterator[str]:
    start = 0
    while start < len(text):
        check()
        end = text.find("\n", start + 2**15) % (len(text) + 1)  # or the text's end
        yield from text[start:end].split("\n")
        start = end + 1


def _slices(rows: list[SheetRow], check: Callable[[], None]) -> Iterator[list[SheetRow]]:
    for start in range(0, len(rows), _BLOCK):
        check()
        yield rows[start : start + _BLOCK]


def skipped_note(skipped: Mapping[str, Sequence[int]], kept: int, unit: str = "line") -> str | None:
    if not (count := sum(map(len, skipped.values()))):
        return None
    reasons = (
        f"{unit}{'s' * (len(lines) > 1)} {', '.join(map(str, lines[:5]))}"
        f"{f' and {len(lines) - 5} more' * (len(lines) > 5)} ({reason})"
        for reason, lines in skipped.items()
    )
    return f"has {count + kept} rows, of which {count} {'is' if count == 1 else 'are'} skipped: {'; '.join(reasons)}"
