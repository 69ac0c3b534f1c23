"""Judges the lines between a table's rows: whether the table goes on after them, has ended, or is broken."""

import difflib
import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import takewhile

from agps.tables import lines
from agps.tables.beginning import Layout
from agps.tables.cells import Kind, is_date_or_time, is_like_a_number, is_numeric, kind_of
from agps.tables.faults import TableError, no_number
from agps.tables.keys import Keys
from agps.tables.lines import PAGE_MARK, filled, split, starts_with_a_number
from agps.tables.sequels import Gap, Sequels

MOST_LINES = 200
SUMMARY = re.compile(r"\W*(?:(?:grand )?totals?|sum)\W*\Z", re.IGNORECASE)
_MESSAGE = re.compile(r"\W*(?:warning|note|info|caution)\b", re.IGNORECASE)


class Gaps:
    def __init__(self, layout: Layout, known: Sequence[str], title: str | None, after: re.Pattern[str] | None) -> None:
        """`known`: the lines above the first row. `title`: the one in which `after` was found."""
        self._layout, self._after = layout, after
        self._known = set(map(_plain, known))
        self._title = _plain(title or "")
        named = [line for line in known if re.search(r"[^\W\d]", line)]
        self._header = _plain(layout.header or "".join(named[-1:]))
        self._heading = {_plain(line) for line in named[-2:]} - {self._title}
        self._is_labelled = not starts_with_a_number(layout.cells)
        self._sequels = Sequels(layout)
        self._spacing: list[str] = []  # the blank lines or rules that last stood between two rows

    def goes_on(self, gap: Gap, keys: Keys, row: str | None) -> bool:
        """With the `row` after the gap. Raises TableError if a line of the gap is a broken row, or if in doubt."""
        texts = [(number, line) for number, line in gap if not self._is_filler(line)]
        if self._has_another_header(texts, keys, row):
            return False
        is_paged = any(PAGE_MARK.search(line) or re.match(r"1(?:\s*$|\s*[A-Z])", line) for _, line in gap)
        header = next((number for number, line in texts if self._header and _plain(line) == self._header), None)
        if texts and self._header == self._title and all(PAGE_MARK.search(line) for _, line in texts):
            header = texts[0][0]  # there is none to repeat
        strangers = [(number, line) for number, line in texts if _plain(line) not in self._known]
        if header and is_paged:  # 1 in the first column once threw a page
            throw = None if keys.lead_to("1") else "1"
            banners = [number for number, line in strangers if PAGE_MARK.search(line) or line.strip() == throw]
            strangers = [(number, line) for number, line in strangers if number not in banners]
        elif texts and not strangers and any(_plain(line) in self._heading for _, line in texts):
            header = texts[0][0]
        others = [(number, line) for number, line in texts if not _is_aside(line)]
        if others and others[0] in strangers and not self._is_like_the_title(others[0][1]):
            self._check(*others[0], gap, keys, is_new_page=False)
        is_new_page, has_a_title = False, any(self._is_like_the_title(line) for _, line in texts)
        if header and not has_a_title:
            below = [(number, line) for number, line in strangers if number > header]
            if below and (is_paged or below == strangers):
                self._check(*below[0], gap, keys, is_new_page=True)
            is_new_page = is_paged or not strangers
        if row is None:
            return False
        if self._after and any(self._after.search(line) for _, line in gap):
            is_continued = any(re.search(r"(?i)\bcont(?:inued|'?d|\.)", line) for _, line in gap)
            return is_new_page and is_paged and (is_continued or (keys.rise and len(self._layout.cells) > 1))
        if others:
            is_summed_up = SUMMARY.match("".join(filled(split(others[0][1], self._layout.separator))[:1]))
            if not (is_new_page or has_a_title or is_summed_up):
                self._sequels.check_end(texts, strangers, row, keys, is_paged, repeats_header=bool(header))
            return is_new_page and not keys.restart
        self._spacing = [line.strip() for _, line in gap]
        return not texts or not keys.restart

    def _has_another_header(self, texts: Gap, keys: Keys, row: str | None) -> bool:
        """One that is written as a comment, above the first line that is none."""
        comments = list(takewhile(lambda text: _is_aside(text[1]), texts))
        below = texts[len(comments)][1] if len(comments) < len(texts) else row
        if not comments or below is None or any(_plain(line) == self._header for _, line in comments):
            return False
        keys = replace(keys, following="".join(filled(split(below, self._layout.separator))[:1]))
        return any(
            self._sequels.begins_at_comment(number, line, below, keys)
            for number, line in comments[-2:]
            if lines.is_comment(line) and _plain(line) not in self._known and self._is_some_row(below, row)
        )

    def _is_some_row(self, line: str, row: str | None) -> bool:
        return line == row or any(map(is_like_a_number, split(line, self._layout.separator)))

    def _is_filler(self, line: str) -> bool:
        if PAGE_MARK.search(line) and not re.search(r"[^\W_]", PAGE_MARK.sub("", line)):
            return True
        is_stars = not line.strip("* \t") and len(line.strip()) > max(len(self._layout.model.strip()) + 8, 16)
        return lines.is_blank(line) or lines.is_rule(line) or is_stars

    def _is_like_the_title(self, line: str) -> bool:
        """As that of another step or set is."""
        text = _plain(line)
        if not self._title or text in (self._title, self._header) or starts_with_a_number(text.split()):
            return False
        return difflib.SequenceMatcher(None, self._title[:200], text[:200]).ratio() > 0.6

    def _check(self, number: int, line: str, gap: Gap, keys: Keys, is_new_page: bool) -> None:
        """The first line that is no row, header or filler."""
        cells, count = split(line, self._layout.separator), len(self._layout.cells)
        follows_a_row = all(_is_aside(text) for place, text in gap if place < number)
        leads_a_row = number == gap[-1][0] and keys.following is not None
        if lines.is_left_out(line) or line.strip() == '""':
            raise TableError.at(number, line, "where rows are left out or empty; print the whole table")
        if _is_aside(line) or SUMMARY.match("".join(filled(cells)[:1])):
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
        is_unbroken = not any(self._is_filler(text) for _, text in gap)
        has_header = any(len(split(text, self._layout.separator)) == count for _, text in gap)
        if is_unbroken and not has_header and keys.lead_to(keys.following):
            raise TableError.at(number, line, "in the middle of the table; keep other output out of it")

    def _has_the_form(self, line: str, cells: list[str]) -> bool:
        """Whether it has something like a number wherever the rows have one."""
        model = self._layout.cells
        if len(cells) != len(model) or (self._is_labelled and re.search(r"=|:(?!\S)", line)):
            return False
        return all(is_like_a_number(cell) for cell, ours in zip(cells, model, strict=True) if is_numeric(ours))

    def _is_next(self, cells: list[str], keys: Keys) -> bool:
        """Whatever else it holds. But "4 rows" may well follow row 3."""
        return keys.lead_to("".join(cells[:1])) and not re.search(r"(?i)\b(?:rows|lines|items)\b", " ".join(cells))

    def _looks_like_a_row(self, line: str, cells: list[str], keys: Keys, leads_a_row: bool) -> bool:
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
    return lines.is_comment(line) or bool(_MESSAGE.match(line))


def _plain(line: str) -> str:
    return " ".join(re.sub(r"\(\s*\)|^1(?=\s*[A-Z])|[,;]", " ", PAGE_MARK.sub("", line)).split())
