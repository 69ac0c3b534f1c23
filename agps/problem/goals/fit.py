"""This module holds what a calibration finds beside its estimates, and the losses by which it weighs a residual."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple, Self

import numpy as np

from agps.problem.exact import Floats


@dataclass(frozen=True, eq=False)
class FittedCurve:
    """A FittedCurve holds the measurements of one output, and their simulated values at the answer."""

    output: str | None  # None: the array that the simulator returns
    along: str | None  # None: the places count the rows, from 1
    places: Floats = field(repr=False)
    measured: Floats = field(repr=False)
    simulated: Floats = field(repr=False)
    errors: Floats = field(default_factory=lambda: np.zeros(0), repr=False)
    """These are the simulated values' standard errors, which make a band round the curve. It is empty if unknown."""


@dataclass(frozen=True, eq=False)
class Fit:
    """A Fit holds what a calibration has found beside its estimates: residuals, standard errors and curves."""

    residuals: Floats = field(repr=False)
    """These are (simulated − measured) / sigma, for one curve after another."""
    rms: float
    standard_errors: dict[str, float]
    """These are by variable. One is infinite if undetermined, and NaN if on a bound, discrete, fixed or unknown."""
    covariance: Floats = field(repr=False)
    """This has a row and a column for each variable. They are NaN for one without a finite standard error."""
    correlation: Floats = field(repr=False)
    undetermined: tuple[str, ...] = ()
    """These are the variables that the data do not pin down."""
    on_bounds: tuple[str, ...] = ()
    curves: tuple[FittedCurve, ...] = field(default=(), repr=False)
    output_errors: dict[str, Any] = field(default_factory=dict, repr=False)
    """These are the standard errors of the outputs and derived values, by name. An array has one for each element."""

    def to_json(self) -> dict[str, Any]:
        return vars(self) | {"curves": [vars(curve) for curve in self.curves]}

    @classmethod
    def from_json(cls, values: Mapping[str, Any]) -> Self:
        def arrays(given: Mapping[str, Any], kind: Any) -> dict[str, Any]:
            return {
                each.name: np.array(given[each.name], float) if each.type == Floats else given[each.name]
                for each in fields(kind)
                if each.name in given
            }

        found: dict[str, Any] = arrays(values, cls) | {
            name: tuple(values[name]) for name in ("undetermined", "on_bounds")
        }
        found["standard_errors"] = {name: float(error) for name, error in values["standard_errors"].items()}
        errors = values.get("output_errors", {}).items()
        found["output_errors"] = {
            name: np.array(each, float) if np.ndim(each) else float(each) for name, each in errors
        }
        found["curves"] = tuple(FittedCurve(**arrays(curve, FittedCurve)) for curve in values["curves"])
        return cls(**found)


class Loss(NamedTuple):
    """A Loss holds functions of z, the squared residual, with SciPy's names and formulas."""

    cost: Callable[[Floats], Any]  # ρ
    weight: Callable[[Floats], Any]  # ρ′
    stiffness: Callable[[Floats], Any]  # ρ′ + 2 z ρ″, but not under zero

    def softened(self, residuals: Floats) -> Floats:
        """Return numbers whose squares are the residuals' costs, so that every fit is a sum of squares."""
        return np.asarray(np.copysign(np.sqrt(self.cost(residuals**2)), residuals))


LOSSES = {
    "linear": Loss(lambda z: z, np.ones_like, np.ones_like),
    "huber": Loss(
        lambda z: np.where(z <= 1, z, 2 * np.sqrt(z) - 1), lambda z: np.maximum(z, 1) ** -0.5, lambda z: 1.0 * (z <= 1)
    ),
    "soft_l1": Loss(lambda z: 2 * z / (np.sqrt(1 + z) + 1), lambda z: (1 + z) ** -0.5, lambda z: (1 + z) ** -1.5),
    "cauchy": Loss(np.log1p, lambda z: 1 / (1 + z), lambda z: np.maximum(1 - z, 0) / (1 + z) / (1 + z)),
}
