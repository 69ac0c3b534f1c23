"""This module reads the cases and points that a user lists: in a file, a DataFrame, or Python's lists and dicts."""

import math
import os
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from agps.errors import ProblemError
from agps.problem.cases import CASE, MOST_CASES, Cases, check_count
from agps.problem.reading import checks
from agps.store.export import text_cell
from agps.tables import TableError
from agps.tables.dialect import without_options
from agps.tables.listing import Listing
from agps.tables.read import skipped_note
from agps.text import matches, only_match

_REMARKS = re.compile(r"(?i)(?:note|comment|remark|description)s?")
_TOTAL = re.compile(r"(?i)(?:(?:grand )?totals?|sum|mean|average):?")


class Rows:
    """Rows holds a user's table. A column is read only when it is asked for, so an unused one cannot be wrong."""

    def __init__(self, argument: str, given: Any, most: int) -> None:
        self.path = Path(given).expanduser().absolute() if isinstance(given, str | os.PathLike) else None
        self.label, self.notes = f"{argument}: {given}" if self.path else argument, list[str]()
        self._held: list[Mapping[Any, Any]] = []
        self._listing = self._reading(lambda: Listing(path, most)) if (path := self.path) else None
        if self._listing:
            self.names, self.places = self._listing.names, [f"line {number}" for number in self._listing.lines]
            self.notes += [
                f"{self.label} {note}" for note in [skipped_note(self._listing.skipped, len(self.places))] if note
            ]
        else:
            self._held = _held(argument, given, most)
            self.names = list(dict.fromkeys(name for row in self._held for name in row))
            self.places = [f"row {number}" for number in range(1, len(self._held) + 1)]
        if not self.places:
            raise ProblemError(f"{self.label} is empty; give at least one")

    def find(self, name: str, others: Collection[str] = ()) -> str | None:
        """Return the column that a name means, unless that is the very name of one of the `others`."""
        free = [each for each in self.names if each == name or each not in others]
        if len(found := [free[at] for at in matches(name, free) or matches(text_cell(name), free)]) > 1:
            raise ProblemError(f"{self.label} has {found[0]!r} and {found[1]!r}, which may both be {name!r}; keep one")
        return found[0] if found else None

    def unit(self, name: str) -> str:
        """Return the unit that a file gives with the column's header, or an empty text if it gives none."""
        return self._listing.units.get(name, "") if self._listing else ""

    def values(self, name: str, as_text: bool = False, words: Collection[str] = ()) -> list[Any]:
        """Return a column's values, with None for a gap. In a file, `words` may stand among numbers."""
        if listing := self._listing:
            found: list[Any] = self._reading(lambda: listing.texts(name) if as_text else listing.values(name, words))
            return [None if each == "" else each for each in found]
        return [None if _is_gap(value := row.get(name)) else value for row in self._held]

    def _reading(self, read: Callable[[], Any]) -> Any:
        try:
            return read()
        except OSError as error:
            raise ProblemError(f"{self.label} cannot be read: {error.strerror}; mend the path") from None
        except TableError as error:
            raise ProblemError(f"{self.label} {without_options(str(error))}") from None


def read_cases(given: Any) -> tuple[Cases, Rows | None]:
    if given is None:
        return Cases(), None
    if isinstance(given, Mapping):
        if not given:
            raise ProblemError("cases is empty; give at least one")
        for name, settings in given.items():
            if not isinstance(settings, Mapping):
                raise ProblemError(
                    f"the case {name!r} is {checks.shown(settings)}; give its settings by name, as in {{'load': 2.5}}"
                )
        return Cases([(_name(name, "cases"), settings) for name, settings in given.items()]), None
    rows = Rows("cases", given, MOST_CASES)
    check_count(len(rows.places))
    column = next(filter(None, [only_match(name, rows.names) for name in ("name", CASE)]), None)
    names = rows.values(column, as_text=True) if column else range(1, len(rows.places) + 1)
    columns = {name: rows.values(name) for name in rows.names if name != column and not _REMARKS.fullmatch(str(name))}
    if rows.path and column and len(names) > 2 and _TOTAL.fullmatch(str(names[-1])):
        raise ProblemError(f"{rows.label} ends with the row {names[-1]!r}; delete it, or if it is a case, rename it")
    cases = [
        (
            _name(name, f"{rows.label}, {place},"),
            {setting: values[at] for setting, values in columns.items() if values[at] is not None},
        )
        for at, (name, place) in enumerate(zip(names, rows.places, strict=True))
    ]
    try:
        return Cases(cases), rows
    except ProblemError as error:
        raise ProblemError(f"{rows.label}: {error}" if rows.path else str(error)) from None


def _name(given: Any, place: str) -> str:
    if checks.is_number(given):
        return f"{given:.15g}"
    if not isinstance(given, str) or not given.strip():
        raise ProblemError(f"{place} has a case whose name is {checks.shown(given)}; name every case with a text")
    return str(given)


def _held(argument: str, given: Any, most: int) -> list[Mapping[Any, Any]]:
    if isinstance(given := records_of(given, argument == "cases"), Mapping):
        columns = {name: checks.sequence(f"{argument}[{name!r}]", each, "a list") for name, each in given.items()}
        if len(set(map(len, columns.values()))) > 1:
            raise ProblemError(f"{argument} has lists of several lengths; give each one value for every row")
        given = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    wanted = "a list of dicts, a DataFrame, or the path of a table"
    rows = checks.sequence(argument, islice(given, most + 1) if hasattr(given, "__next__") else given, wanted)
    for row in (row for row in rows if not isinstance(row, Mapping)):
        raise ProblemError(f"{argument} holds {checks.shown(row)}; give {wanted}")
    return rows


def records_of(frame: Any, names_rows: bool = False) -> Any:
    """Return a DataFrame as a dict for each row, and anything else as it is. An index of texts may name the rows."""
    if hasattr(frame, "to_dicts"):  # Polars
        return frame.to_dicts()
    if not (hasattr(frame, "columns") and hasattr(frame, "to_dict")):
        return frame
    if names_rows and "name" not in frame.columns and all(isinstance(each, str) for each in frame.index):
        frame = frame.rename_axis("name")
    return frame.reset_index(drop=not any(frame.index.names)).to_dict("records")


def _is_gap(value: Any) -> bool:
    return value is None or type(value).__name__ == "NAType" or (isinstance(value, float) and math.isnan(value))


def points_by_name(given: Any, names: Sequence[str]) -> Any:
    """Return rows of bare values as dicts by variable, and anything else as it is."""
    if not isinstance(given, list | tuple | np.ndarray) or any(isinstance(row, Mapping) for row in given[:1]):
        return given
    rows = [checks.sequence("a row of points", row, "a value for each variable") for row in given]
    for row in (row for row in rows if len(row) != len(names)):
        raise ProblemError(f"points has the row {checks.shown(row)}; give one value for each of {', '.join(names)}")
    return [dict(zip(names, row, strict=True)) for row in rows]
