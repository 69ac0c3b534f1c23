"""This module reads one sheet of an .xlsx workbook as lines of cells."""

import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from typing import Any

from agps.tables.cells import SheetRow, has_number
from agps.tables.dialect import Dialect, TableError, TableTooLongError

MOST_BYTES = 512 * 2**20  # unpacked


class Stored(str):
    """A Stored cell is one that a workbook holds as a number, so that no decimal mark is in doubt."""


class Uncalculated(Stored):
    """An Uncalculated cell is what a script has left in the place of a formula's value."""


def read_sheet(data: bytes, sheet: str | None, dialect: Dialect, check: Callable[[], None]) -> list[SheetRow]:
    """Return the rows of the named sheet, else of the only one with numbers, else of the only one with anything."""
    sheets: dict[str, list[SheetRow]] = {}
    for count, (name, row) in enumerate(_rows(data, sheet, set(dialect.marks) - {""})):
        sheets.setdefault(name, []).append(row)
        if not count % 2000:
            check()
    names = [name for name, rows in sheets.items() if any(has_number(row.cells) for row in rows)]
    held = "numbers" if names else "texts"
    if len(names := names or [name for name, rows in sheets.items() if any(rows)]) > 1:
        listed = ", ".join(map(repr, names))
        raise TableError(f'has {held} on the sheets {listed}; name one, as in sheet = "{names[0]}"')
    return sheets[names[0]] if names else []


def _rows(data: bytes, wanted: str | None, marks: set[str]) -> Iterator[tuple[str, SheetRow]]:
    try:
        import openpyxl
    except ImportError:
        raise TableError(
            'is a workbook, which needs openpyxl; in the agps checkout, run: pip install ".[xlsx]"'
        ) from None
    try:
        archive = zipfile.ZipFile(io.BytesIO(data))
        if sum(part.file_size for part in archive.infolist()) > MOST_BYTES:
            raise TableTooLongError(f"unpacks to over {MOST_BYTES >> 20} MiB; save the sheet as CSV, or thin it out")
        with warnings.catch_warnings(action="ignore"):  # of styles and extensions, which hold no data
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            if wanted is not None and wanted not in (titles := [sheet.title for sheet in book.worksheets]):
                raise TableError(f"has no sheet {wanted!r}; choose from {', '.join(map(repr, titles))}")
            for sheet in book.worksheets:
                if wanted in (None, sheet.title):
                    yield from ((sheet.title, row) for row in _sheet_rows(sheet, archive, marks))
    except TableError:
        raise
    except Exception as error:  # a damaged file fails in the zip, XML or openpyxl layer, each with its own errors
        raise TableError(f"cannot be read as a workbook ({error}); save it again as .xlsx or CSV") from error


def _sheet_rows(sheet: Any, archive: zipfile.ZipFile, marks: set[str]) -> Iterator[SheetRow]:
    from openpyxl.utils.cell import coordinate_to_tuple, range_boundaries

    # Read-only, openpyxl shows no merged cells, and either a formula or its value.
    xml = archive.read(sheet._worksheet_path)
    merged = [range_boundaries(each.decode()) for each in re.findall(rb'mergeCell ref="(\w+:\w+)"', xml)]
    spans = {(top, left): right for left, top, right, _ in merged}
    tall = {(top, left - 1): bottom for left, top, _, bottom in merged if bottom > top}
    carried: dict[int, tuple[int, str]] = {}  # by column: the last row of a cell that is merged downwards, and its text
    formulas = re.findall(rb'<c r="(\w+)"[^>]*>\s*<f(?:[^>]*/>|[^<]*</f>)\s*(?:<v>([^<]*))?', xml)
    is_stale = formulas and any(
        b'fullCalcOnLoad="1"' in archive.read(n) for n in archive.namelist() if "workbook.xml" in n
    )
    is_stale = is_stale and all(value in (b"", b"0") for _, value in formulas)
    stale = {coordinate_to_tuple(place.decode()) for place, _ in formulas} if is_stale else set()
    del xml, formulas
    sheet.reset_dimensions()  # some programs state them wrongly, which would cut the table short
    for number, values in enumerate(sheet.iter_rows(values_only=True), 1):
        cells = [Uncalculated("0") if (number, at) in stale else _cell(v, marks) for at, v in enumerate(values, 1)]
        if tall:
            carried = {at: each for at, each in carried.items() if each[0] >= number}
            for at, (_, cell) in carried.items() if has_number(cells) else ():  # below a header come its units
                cells += [""] * (at + 1 - len(cells))
                cells[at] = cell
            carried |= {at: (tall[number, at], cell) for at, cell in enumerate(cells) if (number, at) in tall}
        row = SheetRow(" | ".join(cells).strip(" |"))
        row.cells = row.names = cells or [""]
        for at, cell in enumerate(cells if spans else ()):
            if right := spans.get((number, at + 1)):
                row.names = [*row.names[:at], *[cell] * (right - at), *row.names[right:]]
        yield row


def _cell(value: object, marks: set[str]) -> str:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return Stored(repr(value))
    text = "" if value is None else str(value).strip()
    return "nan" if text in marks else text
