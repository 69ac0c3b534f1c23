"""A listing of things, such as cases or points, has a header and a row for each, whose cells may all be texts.

Unlike a row of measurements, none may be passed over as a total or for a gap.
"""

import os
import re
from collections import Counter
from collections.abc import Collection, Sequence
from itertools import zip_longest
from typing import Any

from agps.tables.cells import filled, has_number, is_blank, is_comment, is_rule, numbers, split, trimmed
from agps.tables.detect import separator_of_texts
from agps.tables.dialect import Dialect, TableError
from agps.tables.read import read_lines
from agps.tables.workbook import Stored, Uncalculated

Row = tuple[int, list[str]]
_UNIT = re.compile(r"(?<=\S)\s*(?:\[(?![0-9]+\]).*\]|\(.*\))$")
_FALSE = re.compile("(?i)false|falsch|faux|falso")


class Listing:
    def __init__(self, path: str | os.PathLike[str], most: int) -> None:
        """Read the file, or raise OSError or TableError, whose text is worded to follow the name of the file."""
        read = read_lines(path, None, Dialect(), most, lambda: None)
        lines = [(number, line) for number, line in read.numbered() if not (is_blank(line) or is_rule(line))]
        separator = (
            read.dialect.separator or separator_of_texts([line for _, line in lines if not is_comment(line)]) or "\t"
        )
        self._dialect = Dialect(separator)
        rows = [(number, trimmed(split(line, separator))) for number, line in lines if not is_comment(line)]
        while len(rows) > 1 and len(filled(rows[0][1])) == 1 and any(len(cells) > 1 for _, cells in rows):
            if has_number(rows[0][1]) or not rows[0][1][0]:
                break
            del rows[0]  # a title
        above = [(number, line) for number, line in lines if rows and number < rows[0][0] and is_comment(line)]
        if above and has_number(rows[0][1]):  # as NumPy writes a header
            rows.insert(0, (above[-1][0], trimmed(split(above[-1][1].lstrip("#%!/ "), separator))))
        if len(rows) < 2 or has_number(rows[0][1]):
            raise TableError("needs a header that names each column, and a row below it; add them")
        (top, header), self._rows = rows[0], rows[1:]
        self._places = _places(top, header, self._rows)
        self.skipped: dict[str, list[int]] = {}
        """The lines that might pass for rows, by the reason why they are none."""
        units = [found[0] if (found := _UNIT.search(cell)) else "" for cell in header]
        if _is_units(*(cells for _, cells in self._rows[:2])):
            units = [above or below for above, below in zip_longest(units, self._rows[0][1], fillvalue="")]
            self.skipped["units"] = [self._rows.pop(0)[0]]
        self.units = {name: "".join(units[at : at + 1]).strip(" []()") for name, at in self._places.items()}
        for number, line in lines:
            if number > top and is_comment(line) and len(trimmed(split(line, separator))) == len(header) > 1:
                self.skipped.setdefault("a comment", []).append(number)
        self.names, self.lines = list(self._places), [number for number, _ in self._rows]
        self._nearby = [cell for _, cells in self._rows[:500] for cell in cells if not isinstance(cell, Stored)]

    def texts(self, name: str) -> list[str]:
        place = self._places[name]
        cells = [row[place] if place < len(row) else "" for _, row in self._rows]
        for number in (
            number for number, cell in zip(self.lines, cells, strict=True) if isinstance(cell, Uncalculated)
        ):
            raise TableError(
                f"has a formula under {name!r} in line {number} that was never calculated; open the workbook in a "
                "spreadsheet program and save it"
            )
        return cells

    def values(self, name: str, words: Collection[str] = ()) -> list[Any]:
        """Return a column as all numbers or all texts, but for `words`, in lower case. A gap is None; 007 is a text."""
        cells = dict(zip(self.lines, self.texts(name), strict=True))
        said = {number: cell.lower() for number, cell in cells.items() if cell.lower() in words}
        values = self._values(name, cells | dict.fromkeys(said, ""))
        return [said.get(number, value) for number, value in zip(cells, values, strict=True)]

    def _values(self, name: str, cells: dict[int, str]) -> list[Any]:
        numeric = {number: cell for number, cell in cells.items() if has_number([cell])}
        for number, cell in ((number, cell) for number, cell in cells.items() if _FALSE.fullmatch(cell)):
            raise TableError(
                f"has {cell!r} under {name!r} in line {number}, which as a text counts as true; write 1 or 0"
            )
        if not numeric or any(re.fullmatch("0[0-9]+", cell) for cell in numeric.values()):
            return [str(cell) or None for cell in cells.values()]
        for number, cell in ((number, cell) for number, cell in cells.items() if cell and number not in numeric):
            raise TableError(
                f"has {cell[:80]!r} under {name!r} in line {number}, but numbers in other lines; write a plain number"
            )
        if all(re.fullmatch("[-+]?[0-9]{1,18}", cell) for cell in numeric.values()):
            return [int(cell) if cell else None for cell in cells.values()]
        found = {number: float(cell) for number, cell in numeric.items() if isinstance(cell, Stored)}
        if typed := {number: cell for number, cell in numeric.items() if number not in found}:
            nearby = [cell for cell in self._nearby if has_number([cell])]
            read = numbers(["\n".join(typed.values())], list(typed), nearby, self._dialect, by_people=True)[0]
            found |= dict(zip(typed, read.tolist(), strict=True))
        return [found.get(number) for number in cells]


def _is_units(cells: Sequence[str], below: Sequence[str] = ()) -> bool:
    """Tell whether a row holds units: texts that do not begin as numbers, and stand only above numbers."""
    pairs = [(cell, other) for cell, other in zip_longest(cells, below, fillvalue="") if cell.strip("-[]() ")]
    return bool(pairs) and all(has_number([other]) and not re.match(r"[-+.]?[0-9]", cell) for cell, other in pairs)


def _places(top: int, header: Sequence[str], rows: Sequence[Row]) -> dict[str, int]:
    """Return each column's index by its name.

    A first column without a header names the rows or only counts them, as pandas writes it.
    """
    if not header[0] and "name" not in header and all(cells[0] and not has_number(cells[:1]) for _, cells in rows):
        header = ["name", *header[1:]]
    for number, cells in rows:
        if any(cell and at and not "".join(header[at : at + 1]) for at, cell in enumerate(cells)):
            raise TableError(
                f"has a cell in line {number} for which the header in line {top} has no name; name its column, or if "
                "a comma is part of a number, save the file with semicolons between the cells"
            )
    names = [_UNIT.sub("", cell) for cell in header]
    for name in (name for name, count in Counter(names).items() if name and count > 1):
        raise TableError(f"has two columns named {name!r}; rename one")
    return {name: at for at, name in enumerate(names) if name}
