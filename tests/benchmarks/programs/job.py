"""An optimization job on a real simulator, as its user would pose it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

import agps

Answer = float | np.ndarray | dict[str, float]  # a cost, a calibration's residuals, or outputs with a "cost"


@dataclass(frozen=True, kw_only=True)
class Job:
    name: str
    variables: dict[str, tuple[float, float, float, float]]  # start, lower, upper, first step
    precision: agps.Precision | agps.Levels
    simulate: Callable[[np.ndarray, Any], tuple[Answer, float]]  # (x, eps) -> answer, counted work
    best: float  # the least cost known at the final precision
    best_x: tuple[float, ...]  # where that is
    accuracy: float  # the error in the cost that a practitioner would accept
    calibration: bool = False  # the answer is residuals, and the cost is their sum of squares
    limits: dict[str, float] = field(default_factory=dict)  # upper limits on outputs

    @property
    def x0(self) -> np.ndarray:
        return self._table[:, 0]

    @property
    def bounds(self) -> np.ndarray:
        return self._table[:, 1:3]

    @property
    def step(self) -> np.ndarray:
        return self._table[:, 3]

    @property
    def eps_final(self) -> Any:
        return self.precision(self.precision.final_mesh_size)

    @cached_property
    def final_work(self) -> float:
        """The work of one run at the final precision, from the start."""
        return self.simulate(self.x0, self.eps_final)[1]

    @cached_property
    def speedup(self) -> float:
        """How many times cheaper the coarsest precision is than the final, as `agps check` would find."""
        return self.final_work / self.simulate(self.x0, self.precision(1.0))[1]

    @property
    def _table(self) -> np.ndarray:
        return np.array(list(self.variables.values()), float)

    def outputs(self, answer: Answer) -> dict[str, float]:
        if isinstance(answer, dict):
            return answer
        return {"cost": float(answer @ answer if self.calibration else answer)}
