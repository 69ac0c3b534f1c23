"""This module finds a table's separator, its header and its first row, as far as the user has not stated them."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice, pairwise, takewhile

from agps.tables.cells import (
    PAGE_MARK,
    Kind,
    SheetRow,
    cut_like,
    filled,
    has_number,
    is_blank,
    is_comment,
    is_date_or_time,
    is_drawn,
    is_labelled_like,
    is_left_out,
    is_like_a_number,
    is_mostly_numbers,
    is_numeric,
    is_rule,
    kind_of,
    no_number,
    separator_of,
    split,
    starts_with_a_number,
    trimmed,
    typed_kind,
)
from agps.tables.dialect import BLANKS, Dialect, TableError
from agps.tables.headers import Headers, is_units, uncommented

Column = str | int | None
"""A header, a number from 1, or None for the only one."""
MOST_LINES = 1000  # above the first row
SAMPLE = 30  # rows that are looked at to tell the layout
_DATE = re.compile(r"[0-9]{1,4}([-./])[0-9]{1,2}\1[0-9]{2,4}")
_ONE_OR_TWO = (
    'whose comma may make one number or two; add a header and name the column, or give decimal = "," for one '
    'or decimal = "." for two'
)
_STARTS_A_NUMBER = re.compile(r"\s*[-+−]?[0-9]").match


class Head:
    """A Head holds the first numbered lines of a text, taken as they are needed, and what the user has said of them.

    `has_title`: the first is the one that the table is said to follow, and `header` counts from the next.
    """

    def __init__(
        self, source: Iterator[tuple[int, str]], dialect: Dialect, first_line: int = 1, has_title: bool = False
    ) -> None:
        self.source, self.dialect, self.has_title = source, dialect, has_title
        self.taken: list[tuple[int, str]] = []
        self.offset = first_line - 1 + has_title
        self.top = int(has_title)  # the first index at which a row may stand
        if dialect.header:
            found = (at for at, _ in enumerate(self.since(0)) if self.taken[at][0] >= self.offset + dialect.header)
            self.top = next(found, -1) + 1
            number, line = self.taken[self.top - 1] if self.top else (0, "")
            if number != self.offset + dialect.header or is_blank(line):
                raise TableError(f"has nothing in line {self.offset + dialect.header}; mend header = {dialect.header}")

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
        """Yield the nearby lines below this index, but for blank ones, rules and comments."""
        nearby = islice(self.since(index + 1), 4 * SAMPLE)
        return (line for line in nearby if not (is_blank(line) or is_rule(line) or is_comment(line)))

    def headers(self, index: int, rows: Sequence[str], separator: str, numeric: Sequence[int] = ()) -> Headers:
        """Return the headers for the rows from this index on."""
        stated = [line for _, line in self.taken[self.top - 1 : index]] if self.dialect.header else []
        stated[1:] = [line for line in stated[1:] if is_units(split(line, separator))][:1]
        return Headers(self.above(index) if self.dialect.header is None else stated, rows, separator, numeric)

    def chosen(self, index: int, separator: str, header: str | None) -> Dialect:
        """Return the dialect with what was found for the table that begins at this index.

        A header in the title has no number.
        """
        number = next((number - self.offset for number, line in self.taken[:index][::-1] if line == header), None)
        found = self.dialect.header or (False if number is None else number or None)
        return replace(self.dialect, separator=separator, header=found)

    def fault(self, index: int, fault: str) -> TableError:
        return TableError.at(*self.taken[index], fault)


@dataclass(frozen=True)
class Layout:
    start: int  # the first row's index in the head
    separator: str
    model: str  # a usual row, whose fields do not touch if there is such a one
    cells: list[str]  # of that row
    sample: list[str]
    headers: Headers
    header: str | None
    wanted: list[int]
    caution: str | None = None  # a fault that does not stop the reading
    count: int | None = None  # of rows, if a line above them states it


class Form:
    """A Form is what most rows look like in a file that holds one table. `sample` holds lines from all over it."""

    def __init__(self, sample: Sequence[str], separator: str | None) -> None:
        self.lines = [line for line in sample if not is_comment(line)]
        self.use(separator or self._vote())

    def _vote(self) -> str:
        votes = Counter(filter(None, map(separator_of, self.lines[:: len(self.lines) // 400 + 1])))
        last = self.lines[-1] if self.lines else ""
        # A line of prose with a number in it votes for blanks, and there may be more such lines than rows.
        marked = [(count, mark) for mark, count in votes.items() if mark != BLANKS]
        several = (line for line in reversed(self.lines) if not is_numeric(line.strip()))
        rows = (line for line in several if is_mostly_numbers(split(line, separator_of(line) or BLANKS)))
        if marked and max(marked)[1] in map(separator_of, (last, next(rows, last))):
            return max(marked)[1]
        return votes.most_common(1)[0][0] if votes else separator_of_texts(self.lines) or BLANKS

    def use(self, separator: str) -> None:
        self.separator = separator
        rows = [(line, cells) for line in self.lines if has_number(cells := split(line, separator))]
        if not rows:
            raise TableError("holds no numbers; give each number a cell of its own, without its unit")
        # Many lines of settings may stand above few rows, so those that begin with a number go first.
        leading = [at for at, (_, cells) in enumerate(rows) if typed_kind(filled(cells)[0]) is Kind.NUMBER]
        if len(leading) > 1 and leading[-1] >= len(rows) - 3 and 2 * len(leading) > len(rows) - leading[0]:
            rows = [rows[at] for at in leading]
        self.sample, self.rows = [line for line, _ in rows], [cells for _, cells in rows]
        counts = Counter(at for row in self.rows for at, cell in enumerate(row) if typed_kind(cell) is Kind.NUMBER)
        self.numeric = sorted(at for at, count in counts.items() if 2 * count > max(counts.values()))
        """The columns in which most rows have a number."""
        length = Counter(map(len, reversed(self.rows))).most_common(1)[0][0]
        self.usual = [line for line, cells in rows if len(cells) == length or isinstance(line, SheetRow)]
        self.model = max(self.usual, key=lambda line: len(trimmed(split(line, separator))))

    def kinds(self, cells: Sequence[str]) -> list[Kind]:
        return [typed_kind(cells[at]) if at < len(cells) else Kind.EMPTY for at in self.numeric]

    def fits(self, cells: Sequence[str]) -> bool:
        return Kind.NUMBER in (kinds := self.kinds(cells)) and Kind.TEXT not in kinds

    def is_header(self, cells: Sequence[str]) -> bool:
        is_indexed = self.numeric[0] == 0 and len(self.numeric) > 1 and not any(cells[:1])
        return set(self.kinds(cells)[is_indexed:]) == {Kind.TEXT}

    def is_spoilt(self, cells: Sequence[str]) -> bool:
        """Tell whether these cells may be a row with a mistyped or missing number."""
        if is_units(cells) and Kind.TEXT in map(typed_kind, cells):
            return False
        typed = (re.match(r"[-+(<>~]?[0-9.]+(?!\w)", cell) or typed_kind(cell) is not Kind.TEXT for cell in cells)
        is_dated = any(
            all(map(is_date_or_time, pair)) for pair in zip(cells, split(self.model, self.separator), strict=False)
        )
        return Kind.NUMBER in self.kinds(cells) or all(typed) or is_dated


def separator_of_texts(lines: Sequence[str]) -> str | None:
    """Return the separator that parts the most lines alike, for cells that may all be texts, or None for one column."""
    first, counts = lines[:20], dict[str, int]()
    for mark in (";", "\t", "|", ",", BLANKS):
        parted = [cells for line in first if len(cells := split(line, mark)) > 1]
        are_cells = mark != BLANKS or (not counts and any(map(has_number, parted)))  # texts may have blanks
        may_be_decimals = mark == "," and all(map(has_number, parted)) and len(parted) < len(first)
        if len(parted) > 1 and are_cells and not may_be_decimals:
            counts[mark] = Counter(map(len, parted)).most_common(1)[0][1]
    return max(counts, key=counts.__getitem__, default=None)


class _Candidate:
    """A _Candidate is a line with a number in it that is tried as the first row."""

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
        """Tell whether the next line has the form of this one."""
        return any(
            len(cells) == len(self.cells) and starts_with_a_number(cells) != self.is_labelled
            for cells in self.following[:1]
        )

    @property
    def is_stated(self) -> bool:
        """Tell whether the user has said where the header is, and this line has a row's form, so is no heading."""
        if self.head.dialect.header is None or self.is_setting:
            return False
        if not self.following:
            return self.headers().fitting_line() is not None
        forms = [list(map(is_numeric, cells[1:])) for cells in (self.cells, *self.following[:1])]
        return forms[:1] == forms[1:] and any(forms[0])

    @property
    def is_heading(self) -> bool:
        """Tell whether the line is a heading, as "step 2" is, or "time,100,200"."""
        given = filled(self.cells)
        if not self.following or not all(map(starts_with_a_number, self.following)):
            return False
        if self.is_stated:
            return False
        units, below = [cell for cell in given if cell != "1"], filled(self.following[0])  # 1 is a unit too
        is_text = len(given) == len(below) and "" not in self.cells and not any(map(is_numeric, units))
        if units and is_text and all(map(is_numeric, below)) and below[0] != "2":
            return True
        return self.is_labelled or (bool(units) and all(cell[0] in "[(" for cell in units))

    @cached_property
    def is_numbering(self) -> bool | None:
        """Tell whether the line is the 0, 1, 2 with which pandas heads unnamed columns, or return None if unsure."""
        given = filled(self.cells)
        if self.head.dialect.header is not None or given != list(map(str, range(len(given)))) or not self.following:
            return False
        if len(filled(self.following[0])) == len(given) + 1:  # below it is an index too
            return self.line[0].isspace() or not self.cells[0]
        if self.separator == BLANKS or len(given) < 2 or self.headers().fitting_line():
            return False
        below = [split(line, self.separator) for line in self.rows()[1:]]
        floats = [column for column in zip(*below, strict=True) if all(re.search(r"[.,e]", cell) for cell in column)]
        # Who writes 2.0 below would have written 1.0 here.
        return any(re.search(r"[.,]0\Z", cell) for column in floats for cell in column) or (None if floats else False)

    @cached_property
    def count(self) -> int | None:
        """Return the number of rows that the line announces, as the "step rows" of LAMMPS does, or None."""
        place = min(len(self.cells) - 1, 1)
        if self.is_labelled or not (self.cells[0].isdecimal() and self.cells[place].isdecimal()) or not self.following:
            return None
        count, comments = int(self.cells[place]), self.head.above(self.index)[-2:]
        names = uncommented(comments[0]).split() if len(comments) == 2 and all(map(is_comment, comments)) else []
        is_said = len(names) == len(self.cells) and re.match(r"(?i)number.of.|n?rows$", names[place])
        is_narrow = len(self.cells) < len(self.following[0]) and self.cells[0] != "0" and count > 1
        if self.following[0][0] != "1" or not (is_said or is_narrow):
            return None
        last = next(islice(self.head.since(self.index), min(count, MOST_LINES), None), "")
        return count if is_said or split(last, self.separator)[:1] == [str(min(count, MOST_LINES))] else None

    @property
    def is_title(self) -> bool:
        """Tell whether this is a lone line of words and a number, without a header, above a table or its header."""
        if is_mostly_numbers(self.cells) or self.is_crowded or self.is_repeated:
            return False
        header, previous = self.headers().fitting_line(), self.head.above(self.index)[-1:]
        if header and not is_blank(previous[0]) and not has_number(split(header, self.separator)):
            return False
        below = [*islice(self.head.since(self.index + 1), 12), ""]
        is_headless = not header or has_number(split(header, self.separator))
        if is_headless and any(is_mostly_numbers(split(line, separator_of(line) or BLANKS)) for line in below):
            return True
        return any(
            len(line.split()) > 1
            and not has_number(line.split())
            and not is_rule(line)
            and ((next_line.strip() and is_rule(next_line)) or len(re.findall(r"\S(?:  |\t)", line.strip())) > 1)
            for line, next_line in pairwise(below)
        )

    @property
    def is_sure(self) -> bool:
        """Tell whether the line is surely a row. One that begins with text may be a setting, such as "samples,100"."""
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
        return self.head.headers(self.index, self.rows(), self.separator)


