"""This module reads one table of a program's listing, finds where it ends, and checks that no row of it is broken."""

import difflib
import math
import re
import sys
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain, takewhile
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from agps.tables.cells import (
    PAGE_MARK,
    SUMMARY,
    TOUCHING,
    Kind,
    cut_like,
    filled,
    footer_length,
    is_blank,
    is_comment,
    is_date_or_time,
    is_labelled_like,
    is_left_out,
    is_like_a_number,
    is_mostly_numbers,
    is_numeric,
    is_plain,
    is_rule,
    kind_of,
    no_number,
    numbers,
    records,
    rough_value,
    split,
    starts_with_a_number,
)
from agps.tables.detect import Column, Head, Layout, find_layout
from agps.tables.dialect import BLANKS, Dialect, TableError, TableTooLongError
from agps.tables.headers import Headers

Gap = Sequence[tuple[int, str]]
PAGE_TOP = 12  # the most lines of text in a banner that nothing marks as one
_FIX = "give until = a text of that line if the table ends there, or skip = such a text if it goes on"
_TYPESET = re.compile(r"\w(?:\(|\s*\[)|\S(?:  |\t|[,;|]\S)")
NEAR = 4  # steps; an adaptive solver seldom grows its step by more at once
LONGEST_GAP = 200  # lines between two rows
_TOTAL = re.compile(r"\W*(?:(?:grand )?totals?|sum)\W*\Z", re.IGNORECASE)
_MESSAGE = re.compile(r"\W*(?:warning|note|info|caution)\b", re.IGNORECASE)


class Table(NamedTuple):
    columns: list[NDArray[np.float64]]
    """The values of each column that was asked for."""
    lines: list[int]
    """The number of each row's line."""
    excerpt: str
    """The header, and the first and last rows."""
    reaches_the_end: bool
    """Whether nothing follows the table."""
    dialect: Dialect = Dialect()
    """The dialect, with what was detected filled in."""


def scan_table(
    text: Iterable[str],
    columns: Sequence[Column],
    *,
    first_line: int = 1,
    after: re.Pattern[str] | None = None,
    above: Sequence[str] = (),
    most: int = sys.maxsize,
    dialect: Dialect = Dialect(),  # noqa: B008 (it is frozen)
) -> Table:
    """Read the first table in these lines. Raise TableError, or TableTooLongError beyond `most` rows.

    `text` is as `split("\\n")` gives it, so its last item is empty unless the last line was left open. A column is a
    header, a number from 1, or None for the only one. With `after`, the first line is a title that this matches, and
    `above` holds the lines before it, among which may be the top of the page.
    """
    head = Head(records(enumerate(dialect.unmarked(text), first_line)), dialect, first_line, has_title=bool(after))
    layout = find_layout(head, columns)
    judge = _Gaps(layout, [*above, *head.above(layout.start)], head.taken[0][1] if after else None, after)
    rows = _Rows(layout, after, "" in dialect.marks)
    reaches_the_end = rows.take(chain(head.taken[layout.start :], head.source), judge, most)
    reaches_the_end &= not rows.drop_footer()
    if layout.count not in (None, len(rows.lines)):
        fault = f"which announces {layout.count} rows, but {len(rows.lines)} follow; write one whole block"
        raise head.fault(layout.start - 1, fault)
    values, chosen = rows.values(head.chosen(layout.start, layout.separator, layout.header))
    shown = [head.taken[layout.start][1], *["..."] * (len(rows.lines) > 2), *[rows.recent[-1]] * (len(rows.lines) > 1)]
    excerpt = "\n".join(line.strip("\f").rstrip()[:300] for line in [layout.header, *shown] if line)
    return Table(values, rows.lines, excerpt, reaches_the_end, chosen)


