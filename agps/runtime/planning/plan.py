"""optimize's arguments, checked and put in one form."""

import ast
import copy
import hashlib
import math
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from types import SimpleNamespace as Parts
from typing import Any

import numpy as np

from agps.errors import EvaluationError, ProblemError
from agps.evaluator import Request
from agps.events import Evaluation
from agps.identity.fingerprint import fingerprint_of
from agps.options import Options
from agps.outputs import Outputs, entries_of, from_entries, numbers_of
from agps.problem.aim import Aim
from agps.problem.cases import CASE, Case, join
from agps.problem.constraints import read_constraints
from agps.problem.coordinates.space import Space
from agps.problem.coordinates.starts import spread_starts
from agps.problem.exact import Floats
from agps.problem.goals.derived import Derived, Formula, precision_names
from agps.problem.goals.expressions import Expression
from agps.problem.goals.least_squares import PRIOR, LeastSquares
from agps.problem.goals.trade_off import TradeOff, read_goal
from agps.problem.precision import Schedule
from agps.problem.reading.arguments import read_variables, variable_labels
from agps.problem.replications import SEED, seeds_of
from agps.processes import Cancellation
from agps.runtime.planning.known import read_known
from agps.runtime.planning.rows import read_cases
from agps.search.algorithm import Search, Task
from agps.search.front import FrontSearch
from agps.search.methods import METHODS, read_method
from agps.search.protocol import Searcher, Trial
from agps.search.race import Race
from agps.search.replicated import ReplicatedSearch


