"""This module reads the results that `known` brings from elsewhere, in a file or in memory, as the goal sees them."""

import copy
import hashlib
import math
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from agps.errors import EvaluationError, ProblemError
from agps.events import Evaluation
from agps.outputs import Outputs, from_entries
from agps.problem.cases import CASE
from agps.problem.goals.derived import precision_names
from agps.problem.goals.least_squares import UNNAMED
from agps.problem.precision import Setting
from agps.problem.reading import checks
from agps.problem.reading.replies import read_output
from agps.problem.variables import Choice, by_element
from agps.runtime.formulation import Formulation
from agps.runtime.rows import records_of
from agps.search.priors import place
from agps.search.protocol import Answer, Trial
from agps.store import lines
from agps.store.export import text_cell
from agps.tables import TableError
from agps.tables.dialect import without_options
from agps.tables.read import DataTable, read_table, skipped_note
from agps.text import matches

WANTED = "the path of a table, a DataFrame, a list of dicts or of Evaluations, or False"
Row = dict[str, Any]
MOST_ROWS = 2_000_000  # fewer than of measurements, since each becomes an object


class Known(NamedTuple):
    results: Sequence[Answer] = ()
    notes: Sequence[str] = ()
    path: Path | None = None

    @property
    def digest(self) -> str:
        """Return a hash of the results, or an empty text if there are none."""
        rows = [[trial.x, trial.setting.text, outputs] for trial, outputs in self.results]
        return hashlib.sha256(lines.encode({"rows": rows})).hexdigest()[:16] if rows else ""


class Rows(NamedTuple):
    numbered: Iterator[tuple[int, Row]]
    columns: set[str]
    skipped: dict[str, list[int]]  # the numbers of the other lines, by the reason
    cautions: Sequence[str] = ()


class _SkippedError(Exception):
    """A row is of no use, and the message says why."""


def read_known(given: Any, problem: Formulation, check: Callable[[], None] = lambda: None) -> Known:
    """Read the option `known`. `check` is called every thousand rows or so, and may raise to stop the reading."""
    if given is None or given is False:
        return Known()
    path = Path(given).expanduser().absolute() if isinstance(given, str | os.PathLike) else None
    label, reader = f"known: {given}" if path else "known", _RowReader(problem)
    rows, columns, skipped, cautions = (
        read_rows(path, label, problem, reader.names, check) if path else _held(given, problem, check)
    )
    if problem.cases and CASE in columns:
        raise ProblemError(f"{label} has a row for each case; give one for each point, as `agps export --points` does")
    if columns and (missing := reader.missing(columns)):
        hint = checks.suggestion(missing[0], sorted(columns)).replace("choose from", "it has")
        raise ProblemError(f"{label} has no column {missing[0]!r}; add it, or mend its header ({hint})")
    results = []
    for count, (number, row) in enumerate(rows):
        if not count % 1000:
            check()
        try:
            results.append(reader.read(row))
        except _SkippedError as reason:
            skipped.setdefault(str(reason), []).append(number)
        except (EvaluationError, ProblemError) as error:
            raise ProblemError(f"{label}, {'line' if path else 'row'} {number}: {error}") from None
    note = skipped_note(skipped, len(results), "line" if path else "row")
    return Known(results, [f"{label} {each}" for each in (note, *cautions) if each], path)


def _held(given: Any, problem: Formulation, check: Callable[[], None]) -> Rows:
    rows: list[Row] = []
    for row in _rows(given, problem):
        if not len(rows) % 1000:
            check()
        rows.append(row)
    return Rows(enumerate(rows), {name for row in rows for name in row}, {})


def _rows(given: Any, problem: Formulation) -> Iterator[Row]:
    given = records_of(given)
    precision = precision_column(problem)
    start = getattr(given, "start", None)  # a sweep's table knows its own variables
    for entry in checks.sequence("known", given, WANTED):
        if isinstance(entry, Evaluation):
            if entry.outputs:
                variables = start.named(entry.x) if start else _variables(entry, problem)
                yield {
                    **entry.outputs,
                    **variables,
                    precision: entry.eps,
                    **({CASE: entry.case} if entry.case else {}),
                }
        elif isinstance(entry, Mapping):
            yield by_element("known", _unnested(entry, precision), problem.space.sizes)
        else:
            raise ProblemError(f"known holds {checks.shown(entry)}; give {WANTED}")


def _variables(evaluation: Evaluation, problem: Formulation) -> dict[str, Any]:
    space, choices = problem.space, iter(evaluation.choices)
    if len(evaluation.x) != len(space.names):
        raise ProblemError(
            f"known holds an Evaluation with {len(evaluation.x)} variables, but the problem has {len(space.names)}; "
            "give dicts by name instead"
        )
    places = zip(space.names, evaluation.x, space.choices, strict=True)
    return {name: next(choices, None) if listed else value for name, value, listed in places}


