"""What a run returns."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from agps.events import Evaluation, Fit
from agps.notebook import MOST_ROWS, html_page, html_table, output_names, values_of
from agps.problem.exact import Floats
from agps.problem.precision import Eps
from agps.problem.variables import flattened
from agps.search.protocol import Status


@dataclass(frozen=True, eq=False)
class FrontPoint:
    """A feasible point that no other point of the front beats in every objective."""

    x: Floats
    variables: dict[str, Any]
    outputs: dict[str, Any]
    eps: Eps


@dataclass(frozen=True, eq=False)
class Optimum:
    """A local optimum. One that could not be the best was left at a coarse precision, and may be rough."""

    x: Floats
    variables: dict[str, Any]
    fun: float
    eps: Eps
    hits: int
    """The number of starts that have led to it."""
    feasible: bool


@dataclass(frozen=True, eq=False)
class Result:
    x: Floats
    fun: float
    """The cost that was evaluated at (x, eps); NaN if the run ended before any evaluation did."""
    eps: Eps
    variables: dict[str, Any]
    outputs: dict[str, Any]
    feasible: bool
    """Whether those outputs meet the output constraints."""
    success: bool
    status: Status
    message: str
    nit: int
    nfev: int
    """Evaluations started by this call, retries and cancelled ones included."""
    cached: int
    """Points answered from memory or the cache directory."""
    cancelled: int
    failed: int
    history: Sequence[Evaluation] = field(repr=False)
    """Every start, and every result read from the cache directory, in the order in which they ended."""
    left_to_gain: float | None = None
    """The model search's estimate of how much better the nearest optimum is. None if it has none."""
    precision_error: float | None = None
    """An estimate of the cost's own error at the final precision. None until two precisions were compared."""
    caveats: tuple[str, ...] = ()
    """Reasons to doubt the answer, such as a kink or a variable with no effect. `message` ends with them."""
    fit: Fit | None = None
    """With a LeastSquares objective: the residuals, and how well the data fix each variable."""
    front: Sequence[FrontPoint] = field(default=(), repr=False)
    """With several objectives: the best trade-offs, best in the first objective first. `x` is a balanced one."""
    resolution: dict[str, float] | None = None
    """By variable, in its units: how far the last failed poll reached. None if the run ended without one."""
    governing_cases: dict[str, str] = field(default_factory=dict)
    """With `cases`: the one that sets the objective, if it is a worst case, and the one nearest to each limit."""
    interval: tuple[float, float] | None = None
    """With `replications`, `fun` is a mean, and this holds the true one at the confidence. Else it is None."""
    intervals: dict[str, tuple[float, float]] = field(default_factory=dict)
    """The same by name, for every output that is a number."""
    optima: Sequence[Optimum] = field(default=(), repr=False)
    """The distinct local optima that were found, with the answer first and then the best."""
    unseen: float | None = None
    """The estimated chance that one more start would end in a new optimum. None with one start."""
    work: float = 0.0
    """Of all calls of this run, in runs at the final precision."""

    def _repr_html_(self) -> str:
        return _html(self)


def _html(result: Result) -> str:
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
        "chance of another optimum": None if result.unseen is None else f"{result.unseen:.0%}",
        "simulations": counts,
    }
    summary = html_table([], [fact for fact in facts.items() if fact[1] is not None])
    return html_page(result.message, summary, *([_front(result)] if result.front else _point(result)), _optima(result))


def _point(result: Result) -> list[str]:
    fit = result.fit
    variables = [
        [name, value, *([_error(fit, name)] if fit else [])] for name, value in flattened(result.variables).items()
    ]
    header = ["variable", "value", *(["standard error"] if fit else [])]
    return [html_table(header, variables), html_table(["output", "value"], list(result.outputs.items()))]


def _error(fit: Fit, name: str) -> str:
    if name in fit.undetermined:
        return "undetermined"
    error = fit.standard_errors.get(name, math.nan)
    return "on a bound" if name in fit.on_bounds else f"± {error:.2g}" if math.isfinite(error) else ""


def _optima(result: Result) -> str:
    rows = [
        [at, each.fun, each.eps, each.hits, "yes" if each.feasible else "no", *flattened(each.variables).values()]
        for at, each in enumerate(result.optima[:MOST_ROWS])
    ]
    header = ["optimum", "fun", "eps", "starts", "feasible", *flattened(result.variables)]
    return html_table(header, rows if len(rows) > 1 else [])


def _front(result: Result) -> str:
    outputs = output_names((point.outputs for point in result.front), result.variables)
    rows = []
    for at, point in enumerate(result.front):
        label = f"{at} (balanced)" if point.x.tolist() == result.x.tolist() else at
        rows.append([label, *flattened(point.variables).values(), *values_of(point.outputs, outputs)])
    return html_table(["front", *flattened(result.variables), *outputs], rows)