class _Rows:
    def __init__(self, layout: Layout, after: re.Pattern[str] | None, may_be_empty: bool) -> None:
        self._layout, self._after, self._may_be_empty = layout, after, may_be_empty
        self._key = next(place for place, cell in enumerate(layout.cells) if cell)
        self._is_labelled = not is_numeric(layout.cells[self._key])
        self._cells: list[list[str]] = [[] for _ in layout.wanted]
        self.lines: list[int] = []
        self.recent = deque[str](maxlen=30)

    def take(self, source: Iterator[tuple[int, str]], judge: "_Gaps", most: int) -> bool:
        """Take the table's rows from the lines, and return whether it reaches the end of the text."""
        layout, gap = self._layout, list[tuple[int, str]]()
        separator, count = None if layout.separator == BLANKS else layout.separator, len(layout.cells)
        checked, stores = {self._key, *layout.wanted}, list(zip(layout.wanted, self._cells, strict=True))
        points = layout.model.count(".")
        is_simple = not self._is_labelled and separator != "|"
        for number, line in source:
            cells = line.split(separator)
            if separator is None and (len(cells) < count or line.count(".") > points):
                cells = TOUCHING.sub(" ", line).split()
            is_row = is_simple and len(cells) == count and '"' not in line
            for place in checked:
                is_row = is_row and is_plain(cells[place]) is not None
            if not is_row and not (cells := self._odd_row(line)):
                if not self.lines:
                    raise TableError.at(number, line, self._fault_of_first(line))
                gap.append((number, line))
                if len(gap) > LONGEST_GAP and any(text.strip() for _, text in gap[-LONGEST_GAP:]):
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
        return len(gap) <= LONGEST_GAP and not any(line.strip() for _, line in gap)

    def drop_footer(self) -> bool:
        """Drop a footer such as "2 WARNINGS 9999", which has as many cells as a row. Return whether there was one."""
        recent = list(self.recent)
        rows = [self._odd_row(line) or split(line, self._layout.separator) for line in recent]
        if not (count := footer_length(rows)):
            return False
        *before, last = (row[self._key] for row in rows[:-count])
        keys = _Keys(rows[0][self._key], before[-1] if before else None, last, rows[-count][self._key])
        if not before or not (keys.turn_back or keys.following == last != before[-1]):
            if self._layout.separator != BLANKS:
                return False
            fix = "give until = a text of that line if the table ends there, or missing = its word if it is a row"
            raise TableError.at(self.lines[-count], recent[-count], f"which may be a row or a footer; {fix}")
        self.lines, self._cells = self.lines[:-count], [each[:-count] for each in self._cells]
        self.recent = deque(recent[:-count])
        return True

    def values(self, dialect: Dialect) -> tuple[list[NDArray[np.float64]], Dialect]:
        """Return the values, and the dialect with its decimal mark filled in."""
        nearby = [cell for line in (*self._layout.sample, *self.recent) for cell in split(line, self._layout.separator)]
        found = [numbers(["\n".join(cells)], self.lines, nearby, dialect, by_people=False) for cells in self._cells]
        return [values for values, _ in found], replace(dialect, decimal=min(mark for _, mark in found))

    def _odd_row(self, line: str) -> list[str]:
        """Return the cells of a line that the quick test has refused, or an empty list if it is no row."""
        layout = self._layout
        if is_comment(line) or (self._is_labelled and self._is_other_text(line)):
            return []
        cells = split(line, layout.separator)
        if self._may_be_empty and any(map(is_numeric, cells)):
            cells = [cell or "nan" * (place in layout.wanted) for place, cell in enumerate(cells)]
        if layout.separator == BLANKS and not self._fits(cells):
            cells = cut_like(line, layout.model) or []
        return cells if self._fits(cells) else []

    def _fits(self, cells: list[str]) -> bool:
        layout = self._layout
        if len(cells) != len(layout.cells) or not all(is_numeric(cells[place]) for place in layout.wanted):
            return False
        return not (self.lines and _TOTAL.match(cells[self._key])) and (
            self._is_labelled or is_numeric(cells[self._key])
        )

    def _is_other_text(self, line: str) -> bool:
        """Tell whether a line is a setting, title, header or page mark, which may look like a row with a label."""
        is_setting = bool(re.search(r"=|:(?!\S)", line)) != bool(re.search(r"=|:(?!\S)", self._layout.model))
        is_title = self._after and self._after.search(line)
        return bool(is_setting or is_title or line == self._layout.header or PAGE_MARK.search(line))

    def _fault_of_first(self, line: str) -> str:
        cells = split(line, self._layout.separator)
        wrong = [cells[place] for place in self._layout.wanted if place < len(cells) and not is_numeric(cells[place])]
        return no_number(wrong[0]) if wrong else "which does not fit the rows below it"

    def _keys(self, following: str | None) -> "_Keys":
        first, *before, last = (self._key_of(line) for line in (self._layout.sample[0], *list(self.recent)[-2:]))
        return _Keys(first, before[0] if before else None, last, following)

    def _key_of(self, line: str) -> str:
        return (self._odd_row(line) or split(line, self._layout.separator))[self._key]

    def _check_last_row(self) -> None:
        """Raise TableError if the last row, which has no line end, lacks digits that all rows before it have."""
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
    """Return what follows the whole digits, with all digits and signs alike."""
    return re.sub("[0-9+-]", "0", re.sub(r"\A[-+−]?[0-9]*", "", cell))