def find_layout(head: Head, columns: Sequence[Column] = (), form: Form | None = None) -> Layout:
    """Find the layout of a listing's first table with these columns, or of the one that gives a file its `form`."""
    if form:
        return _by_form(head, form)
    names = [column for column in columns if isinstance(column, str)]
    if layout := _by_name(head, columns, names) if names else _by_number(head, columns):
        return layout
    shown = [line.strip()[:100] for _, line in head.taken if line.strip()][:3]
    within = f" in {MOST_LINES} lines" * (len(head.taken) >= MOST_LINES)
    where = f" from line {head.taken[0][0]} on, which begins {' / '.join(shown)!r}" if shown else "; it is empty"
    raise TableError(f"has no row of numbers{within}{where}")


def _candidates(head: Head, form: Form | None = None) -> Iterator[_Candidate]:
    stated = form.separator if form else head.dialect.separator
    for index, line in enumerate(islice(head.since(head.top), None if form else MOST_LINES), head.top):
        if (
            is_comment(line)
            or is_rule(line)
            or ((not form or re.match(r"\s*\*\*+ +[A-Za-z]", line)) and _is_starred_rule(head, index))
        ):
            continue
        if all(map(_is_crowded, line.split() or [""])) and not form:
            separator: str | None = stated or separator_of(line) or BLANKS
        else:
            separator = (
                (stated if any(map(is_numeric, split(line, stated))) else None) if stated else separator_of(line)
            )
        if not separator or (candidate := _Candidate(head, index, separator)).is_numbering or candidate.count:
            continue
        if form.fits(candidate.cells) if form else not candidate.is_heading:
            yield candidate


