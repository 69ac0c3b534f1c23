"""This module writes a stored run's evaluations as a table."""

import csv
import json
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import IO, Any, NamedTuple

from agps.events import Evaluation, RunStarted
from agps.outputs import Outputs, numbers_of, sizes_of
from agps.problem.cases import NAME
from agps.store.lines import plain
from agps.store.stored import StoredRun

# Where a spreadsheet would begin a formula. In many languages a semicolon ends a cell, even within quotes.
_FORMULA = re.compile(r"""(?:^|(?<=;))(?=[\s"]*[=+\-@＝＋－＠])""")
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff]+")


class Rows(NamedTuple):
    """Rows holds evaluations to export that need not be those of a stored run."""

    start: RunStarted
    history: Sequence[Evaluation]
    pass_chances: Mapping[tuple[float, ...], float] = {}  # by point, in a tolerance study


def write_json_lines(run: StoredRun, file: IO[str], arrays: bool = True) -> None:
    for each in run.history:
        print(json.dumps(plain(_record(run, each, each.outputs if arrays else numbers_of(each.outputs)))), file=file)


def write_csv(run: StoredRun | Rows, file: IO[str], arrays: bool = True) -> None:
    """Write the evaluations as CSV. A nested entry becomes columns such as `variables.R1`, so no two names collide.

    An array has a column for each element of its longest instance. Only one row's arrays are in memory at a time.
    """
    columns: dict[str, dict[str, None]] = {}
    sizes: dict[str, int] = {}
    for each in run.history:
        for key, value in _record(run, each, numbers_of(each.outputs)).items():
            columns.setdefault(key, {}).update(dict.fromkeys(_flat({key: value})))
        for name, size in sizes_of(each.outputs).items() if arrays else ():
            sizes[name] = max(size, sizes.get(name, 0))
    names = [name for group in columns.values() for name in group]
    stems = [(text_cell(f"outputs.{name}"), size) for name, size in sizes.items()]
    writer = csv.writer(file, lineterminator="\n")
    writer.writerow([*map(text_cell, names), *(f"{stem}[{at}]" for stem, size in stems for at in range(size))])
    for each in run.history:
        row = _flat(plain(_record(run, each, numbers_of(each.outputs))))
        writer.writerow([*(_cell(row.get(name)) for name in names), *_elements(each.outputs, sizes)])


def _record(run: StoredRun | Rows, each: Evaluation, outputs: Outputs) -> dict[str, Any]:
    head = {"number": each.number, "status": each.status, "eps": each.eps, "variables": run.start.named(each.x)}
    head |= {"case": each.case, "settings": _settings(each)} if each.case else {}
    head |= {"seed": each.seed} if each.seed else {}
    head |= {"pass_chance": run.pass_chances[each.x]} if isinstance(run, Rows) and run.pass_chances else {}
    return head | {"outputs": outputs, "duration": each.duration, "error": each.error}


def _settings(each: Evaluation) -> dict[str, Any]:
    return {name: value for name, value in (each.settings or {}).items() if name != NAME}


def _elements(outputs: Outputs, sizes: Mapping[str, int]) -> Iterator[float | None]:
    own = sizes_of(outputs)
    for name, size in sizes.items():
        yield from outputs[name].tolist() if name in own else ()
        yield from [None] * (size - own.get(name, 0))


def _flat(record: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    row: dict[str, Any] = {}
    for key, value in record.items():
        row |= _flat(value, f"{prefix}{key}.") if isinstance(value, Mapping) else {prefix + key: value}
    return row


def _cell(value: object) -> object:
    if value is None or isinstance(value, int | float):
        return value
    return text_cell(value if isinstance(value, str) else json.dumps(value))


def text_cell(text: str) -> str:
    return _FORMULA.sub("'", _CONTROL.sub(" ", text))
