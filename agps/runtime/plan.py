"""optimize's arguments, checked and put in one form."""

from types import SimpleNamespace as Parts

from agps.errors import ProblemError
from agps.identity.fingerprint import fingerprint_of
from agps.options import Options
from agps.problem.aim import Aim
from agps.problem.coordinates.space import spread_starts
from agps.problem.goals.trade_off import TradeOff
from agps.problem.replications import SEED
from agps.processes import Cancellation
from agps.runtime.formulation import Formulation
from agps.runtime.known import read_known
from agps.search.algorithm import Search, Task
from agps.search.front import FrontSearch
from agps.search.methods import METHODS, read_method
from agps.search.protocol import Searcher
from agps.search.race import Race
from agps.search.replicated import ReplicatedSearch

_LIGHT_METHODS = METHODS["hooke-jeeves"], METHODS["coordinate"]


class Plan(Formulation):
    """A problem with the method that is to solve it, and the results that it may learn from."""

    points = 0  # of a sweep
    is_by_hand = False

    def __init__(self, options: Options) -> None:
        self.starts, self._aim = options.starts, Aim.read(options.accuracy, options.speedup)
        self.method = read_method(options.method)
        super().__init__(options)
        if isinstance(self.goal, TradeOff):
            self.goal.check_options(self.method.name, options.target, self.aim)
        if self.replications:
            self._refuse_with_replications()
        self.learns = options.known is not False and not self.replications
        """From what other runs have left in the cache."""
        self.known = read_known(options.known, self, Cancellation.current().check)
        self.warnings += self.known.notes
        self.files += filter(None, [self.known.path and self.known.path.resolve()])

    @property
    def aim(self) -> Aim:
        return self.aim_with(self._aim, self.options.max_evaluations)

    def aim_with(self, aim: Aim, max_evaluations: int | None) -> Aim:
        """Of a random simulator's budget, one simulation goes to a check of its seed."""
        if not (self.replications and max_evaluations):
            return aim
        return aim._replace(budget=max((max_evaluations - 1) // self.simulations_per_point, 1))

    def _refuse_with_replications(self) -> None:
        options = self.options
        for is_given, what, fix in [
            (isinstance(self.goal, TradeOff), "several objectives", "keep one, and put limits on the others"),
            (self.goal.fit, "a fit", "derive the misfit of one replication as the cost, or average inside the cost"),
            (self.starts > 1, "starts", "make a run from each start, and compare their intervals"),
            (self.method.name != "model", "another method", "leave method out"),
            (options.target is not None, "a target", "give an accuracy instead"),
            (options.known is not None and options.known is not False, "known results", "start at the best of them"),
            (options.retry_failed, "retry_failed", "leave it out, since a failed seed is replaced by a new one"),
        ]:
            if is_given:
                raise ProblemError(f"replications do not work with {what}; {fix}")
        if SEED in (*self.space.names, *self.cases.settings, *self.derived.formulas, *self.per_case.formulas):
            raise ProblemError(
                f"{SEED!r} stands for a replication's seed, so nothing else can have that name; rename it"
            )

    def staffing(self, workers: int, deterministic: bool) -> tuple[int, bool]:
        """How many points a search is to offer at once, and whether it must keep to a lone worker's path.

        If one point fills the workers, guesses would only be in its way. But the next point of a poll can begin
        while its last cases end.
        """
        points = round(workers / self.simulations_per_point)
        return (points, deterministic) if points > 1 else (min(workers, 2), deterministic or workers > 1)

    def search(self) -> Searcher:
        self.check_objectives()
        if self.replications and not (self.options.max_evaluations or self.options.max_time or self._aim.accuracy):
            raise ProblemError(
                "a random simulator's answer gets better for ever, so say when to end: give max_evaluations, max_time "
                "or an accuracy"
            )
        if self.replications:
            return ReplicatedSearch(self.space, self.schedule, self.goal, self.replications.confidence, self.seed)
        if isinstance(self.goal, TradeOff):
            return FrontSearch(self.space, self.schedule, self.goal, self.starts, self.seed)
        space, task = self.space, Task(self.space, self.schedule, self.goal, self.method, self.options.target)
        if self.starts == 1 and not (space.lattice.grid_spacing and space.lattice.continuous):
            return Search(task, space.origin)
        return Race(task, spread_starts(space, self.starts, self.seed))

    @property
    def is_light(self) -> bool:
        """Whether each step of the search is too brief to be worth a thread."""
        return self.space.region.is_box and self.space.dimension <= 30 and self.method in _LIGHT_METHODS

    def identity(self) -> object:
        """What must be equal for a call to resume an earlier one. Budgets, workers and the end point may differ."""
        built_in = self.method in METHODS.values()
        method = self.method.name if built_in else sorted(fingerprint_of(Parts(fingerprint=vars(self.method))).items())
        goal, race = self.goal, [[self.starts, self.seed]] if self.starts > 1 else []
        return [
            self.space.identity(),
            self.schedule.first.text,
            method,
            goal.objective,
            goal.maximize,
            *goal.limits,
            *race,
            *([] if self.learns else ["untaught"]),
            *([[goal.objectives, goal.front_size, self.seed]] if isinstance(goal, TradeOff) else []),
            *self.definitions(goal.outputs),
            *([goal.fit.identity()] if goal.fit else []),
            *self.cases.identity(),
            *([["replications", self.replications.confidence, self.seed]] if self.replications else []),
        ]
