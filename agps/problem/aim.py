"""This module holds a run's aim: how good the answer must be, and how much cheaper a coarse run is."""

import math
import re
from typing import Any, NamedTuple

from agps.errors import ProblemError
from agps.problem.reading import checks

_PERCENTAGE = re.compile(r"\s*((?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*%\s*", re.ASCII)


class Accuracy(NamedTuple):
    amount: float
    relative: bool  # whether the amount is a percentage of the cost's size

    def of(self, cost: float) -> float:
        """Return the accuracy in the cost's units."""
        return self.amount / 100 * abs(float(cost)) if self.relative else self.amount

    @property
    def given(self) -> float | str:
        return f"{self.amount:.15g}%" if self.relative else self.amount

    def __str__(self) -> str:
        return f"{self.amount:g}" + "%" * self.relative


class Aim(NamedTuple):
    accuracy: Accuracy | None = None
    speedup: float | None = None
    budget: int | None = None  # of replications, which a search of a random simulator plans by
    limits: tuple[float, float, float] = (math.inf,) * 3  # the points, work and seconds that an exploration plans by

    @classmethod
    def read(cls, accuracy: Any, speedup: Any) -> "Aim":
        if speedup is not None and (speedup := checks.number("speedup", speedup)) < 1:
            raise ProblemError(
                f"speedup is {speedup:g}; give the time of a run at the final precision over that of one at the "
                "coarsest, which is at least 1"
            )
        return cls(None if accuracy is None else _read_accuracy(accuracy), speedup)


def _read_accuracy(given: Any) -> Accuracy:
    if not isinstance(given, str):
        return Accuracy(checks.positive("accuracy", given), relative=False)
    if not (match := _PERCENTAGE.fullmatch(given)) or not 0 < float(match[1]) < 100:
        raise ProblemError(
            f"accuracy is {checks.shown(given)}; give a number in the cost's units, without quotes, "
            'or a percentage between 0 and 100 such as "0.1%"'
        )
    return Accuracy(float(match[1]), relative=True)
