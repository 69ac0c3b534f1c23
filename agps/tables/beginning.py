"""Finds a table's first row, below its titles, headers, units and rules, and how its rows are laid out."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice, takewhile

from agps.tables import lines
from agps.tables.cells import Kind, is_like_a_number, is_numeric, kind_of
from agps.tables.faults import TableError, no_number
from agps.tables.headers import Headers
from agps.tables.lines import BLANKS, PAGE_MARK, filled, is_mostly_numbers, split, starts_with_a_number

Column = str | int | None
"""A header, a number from 1, or None for the only one."""
MOST_LINES = 1000  # above the first row
SAMPLE = 30  # rows that are looked at to tell the layout
_DATE = re.compile(r"[0-9]{1,4}([-./])[0-9]{1,2}\1[0-9]{2,4}")


class Head:
    """The first numbered lines of a text, taken as they are needed."""

    def __init__(self, source: Iterator[tuple[int, str]]) -> None:
        self.source = source
        self.taken: list[tuple[int, str]] = []

    def since(self, index: int) -> Iterator[str]:
        while True:
            self.taken += islice(self.source, max(index + 1 - len(self.taken), 0))
            if index >= len(self.taken):
                return
            yield self.taken[index][1]
            index += 1

    def above(self, index: int) -> list[str]:
        return [line for _, line in self.taken[max(index - 60, 0) : index]]

    def below(self, index: int) -> Iterator[str]:
        """Those that hold something."""
        nearby = islice(self.since(index + 1), 4 * SAMPLE)
        return (line for line in nearby if not (lines.is_blank(line) or lines.is_rule(line) or lines.is_comment(line)))

    def fault(self, index: int, fault: str) -> TableError:
        return TableError.at(*self.taken[index], fault)


@dataclass(frozen=True)
class Layout:
    start: int  # the first row's index in the head
    separator: str
    model: str  # a row whose fields do not touch, if there is one
    cells: list[str]  # of that row
    wanted: list[int]
    header: str | None
    sample: list[str]


class _Candidate:
    """A line with a number in it, as the first row."""

    def __init__(self, head: Head, index: int, separator: str) -> None:
        self.head, self.index, self.line = head, index, head.taken[index][1]
        self.use(separator)

    def use(self, separator: str) -> None:
        self.separator, self.cells = separator, split(self.line, separator)
        self.following = [split(line, separator) for line in islice(self.head.below(self.index), 3)]
        self.following = list(takewhile(lambda cells: any(map(is_numeric, cells)), self.following))
        self.is_crowded = all(is_numeric(cell) or _is_crowded(cell) for cell in self.cells)
        self.is_labelled = not self.is_crowded and not starts_with_a_number(self.cells)

    @property
    def is_repeated(self) -> bool:
        """Whether the next line has its form."""
        return any(
            len(cells) == len(self.cells) and starts_with_a_number(cells) != self.is_labelled
            for cells in self.following[:1]
        )

    @property
    def is_heading(self) -> bool:
        """As "step 2" is, or "time,100,200", or the numbers that pandas gives to columns."""
        given = filled(self.cells)
        if not self.following or not all(map(starts_with_a_number, self.following)):
            return False
        if given == list(map(str, range(len(given)))) and len(filled(self.following[0])) == len(given) + 1:
            return self.line[0].isspace() or not self.cells[0]
        units, below = [cell for cell in given if cell != "1"], filled(self.following[0])  # 1 is a unit too
        is_text = len(given) == len(below) and "" not in self.cells and not any(map(is_numeric, units))
        if units and is_text and all(map(is_numeric, below)) and below[0] != "2":
            return True
        return self.is_labelled or (bool(units) and all(cell[0] in "[(" for cell in units))

    @property
    def is_sure(self) -> bool:
        """A line that begins with text may as well be a setting, such as "samples,100"."""
        if self.is_labelled:
            return is_mostly_numbers(self.cells) and self.is_repeated and not self.is_setting
        is_plain = self.is_crowded or is_mostly_numbers(self.cells)
        return is_plain or self.is_repeated or self.headers().fitting_line() is not None

    @property
    def is_setting(self) -> bool:
        return any("=" in cell or cell.endswith(":") for cell in self.cells)

    def rows(self) -> list[str]:
        def is_alike(line: str) -> bool:
            cells = split(line, self.separator)
            has_numbers = any(map(is_numeric, cells)) if self.is_labelled else starts_with_a_number(cells)
            return has_numbers and len(cells) == len(self.cells)

        return [self.line, *islice(takewhile(is_alike, self.head.below(self.index)), SAMPLE)]

    def headers(self) -> Headers:
        return Headers(self.head.above(self.index), self.rows(), self.separator)


def find_layout(head: Head, columns: Sequence[Column], has_title: bool) -> Layout:
    """`has_title`: the first line is the one that the user has said the table follows."""
    is_named = any(isinstance(column, str) for column in columns)
    candidates = _candidates(head, int(has_title))
    layout = (_by_name if is_named else _by_form)(candidates, columns, has_title)
    if layout is None:
        shown = [line.strip()[:100] for _, line in head.taken if line.strip()][:3]
        within = f" in {MOST_LINES} lines" * (len(head.taken) >= MOST_LINES)
        where = f" from line {head.taken[0][0]} on, which begins {' / '.join(shown)!r}" if shown else "; it is empty"
        raise TableError(f"has no row of numbers{within}{where}")
    return layout


def _candidates(head: Head, first: int) -> Iterator[_Candidate]:
    for index, line in enumerate(islice(head.since(first), MOST_LINES), first):
        if lines.is_comment(line) or lines.is_rule(line) or _is_starred_rule(head, index):
            continue
        separator = lines.separator_of(line) or (BLANKS if all(map(_is_crowded, line.split() or [""])) else None)
        if separator and not (candidate := _Candidate(head, index, separator)).is_heading:
            yield candidate


def _is_crowded(cell: str) -> bool:
    """Numbers that touch, with nothing to show where."""
    return bool(re.fullmatch(r"[-+0-9]*\.[0-9][-+.0-9]{3,}", cell)) and not (is_numeric(cell) or _DATE.fullmatch(cell))


def _is_starred_rule(head: Head, index: int) -> bool:
    """Or a title between stars. Overflowed fields are as wide as the row below them, and so are their gaps."""
    line = head.taken[index][1].rstrip()
    if not line.lstrip().startswith("**") or re.fullmatch(r"[-+*.,;\s0-9eEdD]*[0-9][\s*]*", line):
        return False
    following = next(head.below(index), "").rstrip()
    is_field_wide = len(line) == len(following) and not re.search(r"[^\s*]", line)
    return not (is_field_wide and is_mostly_numbers(split(following, BLANKS)) and len(line.split()[0]) <= 16)


def _by_name(candidates: Iterator[_Candidate], columns: Sequence[Column], has_title: bool) -> Layout | None:
    names, faults = [column for column in columns if isinstance(column, str)], []
    for candidate in candidates:
        try:
            layout = _layout(candidate, columns)
        except TableError as fault:
            is_the_header = set(names) <= set(candidate.cells)
            is_the_table = candidate.is_repeated or candidate.headers().mentions(names[0])
            if candidate.is_sure and is_the_table and not is_the_header:
                raise
            faults.append(fault)
            continue
        if candidate.is_sure or all(is_numeric(layout.cells[place]) for place in layout.wanted):
            is_below_header = candidate.head.taken[candidate.index - 1][1] == layout.header
            return layout if is_below_header else _with_no_row_above(candidate, layout, has_title)
    if faults:
        raise faults[-1]
    return None


def _by_form(candidates: Iterator[_Candidate], columns: Sequence[Column], has_title: bool) -> Layout | None:
    chosen = None
    for candidate in candidates:
        has_header = (candidate.is_sure or not chosen) and candidate.headers().fitting_line() is not None
        if candidate.is_sure or (has_title and has_header and candidate.is_repeated and not candidate.is_setting):
            if chosen and chosen.is_repeated and not chosen.is_setting:
                raise chosen.head.fault(
                    chosen.index,
                    f"which may begin the table, as may line {chosen.head.taken[candidate.index][0]}; "
                    "name the column by its header, or say what text the table comes after",
                )
            chosen = candidate
            break
        if not chosen and (candidate.is_repeated or has_header):
            chosen = candidate
    return _with_no_row_above(chosen, _layout(chosen, columns), has_title) if chosen else None


def _with_no_row_above(first: _Candidate, layout: Layout, has_title: bool) -> Layout:
    """A first row that is broken must not pass as a title."""
    index = first.index - 1
    line = first.head.taken[index][1] if index >= has_title else ""
    if lines.is_comment(line) or lines.is_rule(line) or PAGE_MARK.search(line):
        return layout
    cells = split(line, layout.separator)
    unread = [cell for cell in cells if not is_numeric(cell)]
    if unread and len(cells) == len(layout.cells) and all(map(is_like_a_number, cells)):
        is_header = line == layout.header and "." not in line and unread == cells  # such as "10Hz 20Hz"
        if not is_header and not all(cell.startswith(("1/", "[", "(")) or cell == "1" for cell in cells):  # units
            raise first.head.fault(index, no_number(unread[0]))
    if starts_with_a_number(cells) != first.is_labelled and not line.lstrip().startswith("**"):
        is_row_wide = layout.header not in (None, line) and len(cells) == len(layout.cells)
        has_a_hole = is_row_wide and cells[0] and not cells[layout.wanted[0]]
        is_heading = not first.is_labelled and _Candidate(first.head, index, layout.separator).is_heading
        if has_a_hole or (any(map(is_numeric, cells)) and not is_heading):
            raise first.head.fault(index, "which looks like a first row, but does not fit the others")
    return layout


def _layout(first: _Candidate, columns: Sequence[Column]) -> Layout:
    _settle_tabs(first)
    _settle_commas(first, columns)
    model, rows = _model(first), first.rows()
    cells = split(model, first.separator)
    headers = Headers(first.head.above(first.index), rows if model == first.line else [model], first.separator)
    wanted, header = [], headers.fitting_line()
    for column in columns:
        if isinstance(column, str):
            place, header = headers.find(column)
        elif column is None and len(filled(cells)) > 1:
            raise first.head.fault(first.index, f"with {len(cells)} columns; give the column, by header or from 1")
        elif (place := cells.index(filled(cells)[0]) if column is None else column - 1) >= len(cells):
            raise first.head.fault(first.index, f"which has no column {column}, but only {len(cells)}")
        wanted.append(place)
    for cell in cells[: max(wanted) + 1] if first.separator == BLANKS else ():
        if lines.is_left_out(cell):
            raise first.head.fault(first.index, "where columns are left out; print the whole table")
        if _is_crowded(cell):
            raise first.head.fault(first.index, f"where {cell} cannot be parted into numbers; widen the fields")
    return Layout(first.index, first.separator, model, cells, wanted, header, rows)


def _model(first: _Candidate) -> str:
    if first.separator != BLANKS:
        return first.line
    nearby = islice(first.head.below(first.index), SAMPLE)
    alike = takewhile(lambda line: len(line.rstrip()) == len(first.line.rstrip()), nearby)
    best = max([first.line, *alike], key=lambda line: [kind_of(c) for c in split(line, BLANKS)].count(Kind.NUMBER))
    return best if len(split(best, BLANKS)) > len(first.cells) and lines.cut_like(first.line, best) else first.line


def _settle_tabs(first: _Candidate) -> None:
    """Tabs that only line the columns up part no empty cells."""
    last = max((place for place, cell in enumerate(first.cells) if cell), default=0)
    if first.separator == "\t" and (holes := [place for place in range(last) if not first.cells[place]]):
        others = [split(line, "\t") for line in (*first.head.above(first.index)[-3:], *first.rows())]
        if not any(len(cells) == len(first.cells) and all(cells[place] for place in holes) for cells in others):
            first.use(BLANKS)


def _settle_commas(first: _Candidate, columns: Sequence[Column]) -> None:
    """1,5 may be one number or two."""
    if first.separator != ",":
        return
    rows = first.rows()
    above = [line for line in first.head.above(first.index) if not lines.is_blank(line) and not lines.is_rule(line)]
    counts = [len(split(line, ",")) for line in above[-2:]]
    if len(first.cells) in counts:
        return
    if all(kind_of(row.strip()) is Kind.NUMBER for row in rows):
        if any(isinstance(column, int) and column > 1 for column in columns):
            return
        following = next(islice(first.head.below(first.index), len(rows) - 1, None), "")
        if not any(isinstance(column, str) for column in columns) and kind_of(following.strip()) is not Kind.NUMBER:
            raise first.head.fault(first.index, "which may be one number or two; give the column a header, and name it")
        first.use(BLANKS)
    elif counts and 1 < counts[-1] < len(first.cells) and not any("." in row or '"' in row for row in rows):
        raise first.head.fault(first.index, "which has more cells than its header; part decimal commas by semicolons")
