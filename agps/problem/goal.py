"""Which of a simulation's outputs matter."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from agps.errors import EvaluationError
from agps.problem import checks


@dataclass(frozen=True)
class Goal:
    objective: str = "cost"
    maximize: bool = False

    def check(self, outputs: Mapping[str, float]) -> None:
        """Raise EvaluationError unless these outputs can be judged."""
        name = self.objective
        if name not in outputs:
            raise EvaluationError(f"there is no output {name!r}; {checks.suggestion(name, outputs)}")
        if not math.isfinite(outputs[name]):
            raise EvaluationError(f"the output {name!r} is {outputs[name]}")

    def rank(self, outputs: Mapping[str, float]) -> tuple[float, float]:
        """Lower is better."""
        return 0.0, outputs[self.objective]
