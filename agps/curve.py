"""This module reads one measured curve, from a file or from columns in memory. See docs/calibration.md."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from agps.errors import ProblemError
from agps.problem.exact import Floats
from agps.problem.goals.least_squares import Series, read_numbers
from agps.problem.reading import checks
from agps.tables import Dialect, TableError, dates
from agps.tables.cells import is_date_or_time
from agps.tables.experiments import Indices, Picker, Timing
from agps.tables.headers import place_of
from agps.tables.read import Column, Selection, read_table, skipped_note


class Curve:
    """A Curve holds measurements of one output for `LeastSquares`. It reads them at once, and skips rows with a gap.

    Args:
        output: The simulator's output that was measured.
        data: The path of a text or .xlsx file, a DataFrame, or a dict of columns.
        along: The output, such as a time, along which `output` is interpolated to the measured places. Without it,
            the two are compared row by row.
        columns: The column of `output` or `along` by that name, as a header or a number from 1. Default: the name.
        sigma: The measurements' standard deviation: a number, a column's header, or a number for each row. A
            pandas Series goes by its labels, if the data have them.
        sheet: The sheet of a workbook that has several.
        decimal: "." or ",", for a file whose decimal mark is ambiguous.
        sort: Whether the simulator lists its points in no order, as it may the nodes of a mesh.
        separator: The character between a file's cells, or " " for any blanks.
        header: The number of the header's line in a file, from 1, or False if it has none.
        missing: A number, a text or a list of them that mark a missing reading, as -9999 often does.
        encoding: The name of a file's codec, such as "shift_jis".
        by: The column that names each row's case, in a table of several experiments.
        case: The case in which all the rows were measured.
        where: Only the rows with these values count: a value or a list of them, by column.
        origin: For a column of dates or clock times: when `along` is zero, or "first" for each case's earliest row.
        unit: What `along` then counts: "seconds", "minutes", "hours", "days", "weeks" or "years".
        date_format: How the dates are written, as for `strptime`, if that is ambiguous.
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
        separator: str | None = None,
        header: int | None = None,
        missing: Any = None,
        encoding: str | None = None,
        by: Column | None = None,
        case: str | None = None,
        where: Mapping[str, Any] | None = None,
        origin: Any = None,
        unit: str | None = None,
        date_format: str | None = None,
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
        picker, timing = _read_picker(by, case, where), _read_timing(along, origin, unit, date_format)
        texts = [*picker.columns, *(wanted[1:2] if timing else ())]
        wanted += [each for each in dict.fromkeys(picker.columns) if each not in wanted]
        is_file = isinstance(data, str | os.PathLike)
        self.source = os.fsdecode(data) if is_file else f"the data of {output!r}"
        self._file = Path(self.source).expanduser().absolute() if is_file else None
        self._unit = "line" if is_file else "row"
        try:
            dialect = Dialect(separator, decimal, header, missing, encoding)
        except ValueError as error:
            raise ProblemError(str(error)) from None
        if not is_file and (sheet is not None or dialect != Dialect(missing=missing)):
            raise ProblemError(
                "sheet, separator, decimal, header and encoding are for a file, but data is none; leave them out"
            )
        self._labels = None if is_file else _labels_of(data)
        try:
            found = (
                self._from_file(self._file, wanted, texts, sheet, dialect)
                if self._file
                else _from_memory(data, wanted, texts, dialect)
            )
            if len(set(found.places[: len(names)])) < len(names):
                raise ProblemError(
                    f"{' and '.join(map(repr, names))} share a column of {self.source}; give each its own"
                )
            cells = dict(zip(wanted, found.columns, strict=True))
            groups = picker.groups(cells, found.lines, self._unit, found.skipped)
            found = found._replace(columns=found.columns[: len(names)], names=found.names[: len(names)])
            if timing:
                cautions = timing.cautions(found.columns[1], found.lines, groups[picker.case]) if by is None else ()
                found = found._replace(cautions=[*found.cautions, *cautions])
                found.columns[1] = timing.places(found.columns[1], found.lines, picker.all_rows(cells, groups))
        except TableError as error:
            fault = str(error).replace(" in line ", f" in {self._unit} ")
            raise ProblemError(f"{self.source} {fault}{_hint(fault, names, columns)}") from None
        self.headers = dict(zip(names, found.names, strict=True))
        """This maps each name to the header of its column in the data."""
        self.dialect = found.dialect
        """This says how the data were read: the options that were given, and those that were detected."""
        self._series = self._without_gaps(found, np.sort(np.concatenate(list(groups.values()))))
        self.by_case = [
            replace(self._without_gaps(found, rows), notes=(), case=name, source=self._place(found, rows, by))
            for name, rows in groups.items()
            if name is not None and np.isfinite([column[rows] for column in found.columns]).all(axis=0).any()
        ]
        """This holds a series for each case that has measurements."""
        if timing and timing.origin == dates.FIRST:
            self.by_case = [replace(each, timed_by=self) for each in self.by_case]
        self.by_case[:1] = [replace(each, notes=self._series.notes) for each in self.by_case[:1]]

    def __repr__(self) -> str:
        return f"Curve({self.output!r}, <{len(self._series.measured)} rows of {self.source}>, along={self.along!r})"

    def series(self) -> Series:
        return self._series

    def _place(self, found: Selection, rows: Indices, by: Column | None) -> str:
        return (
            f"the curve from {self.source}" if by is None else f"{self._unit} {found.lines[rows[0]]} of {self.source}"
        )

    def _from_file(
        self, path: Path, wanted: Sequence[Column], texts: Sequence[Column], sheet: Any, dialect: Dialect
    ) -> Selection:
        try:
            table = read_table(path, sheet=None if sheet is None else checks.text("sheet", sheet), dialect=dialect)
        except OSError as error:
            raise ProblemError(f"cannot read the data {self.source!r}: {error.strerror}; mend the path") from None
        return table.select(wanted, texts=texts, optional=wanted)

    def _without_gaps(self, found: Selection, rows: Indices) -> Series:
        """Return the given rows as a series, without the rows that have a gap.

        When the two are compared row by row, a gap still has its place in the simulated array.
        """
        lines, skipped, count = np.asarray(found.lines)[rows], dict(found.skipped), len(found.lines)
        found = found._replace(columns=[column[rows] for column in found.columns])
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
            self._spread(found.columns[-1], lines, kept, rows, count),
            self.along,
            found.columns[1][kept] if self.along else None,
            None if self.along or kept.all() else 1.0 * kept,
            [f"{self.source} {each}" for each in (note, *found.cautions) if each],
            self._sort,
            self._file and self._file.parent.resolve() / self._file.name,
            headers=[(name, self.headers[name]) for name in (self.output, self.along) if name],
        )

    def _spread(self, last_column: Floats, lines: Any, kept: Any, rows: Indices, count: int) -> Floats | None:
        if self.sigma is None:
            return None
        is_column = isinstance(self.sigma, str)
        spread = last_column if is_column else read_numbers("sigma", _by_label("sigma", self.sigma, self._labels))
        if not spread.ndim:
            return np.asarray(checks.positive("sigma", self.sigma))
        if not is_column and len(spread) != count:
            raise ProblemError(f"sigma has {len(spread)} numbers, but {self.source} has {count}; give one each")
        spread = spread if is_column else spread[rows]
        if (wrong := kept & ~((spread > 0) & np.isfinite(spread))).any():
            place = f"{self._unit} {lines[wrong][0]} of {self.source}"
            raise ProblemError(f"sigma is {spread[wrong][0]:g} for {place}; give a standard deviation above zero")
        return np.asarray(spread[kept])


