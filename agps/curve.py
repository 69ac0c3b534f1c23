"""One measured curve, from a file or from columns in memory. See docs/calibration.md."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from agps.errors import ProblemError
from agps.problem.exact import Floats
from agps.problem.goals.least_squares import Series, read_numbers
from agps.problem.reading import checks
from agps.tables.faults import TableError
from agps.tables.files import Column, Selection, read_table, skipped_note
from agps.tables.naming import place_of


class Curve:
    """Measurements of one output, for `LeastSquares`. They are read at once, and a row with a gap is skipped.

    Args:
        output: The simulator's output that was measured.
        data: The path of a text or .xlsx file, a DataFrame, or a dict of columns.
        along: The output, such as a time, along which `output` is interpolated to the measured places. Without it,
            the two are compared row by row.
        columns: The column for each of those names, by header or from 1. By default it is called as the output is.
        sigma: The measurements' standard deviation: a number, a column's header, or a number for each row.
        sheet: The sheet of a workbook that has several.
        decimal: "." or ",", for a file that leaves its decimal mark in doubt.
        sort: Whether the simulator lists its points in no order, as it may the nodes of a mesh.
    """

    def __init__(
        self,
        output: str,
        data: Any,
        along: str | None = None,
        columns: Mapping[str, Column] | None = None,
        sigma: Any = None,
        *,
        sheet: str | None = None,
        decimal: str | None = None,
        sort: bool = False,
    ) -> None:
        self.output = checks.text("output", output)
        self.along = None if along is None else checks.text("along", along)
        self.sigma, self._sort = sigma, checks.flag("sort", sort)
        if along == output:
            raise ProblemError(f"along is {along!r}, the output itself; give the one that it varies with, as a time")
        if self._sort and along is None:
            raise ProblemError("sort is set, but there is nothing to sort by; give along")
        names = [output, *filter(None, [along]), *([sigma] if isinstance(sigma, str) else [])]
        wanted = _wanted(names, {} if columns is None else columns)
        is_file = isinstance(data, str | os.PathLike)
        self.source = os.fsdecode(data) if is_file else f"the data of {output!r}"
        self._file = Path(self.source).expanduser().absolute() if is_file else None
        self._unit = "line" if is_file else "row"
        if not is_file and (sheet, decimal) != (None, None):
            raise ProblemError("sheet and decimal are for a file, but data is none; leave them out")
        try:
            found = self._from_file(self._file, wanted, sheet, decimal) if self._file else _from_memory(data, wanted)
        except TableError as error:
            raise ProblemError(f"{self.source} {error}{_hint(str(error), names, columns)}") from None
        if len(set(found.places)) < len(names):
            raise ProblemError(f"{' and '.join(map(repr, names))} share a column of {self.source}; give each its own")
        self.headers = dict(zip(names, found.names, strict=True))
        """What the data call the column of each name."""
        self._series = self._without_gaps(found)

    def __repr__(self) -> str:
        return f"Curve({self.output!r}, <{len(self._series.measured)} rows of {self.source}>, along={self.along!r})"

    def series(self) -> Series:
        return self._series

    def _from_file(self, path: Path, wanted: Sequence[Column], sheet: Any, decimal: Any) -> Selection:
        if decimal not in (None, ".", ","):
            raise ProblemError(f'decimal is {checks.shown(decimal)}; give "." or ","')
        try:
            table = read_table(path, sheet=None if sheet is None else checks.text("sheet", sheet), decimal=decimal)
        except OSError as error:
            raise ProblemError(f"cannot read the data {self.source!r}: {error.strerror}; mend the path") from None
        return table.select(wanted, optional=wanted)

    def _without_gaps(self, found: Selection) -> Series:
        """Row by row, a gap still has its place in the simulated array."""
        lines, skipped = np.array(found.lines), dict(found.skipped)
        kept = np.ones(len(lines), bool)
        for name, values in zip(found.names, found.columns, strict=True):
            if (gaps := ~np.isfinite(values)).all():
                raise ProblemError(f"{self.source} has no values under {name!r}; fill them in, or give another column")
            if (gaps & kept).any():
                skipped[f"no value under {name!r}"] = lines[gaps & kept].tolist()
            kept &= ~gaps
        if not kept.any():
            raise ProblemError(f"{self.source} has a gap in every row; fill some in, or give other columns")
        note = skipped_note(skipped, int(kept.sum()), self._unit)
        return Series(
            self.output,
            found.columns[0][kept],
            self._spread(found.columns[-1], lines, kept),
            self.along,
            found.columns[1][kept] if self.along else None,
            None if self.along or kept.all() else 1.0 * kept,
            [f"{self.source} {note}"] if note else [],
            self._sort,
            self._file and self._file.parent.resolve() / self._file.name,
        )

    def _spread(self, last_column: Floats, lines: Any, kept: Any) -> Floats | None:
        if self.sigma is None:
            return None
        spread = last_column if isinstance(self.sigma, str) else read_numbers("sigma", self.sigma)
        if not spread.ndim:
            return np.asarray(checks.positive("sigma", self.sigma))
        if len(spread) != len(kept):
            raise ProblemError(f"sigma has {len(spread)} numbers, but {self.source} has {len(kept)}; give one each")
        if (wrong := kept & ~((spread > 0) & np.isfinite(spread))).any():
            place = f"{self._unit} {lines[wrong][0]} of {self.source}"
            raise ProblemError(f"sigma is {spread[wrong][0]:g} for {place}; give a standard deviation above zero")
        return np.asarray(spread[kept])


def _wanted(names: Sequence[str], columns: object) -> list[Column]:
    if not isinstance(columns, Mapping):
        raise ProblemError(
            f"columns is {checks.shown(columns)}; give a header or a number for each of the names "
            f"{', '.join(map(repr, names))}, in a table or dict"
        )
    chosen: dict[str, Column] = {}
    for name, column in columns.items():
        if name not in names:
            raise ProblemError(f"columns has {name!r}, which this curve does not use; {checks.suggestion(name, names)}")
        label = f"the column of {name!r} (a header, or counted from 1)"
        chosen[name] = checks.text(label, column) if isinstance(column, str) else checks.whole(label, column, least=1)
    return [chosen.get(name, name) for name in names]


def _hint(fault: str, names: Sequence[str], columns: Mapping[str, Column] | None) -> str:
    """For a column that was looked for under its output's name."""
    unnamed = (name for name in names if name not in (columns or {}))
    name = next((name for name in unnamed if f"column {name!r};" in fault or f"called {name!r};" in fault), None)
    return f"{'.' * (not fault.endswith('?'))} Say in 'columns' which one holds {name!r}" if name else ""


