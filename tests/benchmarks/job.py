"""An optimization job, as its user would pose it."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

import agps

Answer = float | np.ndarray | dict[str, float]  # a cost, a calibration's residuals, or outputs with a "cost"
SLACK = 1e-4  # the share by which a peer's output may exceed its limit


@dataclass(frozen=True, kw_only=True)
class Job:
    name: str
    variables: dict[str, tuple[float, float, float, float]]  # start, lower, upper, first step
    precision: agps.Precision | agps.Levels | None
    simulate: Callable[[np.ndarray, Any], tuple[Answer, float]]  # (x, eps) -> answer, counted work
    best: float  # the least cost known at the final precision
    best_x: tuple[float, ...] = ()  # where that is
    accuracy: float  # the error in the cost that a practitioner would accept
    calibration: bool = False  # the answer is residuals
    loss: Callable[[np.ndarray], float] = lambda residuals: residuals @ residuals  # their cost
    limits: dict[str, float] = field(default_factory=dict)  # upper limits on outputs
    rows: tuple[np.ndarray, np.ndarray] | None = None  # A and b of the linear constraints A x <= b
    whole: tuple[int, ...] = ()  # the places of the variables that are whole numbers
    options: dict[str, Any] = field(default_factory=dict)  # for agps alone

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
    def eps_first(self) -> Any:
        return self.precision and self.precision(1.0)

    @property
    def eps_final(self) -> Any:
        return self.precision and self.precision(self.precision.final_mesh_size)

    @cached_property
    def final_work(self) -> float:
        """The work of one run at the final precision, from the start."""
        return self.simulate(self.x0, self.eps_final)[1]

    @cached_property
    def speedup(self) -> float:
        """How many times cheaper the coarsest precision is than the final, as `agps check` would find."""
        return self.final_work / self.simulate(self.x0, self.eps_first)[1]

    @property
    def _table(self) -> np.ndarray:
        return np.array(list(self.variables.values()), float)

    def outputs(self, answer: Answer) -> dict[str, float]:
        if isinstance(answer, dict):
            return answer
        return {"cost": float(self.loss(answer) if self.calibration else answer)}

    def started_at(self, x: np.ndarray) -> "Job":
        rows = zip(x, self.variables.items(), strict=True)
        return replace(self, variables={name: (float(start), *row[1:]) for start, (name, row) in rows})

    def is_feasible(self, x: np.ndarray, outputs: dict[str, float]) -> bool:
        inside = self.rows is None or np.all(self.rows[0] @ x <= self.rows[1] + 1e-7)
        return bool(inside) and all(outputs[name] <= limit * (1 + SLACK) for name, limit in self.limits.items())

    def left(self, x: np.ndarray) -> float:
        """How far the cost at x is above the best, in accuracies. It is infinite where x is not feasible."""
        outputs = self.outputs(self.simulate(x, self.eps_final)[0])
        return (outputs["cost"] - self.best) / self.accuracy if self.is_feasible(x, outputs) else np.inf
