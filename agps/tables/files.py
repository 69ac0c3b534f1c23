"""Reads measured data as people save it: text with any usual separator and encoding, or an .xlsx workbook.

    table = read_table("measured.csv")
    time, metal = table.select(["time", "metal"], texts=["metal"]).columns

A row with a gap is skipped and counted. Whatever could be misread is refused.
"""

import contextlib
import os
import re
from collections.abc import Collection, Mapping, Sequence
from itertools import zip_longest
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from agps.tables.cells import CellError, Kind, kind_of, numbers
from agps.tables.faults import TableError
from agps.tables.grid import Grid, Row, Stored, text_grid
from agps.tables.naming import place_of
from agps.tables.outline import Outline, kind
from agps.tables.workbooks import workbook_grid

Column = str | int
"""A header, or a number from 1."""

_EITHER_MARK = 'whose mark may part decimals or thousands; give decimal = "," or decimal = "."'
_POINTED = re.compile(r"[-+−]?[1-9][0-9]{0,2}\.[0-9]{3}")


class Selection(NamedTuple):
    columns: list[Any]
    """One for each that was asked for: an array of floats, or a list of texts."""
    names: list[str]
    """What the file calls each."""
    lines: list[int]
    """The number of each row's line."""
    skipped: dict[str, list[int]]
    """The numbers of the other lines, by the reason."""
    places: list[int]
    """Each column's index."""

    @property
    def note(self) -> str | None:
        """Counts the skipped rows. It is worded to follow the name of the file."""
        return skipped_note(self.skipped, len(self.lines))


