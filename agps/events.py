"""These events are what a run tells its callback, display and journal. Times are seconds since the call began."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

from agps.outputs import Outputs, entries_of, from_entries
from agps.problem.cases import key_of
from agps.problem.goals.fit import Fit as Fit
from agps.problem.precision import Eps
from agps.problem.variables import Choice, by_name


@dataclass(frozen=True, slots=True)
class Evaluation:
    """An Evaluation records one simulation that was started, or one result that was read from the cache directory."""

    number: int
    x: tuple[float, ...]
    eps: Eps
    status: Literal["finished", "failed", "cancelled", "cached"]
    cost: float | None  # None if it failed or was cancelled
    outputs: Outputs
    error: str | None
    duration: float  # of the simulation, also when its result is cached
    derived: tuple[str, ...] = ()  # the outputs that were worked out, not simulated
    choices: tuple[Choice, ...] = ()  # what the indices in x stand for
    case: str | None = None  # its name. The cost is then that case's own output "cost", or NaN
    settings: Mapping[str, Any] | None = None  # what the simulator reads of that case
    seed: int | None = None

    @property
    def case_key(self) -> str | None:
        return None if self.case is None else key_of(self.settings or {})

    @property
    def as_a_point(self) -> "Evaluation":
        """Return a failed case as the failure of its whole point, and any other evaluation as it is."""
        error = f"in the case {self.case!r}: {self.error}"
        return replace(self, case=None, settings=None, error=error) if self.case and self.error else self

    @property
    def simulated(self) -> Outputs:
        """Return the simulator's own outputs, without the derived values."""
        if not self.derived:
            return self.outputs
        return from_entries({name: each for name, each in entries_of(self.outputs).items() if name not in self.derived})


class FrontMark(NamedTuple):
    """A FrontMark is a point of the front, in a run with several objectives."""

    x: tuple[float, ...]
    objectives: tuple[float, ...]


class OptimumMark(NamedTuple):
    """An OptimumMark is a local optimum, in a run with several starts."""

    x: tuple[float, ...]
    cost: float
    eps: Eps
    hits: int
    violation: float


@dataclass(frozen=True, slots=True)
class RunStarted:
    time: float
    date: float  # seconds since the epoch
    method: str
    names: tuple[str, ...]
    lower: tuple[float, ...]
    upper: tuple[float, ...]
    final_eps: Eps
    last_mesh_size: float
    workers: int
    deterministic: bool
    max_evaluations: int | None
    max_time: float | None
    spent: int  # evaluations that earlier calls on this cache took from the budget
    objective: str
    maximize: bool
    log: tuple[bool, ...] = ()  # which variables are on a log scale
    whole: tuple[bool, ...] = ()  # and which are ints
    accuracy: float | str | None = None
    speedup: float | None = None
    limits: tuple[tuple[str, float, float], ...] = ()  # on outputs: the name, the lower and the upper limit
    choices: tuple[tuple[Choice, ...], ...] = ()  # of each variable; empty for one that has none
    derived: tuple[str, ...] = ()  # the definitions
    objectives: tuple[tuple[str, bool], ...] = ()  # if there are several: each name, and whether it is maximized
    points: int = 0  # of a sweep
    cases: tuple[str, ...] = ()  # their names
    simulations_per_point: int = 1  # fewer than the cases, if the simulator cannot tell some apart
    confidence: float | None = None  # with replications
    token: str = ""  # random, and the same in all calls of a run; its requests' ids are made from it
    max_work: float | None = None
    work: float = 0.0  # that earlier calls have done
    x0: tuple[float, ...] = ()

    def named(self, x: Sequence[float]) -> dict[str, Any]:
        return by_name(self.names, x, self.whole or [False] * len(x), self.choices or [()] * len(x))


@dataclass(frozen=True, slots=True)
class EvaluationStarted:
    time: float
    number: int
    x: tuple[float, ...]
    eps: Eps
    case: str | None = None
    settings: Mapping[str, Any] | None = None
    seed: int | None = None
    id: str = ""  # that of its request
    work: float = 0.0  # its price, in runs at the final precision; only with `max_work`

    @property
    def case_key(self) -> str | None:
        return None if self.case is None else key_of(self.settings or {})


@dataclass(frozen=True, slots=True)
class WorkersChanged:
    time: float
    workers: int  # 0: the run is paused, or is letting its simulations finish


@dataclass(frozen=True, slots=True)
class EvaluationWaiting:
    """A simulation has been waiting for a service for a while. If `reason` is None, it has stopped waiting."""

    time: float
    number: int
    reason: str | None


@dataclass(frozen=True, slots=True)
class EvaluationEnded:
    time: float
    evaluation: Evaluation


@dataclass(frozen=True, slots=True)
class EvaluationCorrected:
    """An answer of a study by hand was replaced. Its evaluation has the number of the one that it replaces."""

    time: float
    evaluation: Evaluation
    id: str  # that of its request
    revision: int  # how often that answer has been changed, in any run of the cache


@dataclass(frozen=True, slots=True)
class PointJoined:
    """All cases of a point have finished. Its evaluation has the last one's number, and the sum of their durations."""

    time: float
    evaluation: Evaluation


@dataclass(frozen=True, slots=True)
class Iteration:
    """An iteration has ended. This is its iterate, with the precision and mesh size (Δ/Δ₀) of that iteration."""

    time: float
    number: int
    x: tuple[float, ...]
    cost: float
    eps: Eps
    mesh_size: float
    found_by: Literal["global", "local"] | None  # None: no better point was found, and the mesh shrinks
    reused: int  # so far, points that the search met again and did not simulate twice
    violation: float = 0.0  # of the output constraints
    start: int = 0  # which of several starts
    left_to_gain: float | None = None  # these two are estimates, as in a Result
    precision_error: float | None = None
    polled: bool = True  # False: the mesh shrinks on the model's evidence, without a complete poll
    front: tuple[FrontMark, ...] = ()  # with several objectives; x is then a balanced point of it
    optima: int = 0  # with starts="auto": how many have been found
    unseen: float | None = None  # as in a Result


@dataclass(frozen=True, slots=True)
class Notice:
    """A Notice is something that the user should know. It is also issued as an AgpsWarning."""

    time: float
    message: str


@dataclass(frozen=True, slots=True)
class RunEnded:
    time: float
    success: bool
    status: str
    message: str
    x: tuple[float, ...]
    cost: float  # NaN if nothing finished
    eps: Eps
    outputs: Outputs
    left_to_gain: float | None = None
    precision_error: float | None = None
    caveats: tuple[str, ...] = ()
    violation: float = 0.0  # of the output constraints
    fit: Fit | None = None
    front: tuple[FrontMark, ...] = ()
    resolution: dict[str, float] | None = None
    governing_cases: Mapping[str, str] | None = None
    intervals: Mapping[str, tuple[float, float]] | None = None  # of the means, with replications
    optima: tuple[OptimumMark, ...] = ()  # with several starts
    unseen: float | None = None
    work: float = 0.0
    limit_prices: Mapping[str, float] | None = None
    precision_errors: Mapping[str, float] | None = None
    pass_rate: tuple[float, float, float] | None = None  # of a tolerance study


Event = (
    RunStarted
    | WorkersChanged
    | EvaluationStarted
    | EvaluationWaiting
    | EvaluationEnded
    | EvaluationCorrected
    | PointJoined
    | Iteration
    | Notice
    | RunEnded
)