class Plan:
    """What a run is to solve, and by which method."""

    points = 0  # of a sweep
    is_by_hand = False

    def __init__(self, options: Options) -> None:
        self.options, self.starts, self.seed = options, options.starts, options.seed
        self._aim, self.replications = Aim.read(options.accuracy, options.speedup), options.replications
        self.method = read_method(options.method)
        self.schedule = Schedule(options.precision, options.tol)
        described = options.x0, options.bounds, options.step
        variables = read_variables(*described)
        names = [variable.name for variable in variables]
        rows, limits = read_constraints(options.constraints, names, variable_labels(*described))
        self.space, self.rows = Space(variables, rows), rows
        choices = dict(zip(names, self.space.choices, strict=True))
        self.cases, table = read_cases(options.cases)
        self.derived = Derived(options.derived, choices, self.schedule.first.value, self.cases)
        self.per_case = self.derived.per_case = self._read_per_case(choices)
        objective = options.objective
        if isinstance(objective, LeastSquares):
            objective = objective.bound_to(self.cases, self.derived, names)
        self.goal = read_goal(objective, options.maximize, options.front_size, limits, self.derived)
        if isinstance(self.goal, TradeOff):
            self.goal.check_options(self.method.name, options.target, self.aim)
        seed = next(seeds_of(self.seed)) if self.replications else None
        self.start = Trial(self.space.x(self.space.origin), self.schedule.first, seed=seed)
        if self.replications:
            self._refuse_with_replications()
        self.warnings = self.space.warnings + self.schedule.warnings + (table.notes if table else [])
        self.files = [table.path] if table and table.path else []
        """That describe the problem, and are no part of the simulation."""
        self._worked_out, self._residuals = list(self.derived.formulas), 0
        if fit := self.goal.fit:
            self._worked_out.append(self.goal.objective)
            self.warnings += fit.notes
            self.files += fit.files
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
        return aim._replace(budget=max((max_evaluations - 1) // (len(self.cases.by_key) or 1), 1))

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

    def has_such(self, evaluation: Evaluation) -> bool:
        """Whether this run has simulations in its case, and with a seed if it has one."""
        return evaluation.case_key in (self.cases.by_key or [None]) and bool(evaluation.seed) == bool(self.replications)

    def _read_per_case(self, choices: Mapping[str, Sequence[Any]]) -> Derived:
        given, cases, eps = self.options.derived_per_case, self.cases, self.schedule.first.value
        if given and not cases:
            raise ProblemError("derived_per_case is given, but there are no cases; give cases, or use derived")
        texts = {
            name: [*{case[name]: None for case in cases if isinstance(case[name], str)}] for name in cases.settings
        }
        values = {**choices, **dict.fromkeys(self.derived.inputs, ()), **texts, CASE: list(cases.by_name)}
        taken = dict.fromkeys(self.derived.formulas, "a derived value") | dict.fromkeys(choices, "a variable")
        cases.refuse_namesakes(taken | dict.fromkeys(precision_names(eps), "a precision"))
        per_case = Derived(given, values, eps, settings=cases.settings)
        for name in per_case.formulas.keys() & self.derived.formulas.keys():
            raise ProblemError(f"{name!r} is both in derived and in derived_per_case; rename one of them")
        return per_case

    def doubts_about_cases(self) -> Iterator[str]:
        """Once the evaluator has said what it reads."""
        formulas = [*self.derived.formulas.values(), *self.per_case.formulas.values()]
        used = {self.cases.split(name)[1] for formula in formulas for name in formula.names}
        if unused := [name for name in self.cases.settings if name not in used and name not in self.cases.read]:
            yield f"neither the simulator nor any derived value reads the setting {', '.join(map(repr, unused))}"
        split = [self.cases.split(name)[0] for name in self._sources if not name.startswith(PRIOR)]
        if self.goal.fit and None not in split and (idle := self.cases.by_name.keys() - {*split}):
            yield f"nothing was measured in the case {', '.join(map(repr, sorted(idle)[:10]))}, yet it is simulated"

    def check_objectives(self) -> None:
        for name, _ in self.goal.objectives if self.cases and not self.goal.fit else ():
            if name not in self.derived.formulas and self.cases.split(name)[0] is None:
                raise ProblemError(
                    f"the objective {name!r} has a value for each case; derive one number from them, such as "
                    f'total = "sum({name})", "mean({name})" or "max({name})" in derived, and make that the objective'
                )

    @cached_property
    def needed_outputs(self) -> set[str]:
        """What the goal uses of one simulation's own outputs."""
        return self.per_case.sources({self.cases.split(name)[1] for name in self._sources})

    @cached_property
    def _sources(self) -> set[str]:
        return self.goal.sources

    def staffing(self, workers: int, deterministic: bool) -> tuple[int, bool]:
        """How many points a search is to offer at once, and whether it must keep to a lone worker's path.

        If one point fills the workers, guesses would only be in its way. But the next point of a poll can begin
        while its last cases end.
        """
        points = round(workers / (len(self.cases.by_key) or 1))
        return (points, deterministic) if points > 1 else (min(workers, 2), deterministic or workers > 1)

    def simulations_of(self, point: Trial) -> list[Trial]:
        return [point._replace(case=key) for key in self.cases.by_key] or [point]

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

    def request(self, trial: Trial, needed: Collection[str] = ()) -> Request:
        """Raises EvaluationError if a derived value that is `needed` has none at this point."""
        variables, eps = self.space.named(trial.x), copy.deepcopy(trial.setting.value)
        derived = self.derived.of_inputs(variables, eps, {*needed, *self.per_case.ingredients(needed)})
        request = Request.of(variables, eps, trial.x, derived, seed=trial.seed)
        return request if trial.case is None else self.in_case(request, self.cases.by_key[trial.case], needed)

    def in_case(self, request: Request, case: Case, needed: Collection[str] = ()) -> Request:
        values = {**request.variables, **request.derived, **case, CASE: case.name}
        derived = {**request.derived, **self.per_case.of_inputs(values, request.eps, needed)}
        return replace(request, derived=derived, case=case)

    def view(self, trial: Trial, simulated: Outputs) -> Outputs:
        """What the simulator said, and what follows from it. Raises EvaluationError unless the goal can judge that.

        One case is not judged, so that its result is kept whatever becomes of the others.
        """
        if trial.case is not None:
            return self._with_per_case(self.inputs_at(trial), self.cases.by_key[trial.case], simulated, ())
        entries = dict(entries_of(simulated))
        if self.derived:
            values = precision_names(trial.setting.value) | self.space.named(trial.x)
            entries |= self.derived.of_outputs(values, simulated, self.goal.outputs)
        if self.goal.fit:
            entries[self.goal.objective] = self._sum_of_squares(self.goal.fit.softened(from_entries(entries)))
        self.goal.check(outputs := from_entries(entries))
        return outputs

    def joined(self, point: Trial, simulated: Mapping[str | None, Outputs]) -> Outputs:
        """What the simulator said of a whole point, from what it said under each case's key."""
        inputs, by_case = self.inputs_at(point), {}
        of_every_case = self._sources & {name for outputs in simulated.values() for name in outputs}
        for case in self.cases:
            needed = [name for name in self.per_case.formulas if {name, f"{case.name}.{name}"} & self._sources]
            try:
                by_case[case.name] = self._with_per_case(inputs, case, simulated[self.cases.keys[case.name]], needed)
                for name in of_every_case - by_case[case.name].keys():
                    raise EvaluationError(f"there is no output {name!r}, which other cases have")
            except EvaluationError as error:
                raise EvaluationError(f"in the case {case.name!r}, {error}") from error.__cause__
        return join(by_case)

    def inputs_at(self, trial: Trial) -> dict[str, Any]:
        """The variables, the precision, and what is derived from those alone."""
        variables, eps = self.space.named(trial.x), trial.setting.value
        return precision_names(eps) | variables | self.derived.of_inputs(variables, eps)

    def _with_per_case(
        self, inputs: dict[str, Any], case: Case, simulated: Outputs, needed: Collection[str]
    ) -> Outputs:
        if not self.per_case:
            return simulated
        found = self.per_case.of_outputs({**inputs, **case, CASE: case.name}, simulated, needed)
        return from_entries({**entries_of(simulated), **found})

    def _sum_of_squares(self, residuals: Floats) -> float:
        self._residuals = self._residuals or len(residuals)
        if len(residuals) != self._residuals:
            raise EvaluationError(
                f"there are {len(residuals)} residuals, but another point had {self._residuals}; return one for each "
                "measurement, at every precision"
            )
        with np.errstate(over="ignore"):
            return float(residuals @ residuals)

    def cost_in(self, outputs: Outputs) -> float:
        cost: float = outputs[self.goal.objective]
        return cost

    def evaluation(
        self, number: int, trial: Trial, status: Any, outputs: Outputs, error: str | None, duration: float
    ) -> Evaluation:
        case = None if trial.case is None else self.cases.by_key[trial.case]
        cost = (
            None
            if not outputs
            else self.cost_in(outputs)
            if case is None
            else numbers_of(outputs).get("cost", math.nan)
        )
        derived = tuple(
            name for name in (self._worked_out if case is None else self.per_case.formulas) if name in outputs
        )
        name, settings = (None, None) if case is None else (case.name, self.cases.read_of(case))
        told = number, trial.x, trial.setting.value, status, cost, outputs, error, duration
        return Evaluation(*told, derived, self.space.chosen(trial.x), name, settings, trial.seed)

    def definitions(self, names: Iterable[str]) -> tuple[str, ...]:
        """Of the derived values among these, and of those that they are made from."""
        names = list(names)
        per_case = self.per_case.behind(self.cases.split(name)[1] for name in self.derived.ingredients(names))
        whole = self.derived.behind([*names, *self.per_case.ingredients(per_case)])
        formulas = self.derived.formulas | self.per_case.formulas
        return tuple(f"{name} = {_definition(formulas[name])}" for name in (*whole, *per_case))

    @property
    def all_definitions(self) -> tuple[str, ...]:
        return self.definitions([*self.derived.formulas, *self.per_case.formulas])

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


def _definition(formula: Formula) -> str:
    if isinstance(formula, Expression):
        return ast.unparse(formula.tree)
    digests = "".join(fingerprint_of(formula.function).values())
    return f"function({', '.join(sorted(formula.names))}) {hashlib.sha256(digests.encode()).hexdigest()[:24]}"


_LIGHT_METHODS = METHODS["hooke-jeeves"], METHODS["coordinate"]
