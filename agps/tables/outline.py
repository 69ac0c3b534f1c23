"""Which rows of a file of data are titles, the header, the body and notes below it."""

import re
from collections import Counter
from collections.abc import Sequence

from agps.tables.cells import Kind, is_plain, kind_of
from agps.tables.faults import TableError
from agps.tables.grid import CELLS, Grid, Row
from agps.tables.lines import BLANKS, filled

_GAP = re.compile(r"[-–—?.]+|#\S+[!?]|(?i:n\.? ?[ad]\.?|nat|missing|#n[/.]?[abdv])")
_SUMMARY = re.compile(r"(?i:(?:grand |sub)?totals?|sum|mean|average|avg|median|std\.? ?(?:dev\.?)?|min|max|count):?")
_BRACKETED = r"(?:\[[^\]]*\]|\([^)]*\))"
_SYMBOL = (
    r"[pnµμumcdhkMG]?(?:[smgAKVWNJFHTLlCΩ]|Hz|Pa|bar|mol|[oO]hm|rad|Wh|Ah)|°[CF]?|deg ?[CF]?|min|sec|h|rpm|dB|[-%1]"
)
_UNIT = re.compile(rf"{_BRACKETED}|(?:(?:{_SYMBOL})(?:\^?-?[0-9]|[²³])?[/*· ]?){{1,4}}")
_SAMPLE = 2000


def kind(cell: str) -> Kind:
    """As `kind_of`, with the marks that people type for a missing value."""
    found = Kind.NUMBER if is_plain(cell) else kind_of(cell)
    return Kind.NO_VALUE if found is Kind.TEXT and _GAP.fullmatch(cell) else found


