"""Which column a name in a header stands over."""

import difflib
import re
import unicodedata
from collections.abc import Iterator, Sequence
from itertools import pairwise

from agps.tables.cells import is_numeric
from agps.tables.faults import TableError
from agps.tables.lines import BLANKS, Span, is_blank, is_rule, spans, split

_UNIT = r"\s*(?:\[[^\]]*\]|\([^)]*\))"
_WORD = re.compile(rf'"[^"]*"|\S+(?:\s(?={_UNIT}){_UNIT})?')
_UNITS = re.compile(rf'(?:[-1,;|"#\s]|{_UNIT})++')
_PHRASE = re.compile(r"\S+(?: \S+)*")


class Headers:
    """The lines above a table's first rows."""

    def __init__(self, above: Sequence[str], rows: Sequence[str], separator: str) -> None:
        self._rows, self._separator = rows, separator
        self._count = max(len(_trimmed(split(row, separator))) for row in rows)
        self._lines = [line for line in above if not is_blank(line) and not is_rule(line)][:-13:-1]  # nearest first

    def find(self, name: str) -> tuple[int, str]:
        """The index of the column, and the line that names it."""
        readings = [(cells, line) for line in self._lines for cells in self._readings(line)]
        for simplified in (_spaced, _folded, _without_unit):
            wanted = _folded(name) if simplified is _without_unit else simplified(name)
            for cells, line in readings:
                places = [place for place, cell in enumerate(cells) if simplified(cell) == wanted]
                if len(places) > 1:
                    numbers = " or ".join(str(place + 1) for place in places)
                    raise TableError(f"has several columns called {name!r}; give its number instead, {numbers}")
                if places:
                    return places[0], line
        raise TableError(self._why_not(name, [cell for cells, _ in readings for cell in cells if cell]))

    def fitting_line(self) -> str | None:
        """The line above the rows, or above their units, if it has a cell for each column."""
        line = next((line for line in self._lines if not _UNITS.fullmatch(line)), None)
        return line if line and any(self._readings(line)) else None

    def mentions(self, name: str) -> str | None:
        pattern = re.compile(rf"(?<!\w){re.escape(_folded(name))}(?!\w)")
        return next((line for line in self._lines if pattern.search(" ".join(map(_folded, line.split())))), None)

    def _why_not(self, name: str, known: list[str]) -> str:
        row = self._rows[0].strip()[:200]
        # Unlike U (V), v(out) may be a name as a whole, so this is only suggested.
        if longer := [cell for cell in known if _folded(cell).startswith(f"{_folded(name)}(")]:
            return f"has no column {name!r} above {row!r}; did you mean {' or '.join(map(repr, longer[:5]))}?"
        if line := self.mentions(name):
            return (
                f"has the header {line.strip()[:200]!r}, in which {name!r} fits none of the {self._count} columns of "
                f"{row!r}; give the column's whole name, or its number"
            )
        close = difflib.get_close_matches(name, known, n=1)
        listed = f"choose from {', '.join(list(dict.fromkeys(known))[:20])}" if known else "give the column's number"
        return f"has no column {name!r} above {row!r}; {f'did you mean {close[0]!r}?' if close else listed}"

    def _readings(self, line: str) -> Iterator[list[str]]:
        """The likeliest way to give each column one cell of this line, and any list of names in brackets."""
        line = re.sub(r"^\s*(?:[#%!]+|//)(?![,;\t])", lambda sign: " " * len(sign[0]), line)
        if cells := next((cells for cells in self._ways(line) if len(cells) == self._count), None):
            yield cells
        for listed in re.findall(r"\(([^(),]+(?:,[^(),]+)+)\)", line):  # as in CalculiX, which may omit the node
            names = [name.strip() for name in listed.split(",")]
            if self._separator == BLANKS and (columns := self._named_by(names)):
                yield columns

    def _named_by(self, names: list[str]) -> list[str] | None:
        cells = split(self._rows[0], BLANKS)
        while cells and not is_numeric(cells[-1]):
            cells.pop()
        if len(names) == len(cells) - 1 and cells[0].isdigit():
            return ["", *names]
        return names if len(names) == len(cells) else None

    def _ways(self, line: str) -> Iterator[list[str]]:
        has_row_names = self._rows[0].startswith('"') and line.startswith('"')  # R gives them no header
        if self._separator != BLANKS and (self._separator in line or self._separator == "|" or self._count == 1):
            cells = split(line, self._separator)
            is_narrow = len(_trimmed(cells)) <= len(split(self._rows[0], self._separator))  # last columns may be empty
            yield cells[: self._count] if is_narrow else cells
            yield ["", *cells] if has_row_names else []
            if self._separator != "\t":
                return
        columns = _columns(self._rows) if self._separator == BLANKS and "\t" not in line else []
        yield _flush(line, columns)
        yield [cell.strip().strip('"') for cell in re.split(r"\s*\t\s*", line.strip())]
        yield [cell.strip('"') for cell in _PHRASE.findall(line)]
        yield (words := [word.strip('",;') for word in _WORD.findall(line) if word.strip(",;|")])
        yield ["", *words] if has_row_names else []
        yield _overhead(line, columns)


def _columns(rows: Sequence[str]) -> list[Span]:
    """Where each column lies, if the rows are lined up."""
    each = [spans(row) for row in rows]
    if len(set(map(len, each))) > 1:
        return []
    columns = [(min(s for s, _ in column), max(e for _, e in column)) for column in zip(*each, strict=True)]
    return columns if all(left[1] <= right[0] for left, right in pairwise(columns)) else []


def _flush(line: str, columns: Sequence[Span]) -> list[str]:
    """Names that end where their columns do. pandas gives none to the first."""
    ends, edges = {word.end() for word in re.finditer(r"\S+", line)}, [0, *(end for _, end in columns)]
    if len(columns) < 2 or len(line.rstrip()) != edges[-1] or not ends.issuperset(edges[2:]):
        return []
    if line[edges[1] - 1 : edges[1] + 1].isspace() or edges[1] in ends or line[edges[1] - 1].isspace():
        return [line[start:end].strip() for start, end in pairwise(edges)]
    return []


def _overhead(line: str, columns: Sequence[Span]) -> list[str]:
    """Names that are set out over their columns. One that spans several of them names none."""
    phrases = list(_PHRASE.finditer(line))
    under = [
        [place for place, (start, end) in enumerate(columns) if start < phrase.end() and phrase.start() < end]
        for phrase in phrases
    ]
    places = [place for each in under for place in each]
    if len(phrases) < 2 or not all(under) or len(set(places)) < len(places) or places[-1] != len(columns) - 1:
        return []
    named = {each[0]: phrase[0] for phrase, each in zip(phrases, under, strict=True) if len(each) == 1}
    return [named.get(place, "") for place in range(len(columns))] if named else []


def _trimmed(cells: list[str]) -> list[str]:
    return cells[: max((place + 1 for place, cell in enumerate(cells) if cell), default=0)]


def _spaced(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).split())


def _folded(name: str) -> str:
    return _spaced(name).casefold()


def _without_unit(name: str) -> str:
    return re.sub(rf"(?:\s{_UNIT}|\[[^\]0-9]+\])\Z", "", _folded(name))