def _is_crowded(cell: str) -> bool:
    """Tell whether a cell holds numbers that touch, with nothing to show where one ends."""
    return bool(re.fullmatch(r"[-+0-9]*\.[0-9][-+.0-9]{3,}", cell)) and not (is_numeric(cell) or _DATE.fullmatch(cell))


def _is_starred_rule(head: Head, index: int) -> bool:
    """Tell whether a line is a rule of stars or a title between stars. Overflowed fields line up with the next row."""
    line = head.taken[index][1].rstrip()
    if not line.lstrip().startswith("**") or re.fullmatch(r"[-+*.,;\s0-9eEdD]*[0-9][\s*]*", line):
        return False
    following = next(head.below(index), "").rstrip()
    is_field_wide = len(line) == len(following) and not re.search(r"[^\s*]", line)
    return not (is_field_wide and is_mostly_numbers(split(following, BLANKS)) and len(line.split()[0]) <= 16)


def _by_name(head: Head, columns: Sequence[Column], names: Sequence[str]) -> Layout | None:
    faults, end = [], head.top
    for candidate in _candidates(head):
        end = candidate.index + 1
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
            is_below_header = head.taken[candidate.index - 1][1] == layout.header
            return layout if is_below_header else _with_no_row_above(candidate, layout, is_named=True)
    for index, (_, line) in enumerate(head.taken[end:MOST_LINES], end):
        if faults and Headers([line], ["0"], BLANKS).mentions(names[0]):
            raise head.fault(index, "but no row of numbers below it, so the table is empty")
    if faults:
        raise faults[-1]
    return None