def _unnested(entry: Mapping[Any, Any], precision: str) -> Row:
    """Flatten a row, which may be one of an export, as JSON or through pandas."""
    row = {str(name): value for name, value in entry.items()}
    for group in ("outputs", "variables"):
        if f"{group}.eps" in row or (isinstance(row.get(group), Mapping) and "eps" in row[group]):
            row.setdefault(precision, row.get("eps"))
        row |= {name.removeprefix(f"{group}."): value for name, value in row.items() if name.startswith(f"{group}.")}
        row |= nested if isinstance(nested := row.get(group), Mapping) else {}
    for stem in [name.removesuffix("[0]") for name in row if name.endswith("[0]")]:
        elements: list[Any] = []
        while not _is_gap(element := row.get(f"{stem}[{len(elements)}]")):
            elements.append(element)
        row[stem] = elements or None
    return row


class _RowReader:
    def __init__(self, problem: Formulation) -> None:
        self._problem = copy.copy(
            problem
        )  # a problem remembers how many residuals it has seen, which a table must not decide
        goal, self._formulas = problem.goal, problem.derived.formulas
        self._behind = problem.derived.behind(goal.outputs)
        self.names = [*sorted(goal.sources), *(name for name in self._behind if name not in problem.derived.inputs)]
        """These are the names of the outputs that the goal can use."""
        self._precision, variables = precision_column(problem), problem.space.variables
        is_plain = not (
            problem.rows or any(each.log or each.values or each.spacing or each.is_whole for each in variables)
        )
        self._box, self._no_setting = [each.bounds for each in variables] if is_plain else [], Setting.of(None)

    def missing(self, columns: set[str]) -> list[str]:
        """List the columns that are needed but absent. A derived output may stand in for those that it is made from."""
        problem, found = (
            self._problem,
            {*columns, *self._problem.space.names, *precision_names(self._problem.start.setting.value)},
        )
        free = [each.name for each in problem.space.variables if each.bounds[0] < each.bounds[1]]
        for name in self._behind:
            found |= {name} if self._formulas[name].names <= found else set()
        lacking = problem.goal.sources - columns if problem.goal.fit else problem.goal.outputs - found
        lacking -= {*UNNAMED} if problem.goal.fit and columns & {*UNNAMED} else set()  # either will do
        return [*(name for name in free if name not in columns), *sorted(problem.derived.sources(lacking) - columns)]

    def read(self, row: Row) -> Answer:
        space = self._problem.space
        x = tuple(
            _value(each.name, row.get(each.name), listed)
            if each.name in row or each.bounds[0] < each.bounds[1]
            else float(each.start)
            for each, listed in zip(space.variables, space.choices, strict=True)
        )
        x, eps = self._placed(x), self._eps(row)
        trial = Trial(x, self._no_setting if eps is None else Setting.of(eps))
        given = {name: _output(name, row[name]) for name in self.names if not _is_gap(row.get(name))}
        try:
            return Answer(trial, self._viewed(trial, given))
        except EvaluationError as error:
            absent = [name for name in self.names if name in row and name not in given]
            raise _SkippedError(f"no value under {absent[0]!r}" if absent else str(error).partition(";")[0]) from None

    def _placed(self, x: tuple[float, ...]) -> tuple[float, ...]:
        """Return the point as the search has it. In a plain box, the slow exact coordinates would change nothing."""
        if self._box and all(low < value < high for value, (low, high) in zip(x, self._box, strict=True)):
            return tuple(value + 0.0 for value in x)
        space = self._problem.space
        if not (point := place(space, x)) and space.dimension:
            raise _SkippedError("outside the bounds or constraints")
        return space.x(point or space.origin)

    def _eps(self, row: Row) -> Any:
        first, eps = self._problem.start.setting.value, row.get(self._precision)
        if isinstance(first, Mapping) and not isinstance(eps, Mapping):
            eps = {name: row.get(f"eps.{name}", row.get(name)) for name in first}
            return None if any(map(_is_gap, eps.values())) else eps
        if _is_gap(eps) or first is None:
            return None
        return _number("eps", eps) if checks.is_number(first) and isinstance(eps, str) else eps

    def _viewed(self, trial: Trial, given: dict[str, Any]) -> Outputs:
        """Return a row's outputs for the goal, derived afresh where the row allows, since weights may have changed."""
        problem = self._problem
        eps = problem.schedule.final if trial.setting.value is None else trial.setting
        if problem.goal.fit or problem.goal.sources <= given.keys():
            simulated = {name: value for name, value in given.items() if name not in self._formulas}
            return problem.view(Trial(trial.x, eps), from_entries(simulated))
        values = precision_names(eps.value) | problem.space.named(trial.x) | given
        for name in self._behind:
            if self._formulas[name].names <= values.keys():
                values[name] = self._formulas[name].evaluate(values)
        names = {*given, *problem.goal.outputs} & values.keys()
        outputs = from_entries({name: read_output(name, values[name]) for name in sorted(names)})
        problem.goal.check(outputs)
        return outputs