def _read_picker(by: Any, case: Any, where: Any) -> Picker:
    if by is not None and case is not None:
        raise ProblemError("both by and case are given; name the column of the cases, or the one case of all rows")
    if where is not None and not isinstance(where, Mapping):
        raise ProblemError(f'where is {checks.shown(where)}; give a value by column, as in {{"sensor": "top"}}')
    allowed = {
        checks.text("a column in where", column): list(each) if isinstance(each, list | tuple | set) else [each]
        for column, each in (where or {}).items()
    }
    by = by if by is None else checks.text("by", by) if isinstance(by, str) else checks.whole("by", by, least=1)
    case = case if case is None else f"{case:.15g}" if checks.is_number(case) else checks.text("case", case)
    return Picker(by, case, allowed)


def _read_timing(along: str | None, origin: Any, unit: Any, date_format: Any) -> Timing | None:
    if origin is None and unit is None and date_format is None:
        return None
    if along is None:
        raise ProblemError("origin, unit and date_format are for the column of `along`; give that too")
    if not isinstance(unit, str) or unit.removesuffix("s") + "s" not in dates.SECONDS:
        raise ProblemError(f"unit is {checks.shown(unit)}; say what {along!r} counts: {', '.join(dates.SECONDS)}")
    date_format = None if date_format is None else checks.text("date_format", date_format)
    try:
        return Timing(
            origin if origin == dates.FIRST else dates.moment(origin), unit.removesuffix("s") + "s", date_format
        )
    except ValueError:
        raise ProblemError(
            f'origin is {checks.shown(origin)}; write it as "2024-03-01", "2024-03-01 08:30", "08:30" or "first"'
        ) from None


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
    """Return a hint about dates, or about a column that was looked for under its output's name."""
    if (cell := re.search(r"where '(.*?)' under .* is no number", fault)) and is_date_or_time(cell[1]):
        return ". For dates or clock times along the curve, give `unit` and `origin`"
    unnamed = (name for name in names if name not in (columns or {}))
    name = next((name for name in unnamed if f"column {name!r};" in fault or f"called {name!r};" in fault), None)
    return f"{'.' * (not fault.endswith('?'))} Say in 'columns' which one holds {name!r}" if name else ""


