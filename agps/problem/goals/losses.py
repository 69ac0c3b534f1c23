"""How much a residual costs. All but the first grow more slowly than its square, so that outliers count for less."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from agps.problem.exact import Floats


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