@dataclass
class _Keys:
    """_Keys holds the first cells of the rows round a gap. Such cells often count the rows."""

    first: str
    before_last: str | None
    last: str
    following: str | None  # of the row after the gap

    @property
    def restart(self) -> bool:
        return self.following == self.first and (self.first != self.last or self.before_last is None)

    @property
    def rise(self) -> bool:
        first, last, following = (rough_value(key or "") for key in (self.first, self.last, self.following))
        return first < last <= following or self.lead_to(self.following)

    @property
    def are_near(self) -> bool:
        """Tell whether the following key is at most a few steps further on than the last."""
        return 0 < self._steps_to(self.following) <= NEAR

    @property
    def turn_back(self) -> bool:
        """Tell whether the keys were in order, and the following one is not."""
        were_in_order = (rough_value(self.before_last or self.first) - rough_value(self.first)) * self._step >= 0
        return self.restart or (were_in_order and self._steps_to(self.following) < 0)

    def lead_to(self, key: str | None) -> bool:
        """Tell whether `key` is the next in equal steps."""
        return abs(self._steps_to(key) - 1) <= 1 / 99

    @property
    def _step(self) -> float:
        return 1 if self.before_last is None else rough_value(self.last) - rough_value(self.before_last)

    def _steps_to(self, key: str | None) -> float:
        return (rough_value(key or "") - rough_value(self.last)) / self._step if self._step else math.nan


