"""What a run returns."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from agps.console.page import page
from agps.console.view import RunView
from agps.events import Evaluation, Fit, RunEnded, RunStarted
from agps.problem.exact import Floats
from agps.problem.precision import Eps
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
    limit_prices: dict[str, float] = field(default_factory=dict)
    """By limited output: how much the objective would improve for each unit by which the limit is eased."""
    precision_errors: dict[str, float] = field(default_factory=dict)
    """By output: an estimate of its own error at the final precision."""

    def _repr_html_(self) -> str | None:
        return html_of(self)


class _Record(NamedTuple):
    start: RunStarted
    end: RunEnded
    points: Sequence[Evaluation]


def keep_for_the_report(result: Result, start: RunStarted, end: RunEnded, points: Iterable[Evaluation]) -> None:
    """Give a result what a notebook needs to show it. That is no field, since it is no part of the answer."""
    vars(result)["_record"] = _Record(start, end, list(points))


def html_of(result: Result, points: Sequence[Evaluation] | None = None) -> str | None:
    """Return the report, or None for a result that no run has made."""
    if (record := vars(result).get("_record")) is None:
        return None
    return page(RunView.of(record.start, result.history, record.end), record.points if points is None else points)
