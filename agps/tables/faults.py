"""Why a table cannot be read."""

from typing import Self


class TableError(ValueError):
    """The text is worded to follow the name of the file."""

    @classmethod
    def at(cls, number: int, line: str, fault: str) -> Self:
        return cls(f"has {line.strip()[:200]!r} in line {number}, {fault}")


class TableTooLongError(TableError):
    """It has more rows than were allowed."""
