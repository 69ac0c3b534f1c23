"""What a run returns."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from agps.events import Evaluation, Fit
from agps.notebook import result_html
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

    def _repr_html_(self) -> str:
        return result_html(self)