def _by_number(head: Head, columns: Sequence[Column]) -> Layout | None:
    chosen = None
    for candidate in _candidates(head):
        if candidate.is_stated:
            chosen = candidate
            break
        if candidate.is_title:
            continue
        has_header = (candidate.is_sure or not chosen) and candidate.headers().fitting_line() is not None
        if candidate.is_sure or (head.has_title and has_header and candidate.is_repeated and not candidate.is_setting):
            if chosen and chosen.is_repeated and not chosen.is_setting:
                raise chosen.head.fault(
                    chosen.index,
                    f"which may begin the table, as may line {chosen.head.taken[candidate.index][0]}; "
                    "name the column by its header, say what text the table comes after, or give header = its line",
                )
            chosen = candidate
            break
        if not chosen and (candidate.is_repeated or has_header):
            chosen = candidate
    return _with_no_row_above(chosen, _layout(chosen, columns), is_named=False) if chosen else None


def _by_form(head: Head, form: Form) -> Layout:
    def cells(index: int) -> list[str]:
        return split(uncommented(head.taken[index][1]), form.separator)

    def is_full_header(index: int) -> bool:
        return form.is_header(cells(index)) and len(filled(cells(index))) > len(form.numeric)

    if form.separator == ",":
        at = next((at for at, line in enumerate(head.since(head.top), head.top) if _STARTS_A_NUMBER(line)), 0)
        is_named = any(not is_comment(line) for line in _texts_above(head, at)[-1:])
        if _is_one_number(head, at, [*filter(_STARTS_A_NUMBER, form.lines)], is_named):
            form.use(";")
        elif _has_decimal_commas(head, at, form.usual):
            form.use(BLANKS)
    # Settings such as "gain;2" have the form of a row with a label. Those that a header follows are none.
    is_labelled, first = any(row[0] for row in form.rows), None
    for each in _candidates(head, form):
        if not first or any(map(is_full_header, range(first.index + 1, each.index))):
            first = each
        is_headed = head.dialect.header or (
            is_labelled and first is each and any(map(is_full_header, range(each.index)))
        )
        if typed_kind(each.cells[0]) is not Kind.TEXT or is_headed or each.index > first.index + 200:
            break
    if not first:
        raise TableError("has no row with numbers in all the usual places; give one table in a file")
    # Rows with a mistyped or missing number belong to the body, where they are not passed over in silence.
    start, rows = first.index, [form.model, *form.usual[:SAMPLE]]
    top = start
    for index in range(start - 1, head.top - 1, -1):
        if not (is_blank(line := head.taken[index][1]) or is_drawn(line)):
            above = _Candidate(head, index, form.separator) if has_number(cells(index)) else None
            if is_comment(line) or not form.is_spoilt(cells(index)) or (above and above.is_numbering):
                names = Headers([line], rows, form.separator, form.numeric).readings
                start = top if is_units(cells(index)) or (names and form.is_header(names[0][0])) else start
                break
            top = index
    else:
        is_bare = head.dialect.header is False and len(cells(top)) == len(first.cells)
        start = top if head.dialect.header or is_bare else start
    headers = head.headers(start, rows, form.separator, form.numeric)
    header = headers.readings[0][1] if headers.readings else None
    if form.separator == "," and not header:
        _check_commas(head, start, form.sample, any(re.match("0[0-9]|-0$", cell) for row in form.rows for cell in row))
    caution = str(_numbering_fault(first)) if first.is_numbering is None else None
    return Layout(
        start, form.separator, form.model, split(form.model, form.separator), form.sample, headers, header, [], caution
    )


