"""This module reads one long table of several experiments: which rows count, the case of each, and its time."""

import contextlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from agps.tables import dates
from agps.tables.dialect import TableError
from agps.tables.read import Column
from agps.text import loosely, matches

Indices = NDArray[np.intp]


class Picker(NamedTuple):
    by: Column | None
    case: str | None
    where: Mapping[str, Sequence[Any]]

    @property
    def columns(self) -> list[Column]:
        return [*self.where, *([] if self.by is None else [self.by])]

    def all_rows(self, cells: Mapping[Column, Any], groups: Mapping[str | None, Indices]) -> list[Indices]:
        """Return all rows of each case, whatever `where` says, since a channel may begin after its experiment."""
        if self.by is None:
            return list(groups.values())
        rows: dict[str | None, list[int]] = {}
        for row, cell in enumerate(cells[self.by]):
            rows.setdefault(_label(cell), []).append(row)
        return [np.array(rows[label]) for label in groups]

    def groups(
        self, cells: Mapping[Column, Any], lines: Sequence[int], unit: str, skipped: dict[str, list[int]]
    ) -> dict[str | None, Indices]:
        """Return the rows that count, by their case, and add to `skipped`. Raise TableError if there are none."""
        kept = np.ones(len(lines), bool)
        for column, values in self.where.items():
            labels, matching = list(map(_label, cells[column])), set[str]()
            present = list(dict.fromkeys(labels))
            for given, value in zip(values, map(_label, values), strict=True):
                if not isinstance(given, str) and value:  # a number has no spelling
                    found = [each for each in present if loosely(each) == loosely(value)]
                elif len(found := [present[at] for at in matches(value, present)] or [""] * (value in present)) > 1:
                    raise TableError(
                        f"has {found[0]!r} and {found[1]!r} under {column!r}, which may both be {value!r}; list in "
                        "`where` each spelling that counts"
                    )
                if not found:
                    listed = ", ".join(map(repr, present[:10])) + ", ..." * (len(present) > 10)
                    raise TableError(
                        f"has no {unit} with {value!r} under {column!r}; mend `where`, for it has {listed}"
                    )
                matching.update(found)
            alike = {each for each in present if loosely(each) in set(map(loosely, matching))} - matching
            for label, line in ((label, line) for label, line in zip(labels, lines, strict=True) if label in alike):
                skipped.setdefault(f"{label!r} under {column!r} is spelt otherwise than in `where`", []).append(line)
            kept &= [label in matching for label in labels]
            if gaps := [line for line, label in zip(lines, labels, strict=True) if not label and "" not in matching]:
                skipped[f"no value under {column!r}"] = gaps
        if not kept.any():
            raise TableError(f"has no {unit} with all the values of `where` at once; mend that")
        if self.by is None:
            return {self.case: np.flatnonzero(kept)}
        groups: dict[str | None, list[int]] = {}
        for row in np.flatnonzero(kept).tolist():
            if not (label := _label(cells[self.by][row])):
                raise TableError(f"names no case in line {lines[row]}; fill in {self.by!r} in every row")
            groups.setdefault(label, []).append(row)
        return {label: np.array(rows) for label, rows in groups.items()}


class Timing(NamedTuple):
    origin: dates.Moment | str | None
    unit: str
    date_format: str | None

    def places(self, cells: Sequence[Any], lines: Sequence[int], groups: Iterable[Indices]) -> NDArray[np.float64]:
        """Return each row's time since its group's origin, with NaN in the rows that do not count."""
        places, times = np.full(len(cells), np.nan), dates.moments(cells, lines, self.date_format)
        for rows in groups:
            places[rows] = dates.elapsed([times[at] for at in rows], [lines[at] for at in rows], self.origin, self.unit)
        return places

    def cautions(self, cells: Sequence[Any], lines: Sequence[int], rows: Indices) -> Iterator[str]:
        """Yield a warning if rows that `where` leaves out begin before these and overlap them, as channels may."""
        if self.origin == dates.FIRST and len(rows) < len(cells):
            with contextlib.suppress(TableError):  # the times of the other rows may be anything
                places = self.places(cells, lines, [np.arange(len(cells))])
                start, others = np.nanmin(places[rows]), np.delete(places, rows)
                if start > 0 and np.any((start <= others) & (others <= np.nanmax(places[rows]))):
                    yield (
                        f"begins {start:g} {self.unit} before the rows that `where` picks, but their origin is their "
                        "own first. If all rows are of one test, give the date of its start as the origin"
                    )


def _label(cell: Any) -> str:
    if isinstance(cell, float | np.floating):
        return "" if np.isnan(cell) else f"{cell:.15g}"
    return "" if cell is None else str(cell).strip()
