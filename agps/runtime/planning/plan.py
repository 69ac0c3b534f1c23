"""optimize's arguments, checked and put in one form."""

import ast
import copy
import hashlib
import os
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass
from pathlib import Path
from types import SimpleNamespace as Parts
from typing import Any

import numpy as np

from agps.errors import EvaluationError, ProblemError
from agps.evaluator import Request
from agps.events import Evaluation, Event
from agps.fingerprint import fingerprint_of
from agps.outputs import Outputs, entries_of, from_entries
from agps.problem.aim import Aim
from agps.problem.constraints import read_constraints
from agps.problem.coordinates.space import Space
from agps.problem.coordinates.starts import spread_starts
from agps.problem.exact import Floats
from agps.problem.goals.derived import Derived, Formula, precision_names
from agps.problem.goals.expressions import Expression
from agps.problem.goals.trade_off import FRONT_SIZE, TradeOff, read_goal
from agps.problem.precision import Schedule
from agps.problem.reading import checks
from agps.problem.reading.arguments import read_variables, variable_labels
from agps.runtime.planning.known import read_known
from agps.search.algorithm import Search, Task
from agps.search.front import FrontSearch
from agps.search.methods import METHODS, read_method
from agps.search.protocol import Trial
from agps.search.race import Race

MAX_WORKERS = 10_000
MAX_STARTS = 1000


@dataclass(frozen=True, kw_only=True)
class Options:
    """How a run is carried out. These may change between the calls of one run."""

    workers: int = 1
    deterministic: bool = False
    cache: str | os.PathLike[str] | None = None
    max_evaluations: int | None = None
    max_time: float | None = None
    target: float | None = None
    timeout: float | None = None
    retries: int = 0
    retry_failed: bool = False
    callback: Callable[[Event], Any] | None = None
    verify: bool | None = None
    depends_on: Any = ()

    def __post_init__(self) -> None:
        def settle(name: str, check: Callable[..., object], **limits: float) -> None:
            value = getattr(self, name)
            if value is not None or getattr(Options, name) is not None:
                object.__setattr__(self, name, check(name, value, **limits))

        settle("workers", checks.whole, least=1, most=MAX_WORKERS)
        settle("retries", checks.whole, least=0)
        settle("max_evaluations", checks.whole, least=1)
        settle("max_time", checks.positive, infinite=True)
        settle("timeout", checks.positive, infinite=True)
        settle("target", checks.number)
        settle("deterministic", checks.flag)
        settle("retry_failed", checks.flag)
        settle("verify", checks.flag)
        settle("depends_on", _paths)
        if self.callback is not None and not callable(self.callback):
            raise ProblemError(f"callback is {checks.shown(self.callback)}; give a function of one event")
        if self.cache is not None and not (isinstance(self.cache, str | os.PathLike) and os.fspath(self.cache)):
            raise ProblemError(f"cache is {checks.shown(self.cache)}; give the path of a directory, or None")

    @property
    def cache_path(self) -> Path | None:
        return None if self.cache is None else Path(self.cache).expanduser().absolute()


def _paths(name: str, given: Any) -> tuple[Path, ...]:
    paths = [given] if isinstance(given, str | os.PathLike) else checks.sequence(name, given, "a list of paths")
    for path in paths:
        if not (isinstance(path, str | os.PathLike) and os.path.exists(os.path.expanduser(path))):
            raise ProblemError(f"{name} holds {checks.shown(path)}, which is no file or folder; mend the path")
    return tuple(Path(path).expanduser().absolute() for path in paths)


class Plan:
    """What a run is to solve, and by which method."""

    points = 0  # of a sweep

    def __init__(
        self,
        x0: Any,
        *,
        bounds: Any = None,
        constraints: Any = (),
        step: Any = None,
        precision: Any = None,
        method: Any = "model",
        tol: float | None = None,
        objective: Any = "cost",
        maximize: Any = False,
        starts: int = 1,
        seed: int = 0,
        accuracy: float | str | None = None,
        speedup: float | None = None,
        derived: Any = None,
        front_size: int = FRONT_SIZE,
        known: Any = None,
        **options: Any,
    ) -> None:
        self.options = Options(**options)
        self.aim = Aim.read(accuracy, speedup)
        self.method = read_method(method)
        self.schedule = Schedule(precision, tol)
        variables = read_variables(x0, bounds, step)
        names, labels = [variable.name for variable in variables], variable_labels(x0, bounds, step)
        rows, limits = read_constraints(constraints, names, labels)
        self.space, self.rows = Space(variables, rows), rows
        self.derived = Derived(derived, dict(zip(names, self.space.choices, strict=True)), self.schedule.first.value)
        self.goal = read_goal(objective, maximize, front_size, limits, self.derived)
        if isinstance(self.goal, TradeOff):
            self.goal.check_options(self.method.name, self.options.target, self.aim)
        self.starts = checks.whole("starts", starts, least=1, most=MAX_STARTS)
        self.seed = checks.whole("seed", seed, least=0)
        self.start = Trial(self.space.x(self.space.origin), self.schedule.first)
        self.warnings = self.space.warnings + self.schedule.warnings
        self._worked_out, self._residuals = list(self.derived.formulas), 0
        if fit := self.goal.fit:
            self._worked_out.append(self.goal.objective)
            self.warnings += [note for series in fit.series for note in series.notes]
        self.learns = known is not False
        """From what other runs have left in the cache."""
        self.known = read_known(known, self)
        self.warnings += self.known.notes

    def search(self) -> Search | Race | FrontSearch:
        if isinstance(self.goal, TradeOff):
            return FrontSearch(self.space, self.schedule, self.goal, self.starts, self.seed)
        space, task = self.space, Task(self.space, self.schedule, self.goal, self.method, self.options.target)
        if self.starts == 1 and not (space.lattice.notches and space.lattice.continuous):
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