def _numbering_fault(first: _Candidate) -> TableError:
    line = first.head.taken[first.index][0] - first.head.offset
    fix = f"name the columns, or give header = {line} for a header or header = false for a row"
    return first.head.fault(
        first.index, f"which may be a row, or the header that pandas gives to unnamed columns; {fix}"
    )


def _with_no_row_above(first: _Candidate, layout: Layout, is_named: bool) -> Layout:
    """Return the layout, but raise TableError if the line above may be a first row that is broken or has a label."""
    index = first.index - 1
    line = first.head.taken[index][1] if index >= first.head.top else ""
    if is_comment(line) or is_rule(line) or PAGE_MARK.search(line):
        return layout
    cells = split(line, layout.separator)
    above = _Candidate(first.head, index, layout.separator) if has_number(cells) else None
    if above and (above.count or above.is_numbering):
        return replace(layout, count=above.count)
    if above and above.is_labelled and not first.is_labelled and not above.is_setting:
        _check_label(above, layout, is_named)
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


def _check_label(above: _Candidate, layout: Layout, is_named: bool) -> None:
    """Raise TableError if a line like "root 95.0" above the rows may be one of them, and no heading like "time 0.5"."""
    head, pairs = above.head, list(zip(above.cells[1:], layout.cells[1:], strict=False))
    if len(above.cells) != len(layout.cells) or any(is_numeric(ours) != is_numeric(theirs) for ours, theirs in pairs):
        return
    header = layout.header if is_named else head.headers(above.index, layout.sample, layout.separator).fitting_line()
    stated = head.chosen(above.index, layout.separator, header).header
    is_alike = stated and all(("." in ours) == ("." in theirs) for ours, theirs in pairs)
    if is_named or is_alike or is_labelled_like(above.cells, layout.cells):
        fix = f"give header = {stated or 'false'} if it is a row, or skip = a text of that line if it is not"
        raise head.fault(above.index, f"which may be a first row with a label; {fix}")