def _value(name: str, given: Any, choices: Sequence[Choice]) -> float:
    if _is_gap(given):
        raise _SkippedError(f"no value under {name!r}")
    if not choices:
        return _number(name, given)
    if len(places := matches(given, choices, text_cell)) == 1:
        return float(places[0])
    raise _SkippedError(f"{checks.shown(given)} is no choice of {name!r}")


def _number(name: str, given: Any) -> float:
    try:
        number = float(given) if isinstance(given, str) else given
    except ValueError:
        number = given
    return float(number) if isinstance(number, float) and math.isfinite(number) else checks.number(repr(name), number)


def _output(name: str, given: Any) -> Any:
    return (
        _number(name, given)
        if isinstance(given, str) or type(given) in (float, np.float64)
        else read_output(f"the output {name!r}", given)
    )


def _is_gap(value: Any) -> bool:
    if isinstance(value, float):
        return not math.isfinite(value)
    if isinstance(value, str):
        return value.strip().casefold() in ("", "nan")
    return value is None or type(value).__name__ == "NAType" or (checks.is_number(value) and not math.isfinite(value))


def precision_column(problem: Formulation) -> str:
    """Name the precision's column: "eps", or "precision" if a variable or an output that the goal uses is "eps"."""
    return "precision" if "eps" in {*problem.space.names, *problem.goal.sources} else "eps"


def read_rows(path: Path, label: str, problem: Formulation, outputs: Sequence[str], check: Callable[[], None]) -> Rows:
    try:
        return _select(read_table(path, most=MOST_ROWS, check=check), problem, outputs)
    except OSError as error:
        raise ProblemError(f"{label} cannot be read: {error.strerror}; mend the path") from None
    except TableError as error:
        raise ProblemError(f"{label} {without_options(str(error))}") from None


def _select(table: DataTable, problem: Formulation, outputs: Sequence[str]) -> Rows:
    space, first = problem.space, problem.start.setting.value
    column = precision_column(problem)
    precisions = (
        {f"eps.{name}": each for name, each in first.items()} if isinstance(first, Mapping) else {column: first}
    )
    precisions = {name: each for name, each in precisions.items() if isinstance(each, str) or checks.is_number(each)}
    arrays = {name: elements for name in outputs if (elements := _elements(table, name))}
    groups = dict.fromkeys(space.names, "variables.") | {name: "outputs." for name in outputs if name not in arrays}
    found = {name: _find(table, group + name, name) for name, group in groups.items()}
    found |= {name: _find(table, name, name.removeprefix("eps.")) for name in precisions}
    if column in precisions and _find(table, "variables.eps", "outputs.eps"):  # an export keeps the two apart
        found[column] = found[column] or _find(table, "eps")
    places = _each_once(table, {name: place for name, place in found.items() if place})
    texts = {name for name, choices in zip(space.names, space.choices, strict=True) if choices}
    texts |= {name for name, each in precisions.items() if isinstance(each, str)}

    wanted = [*places.values(), *(place for each in arrays.values() for place in each)]
    selection = table.select(wanted, texts={places[name] for name in texts & places.keys()}, optional={*wanted})
    columns = dict(zip(wanted, selection.columns, strict=True))
    blank = dict.fromkeys(filter(None, table.names[:100]))  # so that an error can suggest them

    def row(at: int) -> Row:
        found = blank | {name: columns[place][at] for name, place in places.items()}
        for name, elements in arrays.items():
            values = np.array([columns[place][at] for place in elements])
            length = np.flatnonzero(~np.isnan(values)).max(initial=-1) + 1  # shorter ones end in gaps
            found[name] = values[:length] if length else None
        return found

    numbered = ((line, row(at)) for at, line in enumerate(selection.lines))
    return Rows(numbered, set(row(0)), selection.skipped, [*map(without_options, selection.cautions)])


def _find(table: DataTable, *names: str) -> int | None:
    """Return the number, from 1, of the column with the first of these names that the table has, or None."""
    for name in (*names, *map(text_cell, names)):
        try:
            return table.place_of(name) + 1
        except TableError as error:
            if not str(error).startswith("has no column"):
                raise
    return None


def _each_once(table: DataTable, places: dict[str, int]) -> dict[str, int]:
    """Drop a name whose column another name matches exactly, so that the column T does not pass for t as well."""
    exact = {place for name, place in places.items() if name in table.names[place - 1]}
    return {name: place for name, place in places.items() if place not in exact or name in table.names[place - 1]}


def _elements(table: DataTable, name: str) -> list[int]:
    """Return the numbers of the columns name[0], name[1] and so on."""
    numbers = {header: number for number, header in enumerate(table.names, 1)}
    stem = f"outputs.{name}" if f"outputs.{name}[0]" in numbers else name
    places: list[int] = []
    while number := numbers.get(f"{stem}[{len(places)}]"):
        places.append(number)
    return places