class _Gaps:
    """_Gaps judges the lines between rows: whether the table goes on after them, has ended, or is broken."""

    def __init__(self, layout: Layout, known: Sequence[str], title: str | None, after: re.Pattern[str] | None) -> None:
        """`known` holds the lines above the first row, and `title` is the one in which `after` was found."""
        self._layout, self._after = layout, after
        self._known = set(map(_plain, known))
        self._title = _plain(title or "")
        named = [line for line in known if re.search(r"[^\W\d]", line)]
        self._header = _plain(layout.header or "".join(named[-1:]))
        self._heading = {_plain(line) for line in named[-2:]} - {self._title}
        self._is_labelled = not starts_with_a_number(layout.cells)
        self._next_table = _NextTableDetector(layout)
        self._spacing: list[str] = []  # the blank lines or rules that last stood between two rows

    def goes_on(self, gap: Gap, keys: _Keys, row: str | None) -> bool:
        """Tell whether the table goes on with the `row` after the gap.

        Raises TableError if a line of the gap is a broken row, or if in doubt.
        """
        texts = [(number, line) for number, line in gap if not self._is_filler(line)]
        if self._has_another_header(texts, keys, row):
            return False
        is_paged = any(PAGE_MARK.search(line) or re.match(r"1(?:\s*$|\s*[A-Z])", line) for _, line in gap)
        header = next((number for number, line in texts if self._header and _plain(line) == self._header), None)
        if texts and self._header == self._title and all(PAGE_MARK.search(line) for _, line in texts):
            header = texts[0][0]  # there is none to repeat
        unknown = [(number, line) for number, line in texts if _plain(line) not in self._known]
        if header and is_paged:  # 1 in the first column once threw a page
            throw = None if keys.lead_to("1") else "1"
            banners = [number for number, line in unknown if PAGE_MARK.search(line) or line.strip() == throw]
            unknown = [(number, line) for number, line in unknown if number not in banners]
        elif texts and not unknown and any(_plain(line) in self._heading for _, line in texts):
            header = texts[0][0]
        others = [(number, line) for number, line in texts if not _is_aside(line)]
        if others and others[0] in unknown and not self._is_like_the_title(others[0][1]):
            self._check(*others[0], gap, keys, is_new_page=False)
        is_new_page, has_a_title = False, any(self._is_like_the_title(line) for _, line in texts)
        if header and not has_a_title:
            below = [(number, line) for number, line in unknown if number > header]
            if below and (is_paged or below == unknown):
                self._check(*below[0], gap, keys, is_new_page=True)
            is_new_page = is_paged or not unknown
        if row is None:
            return False
        if self._after and any(self._after.search(line) for _, line in gap):
            is_continued = any(re.search(r"(?i)\bcont(?:inued|'?d|\.)", line) for _, line in gap)
            return is_new_page and is_paged and (is_continued or (keys.rise and len(self._layout.cells) > 1))
        if others:
            is_summed_up = _TOTAL.match("".join(filled(split(others[0][1], self._layout.separator))[:1]))
            if not (is_new_page or has_a_title or is_summed_up):
                self._next_table.check_end(texts, unknown, row, keys, is_paged, repeats_header=bool(header))
            return is_new_page and not keys.restart
        self._spacing = [line.strip() for _, line in gap]
        return not texts or not keys.restart

    def _has_another_header(self, texts: Gap, keys: _Keys, row: str | None) -> bool:
        """Tell whether the gap has another table's header, written as a comment above its first line that is none."""
        comments = list(takewhile(lambda text: _is_aside(text[1]), texts))
        below = texts[len(comments)][1] if len(comments) < len(texts) else row
        if not comments or below is None or any(_plain(line) == self._header for _, line in comments):
            return False
        keys = replace(keys, following="".join(filled(split(below, self._layout.separator))[:1]))
        return any(
            self._next_table.begins_at_comment(number, line, below, keys)
            for number, line in comments[-2:]
            if is_comment(line) and _plain(line) not in self._known and self._is_some_row(below, row)
        )

    def _is_some_row(self, line: str, row: str | None) -> bool:
        return line == row or any(map(is_like_a_number, split(line, self._layout.separator)))

    def _is_filler(self, line: str) -> bool:
        if PAGE_MARK.search(line) and not re.search(r"[^\W_]", PAGE_MARK.sub("", line)):
            return True
        is_stars = not line.strip("* \t") and len(line.strip()) > max(len(self._layout.model.strip()) + 8, 16)
        return is_blank(line) or is_rule(line) or is_stars

    def _is_like_the_title(self, line: str) -> bool:
        """Tell whether a line is like the title, as that of another step or set is."""
        text = _plain(line)
        if not self._title or text in (self._title, self._header) or starts_with_a_number(text.split()):
            return False
        return difflib.SequenceMatcher(None, self._title[:200], text[:200]).ratio() > 0.6

    def _check(self, number: int, line: str, gap: Gap, keys: _Keys, is_new_page: bool) -> None:
        """Raise TableError if a gap's first line that is no header or filler may be a broken row or stray text."""
        cells, count = split(line, self._layout.separator), len(self._layout.cells)
        follows_a_row = all(_is_aside(text) for place, text in gap if place < number)
        leads_a_row = number == gap[-1][0] and keys.following is not None
        if is_left_out(line) or line.strip() == '""':
            raise TableError.at(number, line, "where rows are left out or empty; print the whole table")
        if _is_aside(line) or _TOTAL.match("".join(filled(cells)[:1])):
            return
        is_spaced_alike = self._spacing == [text.strip() for place, text in gap if place < number]
        is_close = follows_a_row or leads_a_row or is_new_page or is_spaced_alike
        is_row = self._has_the_form(line, cells) or self._is_next(cells, keys)
        if is_row or (is_close and self._looks_like_a_row(line, cells, keys, leads_a_row)):
            wrong = [cell for place, cell in enumerate(cells) if place in self._layout.wanted and not is_numeric(cell)]
            if len(cells) != count:
                fault = f"with {len(cells)} cell{'s' * (len(cells) != 1)} where the rows above have {count}"
                raise TableError.at(number, line, f"{fault}, so the table is ragged or cut off")
            raise TableError.at(number, line, no_number([*wrong, *filled(cells)][0]))
        is_closing = SUMMARY.match(cells[0]) or re.search("(?i)time|elapsed|cpu|resid|norm|err|rms|final", cells[0])
        if follows_a_row and not (self._is_labelled or is_closing) and is_labelled_like(cells, self._layout.cells):
            fix = f'give until = "{cells[0]}" if the table ends there, or missing = "{cells[0]}" if it is a row'
            raise TableError.at(number, line, f"which may be a row with a label; {fix}")
        is_unbroken = not any(self._is_filler(text) for _, text in gap)
        has_header = any(len(split(text, self._layout.separator)) == count for _, text in gap)
        if is_unbroken and not has_header and keys.lead_to(keys.following):
            raise TableError.at(number, line, "in the middle of the table; keep other output out of it")

    def _has_the_form(self, line: str, cells: list[str]) -> bool:
        """Tell whether a line has something like a number wherever the rows have one."""
        model = self._layout.cells
        if len(cells) != len(model) or (self._is_labelled and re.search(r"=|:(?!\S)", line)):
            return False
        return all(is_like_a_number(cell) for cell, ours in zip(cells, model, strict=True) if is_numeric(ours))

    def _is_next(self, cells: list[str], keys: _Keys) -> bool:
        """Tell whether a line begins with the next key, whatever else it holds. But "4 rows" may well follow row 3."""
        return keys.lead_to("".join(cells[:1])) and not re.search(r"(?i)\b(?:rows|lines|items)\b", " ".join(cells))

    def _looks_like_a_row(self, line: str, cells: list[str], keys: _Keys, leads_a_row: bool) -> bool:
        numbers = sum(map(is_numeric, cells))
        fits = len(cells) == len(self._layout.cells)
        if self._is_labelled:
            is_cut = not numbers and len(line.split()) == 1 and (leads_a_row or self._layout.separator in line.strip())
            return (numbers > 0 and not re.search(r"=|:(?!\S)", line)) or is_cut
        if all(map(is_like_a_number, filled(cells))) and (len(cells) > 1 or "." in line):
            return True
        if all(map(is_date_or_time, line.split())):  # a log's line
            return False
        if starts_with_a_number(cells) or re.match(r"\s*[-+]?\.?[0-9][-+.,0-9eEdD]*(?:\s|$)|\s*[-+.]\s*$", line):
            return fits or leads_a_row or 2 * numbers >= len(filled(cells)) or not re.search(r"[^\W\d]{2}", line)
        has_the_rest = fits and all(kind_of(cell) is Kind.NUMBER for cell in cells[1:]) and len(cells) > 1
        return has_the_rest and leads_a_row and not keys.restart