def _layout(first: _Candidate, columns: Sequence[Column]) -> Layout:
    _settle_tabs(first)
    _settle_commas(first, columns)
    if first.is_numbering is None:
        raise _numbering_fault(first)
    model, rows = _model(first), first.rows()
    cells = split(model, first.separator)
    headers = first.head.headers(first.index, rows if model == first.line else [model], first.separator)
    wanted, header = [], headers.fitting_line()
    for column in columns:
        if isinstance(column, str):
            place, _, header = headers.find(column)
        elif column is None and len(filled(cells)) > 1:
            raise first.head.fault(first.index, f"with {len(cells)} columns; give the column, by header or from 1")
        elif (place := cells.index(filled(cells)[0]) if column is None else column - 1) >= len(cells):
            raise first.head.fault(first.index, f"which has no column {column}, but only {len(cells)}")
        wanted.append(place)
    for cell in cells[: max(wanted) + 1] if first.separator == BLANKS else ():
        if is_left_out(cell):
            raise first.head.fault(first.index, "where columns are left out; print the whole table")
        if _is_crowded(cell):
            raise first.head.fault(first.index, f"where {cell} cannot be parted into numbers; widen the fields")
    return Layout(first.index, first.separator, model, cells, rows, headers, header, wanted)


def _model(first: _Candidate) -> str:
    if first.separator != BLANKS:
        return first.line
    nearby = islice(first.head.below(first.index), SAMPLE)
    alike = takewhile(lambda line: len(line.rstrip()) == len(first.line.rstrip()), nearby)
    best = max([first.line, *alike], key=lambda line: [kind_of(c) for c in split(line, BLANKS)].count(Kind.NUMBER))
    return best if len(split(best, BLANKS)) > len(first.cells) and cut_like(first.line, best) else first.line


