"""A formulation is what is to be solved: how a point becomes a request, and what the goal makes of the reply."""

import ast
import copy
import hashlib
import math
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from agps.errors import EvaluationError, ProblemError
from agps.evaluator import Request
from agps.events import Evaluation
from agps.identity.fingerprint import fingerprint_of
from agps.options import Options
from agps.outputs import Outputs, entries_of, from_entries, numbers_of
from agps.problem.cases import ALL, CASE, Case, join
from agps.problem.constraints import read_constraints
from agps.problem.coordinates.space import Space
from agps.problem.exact import Floats
from agps.problem.goals.derived import Derived, Formula, precision_names
from agps.problem.goals.expressions import Expression
from agps.problem.goals.gradients import Gradients
from agps.problem.goals.least_squares import PRIOR, LeastSquares
from agps.problem.goals.trade_off import read_goal
from agps.problem.precision import Schedule
from agps.problem.reading import checks
from agps.problem.reading.arguments import read_variables, variable_labels
from agps.problem.replications import seeds_of
from agps.runtime.rows import read_cases
from agps.search.protocol import Trial


class Formulation:
    def __init__(self, options: Options) -> None:
        self.options, self.seed, self.replications = options, options.seed, options.replications
        self.schedule = Schedule(options.precision, options.tol)
        described = options.x0, options.bounds, options.step
        variables = read_variables(*described)
        names = [each.name for variable in variables for each in variable.elements()]
        sizes = {variable.name: variable.size for variable in variables if variable.size}
        rows, limits = read_constraints(options.constraints, names, variable_labels(*described), sizes)
        self.space, self.rows = Space(variables, rows), rows
        choices = {variable.name: variable.choices or () for variable in variables}
        self.cases, table = read_cases(options.cases)
        self.derived = Derived(options.derived, choices, self.schedule.first.value, self.cases)
        self.per_case = self.derived.per_case = self._read_per_case(choices)
        self._withhold(options.withheld)
        objective = options.objective
        if isinstance(objective, LeastSquares):
            objective = objective.bound_to(self.cases, self.derived, names)
        self.goal = read_goal(objective, options.maximize, options.front_size, limits, self.derived)
        movable = [len({*each.bounds}) > 1 and not (each.spacing or each.values) for each in self.space.variables]
        self.gradients = Gradients(options.gradients, np.array(movable))
        seed = next(seeds_of(self.seed)) if self.replications else None
        self.start = Trial(self.space.x(self.space.origin), self.schedule.first, seed=seed)
        self.warnings = self.space.warnings + self.schedule.warnings + (table.notes if table else [])
        self.files = [table.path] if table and table.path else []
        """These files describe the problem, and are no part of the simulation."""
        self._worked_out, self._residuals = list(self.derived.formulas), 0
        if fit := self.goal.fit:
            self._worked_out.append(self.goal.objective)
            self.warnings += fit.notes
            self.files += fit.files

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

    def _withhold(self, names: Sequence[str]) -> None:
        known = [*self.cases.settings, *self.derived.formulas, *self.per_case.formulas]
        for name in (name for name in names if name not in known):
            raise ProblemError(
                f"withheld has {name!r}, which is no setting of the cases or derived value; "
                + checks.suggestion(name, known)
            )
        self.cases.withheld = self.withheld = {*names}
        for name in (*self.derived.formulas, *self.per_case.formulas):  # a value would give away what it is made from
            made_from = self.per_case.ingredients([name])
            if self.withheld & {*made_from, *self.per_case.behind([name]), *self.derived.behind(made_from)}:
                self.withheld.add(name)
        self.cases.narrow([ALL])

    def _offered(self, derived: Mapping[str, Any]) -> dict[str, Any]:
        return {name: value for name, value in derived.items() if name not in self.withheld}

    def warnings_about_cases(self) -> Iterator[str]:
        """Yield the warnings about the cases, once the evaluator has said what it reads."""
        formulas = [*self.derived.formulas.values(), *self.per_case.formulas.values()]
        used = {self.cases.split(name)[1] for formula in formulas for name in formula.names}
        if unused := [name for name in self.cases.settings if name not in used and name not in self.cases.read]:
            yield f"neither the simulator nor any derived value reads the setting {', '.join(map(repr, unused))}"
        split = [self.cases.split(name)[0] for name in self._sources if not name.startswith(PRIOR)]
        if self.goal.fit and None not in split and (idle := self.cases.by_name.keys() - {*split}):
            yield f"nothing was measured in the case {', '.join(map(repr, sorted(idle)[:10]))}, yet it is simulated"

    def outlasts_edits(self, output: str) -> bool:
        """Tell whether a stored figure of this output stays true. A formula that the goal does not use may change."""
        is_derived = output in self.derived.formulas or self.cases.split(output)[1] in self.per_case.formulas
        return not is_derived or output in {self.goal.objective, *self.goal.outputs}

    def check_objectives(self) -> None:
        for name, _ in self.goal.objectives if self.cases and not self.goal.fit else ():
            if name not in self.derived.formulas and self.cases.split(name)[0] is None:
                raise ProblemError(
                    f"the objective {name!r} has a value for each case; derive one number from them, such as "
                    f'total = "sum({name})", "mean({name})" or "max({name})" in derived, and make that the objective'
                )

    @cached_property
    def needed_outputs(self) -> set[str]:
        """Return the names of the simulator's outputs that the goal uses, and of their gradients."""
        return self.used_outputs | {name for each in self.used_outputs if (name := self.gradients.names.get(each))}

    @cached_property
    def used_outputs(self) -> set[str]:
        return self.per_case.sources({self.cases.split(name)[1] for name in self._sources})

    @property
    def places(self) -> set[str]:
        """Return the outputs along which a fit's curves lie."""
        curves = self.goal.fit.series if self.goal.fit else ()
        return {self.cases.split(each.along)[1] for each in curves if each.along}

    @cached_property
    def _sources(self) -> set[str]:
        return self.goal.sources

    @property
    def simulations_per_point(self) -> int:
        return len(self.cases.by_key) or 1

    def simulations_of(self, point: Trial) -> list[Trial]:
        return [point._replace(case=key) for key in self.cases.by_key] or [point]

    def request(self, trial: Trial, needed: Collection[str] = ()) -> Request:
        """Make a trial's request. Raise EvaluationError if a `needed` derived value cannot be worked out there."""
        variables, eps = self.space.named(trial.x), copy.deepcopy(trial.setting.value)
        derived = self.derived.of_inputs(variables, eps, {*needed, *self.per_case.ingredients(needed)})
        request = Request.of(variables, eps, trial.x, self._offered(derived), seed=trial.seed)
        return request if trial.case is None else self.in_case(request, self.cases.by_key[trial.case], needed)

    def in_case(self, request: Request, case: Case, needed: Collection[str] = ()) -> Request:
        values = {**request.variables, **request.derived, **case, CASE: case.name}
        derived = {**request.derived, **self.per_case.of_inputs(values, request.eps, needed)}
        return replace(request, derived=self._offered(derived), case=self.cases.as_given(case))

    def view(self, trial: Trial, simulated: Outputs) -> Outputs:
        """Return the simulator's outputs with the values that are derived from them.

        Raise EvaluationError unless the goal can judge them. A single case is not judged, so that its result is kept
        whatever becomes of the others.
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
        """Return the outputs of a whole point, from the simulator's outputs under each case's key."""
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
        """Return the variables, the precision, and what is derived from those alone."""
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
        """Return the definitions of the derived values among these, and of those that they are made from."""
        names = list(names)
        per_case = self.per_case.behind(self.cases.split(name)[1] for name in self.derived.ingredients(names))
        whole = self.derived.behind([*names, *self.per_case.ingredients(per_case)])
        formulas = self.derived.formulas | self.per_case.formulas
        return tuple(f"{name} = {_definition(formulas[name])}" for name in (*whole, *per_case))

    def changed_since(self, definitions: Collection[str]) -> list[str]:
        """Return the derived values that may not be as they were under these definitions.

        A function may read anything, and only those behind the goal are tried on the stored results.
        """
        today = {each.partition(" = ")[0]: each for each in self.all_definitions}
        edited = {each.partition(" = ")[0] for each in {*definitions} ^ {*today.values()}}
        edited |= {*self.derived.functions(self.derived.formulas), *self.per_case.functions(self.per_case.formulas)}
        edited -= {each.partition(" = ")[0] for each in self.definitions(self.goal.outputs)}
        if not edited:
            return []
        behind = {name: {each.partition(" = ")[0] for each in self.definitions([name])} for name in today}
        return sorted(edited | {name for name in today if behind[name] & edited})

    @property
    def all_definitions(self) -> tuple[str, ...]:
        return self.definitions([*self.derived.formulas, *self.per_case.formulas])


def _definition(formula: Formula) -> str:
    if isinstance(formula, Expression):
        return ast.unparse(formula.tree)
    digests = "".join(fingerprint_of(formula.function).values())
    return f"function({', '.join(sorted(formula.names))}) {hashlib.sha256(digests.encode()).hexdigest()[:24]}"
