"""Finds the table that follows a text in a simulator's output."""

from pathlib import Path

from agps_subprocess.places import Finding, UnreadableError


def find(
    path: Path, after: str | None, column: str | int | None, occurrence: str, unfinished: bool, most: int
) -> Finding:
    raise UnreadableError("cannot be read as a table")
