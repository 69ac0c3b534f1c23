"""This module says which of a simulation's outputs matter: the objective, and those with limits."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, cast

from agps.errors import EvaluationError, ProblemError
from agps.outputs import Outputs, extremes_of, sizes_of
from agps.problem.goals.derived import Derived
from agps.problem.goals.kinks import Gaps, Kinks
from agps.problem.goals.least_squares import LeastSquares
from agps.problem.reading import checks


class OutputLimit(NamedTuple):
    """An OutputLimit demands that sign · (output − bound) <= 0, for each element if the output is an array."""

    output: str
    sign: int
    bound: float

    def worst(self, outputs: Outputs) -> float:
        return extremes_of(outputs, self.output)[self.sign > 0]

    def excess(self, outputs: Outputs) -> float:
        return self.sign * (self.worst(outputs) - self.bound)

    def __str__(self) -> str:
        return f"{self.output} {'<=' if self.sign > 0 else '>='} {self.bound:g}"


@dataclass(frozen=True)
class Goal:
    objective: str = "cost"
    maximize: bool = False
    limits: Sequence[OutputLimit] = ()
    derived: Derived = field(default_factory=Derived)
    fit: LeastSquares | None = None  # then the objective is its sum of squares

    def __post_init__(self) -> None:
        if isinstance(objective := cast(object, self.objective), LeastSquares):
            object.__setattr__(self, "fit", objective)
            object.__setattr__(self, "objective", objective.name)
        elif callable(objective):
            raise ProblemError(
                "objective is a function; give the name of an output. To work one out from the others, "
                'give derived={"cost": "mass + 2 * sag"} or the like'
            )
        checks.text("objective", self.objective)
        object.__setattr__(self, "maximize", checks.flag("maximize", self.maximize))
        if self.fit and self.maximize:
            raise ProblemError("maximize is set, but a fit makes its residuals small; leave it out")

    @property
    def sign(self) -> int:
        return -1 if self.maximize else 1

    @property
    def objectives(self) -> tuple[tuple[str, bool], ...]:
        """Return each objective's name, and whether it is maximized."""
        return ((self.objective, self.maximize),)

    @property
    def outputs(self) -> set[str]:
        return {*(self.fit.outputs if self.fit else [self.objective]), *(limit.output for limit in self.limits)}

    @property
    def sources(self) -> set[str]:
        """Return the simulator's own outputs that the goal is made from."""
        return self.derived.sources(self.outputs)

    @property
    def ranges(self) -> tuple[tuple[str, float, float], ...]:
        """Return each limit as (output, lower, upper)."""
        return tuple(
            (name, -math.inf, bound) if sign > 0 else (name, bound, math.inf) for name, sign, bound in self.limits
        )

    def check(self, outputs: Outputs) -> None:
        """Raise EvaluationError unless these outputs can be judged."""
        for name in (self.objective, *(limit.output for limit in self.limits)):
            if name not in outputs:
                fix = checks.suggestion(name, outputs)
                if name == self.objective and fix.startswith("choose"):
                    fix += " and give it as the objective, or work one out in derived"
                raise EvaluationError(f"there is no output {name!r}; {fix}")
            size = sizes_of(outputs).get(name)
            if size is not None and name == self.objective:
                raise EvaluationError(
                    f"the objective {name!r} is an array of {size} numbers, not a number; derive one from it, such "
                    f'as peak = "max({name})", or its sum or mean, in [derived] or in the argument derived, and make '
                    "that the objective"
                )
            for value in extremes_of(outputs, name):
                if not math.isfinite(value):
                    verb = "is" if size is None else "holds" if size else "is empty, so it counts as"
                    raise EvaluationError(f"the output {name!r} {verb} {value}")

    def cost(self, outputs: Outputs) -> float:
        """Return the objective, as something to minimize."""
        cost: float = outputs[self.objective]
        return self.sign * cost

    def gaps(self, outputs: Outputs, inputs: Mapping[str, Any]) -> list[Gaps]:
        """Return the gaps of the cost's pieces, then those of each limit's excess, or [] if all of them are smooth."""
        kinks = Kinks(self.derived, inputs, outputs)
        gaps = [kinks.gaps(self.objective, self.sign), *(kinks.gaps(name, sign) for name, sign, _ in self.limits)]
        return gaps if any(len(each) > 1 or len(each[0]) > 1 for each in gaps) else []

    def prices(self, multipliers: Iterable[float]) -> dict[str, float]:
        """Sum the limits' Lagrange multipliers by output, since at most one of its two limits can be active."""
        prices = dict.fromkeys((limit.output for limit in self.limits), 0.0)
        for limit, multiplier in zip(self.limits, multipliers, strict=True):
            prices[limit.output] += float(multiplier)
        return prices

    def violation(self, outputs: Outputs) -> float:
        """Return the sum of the excesses, each as a share of its bound unless that is zero."""
        return sum((max(limit.excess(outputs), 0) / (abs(limit.bound) or 1) for limit in self.limits), 0.0)

    def rank(self, outputs: Outputs) -> tuple[float, float]:
        """Return the key by which points are ranked: the violation, and then the cost. Lower is better."""
        return self.violation(outputs), self.cost(outputs)
