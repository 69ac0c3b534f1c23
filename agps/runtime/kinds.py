"""Each kind of problem makes its search, and says what identifies its run and whether a stored answer serves.

The rest of the runtime asks a plan's kind, and never which search it is driving.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from types import SimpleNamespace as Parts

from agps.errors import ProblemError
from agps.events import Evaluation, RunEnded, RunStarted
from agps.identity.fingerprint import fingerprint_of
from agps.options import AUTO, Options
from agps.outputs import Outputs, differing
from agps.problem.aim import Aim
from agps.problem.coordinates.space import spread_starts
from agps.problem.exact import Vector
from agps.problem.goals.least_squares import UNNAMED
from agps.problem.goals.trade_off import TradeOff, share_of
from agps.problem.precision import Setting
from agps.problem.replications import SEED
from agps.runtime import endings
from agps.runtime.chain_rule import ChainRule
from agps.runtime.formulation import Formulation
from agps.search.algorithm import Search, Task
from agps.search.caveats import unconfirmed
from agps.search.constants import FEW_UNSEEN, SAFETY
from agps.search.exploration import Exploration
from agps.search.front import FrontSearch
from agps.search.gradient import GradientSearch
from agps.search.method import PatternSearch
from agps.search.methods import METHODS
from agps.search.model.neighbourhood import sites_for
from agps.search.priors import choose, choose_for_a_front
from agps.search.protocol import UNCONFIRMED, Caveat, Findings, Searcher, Status, Trial
from agps.search.race import Race
from agps.search.replicated import ReplicatedSearch

EARLY = 25_000  # simulations, among which the check of the seed is looked for
_LIGHT_METHODS = METHODS["hooke-jeeves"], METHODS["coordinate"]
Results = Iterable[tuple[Trial, Outputs]]


class Optimum:
    """This kind seeks the best point for one objective. The other kinds say where they differ from it."""

    is_random = False
    """This says whether a result is only one draw, so that the best of them means nothing."""
    most_taught: int | None = 1000
    """A search that leaves a recorded path is given at most this many missed outcomes. A model is fitted to fewer."""
    confirms_its_answer = True
    """This says whether a run that a budget cuts short simulates its best point at the final precision."""
    infeasible_answer = "no feasible point was found at this precision, and the least infeasible"

    def __init__(self, problem: Formulation, method: PatternSearch, given: Aim) -> None:
        """Raise ProblemError for an option that does not suit this kind."""
        self.problem, self.method, self.options = problem, method, problem.options
        self._given = given
        self.learns = self.options.known is not False and not self.is_random
        """This says whether the run begins from what other runs have left in the cache."""
        self.weighs_prices = method.name == "model" and not self.is_random
        """This says whether the search takes `speedup` into account."""
        self.check_options()

    def check_options(self) -> None:
        return

    @property
    def aim(self) -> Aim:
        """Return what this call asks of the search."""
        return self.aim_with(self._given, self.options)

    def aim_with(self, aim: Aim, call: Options | RunStarted) -> Aim:
        """Return the aim with what the search needs to know of a call's budgets."""
        points = (call.max_evaluations or math.inf) / self.problem.simulations_per_point
        return aim._replace(limits=(points, call.max_work or math.inf, call.max_time or math.inf))

    def search(self) -> Searcher:
        problem, space, starts = self.problem, self.problem.space, self.options.starts
        task = Task(space, problem.schedule, problem.goal, self.method, self.options.target)
        if starts != AUTO or not space.dimension:
            return self._search_from(task, spread_starts(space, 1 if starts == AUTO else starts, problem.seed))
        if min(self.aim.limits) == math.inf:
            raise ProblemError('starts="auto" goes on as long as it may; give max_work, max_evaluations or max_time')
        for name in (each.name for each in space.variables if not all(map(math.isfinite, each.bounds))):
            raise ProblemError(
                f'starts="auto" looks everywhere within the bounds; give {name!r} a lower and an upper one'
            )
        return Exploration(task, lambda start: self._search_from(task, [start]), problem.seed)

    def _search_from(self, task: Task, starts: Sequence[Vector]) -> Searcher:
        is_mixed = task.space.lattice.grid_spacing and task.space.lattice.continuous
        return Race(task, starts) if is_mixed or self.options.starts not in (1, AUTO) else Search(task, starts[0])

    @property
    def is_light(self) -> bool:
        """Tell whether each step of the search is too brief to be worth a thread."""
        space = self.problem.space
        return space.region.is_box and space.dimension <= 30 and self.method in _LIGHT_METHODS

    def identity(self) -> list[object]:
        """Return what must be equal for a call to resume an earlier one.

        Budgets, workers and the end point may differ.
        """
        problem, goal, method, starts = self.problem, self.problem.goal, self.method, self.options.starts
        built_in = method in METHODS.values()
        return [
            problem.space.identity(),
            problem.schedule.first.text,
            method.name if built_in else sorted(fingerprint_of(Parts(fingerprint=vars(method))).items()),
            goal.objective,
            goal.maximize,
            *goal.limits,
            *([[starts, problem.seed]] if starts != 1 else []),
            *([] if self.learns else ["untaught"]),
            *self._further_objectives(),
            *problem.definitions(goal.outputs),
            *([goal.fit.identity()] if goal.fit else []),
            *problem.cases.identity(),
        ]

    def _further_objectives(self) -> list[object]:
        return []

    def worth_learning(self, results: Results) -> list[Trial]:
        """Return the trials among earlier results that the search is to begin with."""
        space, goal = self.problem.space, self.problem.goal
        return choose(space, {trial: goal.rank(outputs) for trial, outputs in results}, 3 * sites_for(space.dimension))

    def serves(self, start: RunStarted, end: RunEnded) -> bool:
        """Tell whether the answer of an earlier call, with this start and end, is all that this call asks for."""
        goal, target = self.problem.goal, self.options.target
        if end.status == Status.TARGET_MET:
            return target is not None and goal.cost(end.outputs) <= goal.sign * target
        if self.options.starts == AUTO and (end.unseen or 0) >= FEW_UNSEEN:
            earlier = self.aim_with(aim_of(start), start).limits
            if any(new > old for new, old in zip(self.aim.limits, earlier, strict=True)):
                return False
        asked, wanted = aim_of(start).accuracy, self.aim.accuracy
        no_finer = bool(asked and wanted and wanted.of(end.cost) >= asked.of(end.cost))
        if end.status == Status.CONVERGED and wanted and end.left_to_gain is not None:
            return no_finer or self._vouches(end)
        return no_finer or end.status != Status.ACCURACY_MET

    def _vouches(self, end: RunEnded) -> bool:
        """Tell whether a converged run's own estimate shows today's accuracy.

        It does not with limits on outputs, since a stored estimate may omit the room to a limit.
        """
        accuracy, left = self.aim.accuracy, end.left_to_gain
        if accuracy is None or left is None or end.caveats or self.problem.goal.limits:
            return False
        return SAFETY * left < accuracy.of(end.cost)

    def stored_findings(self, end: RunEnded, results: Sequence[Evaluation]) -> Findings:
        """Return an earlier call's findings, with the caveats of the accuracy that is asked for now.

        `results` are the run's evaluations at the answer's precision.
        """
        caveats = [Caveat(text) for text in end.caveats if not text.startswith(UNCONFIRMED)]
        accuracy = self.aim.accuracy if self.problem.space.lattice.continuous else None
        if accuracy and end.status == Status.CONVERGED and self.method.name == "model" and not self._vouches(end):
            said = (Caveat(text) for text in end.caveats if text.startswith(unconfirmed(accuracy, "").text))
            caveats.append(
                next(said, unconfirmed(accuracy, "a run that had ended before; a smaller tol makes it go on"))
            )
        found = self._trial_of(end), end.outputs, end.left_to_gain, end.precision_error
        known = Findings(*found, caveats, fit=end.fit, resolution=end.resolution)
        return known._replace(limit_prices=end.limit_prices, precision_errors=end.precision_errors)

    def _trial_of(self, end: RunEnded) -> Trial:
        return Trial(end.x, self.problem.schedule.own(Setting.of(end.eps)), seed=self.problem.start.seed)

    def caveats(self, evaluations: Iterable[Evaluation]) -> Iterator[Caveat]:
        """Yield the caveats that the simulations of all the run's calls show, and that no search sees."""
        return iter(())

    def explain(self, status: Status, history: Sequence[Evaluation]) -> str:
        return endings.explain(status, self.options, self.aim, history)


