"""The results that `known` brings from elsewhere, as the goal sees them."""

import copy
import hashlib
import math
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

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
from agps.problem.variables import Choice
from agps.runtime.planning.known_files import Row, Rows, precision_column, read_rows
from agps.search.priors import place
from agps.search.protocol import Answer, Trial
from agps.store import lines
from agps.store.export import text_cell
from agps.tables.read import skipped_note
from agps.text import loosely

if TYPE_CHECKING:
    from agps.runtime.planning.plan import Plan

WANTED = "the path of a table, a DataFrame, a list of dicts or of Evaluations, or False"


class Known(NamedTuple):
    results: Sequence[Answer] = ()
    notes: Sequence[str] = ()
    path: Path | None = None

    @property
    def digest(self) -> str:
        """Empty if there are no results."""
        rows = [[trial.x, trial.setting.text, outputs] for trial, outputs in self.results]
        return hashlib.sha256(lines.encode({"rows": rows})).hexdigest()[:16] if rows else ""


class _SkippedError(Exception):
    """The reason why a row is of no use."""


def read_known(given: Any, plan: "Plan", check: Callable[[], None] = lambda: None) -> Known:
    """`check` is called every thousand rows or so, and may raise to stop the reading."""
    if given is None or given is False:
        return Known()
    path = Path(given).expanduser().absolute() if isinstance(given, str | os.PathLike) else None
    label, reader = f"known: {given}" if path else "known", _RowReader(plan)
    rows, columns, skipped, doubts = (
        read_rows(path, label, plan, reader.names, check) if path else _held(given, plan, check)
    )
    if plan.cases and CASE in columns:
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
    return Known(results, [f"{label} {each}" for each in (note, *doubts) if each], path)


def _held(given: Any, plan: "Plan", check: Callable[[], None]) -> Rows:
    rows: list[Row] = []
    for row in _rows(given, plan):
        if not len(rows) % 1000:
            check()
        rows.append(row)
    return Rows(enumerate(rows), {name for row in rows for name in row}, {})


def _rows(given: Any, plan: "Plan") -> Iterator[Row]:
    if hasattr(given, "to_dicts"):  # Polars
        given = given.to_dicts()
    elif hasattr(given, "columns") and hasattr(given, "to_dict"):
        given = (given.reset_index() if any(given.index.names) else given).to_dict("records")
    precision = precision_column(plan)
    start = getattr(given, "start", None)  # a sweep's table knows its own variables
    for entry in checks.sequence("known", given, WANTED):
        if isinstance(entry, Evaluation):
            if entry.outputs:
                variables = start.named(entry.x) if start else _variables(entry, plan)
                yield {
                    **entry.outputs,
                    **variables,
                    precision: entry.eps,
                    **({CASE: entry.case} if entry.case else {}),
                }
        elif isinstance(entry, Mapping):
            yield _unnested(entry, precision)
        else:
            raise ProblemError(f"known holds {checks.shown(entry)}; give {WANTED}")


def _variables(evaluation: Evaluation, plan: "Plan") -> dict[str, Any]:
    space, choices = plan.space, iter(evaluation.choices)
    if len(evaluation.x) != len(space.names):
        raise ProblemError(
            f"known holds an Evaluation with {len(evaluation.x)} variables, but the problem has {len(space.names)}; "
            "give dicts by name instead"
        )
    places = zip(space.names, evaluation.x, space.choices, strict=True)
    return {name: next(choices, None) if listed else value for name, value, listed in places}


def _unnested(entry: Mapping[Any, Any], precision: str) -> Row:
    """Also a row of an export, as JSON or through pandas."""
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
    def __init__(self, plan: "Plan") -> None:
        self._plan = copy.copy(plan)  # a plan remembers how many residuals it has seen, which a table must not decide
        goal, self._formulas = plan.goal, plan.derived.formulas
        self._behind = plan.derived.behind(goal.outputs)
        self.names = [*sorted(goal.sources), *(name for name in self._behind if name not in plan.derived.inputs)]
        """The outputs that are of use."""
        self._precision, variables = precision_column(plan), plan.space.variables
        is_plain = not (
            plan.rows or any(each.log or each.values or each.spacing or each.is_whole for each in variables)
        )
        self._box, self._no_setting = [each.bounds for each in variables] if is_plain else [], Setting.of(None)

    def missing(self, columns: set[str]) -> list[str]:
        """A derived output may stand in for those that it is made from."""
        plan, found = self._plan, {*columns, *self._plan.space.names, *precision_names(self._plan.start.setting.value)}
        free = [each.name for each in plan.space.variables if each.bounds[0] < each.bounds[1]]
        for name in self._behind:
            found |= {name} if self._formulas[name].names <= found else set()
        lacking = plan.goal.sources - columns if plan.goal.fit else plan.goal.outputs - found
        lacking -= {*UNNAMED} if plan.goal.fit and columns & {*UNNAMED} else set()  # either will do
        return [*(name for name in free if name not in columns), *sorted(plan.derived.sources(lacking) - columns)]

    def read(self, row: Row) -> Answer:
        space = self._plan.space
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
        """Exact coordinates are slow, and a point inside a plain box comes back from them unchanged."""
        if self._box and all(low < value < high for value, (low, high) in zip(x, self._box, strict=True)):
            return tuple(value + 0.0 for value in x)
        space = self._plan.space
        if not (point := place(space, x)) and space.dimension:
            raise _SkippedError("outside the bounds or constraints")
        return space.x(point or space.origin)

    def _eps(self, row: Row) -> Any:
        first, eps = self._plan.start.setting.value, row.get(self._precision)
        if isinstance(first, Mapping) and not isinstance(eps, Mapping):
            eps = {name: row.get(f"eps.{name}", row.get(name)) for name in first}
            return None if any(map(_is_gap, eps.values())) else eps
        if _is_gap(eps) or first is None:
            return None
        return _number("eps", eps) if checks.is_number(first) and isinstance(eps, str) else eps

    def _viewed(self, trial: Trial, given: dict[str, Any]) -> Outputs:
        """Derived values are worked out afresh wherever the row allows, since their weights may have changed."""
        plan = self._plan
        eps = plan.schedule.final if trial.setting.value is None else trial.setting
        if plan.goal.fit or plan.goal.sources <= given.keys():
            simulated = {name: value for name, value in given.items() if name not in self._formulas}
            return plan.view(Trial(trial.x, eps), from_entries(simulated))
        values = precision_names(eps.value) | plan.space.named(trial.x) | given
        for name in self._behind:
            if self._formulas[name].names <= values.keys():
                values[name] = self._formulas[name].evaluate(values)
        names = {*given, *plan.goal.outputs} & values.keys()
        outputs = from_entries({name: read_output(name, values[name]) for name in sorted(names)})
        plan.goal.check(outputs)
        return outputs


def _value(name: str, given: Any, choices: Sequence[Choice]) -> float:
    if _is_gap(given):
        raise _SkippedError(f"no value under {name!r}")
    if not choices:
        return _number(name, given)
    for spelling in (str, text_cell, loosely):
        matches = [at for at, each in enumerate(choices) if spelling(str(each)) == spelling(str(given))]
        if len(matches) == 1:
            return float(matches[0])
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
