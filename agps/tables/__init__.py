"""Reads columns of numbers from tables as programs and spreadsheets write them, or refuses what could be misread.

`cells` knows numbers, and `lines` how a line parts into cells. `beginning` finds the first row, `headers` the wanted
columns, and `gaps` whether the table goes on after a line that is no row, with the help of `keys` and `sequels`.
`reading` joins them.
"""

from agps.tables.faults import TableError, TableTooLongError
from agps.tables.lines import PAGE_MARK
from agps.tables.reading import Table, scan_table

__all__ = ["PAGE_MARK", "Table", "TableError", "TableTooLongError", "scan_table"]
