"""Reads the wanted columns of one table."""

import re
import sys
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from agps.tables import gaps, lines
from agps.tables.beginning import Column, Head, Layout, find_layout
from agps.tables.cells import CellError, Kind, is_numeric, is_plain, kind_of, numbers
from agps.tables.faults import TableError, TableTooLongError, no_number
from agps.tables.gaps import Gaps
from agps.tables.keys import Keys
from agps.tables.lines import BLANKS, split


class Table(NamedTuple):
    columns: list[NDArray[np.float64]]
    """One for each that was asked for."""
    lines: list[int]
    """The number of each row's line."""
    excerpt: str
    """The header, and the first and last rows."""
    reaches_the_end: bool
    """Whether nothing follows it."""


def scan_table(
    text: Iterable[str],
    columns: Sequence[Column],
    *,
    first_line: int = 1,
    after: re.Pattern[str] | None = None,
    above: Sequence[str] = (),
    most: int = sys.maxsize,
) -> Table:
    """The first table in these lines. Raises TableError, or TableTooLongError beyond `most` rows.

    `text` is as `split("\\n")` gives it, so its last item is empty unless the last line was left open. A column is a
    header, a number from 1, or None for the only one. With `after`, the first line is a title that this matches, and
    `above` holds the lines before it, among which may be the top of the page.
    """
    head = Head(lines.records(enumerate(text, first_line)))
    layout = find_layout(head, columns, has_title=after is not None)
    judge = Gaps(layout, [*above, *head.above(layout.start)], head.taken[0][1] if after else None, after)
    rows = _Rows(layout, after)
    reaches_the_end = rows.take(chain(head.taken[layout.start :], head.source), judge, most)
    shown = [head.taken[layout.start][1], *["..."] * (len(rows.lines) > 2), *[rows.recent[-1]] * (len(rows.lines) > 1)]
    excerpt = "\n".join(line.strip("\f").rstrip()[:300] for line in [layout.header, *shown] if line)
    return Table(rows.values(), rows.lines, excerpt, reaches_the_end)


class _Rows:
    def __init__(self, layout: Layout, after: re.Pattern[str] | None) -> None:
        self._layout, self._after = layout, after
        self._key = next(place for place, cell in enumerate(layout.cells) if cell)
        self._is_labelled = not is_numeric(layout.cells[self._key])
        self._cells: list[list[str]] = [[] for _ in layout.wanted]
        self.lines: list[int] = []
        self.recent = deque[str](maxlen=30)

    def take(self, source: Iterator[tuple[int, str]], judge: Gaps, most: int) -> bool:
        """Returns whether the table reaches the end of the text."""
        layout, gap = self._layout, list[tuple[int, str]]()
        separator, count = None if layout.separator == BLANKS else layout.separator, len(layout.cells)
        checked, stores = {self._key, *layout.wanted}, list(zip(layout.wanted, self._cells, strict=True))
        points = layout.model.count(".")
        is_simple = not self._is_labelled and separator != "|"
        for number, line in source:
            cells = line.split(separator)
            if separator is None and (len(cells) < count or line.count(".") > points):
                cells = lines.TOUCHING.sub(" ", line).split()
            is_row = is_simple and len(cells) == count and '"' not in line
            for place in checked:
                is_row = is_row and is_plain(cells[place]) is not None
            if not is_row and not (cells := self._odd_row(line)):
                if not self.lines:
                    raise TableError.at(number, line, self._fault_of_first(line))
                gap.append((number, line))
                if len(gap) > gaps.MOST_LINES and any(text.strip() for _, text in gap[-gaps.MOST_LINES :]):
                    break
                continue
            if gap:
                if not judge.goes_on(gap, self._keys(cells[self._key].strip()), line):
                    return False
                gap = []
            for place, store in stores:
                if not is_row and kind_of(cells[place]) is not Kind.NUMBER:
                    raise TableError.at(number, line, no_number(cells[place]))
                store.append(cells[place])
            self.recent.append(line)
            self.lines.append(number)
            if len(self.lines) > most:
                raise TableTooLongError(f"has a table of over {most:,} rows; give a shorter one")
        if gap:
            judge.goes_on(gap, self._keys(None), None)
        else:
            self._check_last_row()
        return len(gap) <= gaps.MOST_LINES and not any(line.strip() for _, line in gap)

    def values(self) -> list[NDArray[np.float64]]:
        separator, columns = self._layout.separator, []
        neighbours = [cell for line in (*self._layout.sample, *self.recent) for cell in split(line, separator)]
        for cells in self._cells:
            try:
                columns.append(numbers(cells, neighbours, separator))
            except CellError as error:
                raise TableError.at(self.lines[error.row], cells[error.row], error.fault) from None
        return columns

    def _odd_row(self, line: str) -> list[str]:
        """Its cells, or none if it is no row."""
        layout = self._layout
        if lines.is_comment(line) or (self._is_labelled and self._is_other_text(line)):
            return []
        cells = split(line, layout.separator)
        if layout.separator == BLANKS and not self._fits(cells):
            cells = lines.cut_like(line, layout.model) or []
        return cells if self._fits(cells) else []

    def _fits(self, cells: list[str]) -> bool:
        layout = self._layout
        if len(cells) != len(layout.cells) or not all(is_numeric(cells[place]) for place in layout.wanted):
            return False
        return not (self.lines and gaps.SUMMARY.match(cells[self._key])) and (
            self._is_labelled or is_numeric(cells[self._key])
        )

    def _is_other_text(self, line: str) -> bool:
        """Which has the form of a row with a label."""
        is_setting = bool(re.search(r"=|:(?!\S)", line)) != bool(re.search(r"=|:(?!\S)", self._layout.model))
        is_title = self._after and self._after.search(line)
        return bool(is_setting or is_title or line == self._layout.header or lines.PAGE_MARK.search(line))

    def _fault_of_first(self, line: str) -> str:
        cells = split(line, self._layout.separator)
        wrong = [cells[place] for place in self._layout.wanted if place < len(cells) and not is_numeric(cells[place])]
        return no_number(wrong[0]) if wrong else "which does not fit the rows below it"

    def _keys(self, following: str | None) -> Keys:
        first, *before, last = (self._key_of(line) for line in (self._layout.sample[0], *list(self.recent)[-2:]))
        return Keys(first, before[0] if before else None, last, following)

    def _key_of(self, line: str) -> str:
        return (self._odd_row(line) or split(line, self._layout.separator))[self._key]

    def _check_last_row(self) -> None:
        """It has no line end, so it may have lost digits. That shows if all before it have one format."""
        *earlier, last = ((self._odd_row(line) or split(line, self._layout.separator))[-1] for line in self.recent)
        forms = {_form(cell) for cell in earlier}
        if len(forms) != 1 or not all(map(is_numeric, earlier)):
            return
        form = forms.pop()
        # A free format such as %g drops zeros at the end, so there only the loss of several digits tells.
        is_fixed = any(re.search(r"[.,][0-9]+0\Z|[eEdD][-+]", cell) for cell in earlier)
        if len(form) - len(_form(last)) >= (1 if is_fixed else 2 if len(earlier) > 2 and 3 < len(form) < 13 else 99):
            raise TableError.at(self.lines[-1], self.recent[-1], "and no more, so the table seems to be cut off")


def _form(cell: str) -> str:
    """What follows the whole digits, with all digits and signs alike."""
    return re.sub("[0-9+-]", "0", re.sub(r"\A[-+−]?[0-9]*", "", cell))