class Front(Optimum):
    """This kind seeks the trade-offs between several objectives."""

    confirms_its_answer = False

    @property
    def _goal(self) -> TradeOff:
        assert isinstance(self.problem.goal, TradeOff)
        return self.problem.goal

    def check_options(self) -> None:
        self._goal.check_options(self.method.name, self.options.target, self.aim)
        if self.options.starts == AUTO:
            raise ProblemError('starts="auto" needs one objective; give a number of starts')

    def search(self) -> Searcher:
        problem = self.problem
        return FrontSearch(problem.space, problem.schedule, self._goal, self.options.starts, problem.seed)

    def _further_objectives(self) -> list[object]:
        return [[self._goal.objectives, self._goal.front_size, self.problem.seed]]

    def worth_learning(self, results: Results) -> list[Trial]:
        goal = self._goal
        terms = {trial: goal.terms(outputs) for trial, outputs in results}
        return choose_for_a_front(self.problem.space, terms, len(goal.objectives), goal.front_size)

    def serves(self, start: RunStarted, end: RunEnded) -> bool:
        return not end.success or share_of(self.aim) >= share_of(aim_of(start))

    def stored_findings(self, end: RunEnded, results: Sequence[Evaluation]) -> Findings:
        """Return an earlier call's front, without any point whose record is damaged."""
        best, known = self._trial_of(end), {each.x: each.outputs for each in results}
        front = [(Trial(mark.x, best.setting), known[mark.x]) for mark in end.front if mark.x in known]
        return Findings(best, end.outputs, caveats=list(map(Caveat, end.caveats)), front=front)

    def explain(self, status: Status, history: Sequence[Evaluation]) -> str:
        if status not in (Status.CONVERGED, Status.ACCURACY_MET):
            return super().explain(status, history)
        share = f"{100 * share_of(self.aim):g}%"
        return f"the front is complete: no point of it was found to improve by over {share} of the objectives' ranges"


