"""This module works out which column a name stands over."""

import difflib
import re
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import pairwise

from agps.tables.cells import (
    SheetRow,
    Span,
    filled,
    has_vectors,
    is_blank,
    is_comment,
    is_numeric,
    is_rule,
    spans,
    split,
    trimmed,
)
from agps.tables.dialect import BLANKS, TableError
from agps.text import folded, matches, spaced

_UNIT = r"\s*(?:\[[^\]]*\]|\([^)]*\))"
_WORD = re.compile(rf'"[^"]*"|\S+(?:\s(?={_UNIT}){_UNIT})?')
_UNITS = re.compile(rf'(?:[-1,;|"#\s]|{_UNIT})++')
_PHRASE = re.compile(r"\S+(?: \S+)*")
_SYMBOL = (
    r"[pnµμumcdhkMG]?(?:[smgAKVWNJFHTLlCΩ]|Hz|Pa|bar|mol|[oO]hm|rad|Wh|Ah)|°[CF]?|deg ?[CF]?|min|sec|h|rpm|dB|[-%1]"
)
_SYMBOLS = re.compile(rf"{_UNIT}|(?:(?:{_SYMBOL})(?:\^?-?[0-9]|[²³])?[/*· ]?){{1,4}}")
_NUMBERED = re.compile(r"(?<![^\s,;|\"])[-+]?[0-9]").search
_AXES = {1: "-", 2: "x y", 3: "x y z", 6: "xx xy xz yy yz zz", 9: "xx xy xz yx yy yz zx zy zz"}


