"""A result or a sweep as tables for a notebook. All text passes through `_text`, which escapes it."""

import html
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from agps.events import Evaluation, Fit, RunStarted
from agps.outputs import Outputs, entries_of, is_array

if TYPE_CHECKING:
    from agps.result import Result

MOST_ROWS = 30  # of a sweep, half from each end
LONGEST_ERROR = 200


def result_html(result: "Result") -> str:
    counts = f"{result.nfev} ({result.cancelled} cancelled, {result.failed} failed), {result.cached} cached"
    facts = {
        "status": result.status,
        "fun": None if result.front else result.fun,
        "interval": result.interval and "{:.6g} to {:.6g}".format(*result.interval),
        "feasible": None if result.feasible or not result.outputs else "no",
        "eps": result.eps,
        "left to gain": result.left_to_gain,
        "final precision's error": result.precision_error,
        "rms of the residuals": result.fit and result.fit.rms,
        "simulations": counts,
    }
    summary = _table([], [fact for fact in facts.items() if fact[1] is not None])
    return _page(result.message, summary, *([_front(result)] if result.front else _point(result)))


def sweep_html(start: RunStarted, evaluations: Sequence[Evaluation], message: str) -> str:
    half, count = MOST_ROWS // 2, len(evaluations)
    shown = {at: evaluations[at] for at in (range(count) if count <= MOST_ROWS else range(-half, half))}
    outputs = _output_names((each.outputs for each in shown.values()), start.names)
    has_errors = any(each.error for each in shown.values())
    rows: list[Sequence[Any]] = []
    for at, each in sorted((at % count, each) for at, each in shown.items()):
        errors = [(each.error or "")[:LONGEST_ERROR]] * has_errors
        rows.append([at, *start.named(each.x).values(), each.eps, *_values(each.outputs, outputs), *errors])
    header = ["", *start.names, "eps", *outputs, *["error"] * has_errors]
    if count > MOST_ROWS:
        rows.insert(half, ["…"] * len(header))
    return _page(message, _table(header, rows))


def _point(result: "Result") -> list[str]:
    fit = result.fit
    variables = [[name, value, *([_error(fit, name)] if fit else [])] for name, value in result.variables.items()]
    header = ["variable", "value", *(["standard error"] if fit else [])]
    return [_table(header, variables), _table(["output", "value"], list(result.outputs.items()))]


def _error(fit: Fit, name: str) -> str:
    if name in fit.undetermined:
        return "undetermined"
    error = fit.standard_errors.get(name, math.nan)
    return "on a bound" if name in fit.on_bounds else f"± {error:.2g}" if math.isfinite(error) else ""


def _front(result: "Result") -> str:
    outputs = _output_names((point.outputs for point in result.front), result.variables)
    rows = []
    for at, point in enumerate(result.front):
        label = f"{at} (balanced)" if point.variables == result.variables else at
        rows.append([label, *point.variables.values(), *_values(point.outputs, outputs)])
    return _table(["front", *result.variables, *outputs], rows)


def _output_names(points: Iterable[Outputs], variables: Iterable[str]) -> list[str]:
    """A variable that is an objective is among the outputs too."""
    return [name for name in dict.fromkeys(name for each in points for name in each) if name not in variables]


def _values(outputs: Outputs, names: Sequence[str]) -> list[Any]:
    """It loads no array."""
    return [entries_of(outputs).get(name) for name in names]


def _page(message: str, *tables: str) -> str:
    """The classes keep a notebook from setting the text between two dollar signs as a formula."""
    return f'<div class="tex2jax_ignore mathjax_ignore"><p>{_text(message)}</p>{"".join(tables)}</div>'


def _table(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> str:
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
