"""One sheet of an .xlsx workbook, as rows of cells."""

import io
import warnings
from collections.abc import Iterable
from typing import Any

from agps.tables.cells import Kind, kind_of
from agps.tables.faults import TableError
from agps.tables.grid import CELLS, Grid, Row, Stored


def workbook_grid(data: bytes, sheet: str | None) -> Grid:
    """Without a name, the only sheet that holds numbers."""
    sheets = _sheets(data)
    if sheet is not None and sheet not in sheets:
        raise TableError(f"has no sheet {sheet!r}; choose from {', '.join(map(repr, sheets))}")
    names = [sheet] if sheet is not None else [name for name, rows in sheets.items() if _has_numbers(rows)]
    if len(names) > 1:
        listed = ", ".join(map(repr, names))
        raise TableError(f'has numbers on the sheets {listed}; name one, as in sheet = "{names[0]}"')
    return Grid(sheets[names[0]] if names else [], CELLS)


def _sheets(data: bytes) -> dict[str, list[Row]]:
    try:
        import openpyxl
    except ImportError:
        raise TableError(
            'is a workbook, which needs openpyxl; in the agps checkout, run: pip install ".[xlsx]"'
        ) from None
    try:
        with warnings.catch_warnings(action="ignore"):  # of styles and extensions, which hold no data
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            for sheet in book.worksheets:
                sheet.reset_dimensions()  # some programs state them wrongly, which would cut the table short
            return {sheet.title: _rows(sheet.iter_rows(values_only=True)) for sheet in book.worksheets}
    except Exception as error:  # a damaged file fails in the zip, XML or openpyxl layer, each with its own errors
        raise TableError(f"cannot be read as a workbook ({error}); save it again as .xlsx or CSV") from error


def _rows(values: Iterable[Iterable[Any]]) -> list[Row]:
    rows = []
    for number, row in enumerate(values, 1):
        if any(cells := [_cell(value) for value in row]):
            rows.append(Row(number, cells, " | ".join(cells).strip(" |")))
    return rows


def _cell(value: object) -> str:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return Stored(repr(value))
    return "" if value is None else str(value).strip()


def _has_numbers(rows: list[Row]) -> bool:
    return any(kind_of(cell) is Kind.NUMBER for row in rows for cell in row.cells)