class Headers:
    """Headers reads the lines above a table's first rows as names for its columns.

    `numeric` are the columns with numbers, where rows may have gaps. A header then need only span those.
    """

    def __init__(self, above: Sequence[str], rows: Sequence[str], separator: str, numeric: Sequence[int] = ()) -> None:
        self._above, self._rows, self._separator, self._numeric = above, rows, separator, numeric
        self._count = max(len(trimmed(split(row, separator))) for row in rows)
        self._lines = [line for line in above if not is_blank(line) and not is_rule(line)][:-13:-1]  # nearest first

    @cached_property
    def readings(self) -> list[tuple[list[str], str]]:
        """Return each way to name the columns, with its line. The likeliest is first."""
        found = [(cells, line) for line in self._lines for cells in self._readings(line)]
        index = {line: at for at, line in enumerate(self._above)}
        units = []
        if len(found) > 1 and is_units(found[0][0]) and not any(map(is_numeric, found[1][0])):
            units = [found.pop(0)] if index[found[0][1]] - index[found[1][1]] < 3 else []
        if self._numeric and found:  # settings stand further up, and have as many cells as a header
            nearest = index[found[0][1]]
            numbered = (at for line, at in index.items() if at < nearest and not is_comment(line) and _NUMBERED(line))
            setting = max(numbered, default=-1)  # a comment is the header unless a plain line below all settings is
            found.sort(key=lambda each: is_comment(each[1]) or index[each[1]] <= setting)
            found = [each for each in found if abs(index[each[1]] - index[found[0][1]]) < 3]
        if units:
            pairs = zip(found[0][0], units[0][0], strict=False)
            found.insert(1, ([f"{name} [{unit.strip('[]()')}]" for name, unit in pairs], found[0][1]))
        return [*found, *units]

    def find(self, name: str) -> tuple[int, str, str]:
        """Return the index of the column, what the header calls it, and that line."""
        # In a listing, a title may look like a header, and a header like units, so the very name goes first.
        exact = [] if self._numeric else [each for each in self.readings if name in map(bare, each[0])]
        for cells, line in exact or self.readings:
            if places := matches(name, cells, bare):
                below = (
                    self.readings[0][0] if line != self.readings[0][1] else []
                )  # a name over several, as a merged cell leaves it
                while places[-1] + 1 in self._numeric and not any(cells[places[-1] + 1 :][:1]):
                    if len(filled(below[places[-1] :][:2])) < 2:
                        break
                    places.append(places[-1] + 1)
                return _only(name, places), cells[places[0]], line
        raise TableError(self._why_not(name))

    def fitting_line(self) -> str | None:
        """Return the line above the rows, or above their units, if it has a cell for each column."""
        line = next((line for line in self._lines if not _UNITS.fullmatch(line)), None)
        return line if line and any(self._readings(line)) else None

    def mentions(self, name: str) -> str | None:
        pattern = re.compile(rf"(?<!\w){re.escape(folded(name))}(?!\w)")
        return next((line for line in self._lines if pattern.search(" ".join(map(folded, line.split())))), None)

    def _why_not(self, name: str) -> str:
        row, known = self._rows[0].strip()[:200], filled([cell for cells, _ in self.readings for cell in cells])
        if self._numeric and known:
            return _no_column(name, self.readings[0][0])
        if self._numeric:
            return (
                f"has no header with one name for each of its {self._count} columns, so none is called {name!r}; "
                "add one, or give the column's number"
            )
        # Unlike U (V), v(out) may be a name as a whole, so this is only suggested.
        if longer := [cell for cell in known if folded(cell).startswith(f"{folded(name)}(")]:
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
        """Yield the likeliest way to give each column one cell of this line, and any list of names in brackets."""
        line = uncommented(line)
        if cells := next(filter(self._spans, self._ways(line)), None):
            yield cells
        for listed in re.findall(r"\(([^(),]+(?:,[^(),]+)+)\)", line):  # as in CalculiX, which may omit the node
            names = [name.strip() for name in listed.split(",")]
            if self._separator == BLANKS and (columns := self._named_by(names)):
                yield columns

    def _spans(self, cells: list[str]) -> bool:
        """Tell whether these cells span the columns. A line that falls short may be a title, or stand over others."""
        if not self._numeric or self._separator == BLANKS:
            return len(cells) == self._count
        named = [at for at in self._numeric if any(cells[at : at + 1])]
        is_wide = len(cells) > self._numeric[-1] or isinstance(self._rows[0], SheetRow)
        return is_wide and bool(named) and len({*named, *{0} & {*self._numeric}}) >= min(len(self._numeric), 2)

    def _named_by(self, names: list[str]) -> list[str] | None:
        cells = split(self._rows[0], BLANKS)
        while cells and not is_numeric(cells[-1]):
            cells.pop()
        if len(names) == len(cells) - 1 and cells[0].isdigit():
            return ["", *names]
        return names if len(names) == len(cells) else None

    def _ways(self, line: str) -> Iterator[list[str]]:
        if isinstance(line, SheetRow):
            # A merged cell names each column of numbers below it.
            yield [
                name if at in self._numeric or any(line.cells[at : at + 1]) else ""
                for at, name in enumerate(line.names)
            ]
            return
        row = self._rows[0]
        has_row_names = row.startswith('"') and line.startswith('"')  # R gives them no header, and quotes no number
        if self._separator != BLANKS and (self._separator in line or self._separator == "|" or self._count == 1):
            cells, width = split(line, self._separator), len(split(row, self._separator))
            if has_row_names and len(cells) == width - 1 and cells[0] and row.count('"') < 2 * width:
                yield ["", *cells][: max(self._count, width * bool(self._numeric))]
            is_narrow = len(trimmed(cells)) <= width and not self._numeric  # last columns may be empty
            yield cells[: self._count] if is_narrow else cells
            yield ["", *cells] if has_row_names else []
            if self._separator != "\t" or self._numeric:
                return
        elif self._separator != BLANKS and self._numeric:
            return
        if self._separator == BLANKS and has_vectors(row):
            yield from _components(line, row)
        yield from (cells for cells in self._between_blanks(line, has_row_names) if len(cells) == self._count)

    def _between_blanks(self, line: str, has_row_names: bool) -> Iterator[list[str]]:
        columns = _columns(self._rows) if self._separator == BLANKS and "\t" not in line and not self._numeric else []
        yield _flush(line, columns)
        yield [cell.strip().strip('"') for cell in re.split(r"\s*\t\s*", line.strip())]
        yield [cell.strip('"') for cell in _PHRASE.findall(line)]
        yield (words := [word.strip('",;') for word in _WORD.findall(line) if word.strip(",;|")])
        yield ["", *words] if has_row_names else []
        yield _overhead(line, columns)