def _is_aside(line: str) -> bool:
    return is_comment(line) or bool(_MESSAGE.match(line))


def _plain(line: str) -> str:
    return " ".join(re.sub(r"\(\s*\)|^1(?=\s*[A-Z])|[,;]", " ", PAGE_MARK.sub("", line)).split())


class _NextTableDetector:
    """This detector tells another table's header from a comment or a page's banner, and refuses where it cannot."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._names = self._words(layout.header or "")
        self._has_commented_header = is_comment(layout.header or "")

    def begins_at_comment(self, number: int, line: str, row: str, keys: _Keys) -> bool:
        """Tell whether this comment is the header of `row`, whose first cell is the following key."""
        cells = split(row, self._layout.separator)
        if not self._heads(line, row) or (len(cells) == 1 and len(self._words(line)) > 1):
            return False
        if len(cells) != len(self._layout.cells):
            return not keys.lead_to(keys.following)
        if self._shares_a_name(line):
            return True
        is_typeset = bool(_TYPESET.search(line.lstrip("#%!/ \t"))) and not self._are_near(keys)
        if self._has_commented_header and (is_typeset or self._turn_back(keys)):
            return True
        if self._has_commented_header or is_typeset:
            raise TableError.at(number, line, f"which may be a comment or the header of another table; {_FIX}")
        return False

    def check_end(self, texts: Gap, unknown: Gap, row: str, keys: _Keys, is_paged: bool, repeats_header: bool) -> None:
        """Raise TableError if the table may go on with `row`, though it seems to end at the `texts` before that."""
        layout, given = self._layout, [line for _, line in texts]
        if keys.restart or (self._turn_back(keys) and not is_paged) or (len(texts) > PAGE_TOP and not is_paged):
            return
        if any(map(self._is_other_row, given)):
            return
        headers = [line for _, line in unknown if line in given[-2:] and self._heads(line, row)]
        if headers and not repeats_header and (any(map(self._shares_a_name, headers)) or not self._are_near(keys)):
            return
        # A line such as "elapsed 3.2" has the form of a row with a label, so there the form alone tells nothing.
        is_orphan = starts_with_a_number(layout.cells) and (layout.header is not None or keys.rise or keys.are_near)
        if is_paged or repeats_header or is_orphan:
            fault = f"after which the rows seem to go on with {row.strip()[:100]!r}; {_FIX}"
            raise TableError.at(*(unknown or texts)[0], fault)

    def _heads(self, line: str, row: str) -> bool:
        is_banner = PAGE_MARK.search(line.replace("\f", "")) or any(map(is_numeric, self._words(line)))
        has_a_list = re.search(r"\([^(),]+,[^()]+\)", line)  # as in CalculiX, whose header also holds the time
        if is_banner and not has_a_list:
            return False
        return Headers([line], [row], self._layout.separator).fitting_line() is not None

    def _is_other_row(self, line: str) -> bool:
        """Tell whether a line in a gap is a row of a table of another width."""
        cells = split(line, self._layout.separator)
        return len(filled(cells)) > 1 and starts_with_a_number(cells) and is_mostly_numbers(cells)

    def _shares_a_name(self, line: str) -> bool:
        return any(ours == theirs != "" for ours, theirs in zip(self._names, self._words(line), strict=False))

    def _words(self, line: str) -> list[str]:
        return split(line.lstrip("#%!/ \f"), self._layout.separator)

    def _are_near(self, keys: _Keys) -> bool:
        """Tell whether the following key is near the last. A lone column holds values, which count nothing."""
        return len(self._layout.cells) > 1 and keys.are_near

    def _turn_back(self, keys: _Keys) -> bool:
        return keys.restart or (len(self._layout.cells) > 1 and keys.turn_back)
