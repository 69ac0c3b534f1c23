"""What a run returns."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from agps.events import Evaluation
from agps.problem.exact import Floats
from agps.problem.precision import Eps
from agps.search.protocol import Status


@dataclass(frozen=True, eq=False)
class Result:
    x: Floats
    fun: float
    """The cost that was evaluated at (x, eps); NaN if the run ended before any evaluation did."""
    eps: Eps
    variables: dict[str, float]
    outputs: dict[str, float]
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
