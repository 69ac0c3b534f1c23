"""A PatternSearch holds the parts that Algorithm 4.10 leaves open."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from agps.errors import ProblemError
from agps.problem.exact import Vector
from agps.problem.precision import Eps
from agps.problem.reading import checks
from agps.search.pattern.directions import Matrix, coordinate_directions
from agps.search.protocol import Steps
from agps.search.state import State


@dataclass(frozen=True, kw_only=True, eq=False)
class PatternSearch:
    """A PatternSearch is a method that is assembled from parts. With none given it is coordinate search."""

    name: str = "custom"
    directions: Matrix | Callable[[int], Iterable[Any]] = coordinate_directions
    """D̂: a rational n × p matrix in units of the first step, or a function of n that gives its columns."""
    divider: int = 2
    """r: the factor by which one division shrinks the mesh."""
    first_exponent: int = 0
    """s₀: the first mesh size is 1 / r to this power."""
    increment: int | Callable[[State], int] = 1
    """t_k: how many times the mesh is divided after a failed poll."""
    global_search: Callable[[State], Steps[object]] | None = None
    """γ_k: a generator that tries finitely many points with `yield from state.evaluate(...)`."""
    local_directions: Callable[[State], Iterable[Any]] | None = None
    """δ_k: the columns of D̂ to poll, which must span positively. Default: all."""
    poll_order: Callable[[State, Vector], Any] | None = None
    """A sort key for the poll's points."""
    opportunistic: bool = True
    """Whether the poll ends at its first decrease (Remark 4.11.3)."""
    thrifty: bool = False
    """Whether known samples that surround the incumbent may stand in for points of the poll."""
    look_ahead: Callable[[State], Iterable[Vector]] | None = None
    """Points for idle workers while the incumbent is evaluated at a new ε. Default: the poll, if it is fixed."""
    startup: Callable[[State], Eps] | Sequence[Eps] = ()
    """ε for the first iterations, free to loosen (Remark 4.11.1): a list, or a function that ends with None."""
    startup_iterations: int = 100
    """K: the most iterations that `startup` rules."""

    def __post_init__(self) -> None:
        checks.text("name", self.name)
        checks.whole("divider", self.divider, least=2)
        checks.whole("first_exponent", self.first_exponent, least=0)
        checks.whole("startup_iterations", self.startup_iterations, least=0)
        checks.flag("opportunistic", self.opportunistic)
        checks.flag("thrifty", self.thrifty)
        if not callable(self.increment):
            checks.whole("increment", self.increment, least=1)
        if not callable(self.startup):
            checks.sequence("startup", self.startup, "a list of precisions, or a function of the state")
        for name in ("global_search", "local_directions", "poll_order", "look_ahead"):
            part = getattr(self, name)
            if part is not None and not callable(part):
                raise ProblemError(f"{name} is {checks.shown(part)}; give a function of the search's state")

    def increment_at(self, state: State) -> int:
        increment = self.increment(state) if callable(self.increment) else self.increment
        return checks.whole("increment", increment, least=1)

    def startup_eps(self, state: State) -> Eps:
        if state.iteration >= self.startup_iterations:
            return None
        if callable(self.startup):
            return self.startup(state)
        return self.startup[state.iteration] if state.iteration < len(self.startup) else None
