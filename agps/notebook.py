"""Tables for a notebook. All text passes through `_text`, which escapes it."""

import html
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from agps.events import Evaluation, RunStarted
from agps.outputs import Outputs, entries_of, is_array

MOST_ROWS = 30  # of a sweep, half from each end
LONGEST_ERROR = 200


def sweep_html(start: RunStarted, evaluations: Sequence[Evaluation], message: str) -> str:
    half, count = MOST_ROWS // 2, len(evaluations)
    shown = {at: evaluations[at] for at in (range(count) if count <= MOST_ROWS else range(-half, half))}
    outputs = output_names((each.outputs for each in shown.values()), start.names)
    has_errors = any(each.error for each in shown.values())
    rows: list[Sequence[Any]] = []
    for at, each in sorted((at % count, each) for at, each in shown.items()):
        errors = [(each.error or "")[:LONGEST_ERROR]] * has_errors
        rows.append([at, *start.named(each.x).values(), each.eps, *values_of(each.outputs, outputs), *errors])
    header = ["", *start.names, "eps", *outputs, *["error"] * has_errors]
    if count > MOST_ROWS:
        rows.insert(half, ["…"] * len(header))
    return html_page(message, html_table(header, rows))


def output_names(points: Iterable[Outputs], variables: Iterable[str]) -> list[str]:
    """A variable that is an objective is among the outputs too."""
    return [name for name in dict.fromkeys(name for each in points for name in each) if name not in variables]


def values_of(outputs: Outputs, names: Sequence[str]) -> list[Any]:
    """It loads no array."""
    return [entries_of(outputs).get(name) for name in names]


def html_page(message: str, *tables: str) -> str:
    """The classes keep a notebook from setting the text between two dollar signs as a formula."""
    return f'<div class="tex2jax_ignore mathjax_ignore"><p>{_text(message)}</p>{"".join(tables)}</div>'


def html_table(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> str:
    """The first cell of each row is its label."""
    head = f"<thead><tr>{_cells('th', header)}</tr></thead>" if header else ""
    body = "".join(f"<tr>{_cells('th', row[:1])}{_cells('td', row[1:])}</tr>" for row in rows)
    return f"<table>{head}<tbody>{body}</tbody></table>" if rows else ""


def _cells(tag: str, values: Iterable[Any]) -> str:
    return "".join(f"<{tag}>{_text(value)}</{tag}>" for value in values)


def _text(value: Any) -> str:
    if isinstance(value, Mapping):
        return ", ".join(f"{_text(name)} = {_text(each)}" for name, each in value.items())
    if is_array(value):
        return f"{value.size:,} number{'s' * (value.size != 1)}"
    return "" if value is None else f"{value:.6g}" if isinstance(value, float) else html.escape(str(value))
