"""This module defines the result that a run returns."""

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
    """A FrontPoint is a feasible point that no other point of the front beats in every objective."""

    x: Floats
    variables: dict[str, Any]
    outputs: dict[str, Any]
    eps: Eps


@dataclass(frozen=True, eq=False)
class Optimum:
    """An Optimum is a local optimum. One that could not be best was left at a coarse precision, and may be rough."""

    x: Floats
    variables: dict[str, Any]
    fun: float
    eps: Eps
    hits: int
    """This counts the starts that have led to this optimum."""
    feasible: bool


@dataclass(frozen=True, eq=False)
class Result:
    x: Floats
    fun: float
    """This is the cost that was evaluated at (x, eps), or NaN if the run ended before any evaluation did."""
    eps: Eps
    variables: dict[str, Any]
    outputs: dict[str, Any]
    feasible: bool
    """This says whether `outputs` meet the output constraints."""
    success: bool
    status: Status
    message: str
    nit: int
    nfev: int
    """This counts the evaluations that this call started, including retries and cancelled ones."""
    cached: int
    """This counts the points that were answered from memory or the cache directory."""
    cancelled: int
    failed: int
    history: Sequence[Evaluation] = field(repr=False)
    """This lists each simulation that this call started and each result that it read from the cache, as they ended."""
    left_to_gain: float | None = None
    """This is the search's estimate of how much better the nearest optimum is, or None if it has no estimate."""
    precision_error: float | None = None
    """This estimates the cost's own error at the final precision. It is None until two precisions were compared."""
    caveats: tuple[str, ...] = ()
    """These are reasons to doubt the answer, such as a kink or a variable with no effect. `message` has them too."""
    fit: Fit | None = None
    """With a LeastSquares objective, this holds the residuals, and says how well the data fix each variable."""
    front: Sequence[FrontPoint] = field(default=(), repr=False)
    """With several objectives, these are the best trade-offs, ranked by the first objective. `x` is a balanced one."""
    resolution: dict[str, float] | None = None
    """This says how far the last failed poll reached, in each variable's units. It is None without such a poll."""
    governing_cases: dict[str, str] = field(default_factory=dict)
    """With `cases`, this names the case nearest to each limit, and the one that sets a worst-case objective."""
    interval: tuple[float, float] | None = None
    """With `replications`, `fun` is a mean, and this is its confidence interval. Otherwise it is None."""
    intervals: dict[str, tuple[float, float]] = field(default_factory=dict)
    """With `replications`, this holds the confidence interval of the mean of each output that is a number."""
    optima: Sequence[Optimum] = field(default=(), repr=False)
    """These are the distinct local optima that were found: the answer first, then the others with the best first."""
    unseen: float | None = None
    """This estimates the chance that one more start would end in a new optimum. It is None with one start."""
    work: float = 0.0
    """This is the work that all calls of this run have done, in runs at the final precision."""
    limit_prices: dict[str, float] = field(default_factory=dict)
    """For each limited output, this says how much the objective would improve per unit by which the limit is eased."""
    precision_errors: dict[str, float] = field(default_factory=dict)
    """For each output, this estimates its own error at the final precision."""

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