def _settle_tabs(first: _Candidate) -> None:
    """Part the rows at blanks if their tabs only line the columns up, since such tabs part no empty cells."""
    last = max((place for place, cell in enumerate(first.cells) if cell), default=0)
    holes = [place for place in range(last) if not first.cells[place]]
    if first.separator == "\t" and holes and not first.head.dialect.separator:
        others = [split(line, "\t") for line in (*first.head.above(first.index)[-3:], *first.rows())]
        if not any(len(cells) == len(first.cells) and all(cells[place] for place in holes) for cells in others):
            first.use(BLANKS)


def _settle_commas(first: _Candidate, columns: Sequence[Column]) -> None:
    head, rows = first.head, first.rows() if first.separator == "," else []
    if not rows or any(len(split(line, ",")) == len(first.cells) for line in _texts_above(head, first.index)[-2:]):
        return
    if _has_decimal_commas(head, first.index, rows):
        first.use(BLANKS)
    elif not all(kind_of(row.strip()) is Kind.NUMBER for row in rows):
        _check_commas(head, first.index, rows, has_padding=False)
    elif not any(isinstance(column, int) and column > 1 for column in columns):
        following = next(islice(head.below(first.index), len(rows) - 1, None), "").strip()
        is_one = any(isinstance(column, str) for column in columns) or kind_of(following) is Kind.NUMBER
        if _is_one_number(head, first.index, rows, is_one, is_headed=False):
            first.use(BLANKS)


def _has_decimal_commas(head: Head, index: int, rows: Sequence[str]) -> bool:
    """Tell whether rows such as "1,5 web" part at their blanks, as the header above them or the user's decimal says."""
    words = [row.split() for row in rows]
    if head.dialect.separator or not all(len(row) > 1 and all(is_numeric(w) for w in row if "," in w) for row in words):
        return False
    header = "".join(_texts_above(head, index)[-1:])
    if head.dialect.decimal == "," or ("," not in header and len(uncommented(header).split()) == len(words[0])):
        return True
    if not head.dialect.decimal and "," not in header and all("," in row[0] for row in words):
        raise head.fault(index, _ONE_OR_TWO)
    return False


def _is_one_number(head: Head, index: int, rows: Sequence[str], is_shown: bool, is_headed: bool = True) -> bool:
    """Tell whether rows such as 1,5 are one number each. Only a header, or the user, can tell."""
    dialect, header = head.dialect, _texts_above(head, index)[-1:] * is_headed
    is_single = rows and all(re.fullmatch(r"\s*[-+−]?[0-9.,]+(?:[eEdD][-+]?[0-9]+)?\s*", row) for row in rows)
    if dialect.separator or not is_single or any(len(split(line, ",")) > 1 for line in header):
        return False
    if not all(is_numeric(row.strip()) and (row.count(",") < 2 or not is_headed) for row in rows):
        return False
    if dialect.decimal or is_shown or dialect.header:
        return dialect.decimal != "." or (is_shown and not is_headed)
    raise head.fault(index, _ONE_OR_TWO)


def _check_commas(head: Head, index: int, rows: Sequence[str], has_padding: bool) -> None:
    """Raise TableError if commas may part both cells and decimals, as in 0,5,1,25 without a header that fits.

    `has_padding` says that some cell is like the 05 of 1,05.
    """
    names = [len(filled(split(line, ","))) for line in _texts_above(head, index)[-1:]]
    is_short = names and 1 < names[0] < len(split(rows[-1], ","))
    if (is_short or has_padding) and head.dialect.decimal != "." and not any("." in row or '"' in row for row in rows):
        cause = "which has more cells than its header, so its" if is_short else "whose"
        fix = 'put semicolons between the cells, or give decimal = "." if these are whole numbers'
        raise head.fault(index, f"{cause} commas may part both cells and decimals; {fix}")


def _texts_above(head: Head, index: int) -> list[str]:
    above = [head.taken[head.top - 1][1]] if head.dialect.header else head.above(index)
    return [line for line in above if not is_blank(line) and not is_rule(line) and head.dialect.header is not False]
