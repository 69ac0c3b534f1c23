"""optimize's arguments, checked and put in one form."""

import ast
import copy
import hashlib
from collections.abc import Collection, Iterable
from types import SimpleNamespace as Parts
from typing import Any

import numpy as np

from agps.errors import EvaluationError
from agps.evaluator import Request
from agps.events import Evaluation
from agps.identity.fingerprint import fingerprint_of
from agps.options import Options
from agps.outputs import Outputs, entries_of, from_entries
from agps.problem.aim import Aim
from agps.problem.constraints import read_constraints
from agps.problem.coordinates.space import Space
from agps.problem.coordinates.starts import spread_starts
from agps.problem.exact import Floats
from agps.problem.goals.derived import Derived, Formula, precision_names
from agps.problem.goals.expressions import Expression
from agps.problem.goals.trade_off import TradeOff, read_goal
from agps.problem.precision import Schedule
from agps.problem.reading.arguments import read_variables, variable_labels
from agps.processes import Cancellation
from agps.runtime.planning.known import read_known
from agps.search.algorithm import Search, Task
from agps.search.front import FrontSearch
from agps.search.methods import METHODS, read_method
from agps.search.protocol import Trial
from agps.search.race import Race


class Plan:
    """What a run is to solve, and by which method."""

    points = 0  # of a sweep

    def __init__(self, options: Options) -> None:
        self.options, self.starts, self.seed = options, options.starts, options.seed
        self.aim = Aim.read(options.accuracy, options.speedup)
        self.method = read_method(options.method)
        self.schedule = Schedule(options.precision, options.tol)
        described = options.x0, options.bounds, options.step
        variables = read_variables(*described)
        names = [variable.name for variable in variables]
        rows, limits = read_constraints(options.constraints, names, variable_labels(*described))
        self.space, self.rows = Space(variables, rows), rows
        choices = dict(zip(names, self.space.choices, strict=True))
        self.derived = Derived(options.derived, choices, self.schedule.first.value)
        self.goal = read_goal(options.objective, options.maximize, options.front_size, limits, self.derived)
        if isinstance(self.goal, TradeOff):
            self.goal.check_options(self.method.name, options.target, self.aim)
        self.start = Trial(self.space.x(self.space.origin), self.schedule.first)
        self.warnings = self.space.warnings + self.schedule.warnings
        self._worked_out, self._residuals = list(self.derived.formulas), 0
        if fit := self.goal.fit:
            self._worked_out.append(self.goal.objective)
            self.warnings += [note for series in fit.series for note in series.notes]
        self.learns = options.known is not False
        """From what other runs have left in the cache."""
        self.known = read_known(options.known, self, Cancellation.current().check)
        self.warnings += self.known.notes

    def search(self) -> Search | Race | FrontSearch:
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
        return Request.of(variables, eps, trial.x, self.derived.of_inputs(variables, eps, needed))

    def view(self, trial: Trial, simulated: Outputs) -> Outputs:
        """What the simulator said, and what follows from it. Raises EvaluationError unless the goal can judge that."""
        entries = dict(entries_of(simulated))
        if self.derived:
            values = precision_names(trial.setting.value) | self.space.named(trial.x)
            entries |= self.derived.of_outputs(values, simulated, self.goal.outputs)
        if self.goal.fit:
            entries[self.goal.objective] = self._sum_of_squares(self.goal.fit.softened(from_entries(entries)))
        self.goal.check(outputs := from_entries(entries))
        return outputs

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
        cost = self.cost_in(outputs) if outputs else None
        derived, choices = tuple(name for name in self._worked_out if name in outputs), self.space.chosen(trial.x)
        return Evaluation(
            number, trial.x, trial.setting.value, status, cost, outputs, error, duration, derived, choices
        )

    def definitions(self, names: Iterable[str]) -> tuple[str, ...]:
        """Of the derived values among these, and of those that they are made from."""
        formulas = ((name, self.derived.formulas[name]) for name in self.derived.behind(names))
        return tuple(f"{name} = {_definition(formula)}" for name, formula in formulas)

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
        ]


def _definition(formula: Formula) -> str:
    if isinstance(formula, Expression):
        return ast.unparse(formula.tree)
    digests = "".join(fingerprint_of(formula.function).values())
    return f"function({', '.join(sorted(formula.names))}) {hashlib.sha256(digests.encode()).hexdigest()[:24]}"


_LIGHT_METHODS = METHODS["hooke-jeeves"], METHODS["coordinate"]
