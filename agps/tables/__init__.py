"""This package reads columns of numbers from tables, or refuses what could be misread. See docs/tables.md.

`detect` fills in a `dialect`, with the help of `cells` and `headers`. Then `scan` reads a program's table, in which a
bad row is a fault, and `read` a file of measurements or a `workbook`, in which a gap is skipped and counted.
"""

from agps.tables.cells import PAGE_MARK
from agps.tables.dialect import Dialect, TableError, TableTooLongError
from agps.tables.scan import Table, scan_table

__all__ = ["PAGE_MARK", "Dialect", "Table", "TableError", "TableTooLongError", "scan_table"]
