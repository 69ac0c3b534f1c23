"""This module defines what passes between a search and whatever drives it."""

from collections.abc import Callable, Generator, Iterable, Mapping, Sequence
from enum import StrEnum
from typing import Any, Literal, NamedTuple, Protocol, TypeVar

from agps.outputs import Outputs as Outputs
from agps.problem.aim import Aim
from agps.problem.goals.fit import Fit
from agps.problem.precision import Setting

T = TypeVar("T")


class Trial(NamedTuple):
    """A Trial is a point at a precision, and its key in the memo. With cases, the runtime makes one for each case."""

    x: tuple[float, ...]
    setting: Setting
    case: str | None = None  # the key of one of them; a search sees only whole points
    seed: int | None = None  # of a random simulator

    @property
    def whole(self) -> "Trial":
        return self if self.case is None else self._replace(case=None)


class Ask(NamedTuple):
    """An Ask lists all the trials that the search wants just now; anything else that is running is pointless.

    The answer is the outcome of one `needed` trial: the first, or whichever is ready if order is free.
    """

    needed: Sequence[Trial]
    ahead: Sequence[Trial] = ()  # for idle workers
    enough: Callable[[Outputs], bool] | None = None  # whether an outcome makes the trials after it pointless


class Answer(NamedTuple):
    trial: Trial
    outputs: Outputs | None  # None: the point failed


Steps = Generator[Ask, Answer, T]
"""A piece of a search: it asks for trials, is told their outcomes, and returns a T."""


class Iterate(NamedTuple):
    """An Iterate is the report of one iteration of Algorithm 4.10."""

    trial: Trial
    outputs: Outputs
    mesh_size: float
    found_by: Literal["global", "local"] | None  # None: no better point was found, and the mesh shrinks
    polled: bool  # if so, whether a complete poll has shown that
    flat: bool  # most of that poll had exactly the incumbent's cost
    left_to_gain: float | None
    precision_error: float | None
    start: int = 0  # which search of a race
    front: Sequence[tuple[Trial, Outputs]] = ()  # with several objectives
    optima: int = 0  # that an exploration has found so far
    unseen: float | None = None


class Status(StrEnum):
    """A Status says why a run ended."""

    CONVERGED = "converged"
    TARGET_MET = "target_met"
    MAX_EVALUATIONS = "max_evaluations"
    MAX_TIME = "max_time"
    STOPPED = "stopped"
    START_FAILED = "start_failed"
    POLL_FAILED = "poll_failed"
    POLL_INCOMPLETE = "poll_incomplete"
    INFEASIBLE = "infeasible"
    PRECISION_FAILED = "precision_failed"
    STORE_FAILED = "store_failed"
    ABORTED = "aborted"
    ACCURACY_MET = "accuracy_met"
    COMPLETED = "completed"  # a sweep
    STATIONARY = "stationary"  # these three are of a run with gradients
    STALLED = "stalled"
    GRADIENT_WRONG = "gradient_wrong"
    MAX_WORK = "max_work"


OPTIMAL = Status.CONVERGED, Status.ACCURACY_MET, Status.STATIONARY
SPENT = Status.MAX_EVALUATIONS, Status.MAX_WORK, Status.MAX_TIME
UNCONFIRMED = "the accuracy of"  # begins each caveat that holds only for the accuracy that was asked


class Caveat(NamedTuple):
    text: str
    alarming: bool = False  # it is also raised as a warning


class Left(NamedTuple):
    """A Left says what is left of a run's budgets, by the tightest. Time counts as the work that fits into it."""

    points: float
    work: float
    share: float  # of `max_time` or `max_work`


class Basin(NamedTuple):
    """A Basin is a local optimum, and the number of starts that have led to it."""

    trial: Trial
    outputs: Outputs
    hits: int


class Findings(NamedTuple):
    """Findings hold a search's answer, and all that it can say about it. The fields are those of a Result."""

    trial: Trial
    outputs: Outputs
    left_to_gain: float | None = None
    precision_error: float | None = None
    caveats: Sequence[Caveat] = ()
    remarks: Sequence[Caveat] = ()  # about this call, so not stored with the answer
    front: Sequence[tuple[Trial, Outputs]] = ()
    fit: Fit | None = None
    resolution: dict[str, float] | None = None
    intervals: Mapping[str, tuple[float, float]] | None = None
    success: bool | None = None  # if the status does not decide it
    optima: Sequence[Basin] = ()  # of several starts, with the answer first
    unseen: float | None = None
    limit_prices: Mapping[str, float] | None = None
    precision_errors: Mapping[str, float] | None = None
    pass_rate: tuple[float, float, float] | None = None  # of a tolerance study


class Memory(Protocol):
    """A Memory holds what a run knows, which may be more than it has told its search."""

    def answers(self) -> Mapping[Trial, Outputs | None]:
        """Return the outputs of each point that this call has met, in order. A failed one has None."""

    def best_known(self, leader: Answer | None) -> tuple[Trial, Outputs]:
        """Return the leader of a search that was cut short, or a better result at its precision."""


class Searcher(Protocol):
    """A Searcher is any search that the runtime drives: it reads `ask` and calls `tell` until there is a `status`.

    A method that has a body here is a default, for a search to which it makes no difference.
    """

    ask: Ask
    status: Status | None
    reports: list[Iterate]
    """The iterations since the runtime last emptied this list."""

    def tell(self, answer: Answer) -> None: ...

    def findings(self, status: Status, memory: Memory) -> Findings:
        """Return what the search has found, when the run ends with this status.

        If the status is ABORTED, the search may still be busy in its thread.
        """

    @property
    def leader(self) -> Trial | None:
        """Return the best point so far."""
        return None

    @property
    def reused(self) -> int:
        """Return how often the search has met a point again."""
        return 0

    def set_workers(self, workers: int, deterministic: bool) -> None:
        """Set how many trials the search is to ask for at once, and whether its path must not depend on that."""
        return

    def warm_start(self, priors: Sequence[Any]) -> None:
        """Take in earlier results, which may be wrong, before the first `tell`."""
        return

    def aim_at(self, aim: Aim) -> None:
        """Set the aim, at the start of each call. A search that had ended goes on if more is asked for now."""
        return

    def tell_late(self, answer: Answer) -> None:
        """Take in the outcome of a trial that the search no longer asks for."""
        return

    def rejoin(self, x: Sequence[float], mesh_size: float, missed: Sequence[Answer]) -> None:
        """Go on from where an earlier run was, whose path this search cannot follow."""
        return

    def first_moves(self) -> Iterable[Trial]:
        """Return the trials that are of use whatever the start gives, for a user who measures in batches."""
        return ()

    def last_checks(self) -> list[Trial]:
        """Return the trials whose outcomes the findings need, once the search has ended."""
        return []

    def must_wind_up(self, left: Left) -> bool:
        """Tell whether the search needs what is left of the budget to confirm its answer."""
        return False

    def wind_up(self) -> None:
        """Turn to confirming the answer, since the time or the budget is running out."""
        return
