"""A stored run's evaluations as a table."""

import csv
import json
import re
from collections.abc import Iterator, Mapping
from typing import IO, Any

from agps.store.lines import plain
from agps.store.stored import StoredRun

# Where a spreadsheet would begin a formula. In many languages a semicolon ends a cell, even within quotes.
_FORMULA = re.compile(r"""(?:^|(?<=;))(?=[\s"]*[=+\-@＝＋－＠])""")
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff]+")


def write_json_lines(run: StoredRun, file: IO[str]) -> None:
    for record in _records(run):
        print(json.dumps(record), file=file)


def write_csv(run: StoredRun, file: IO[str]) -> None:
    """A nested entry becomes columns such as `variables.R1`, so that no name can collide with another."""
    columns: dict[str, dict[str, None]] = {}
    for record in _records(run):
        for key, value in record.items():
            columns.setdefault(key, {}).update(dict.fromkeys(_flat({key: value})))
    names = [name for group in columns.values() for name in group]
    writer = csv.writer(file, lineterminator="\n")
    writer.writerow(map(_text_cell, names))
    for row in map(_flat, _records(run)):
        writer.writerow(_cell(row.get(name)) for name in names)


def _records(run: StoredRun) -> Iterator[dict[str, Any]]:
    for each in run.history:
        variables = run.start.named(each.x)
        head = {"number": each.number, "status": each.status, "eps": each.eps, "variables": variables}
        yield plain(head | {"outputs": each.outputs, "duration": each.duration, "error": each.error})


def _flat(record: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    row: dict[str, Any] = {}
    for key, value in record.items():
        row |= _flat(value, f"{prefix}{key}.") if isinstance(value, Mapping) else {prefix + key: value}
    return row


def _cell(value: object) -> object:
    if value is None or isinstance(value, int | float):
        return value
    return _text_cell(value if isinstance(value, str) else json.dumps(value))


def _text_cell(text: str) -> str:
    return _FORMULA.sub("'", _CONTROL.sub(" ", text))