def _columns(rows: Sequence[str]) -> list[Span]:
    """Return where each column lies, if the rows are lined up."""
    each = [spans(row) for row in rows]
    if len(set(map(len, each))) > 1:
        return []
    columns = [(min(s for s, _ in column), max(e for _, e in column)) for column in zip(*each, strict=True)]
    return columns if all(left[1] <= right[0] for left, right in pairwise(columns)) else []


def _flush(line: str, columns: Sequence[Span]) -> list[str]:
    """Return a line's names if they end where their columns do. pandas gives none to the first column."""
    ends, edges = {word.end() for word in re.finditer(r"\S+", line)}, [0, *(end for _, end in columns)]
    if len(columns) < 2 or len(line.rstrip()) != edges[-1] or not ends.issuperset(edges[2:]):
        return []
    if line[edges[1] - 1 : edges[1] + 1].isspace() or edges[1] in ends or line[edges[1] - 1].isspace():
        return [line[start:end].strip() for start, end in pairwise(edges)]
    return []


def _overhead(line: str, columns: Sequence[Span]) -> list[str]:
    """Return a line's names if they are set out over their columns. One that spans several columns names none."""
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


def _components(line: str, row: str) -> Iterator[list[str]]:
    """Yield names for a row with vectors. The line may name each number, or each vector: forces(pressure viscous)."""
    yield re.findall(r"[^\s(),]+", line)
    sizes = [len(each.split()) for each in re.findall(r"[(\[][^()\[\]]+|[^\s()\[\]]+", row)]
    groups = re.findall(r"([^\s(),]+)(?:\(([^()]*[ ,][^()]*)\)|\S*)", line)
    names = [f"{stem}.{part}".rstrip(".") for stem, parts in groups for part in parts.replace(",", " ").split() or [""]]
    if len(names) == len(sizes):
        axes = [_AXES[size].split() if size in _AXES else map(str, range(1, size + 1)) for size in sizes]
        yield [f"{name}.{axis}".removesuffix(".-") for name, each in zip(names, axes, strict=True) for axis in each]


def place_of(column: str | int, names: Sequence[str]) -> int:
    """Return the index of a column that is given by one of these names, or by its number from 1."""
    if isinstance(column, int):
        if not 1 <= column <= len(names):
            raise TableError(f"has no column {column}; give a header, or a number from 1 to {len(names)}")
        return column - 1
    if not (places := matches(column, names, bare)):
        raise TableError(_no_column(column, names))
    return _only(column, places)


def _only(name: str, places: Sequence[int]) -> int:
    if len(places) > 1:
        numbers = " or ".join(str(place + 1) for place in places)
        raise TableError(f"has several columns called {name!r}; give its number instead, {numbers}")
    return places[0]


def _no_column(name: str, names: Sequence[str]) -> str:
    close = difflib.get_close_matches(name, names, n=1, cutoff=0.75)
    listed = ", ".join(map(repr, filled(names)[:20]))
    return f"has no column {name!r}; {f'did you mean {close[0]!r}?' if close else f'choose from {listed}'}"


def bare(name: str) -> str:
    """Return a header without its unit, or EnergyPlus's [C](Hourly).

    u[0] is an element, and v(out) a name as a whole.
    """
    return re.sub(rf"(?:\s{_UNIT}|\[(?![0-9]+\])[^\]]*\]|\s*\[[^\]]*\]\([^)]*\))\Z", "", spaced(name))


def is_units(cells: Sequence[str]) -> bool:
    return any(cells) and all(_SYMBOLS.fullmatch(cell) for cell in filled(cells))


def uncommented(line: str) -> str:
    return (
        line if isinstance(line, SheetRow) else re.sub(r"^\s*(?:[#%!]+|//)(?![,;\t])", lambda m: " " * len(m[0]), line)
    )
