"""What a calibration has found beside its estimates, and the losses by which it weighs a residual."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple, Self

import numpy as np

from agps.problem.exact import Floats


@dataclass(frozen=True, eq=False)
class FittedCurve:
    """The measurements of one output, and the answer's simulation of them."""

    output: str | None  # None: the array that the simulator returns
    along: str | None  # None: the places count the rows, from 1
    places: Floats = field(repr=False)
    measured: Floats = field(repr=False)
    simulated: Floats = field(repr=False)
    errors: Floats = field(default_factory=lambda: np.zeros(0), repr=False)
    """The standard error of each simulated value, which is a band round the curve. Empty if none is known."""


@dataclass(frozen=True, eq=False)
class Fit:
    residuals: Floats = field(repr=False)
    """(simulated − measured) / sigma, of all the curves in a row."""
    rms: float
    standard_errors: dict[str, float]
    """By variable. Infinite if it is undetermined; NaN if it is on a bound, discrete or fixed, or none is known."""
    covariance: Floats = field(repr=False)
    """A row and a column for each variable. They are NaN for one without a finite standard error."""
    correlation: Floats = field(repr=False)
    undetermined: tuple[str, ...] = ()
    """The variables that the data do not pin down."""
    on_bounds: tuple[str, ...] = ()
    curves: tuple[FittedCurve, ...] = field(default=(), repr=False)
    output_errors: dict[str, Any] = field(default_factory=dict, repr=False)
    """By name, the standard error of each output and derived value. That of an array has one for each element."""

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
    """Functions of z, the squared residual, with SciPy's names and formulas."""

    cost: Callable[[Floats], Any]  # ρ
    weight: Callable[[Floats], Any]  # ρ′
    stiffness: Callable[[Floats], Any]  # ρ′ + 2 z ρ″, but not under zero

    def softened(self, residuals: Floats) -> Floats:
        """Numbers whose squares are the residuals' costs, so that every fit is a sum of squares."""
        return np.asarray(np.copysign(np.sqrt(self.cost(residuals**2)), residuals))


LOSSES = {
    "linear": Loss(lambda z: z, np.ones_like, np.ones_like),
    "huber": Loss(
        lambda z: np.where(z <= 1, z, 2 * np.sqrt(z) - 1), lambda z: np.maximum(z, 1) ** -0.5, lambda z: 1.0 * (z <= 1)
    ),
    "soft_l1": Loss(lambda z: 2 * z / (np.sqrt(1 + z) + 1), lambda z: (1 + z) ** -0.5, lambda z: (1 + z) ** -1.5),
    "cauchy": Loss(np.log1p, lambda z: 1 / (1 + z), lambda z: np.maximum(1 - z, 0) / (1 + z) / (1 + z)),
}