def _labels_of(data: Any) -> Any:
    """Return the labels of a DataFrame's rows, or of the first Series in a dict. Return None if they have none."""
    return next(
        (each.index for each in (data.values() if isinstance(data, Mapping) else [data]) if hasattr(each, "loc")), None
    )


def _by_label(name: str, column: Any, labels: Any) -> Any:
    """Return a pandas Series in the order of the data's rows.

    If the labels differ and either set is just 0, 1, 2 and so on, the Series keeps its own order.
    """
    if labels is None or not hasattr(column, "loc") or column.index.equals(labels):
        return column
    if column.index.is_unique and labels.isin(column.index).all():
        return column.loc[labels]
    if any(list(each) == list(range(len(each))) for each in (column.index, labels)):
        return column
    raise ProblemError(f"{name} has other labels than the rows of the data; give it their index, or give a plain list")


def _from_memory(data: Any, wanted: Sequence[Column], texts: Sequence[Column], dialect: Dialect) -> Selection:
    if not (isinstance(data, Mapping) or hasattr(data, "columns")):
        raise ProblemError(f"data is {checks.shown(data)}; give the path of a file, a DataFrame or a dict of columns")
    held = list(data.items()) if hasattr(data, "items") else [(name, data[name]) for name in data.columns]
    if getattr(getattr(data, "index", None), "name", None) not in (None, *(label for label, _ in held)):
        held.append((data.index.name, data.index.to_numpy()))
    places = [place_of(column, [str(label) for label, _ in held]) for column in wanted]
    for column, place in zip(wanted, places, strict=True):
        if isinstance(column, int) and held[place][0] != column and column in (label for label, _ in held):
            raise TableError(f"has a column labelled {column} that is not number {column} from 1; give '{column}'")
    names = [str(held[place][0]) for place in places]
    columns: list[Any] = []
    for column, at in zip(wanted, places, strict=True):
        name = f"column {held[at][0]!r}"
        given = _gaps_as_nan(_by_label(name, held[at][1], _labels_of(data)))
        if column in texts:
            columns.append(list(given) if np.ndim(given) else [given])
            continue
        if dialect.marks and np.ndim(given) == 1:
            given = [np.nan if isinstance(each, str) and each.strip() in dialect.marks else each for each in given]
        columns.append(dialect.masked(np.atleast_1d(read_numbers(name, given))))
    if len(set(map(len, columns))) > 1:
        sizes = " and ".join(f"{len(column)} under {name!r}" for name, column in zip(names, columns, strict=True))
        raise TableError(f"has {sizes}; give columns of one length, with NaN for a gap")
    return Selection(columns, names, range(1, len(columns[0]) + 1), {}, places, dialect=dialect)


def _gaps_as_nan(column: Any) -> Any:
    """Return a column with NaN for each gap, whether that is None, pandas' NA or masked."""
    if isinstance(column, np.ma.MaskedArray) or hasattr(column, "isna"):
        gaps = column.isna() if hasattr(column, "isna") else np.ma.getmaskarray(column)
        return [np.nan if gap else each for each, gap in zip(column, gaps, strict=True)] if gaps.any() else column
    return [np.nan if each is None else each for each in column] if isinstance(column, list | tuple) else column