class Outline:
    def __init__(self, grid: Grid, decimal: str | None) -> None:
        self.separator = grid.separator
        rows = [row for row in grid.rows if not row.is_comment and _has_number(row)]
        if not rows:
            raise TableError("holds no numbers; give each number a cell of its own, without its unit")
        self._sample = self._typical(rows)
        self.numeric = self._numeric_columns()
        """The columns in which most rows have a number."""
        start = self._start(grid.rows)
        self.body = grid.rows[start:]
        self.headers = self._headers(grid.rows[:start])
        """The rows that may name the columns, the likeliest first."""
        self.units = self._take_units()
        self.width = max(_extent(row.cells) for row in [*self.headers[:1], self._usual_row()])
        self._usual_length = len(self._usual_row().cells)
        self._begin = next(row.line for row in self.body if self._fits(row))
        self._end = next((row.line for row in reversed(self.body) if self._is_plain(row)), 0)
        if self.separator == "," and not self.headers and not decimal:
            self._check_commas(grid.rows[:start])

    def why_no_data(self, row: Row) -> str | None:
        """Of a row in the body. Raises TableError if its cells may have slipped into other columns."""
        if row.is_comment:
            return "a comment"
        if any(row.cells == each.cells or row.text == each.text for each in (*self.headers, *self.units)):
            return "the header again"
        if row.line > self._end:
            return "a note or total below the table"
        if row.line < self._begin and self.numeric[0] == 0 and re.fullmatch(r"[^\W\d]\D{3,}", row.cell(0)):
            return "a setting above the table"
        if self.separator == CELLS:
            return None
        if len(row.cells) > min(self._usual_length, self.width):
            self._check_long(row)
        return "too few cells" if len(row.cells) <= self.numeric[-1] and _has_number(row) else None

    def _typical(self, rows: list[Row]) -> list[Row]:
        """Many lines of settings may stand above few rows, so those that begin with a number go first."""
        rows = rows[:: len(rows) // _SAMPLE + 1]
        leading = [row for row in rows if kind(filled(row.cells)[0]) is Kind.NUMBER]
        return leading if len(leading) > 1 and leading[-1] in rows[-3:] and _is_run(leading, rows) else rows

    def _numeric_columns(self) -> list[int]:
        counts = Counter(at for row in self._sample for at, cell in enumerate(row.cells) if kind(cell) is Kind.NUMBER)
        return sorted(at for at, count in counts.items() if 2 * count > max(counts.values()))

    def _usual_row(self) -> Row:
        """The fullest of those with the commonest number of cells."""
        length = Counter(len(row.cells) for row in reversed(self._sample)).most_common(1)[0][0]
        rows = (row for row in self._sample if len(row.cells) == length or self.separator == CELLS)
        return max(rows, key=lambda row: _extent(row.cells))

    def _fits(self, row: Row) -> bool:
        kinds = {kind(row.cell(at)) for at in self.numeric}
        return not row.is_comment and Kind.NUMBER in kinds and Kind.TEXT not in kinds

    def _is_plain(self, row: Row) -> bool:
        """Whether it is no note or total, if it stands last. A mistyped number must not make it pass for one."""
        first = next(filter(None, row.cells), "")
        if row.is_comment or (_SUMMARY.fullmatch(first) and sum(first in each.cells for each in self._sample) < 2):
            return False
        at = row.cells.index(first) if first else 0
        if kind(first) is not Kind.TEXT:
            return True
        if at in self.numeric:
            return _has_number(row) and bool(re.search("[0-9]", first))
        return _has_number(row) or len(filled(row.cells)) > len(self.numeric)

    def _is_header(self, row: Row) -> bool:
        return all(kind(row.cell(at)) is Kind.TEXT for at in self.numeric if at or row.cell(0) or self.numeric == [0])

    def _start(self, rows: Sequence[Row]) -> int:
        start = next((at for at, row in enumerate(rows) if self._fits(row)), None)
        if start is None:
            raise self._sample[0].fault("and no row with numbers in all the usual places; give one table in a file")
        # Settings such as "gain;2" have the form of a row that begins with a label.
        for at in range(start, min(len(rows) - 1, start + 200)):
            if kind(rows[at].cell(0)) is not Kind.TEXT or any(map(self._is_full_header, rows[:start])):
                break
            if self._is_full_header(rows[at]) and any(map(self._fits, rows[at + 1 :])):
                return at + self._start(rows[at:])
        # Rows with a mistyped or missing number belong to the body, where they are not passed over in silence.
        first = start
        while first and not rows[first - 1].is_comment and self._is_spoilt(rows[first - 1]):
            first -= 1
        if first and self._is_header(self._named(rows[first - 1])):
            return first
        return first if first and _is_units(rows[first - 1].cells) else start

    def _is_full_header(self, row: Row) -> bool:
        return self._is_header(row) and len(filled(row.cells)) > len(self.numeric)

    def _is_spoilt(self, row: Row) -> bool:
        is_units = _is_units(row.cells) and Kind.TEXT in map(kind, row.cells)
        return not is_units and (
            any(kind(row.cell(at)) is Kind.NUMBER for at in self.numeric)
            or all(re.match(r"[-+(<>~]?[0-9.]+(?!\w)", cell) or kind(cell) is not Kind.TEXT for cell in row.cells)
        )

    def _headers(self, above: Sequence[Row]) -> list[Row]:
        """A header spans the numbers. One that falls short may be a title, or stand over the wrong columns."""
        rows = [self._named(row) for row in reversed(above[-12:])]
        least = 1 if self.separator == CELLS and len(self.numeric) == 1 else min(len(self.numeric), 2)
        spanning = [
            row
            for row in rows
            if (len(row.cells) > self.numeric[-1] or self.separator == CELLS)
            and sum(bool(row.cell(at)) or not at for at in self.numeric) >= least
            and any(row.cell(at) for at in self.numeric)
        ]
        if self.separator == BLANKS:
            spanning = [row for row in spanning if len(row.cells) == len(self._usual_row().cells)]
        spanning.sort(key=lambda row: row.is_comment)
        return [row for row in spanning if abs(row.line - spanning[0].line) < 3]

    def _named(self, row: Row) -> Row:
        """Between blanks, a name may have several words, or a unit."""
        if self.separator != BLANKS:
            return row
        text = row.text.lstrip("#%!/ ") if row.is_comment else row.text
        for pattern in (r"\S+(?: \S+)*", rf'"[^"]*"|\S+(?: {_BRACKETED})?'):
            if len(cells := re.findall(pattern, text)) == len(self._usual_row().cells):
                return row._replace(cells=[cell.strip('"') for cell in cells])
        return row if _is_units(row.cells) else row._replace(cells=[text])

    def _take_units(self) -> list[Row]:
        has_units = len(self.headers) > 1 and _is_units(self.headers[0].cells)
        return [self.headers.pop(0)] if has_units and not _has_number(self.headers[1]) else []

    def _check_long(self, row: Row) -> None:
        """A remark may follow the last column, but a number too many may be half of one with a comma."""
        is_longer = len(row.cells) > self._usual_length and self.separator != ";"
        first = min(self.width, self.numeric[-1] + 1) if is_longer else self.width
        named = len(self.headers[0].cells) if self.headers and len(row.cells) <= len(self.headers[0].cells) else 0
        if any(kind(cell) is Kind.NUMBER for cell in row.cells[max(first, named) :]):
            fix = "if a comma there is part of a number, save the file with semicolons between the cells"
            raise row.fault(f"with more cells than the other rows; {fix if self.separator == ',' else 'mend it'}")

    def _check_commas(self, above: Sequence[Row]) -> None:
        """Without a header that fits, 0,5,1,25 may be two numbers."""
        cells = [cell for row in self._sample for cell in row.cells]
        is_short = bool(above) and len(filled(above[-1].cells)) > 1
        if not any("." in cell for cell in cells) and (is_short or any(re.match("0[0-9]|-0$", c) for c in cells)):
            raise self._sample[-1].fault(
                "whose commas may part both cells and decimals; save the file with semicolons between the cells, "
                'or give decimal = "." if these are whole numbers'
            )


def _has_number(row: Row) -> bool:
    return any(kind(cell) is Kind.NUMBER for cell in row.cells)


def _is_run(some: Sequence[Row], rows: Sequence[Row]) -> bool:
    """Whether they make up most of the rows from their first on."""
    return 2 * len(some) > len(rows) - rows.index(some[0])


def _is_units(cells: Sequence[str]) -> bool:
    return any(cells) and all(_UNIT.fullmatch(cell) for cell in filled(cells))


def _extent(cells: Sequence[str]) -> int:
    return max((at + 1 for at, cell in enumerate(cells) if cell), default=0)
