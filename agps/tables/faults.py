"""Why a table cannot be read."""

import re
from typing import Self


class TableError(ValueError):
    """The text is worded to follow the name of the file."""

    @classmethod
    def at(cls, number: int, line: str, fault: str) -> Self:
        return cls(f"has {line.strip()[:200]!r} in line {number}, {fault}")


def no_number(cell: str) -> str:
    """The fault of a row with this cell."""
    has_suffix = re.fullmatch(r"[-+]?[0-9.]+ ?(?:[^\W\d]+|%)", cell)
    return f"where {cell!r} is no number" + "; let the program print plain numbers, with no suffix" * bool(has_suffix)


class TableTooLongError(TableError):
    """It has more rows than were allowed."""
