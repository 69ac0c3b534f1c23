"""Which of a simulation's outputs matter: the objective, and those with limits."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from agps.errors import EvaluationError
from agps.problem import checks


class OutputLimit(NamedTuple):
    """sign · (output − bound) <= 0."""

    output: str
    sign: int
    bound: float

    def excess(self, outputs: Mapping[str, float]) -> float:
        return self.sign * (outputs[self.output] - self.bound)

    def __str__(self) -> str:
        return f"{self.output} {'<=' if self.sign > 0 else '>='} {self.bound:g}"


@dataclass(frozen=True)
class Goal:
    objective: str = "cost"
    maximize: bool = False
    limits: Sequence[OutputLimit] = ()

    def __post_init__(self) -> None:
        checks.text("objective", self.objective)
        object.__setattr__(self, "maximize", checks.flag("maximize", self.maximize))

    @property
    def sign(self) -> int:
        return -1 if self.maximize else 1

    @property
    def outputs(self) -> set[str]:
        return {self.objective, *(limit.output for limit in self.limits)}

    @property
    def ranges(self) -> tuple[tuple[str, float, float], ...]:
        """Each limit as (output, lower, upper)."""
        return tuple(
            (name, -math.inf, bound) if sign > 0 else (name, bound, math.inf) for name, sign, bound in self.limits
        )

    def check(self, outputs: Mapping[str, float]) -> None:
        """Raise EvaluationError unless these outputs can be judged."""
        for name in (self.objective, *(limit.output for limit in self.limits)):
            if name not in outputs:
                raise EvaluationError(f"there is no output {name!r}; {checks.suggestion(name, outputs)}")
            if not math.isfinite(outputs[name]):
                raise EvaluationError(f"the output {name!r} is {outputs[name]}")

    def cost(self, outputs: Mapping[str, float]) -> float:
        """The objective, as something to minimize."""
        return self.sign * outputs[self.objective]

    def violation(self, outputs: Mapping[str, float]) -> float:
        """The sum of the excesses, each as a share of its bound unless that is zero."""
        return sum((max(limit.excess(outputs), 0) / (abs(limit.bound) or 1) for limit in self.limits), 0.0)

    def rank(self, outputs: Mapping[str, float]) -> tuple[float, float]:
        """Lower is better."""
        return self.violation(outputs), self.cost(outputs)