class Mean(Optimum):
    """This kind seeks the point at which a random simulator's mean is best."""

    is_random, most_taught, infeasible_answer = True, None, "the answer's mean"
    confirms_its_answer = False  # its search measures it

    def check_options(self) -> None:
        problem, options = self.problem, self.options
        for is_given, what, fix in [
            (len(problem.goal.objectives) > 1, "several objectives", "keep one, and put limits on the others"),
            (problem.goal.fit, "a fit", "derive the misfit of one replication as the cost, or average inside the cost"),
            (options.starts != 1, "starts", "make a run from each start, and compare their intervals"),
            (self.method.name != "model", "another method", "leave method out"),
            (options.target is not None, "a target", "give an accuracy instead"),
            (options.known is not None and options.known is not False, "known results", "start at the best of them"),
            (options.retry_failed, "retry_failed", "leave it out, since a failed seed is replaced by a new one"),
        ]:
            if is_given:
                raise ProblemError(f"replications do not work with {what}; {fix}")
        names = (
            *problem.space.given_names,
            *problem.cases.settings,
            *problem.derived.formulas,
            *problem.per_case.formulas,
        )
        if SEED in names:
            raise ProblemError(
                f"{SEED!r} stands for a replication's seed, so nothing else can have that name; rename it"
            )

    def aim_with(self, aim: Aim, call: Options | RunStarted) -> Aim:
        """Return the aim with the points that `max_evaluations` allows, less one simulation to check the seed."""
        points = call.max_evaluations and max((call.max_evaluations - 1) // self.problem.simulations_per_point, 1)
        return aim._replace(budget=points)

    def search(self) -> Searcher:
        problem, options = self.problem, self.options
        if not (options.max_evaluations or options.max_work or options.max_time or self.aim.accuracy):
            raise ProblemError(
                "a random simulator's answer gets better for ever, so say when to end: give max_evaluations, max_work, "
                "max_time or an accuracy"
            )
        return ReplicatedSearch(problem.space, problem.schedule, problem.goal, self._confidence, problem.seed)

    @property
    def _confidence(self) -> float:
        return float(self.options.replications.confidence)

    def identity(self) -> list[object]:
        return [*super().identity(), ["replications", self.options.replications.confidence, self.problem.seed]]

    def serves(self, start: RunStarted, end: RunEnded) -> bool:
        if end.status == Status.ACCURACY_MET:
            return super().serves(start, end)
        budget = "max_work" if end.status == Status.MAX_WORK else "max_evaluations"
        is_spent = (getattr(self.options, budget) or math.inf) <= (getattr(start, budget) or 0)
        return is_spent and bool(end.intervals) and self.aim.accuracy == aim_of(start).accuracy

    def stored_findings(self, end: RunEnded, results: Sequence[Evaluation]) -> Findings:
        measured = self._trial_of(end), end.outputs, end.left_to_gain, None, list(map(Caveat, end.caveats))
        return Findings(*measured, intervals=end.intervals, success=end.success)

    def caveats(self, evaluations: Iterable[Evaluation]) -> Iterator[Caveat]:
        first, again = (each.simulated for each in pair) if (pair := first_repetition(evaluations)) else ({}, {})
        used = {name: first[name] for name in self.problem.needed_outputs if name in first}
        if names := sorted(differing(used, again)):
            yield Caveat(
                f"the simulator draws its own random numbers: two runs with one seed gave different {names[0]!r}. The "
                "interval holds, but pass the seed to every generator, and the search will need far fewer runs",
                alarming=True,
            )

    def explain(self, status: Status, history: Sequence[Evaluation]) -> str:
        if status is Status.ACCURACY_MET:
            confidence = f"{100 * self._confidence:g}%"
            return f"the accuracy of {self.aim.accuracy} is met: at {confidence} confidence, less is left to gain"
        if status is Status.PRECISION_FAILED:
            return f"every replication of the answer failed; {endings.commonest_cause(history)}"
        return super().explain(status, history).replace("to go on", "for a better answer")


class Descent(Optimum):
    """This kind seeks the best point of a simulator that returns its gradients."""

    def check_options(self) -> None:
        problem, fit = self.problem, self.problem.goal.fit
        for is_given, what, fix in [
            (len(problem.goal.objectives) > 1, "several objectives", "keep one, and put limits on the others"),
            (problem.replications, "replications", "leave one of them out"),
            (self.method.name != "model", "another method", "leave method out"),
            (
                not problem.space.lattice.continuous and problem.space.dimension,
                "only discrete variables",
                "leave gradients out",
            ),
            (problem.space.lattice.counts, "an equality that decides a discrete variable", "leave gradients out"),
        ]:
            if is_given:
                raise ProblemError(f"gradients do not work with {what}; {fix}")
        either = {*UNNAMED} if fit and {*UNNAMED} & problem.gradients.names.keys() else set()
        problem.gradients.require(problem.used_outputs - problem.places - either)

    def _search_from(self, task: Task, starts: Sequence[Vector]) -> Searcher:
        if not task.space.dimension:
            return super()._search_from(task, starts)
        return GradientSearch(task, ChainRule(self.problem), starts)

    @property
    def is_light(self) -> bool:
        problem = self.problem
        return problem.space.dimension <= 100 and not (
            problem.derived or problem.cases or problem.goal.fit or problem.rows
        )

    def identity(self) -> list[object]:
        return [*super().identity(), sorted(self.problem.gradients.names.items())]

    def serves(self, start: RunStarted, end: RunEnded) -> bool:
        if end.status == Status.STATIONARY and (wanted := self.aim.accuracy):
            return (end.left_to_gain or 0) < wanted.of(end.cost)
        return (
            self.aim.accuracy == aim_of(start).accuracy if end.status == Status.STALLED else super().serves(start, end)
        )


def kind_of(problem: Formulation) -> type[Optimum]:
    if problem.gradients:
        return Descent
    return Mean if problem.replications else Front if isinstance(problem.goal, TradeOff) else Optimum


def aim_of(start: RunStarted) -> Aim:
    return Aim.read(start.accuracy, start.speedup)


def first_repetition(evaluations: Iterable[Evaluation]) -> tuple[Evaluation, Evaluation] | None:
    """Return the first two simulations with one point, case and seed."""
    seen: dict[object, Evaluation] = {}
    for each in islice(evaluations, EARLY):
        simulation = each.x, Setting.of(each.eps), each.case_key, each.seed
        if each.status == "finished" and (first := seen.setdefault(simulation, each)) is not each:
            return first, each
    return None