class DataTable:
    def __init__(self, grid: Grid, decimal: str | None) -> None:
        self._outline, self._decimal = Outline(grid, decimal), decimal
        outline = self._outline
        rows = [[row.cell(at) for at in range(outline.width)] for row in (*outline.headers, *outline.units)]
        self._headers = rows or [[""] * outline.width]
        if outline.units:
            pairs = zip_longest(rows[0], rows[-1])
            self._headers.insert(1, [f"{name} [{unit.strip('[]()')}]" for name, unit in pairs])
        self.names = self._headers[0]
        """Each column's header, which may be empty."""

    def place_of(self, column: Column) -> int:
        """Its index. A header is also found without its unit, or in another case. Raises TableError."""
        return place_of(column, self._headers)

    def select(
        self, columns: Sequence[Column], *, texts: Collection[Column] = (), optional: Collection[Column] = ()
    ) -> Selection:
        """The rows that have a value in each of these columns. Raises TableError, also if there are none.

        Those among `texts` are read as they stand. A gap in one that is `optional` is NaN or "", and skips no row.
        """
        places = [self.place_of(column) for column in columns]
        names = [self._name_of(column, place) for column, place in zip(columns, places, strict=True)]
        rows, skipped = self._data_rows(any(isinstance(column, int) for column in columns))
        values: list[Any] = []
        kept = np.ones(len(rows), bool)
        for column, place, name in zip(columns, places, names, strict=True):
            if column in texts:
                values.append(np.array([row.cell(place) for row in rows], object))
                present = values[-1] != ""
            else:
                values.append(self._numbers(rows, place, name))
                present = np.isfinite(values[-1])
            if column not in optional:
                if not present.any():
                    raise TableError(f"has no values under {name!r}; fill them in, or give another column")
                if lines := [rows[at].line for at in np.flatnonzero(kept & ~present)]:
                    skipped[f"no value under {name!r}"] = lines
                kept &= present
        if not kept.any():
            raise TableError(f"has no row with a value in each of {', '.join(map(repr, names))}; fill in the gaps")
        chosen = [each[kept].tolist() if each.dtype == object else each[kept] for each in values]
        return Selection(chosen, names, [rows[at].line for at in np.flatnonzero(kept)], skipped, places)

    def _name_of(self, column: Column, place: int) -> str:
        """From the row in which the user found it, since a row of unusual units may stand nearer to the numbers."""
        for row in self._outline.headers if isinstance(column, str) else ():
            with contextlib.suppress(TableError):
                if place_of(column, [row.cells]) == place:
                    return row.cell(place)
        return self.names[place] or f"column {place + 1}"

    def _data_rows(self, by_number: bool) -> tuple[list[Row], dict[str, list[int]]]:
        rows: list[Row] = []
        skipped: dict[str, list[int]] = {}
        if by_number and Kind.NUMBER in map(kind, self.names):  # it may be a mistyped row
            skipped["taken for the header"] = [self._outline.headers[0].line]
        for row in self._outline.body:
            if reason := self._outline.why_no_data(row):
                skipped.setdefault(reason, []).append(row.line)
            else:
                rows.append(row)
        return rows, skipped

    def _numbers(self, rows: Sequence[Row], place: int, name: str) -> NDArray[np.float64]:
        values, written = np.full(len(rows), np.nan), []
        for at, row in enumerate(rows):
            if isinstance(cell := row.cell(place), Stored):
                values[at] = float(cell)
            elif (found := kind(cell)) is Kind.NUMBER:
                written.append(at)
            elif found is Kind.TEXT:
                fix = "write a plain number, or leave the cell empty to skip the row"
                raise row.fault(f"where {cell[:80]!r} under {name!r} is no number; {fix}")
        if written:
            values[written] = self._parsed([rows[at] for at in written], place)
        return values

    def _parsed(self, rows: Sequence[Row], place: int) -> NDArray[np.float64]:
        cells, separator = [row.cell(place) for row in rows], self._outline.separator
        others = [
            cell
            for row in rows[:: len(rows) // 500 + 1]
            for cell in row.cells
            if not isinstance(cell, Stored) and kind_of(cell) is Kind.NUMBER
        ]
        # A number that shows the stated mark goes first, and the others have to agree with it.
        lead = [f"0{self._decimal}5"] if self._decimal else []
        # As between semicolons, 1.234 is in doubt wherever a number has a comma.
        is_in_doubt = lead or (not any("," in cell for cell in cells) and any("," in cell for cell in others))
        # Semicolons come from countries that write 1.234 for over a thousand, and from programs that do not.
        if separator == ";" and not lead and (doubtful := _in_doubt(cells, others)) is not None:
            raise TableError.at(rows[doubtful].line, cells[doubtful], _EITHER_MARK)
        try:
            return numbers([*lead, *cells], others, ";" if is_in_doubt else separator)[len(lead) :]
        except CellError as error:
            row = rows[error.row - len(lead)]
            if "both" not in error.fault:
                fault = _EITHER_MARK
            elif lead:
                fault = f'but decimal is "{self._decimal}"; mend the one or the other'
            else:
                fault = "but its column has both decimal points and commas; use one of them throughout"
            raise TableError.at(row.line, row.cell(place), fault) from None


def _in_doubt(cells: Sequence[str], others: Sequence[str]) -> int | None:
    """The first cell such as 1.234, if no other number has a mark that explains it."""
    if any(("." in cell or "," in cell) and not _POINTED.fullmatch(cell) for cell in (*cells, *others)):
        return None
    return next((at for at, cell in enumerate(cells) if "." in cell), None)


def read_table(path: str | os.PathLike[str], *, sheet: str | None = None, decimal: str | None = None) -> DataTable:
    """Raises OSError, or TableError, whose text is worded to follow the name of the file.

    `sheet` names one of a workbook's. `decimal` is "." or ",", for a file that leaves its decimal mark in doubt.
    """
    data = Path(path).read_bytes()
    if data.startswith(b"PK\x03\x04"):
        return DataTable(workbook_grid(data, sheet), decimal)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise TableError("is an old .xls workbook, or has a password; save it as a plain .xlsx or as CSV")
    if sheet is not None:
        raise TableError(f"is no workbook, so it has no sheet {sheet!r}; drop 'sheet'")
    return DataTable(text_grid(data, decimal), decimal)


def skipped_note(skipped: Mapping[str, Sequence[int]], kept: int, unit: str = "line") -> str | None:
    if not (count := sum(map(len, skipped.values()))):
        return None
    reasons = (
        f"{unit}{'s' * (len(lines) > 1)} {', '.join(map(str, lines[:5]))}"
        f"{f' and {len(lines) - 5} more' * (len(lines) > 5)} ({reason})"
        for reason, lines in skipped.items()
    )
    return f"has {count + kept} rows, of which {count} {'is' if count == 1 else 'are'} skipped: {'; '.join(reasons)}"
