"""Tells the header of another table from a comment or a page's banner, and refuses where it cannot."""

import re
from collections.abc import Sequence

from agps.tables import lines
from agps.tables.beginning import Layout
from agps.tables.cells import is_numeric
from agps.tables.faults import TableError
from agps.tables.headers import Headers
from agps.tables.keys import Keys
from agps.tables.lines import PAGE_MARK, filled, split, starts_with_a_number

Gap = Sequence[tuple[int, str]]
PAGE_TOP = 12  # the most lines of text in a banner that nothing marks as one
_FIX = "give until = a text of that line if the table ends there, or skip = such a text if it goes on"
_TYPESET = re.compile(r"\w(?:\(|\s*\[)|\S(?:  |\t|[,;|]\S)")


class Sequels:
    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._names = self._words(layout.header or "")
        self._has_commented_header = lines.is_comment(layout.header or "")

    def begins_at_comment(self, number: int, line: str, row: str, keys: Keys) -> bool:
        """Whether this comment is the header of `row`, whose first cell is the following key."""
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

    def check_end(self, texts: Gap, strangers: Gap, row: str, keys: Keys, is_paged: bool, repeats_header: bool) -> None:
        """The table seems to end at `texts`, though `row` follows them. Raises TableError if it may go on."""
        layout, given = self._layout, [line for _, line in texts]
        if keys.restart or (self._turn_back(keys) and not is_paged) or (len(texts) > PAGE_TOP and not is_paged):
            return
        if any(map(self._is_other_row, given)):
            return
        headers = [line for _, line in strangers if line in given[-2:] and self._heads(line, row)]
        if headers and not repeats_header and (any(map(self._shares_a_name, headers)) or not self._are_near(keys)):
            return
        # A line such as "elapsed 3.2" has the form of a row with a label, so there the form alone tells nothing.
        is_orphan = starts_with_a_number(layout.cells) and (layout.header is not None or keys.rise or keys.are_near)
        if is_paged or repeats_header or is_orphan:
            fault = f"after which the rows seem to go on with {row.strip()[:100]!r}; {_FIX}"
            raise TableError.at(*(strangers or texts)[0], fault)

    def _heads(self, line: str, row: str) -> bool:
        is_banner = PAGE_MARK.search(line.replace("\f", "")) or any(map(is_numeric, self._words(line)))
        has_a_list = re.search(r"\([^(),]+,[^()]+\)", line)  # as in CalculiX, whose header also holds the time
        if is_banner and not has_a_list:
            return False
        return Headers([line], [row], self._layout.separator).fitting_line() is not None

    def _is_other_row(self, line: str) -> bool:
        """Of a table of another width, which lies between."""
        cells = split(line, self._layout.separator)
        return len(filled(cells)) > 1 and starts_with_a_number(cells) and lines.is_mostly_numbers(cells)

    def _shares_a_name(self, line: str) -> bool:
        return any(ours == theirs != "" for ours, theirs in zip(self._names, self._words(line), strict=False))

    def _words(self, line: str) -> list[str]:
        return split(line.lstrip("#%!/ \f"), self._layout.separator)

    def _are_near(self, keys: Keys) -> bool:
        """A lone column holds values, which count nothing."""
        return len(self._layout.cells) > 1 and keys.are_near

    def _turn_back(self, keys: Keys) -> bool:
        return keys.restart or (len(self._layout.cells) > 1 and keys.turn_back)