def _from_memory(data: Any, wanted: Sequence[Column]) -> Selection:
    if not (isinstance(data, Mapping) or hasattr(data, "columns")):
        raise ProblemError(f"data is {checks.shown(data)}; give the path of a file, a DataFrame or a dict of columns")
    held = list(data.items()) if hasattr(data, "items") else [(name, data[name]) for name in data.columns]
    if getattr(getattr(data, "index", None), "name", None) not in (None, *(label for label, _ in held)):
        held.append((data.index.name, data.index.to_numpy()))
    places = [place_of(column, [[str(label) for label, _ in held]]) for column in wanted]
    for column, place in zip(wanted, places, strict=True):
        if isinstance(column, int) and held[place][0] != column and column in (label for label, _ in held):
            raise TableError(f"has a column labelled {column} that is not number {column} from 1; give '{column}'")
    names = [str(held[place][0]) for place in places]
    columns = [np.atleast_1d(read_numbers(f"column {held[at][0]!r}", _gaps_as_nan(held[at][1]))) for at in places]
    if len(set(map(len, columns))) > 1:
        sizes = " and ".join(f"{len(column)} under {name!r}" for name, column in zip(names, columns, strict=True))
        raise TableError(f"has {sizes}; give columns of one length, with NaN for a gap")
    return Selection(columns, names, list(range(1, len(columns[0]) + 1)), {}, places)


def _gaps_as_nan(column: Any) -> Any:
    """Be they None, pandas' NA or masked."""
    if isinstance(column, np.ma.MaskedArray) or hasattr(column, "isna"):
        gaps = column.isna() if hasattr(column, "isna") else np.ma.getmaskarray(column)
        return [np.nan if gap else each for each, gap in zip(column, gaps, strict=True)] if gaps.any() else column
    return [np.nan if each is None else each for each in column] if isinstance(column, list | tuple) else column
