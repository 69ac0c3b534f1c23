"""The rows of a file of earlier results, with just the columns that a problem uses."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from agps.errors import ProblemError
from agps.problem.reading import checks
from agps.store.export import text_cell
from agps.tables import TableError
from agps.tables.dialect import without_options
from agps.tables.read import DataTable, read_table

if TYPE_CHECKING:
    from agps.runtime.planning.plan import Plan

Row = dict[str, Any]
MOST_ROWS = 2_000_000  # fewer than of measurements, since each becomes an object


class Rows(NamedTuple):
    numbered: Iterator[tuple[int, Row]]
    columns: set[str]
    skipped: dict[str, list[int]]  # the numbers of the other lines, by the reason
    doubts: Sequence[str] = ()


def precision_column(plan: "Plan") -> str:
    """Its name gives way to that of a variable or an output, as in the rows of a sweep."""
    return "precision" if "eps" in {*plan.space.names, *plan.goal.sources} else "eps"


def read_rows(path: Path, label: str, plan: "Plan", outputs: Sequence[str], check: Callable[[], None]) -> Rows:
    try:
        return _select(read_table(path, most=MOST_ROWS, check=check), plan, outputs)
    except OSError as error:
        raise ProblemError(f"{label} cannot be read: {error.strerror}; mend the path") from None
    except TableError as error:
        raise ProblemError(f"{label} {without_options(str(error))}") from None


def _select(table: DataTable, plan: "Plan", outputs: Sequence[str]) -> Rows:
    space, first = plan.space, plan.start.setting.value
    column = precision_column(plan)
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
    return Rows(numbered, set(row(0)), selection.skipped, [*map(without_options, selection.doubts)])


def _find(table: DataTable, *names: str) -> int | None:
    """The column's number, from 1."""
    for name in (*names, *map(text_cell, names)):
        try:
            return table.place_of(name) + 1
        except TableError as error:
            if not str(error).startswith("has no column"):
                raise
    return None


def _each_once(table: DataTable, places: dict[str, int]) -> dict[str, int]:
    """A header is also found in another case, so the column T must not pass for t as well."""
    exact = {place for name, place in places.items() if name in table.names[place - 1]}
    return {name: place for name, place in places.items() if place not in exact or name in table.names[place - 1]}


def _elements(table: DataTable, name: str) -> list[int]:
    """The columns name[0], name[1] and so on."""
    numbers = {header: number for number, header in enumerate(table.names, 1)}
    stem = f"outputs.{name}" if f"outputs.{name}[0]" in numbers else name
    places: list[int] = []
    while number := numbers.get(f"{stem}[{len(places)}]"):
        places.append(number)
    return places
