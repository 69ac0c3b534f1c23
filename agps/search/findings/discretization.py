"""The error of each precision, measured where one point was simulated at two of them."""

import math
from collections.abc import Callable

import numpy as np

from agps.outputs import Outputs
from agps.problem.exact import Floats
from agps.search.state import State

SCATTER = 1.0  # of the logarithm of an error, from one point to the next
POWER, POWER_SCATTER = 1.0, 0.4  # the prior for the power of the nominal error that the real one follows
SLOWEST = 0.2
NONE = 1e-300  # stands for no error, which has no logarithm
LUCK = 0.25  # an error may be small at one point by chance, so it counts as at least this share of that expected


class PrecisionErrors:
    """A function from a precision's nominal error to its real one, in the cost's units: a fitted power law."""

    def __init__(self, state: State, weights: Floats, terms: Callable[[Outputs], Floats] | None = None) -> None:
        """`weights` turn the terms into the cost's units. By default those are the cost and each limited output."""
        levels = sorted((level for level in state.levels.values() if level.twins), key=lambda level: level.error)
        self.measured = bool(levels)
        if not levels:
            return
        terms = terms or state.merit.terms
        changes = [[weights * (terms(coarse) - terms(fine)) for coarse, fine in each.twins[-4:]] for each in levels]
        sizes = np.log([max(_length(np.ravel(each)) / len(each) ** 0.5, NONE) for each in changes])
        self._nominal = np.log([level.error for level in levels])
        apart = self._nominal[:, None] - self._nominal
        sizes = np.maximum(sizes, math.log(LUCK) + (sizes + apart * np.where(apart > 0, 0.5, 1.5)).max(axis=1))
        spread = self._nominal - self._nominal.mean()
        prior = (SCATTER / POWER_SCATTER) ** 2
        self._power = max((spread @ sizes + prior * POWER) / (spread @ spread + prior), SLOWEST)
        line = sizes.mean() + self._power * spread
        self._sizes = np.maximum.accumulate((line + sizes) / 2)

    def __call__(self, nominal: float) -> float:
        """Until one is measured, in units of the first precision's."""
        if not self.measured:
            return nominal
        place = math.log(nominal)
        beyond = min(self._power, 1) * min(place - self._nominal[0], 0) + max(place - self._nominal[-1], 0)
        return math.exp(min(max(np.interp(place, self._nominal, self._sizes) + beyond, -700), 700))


def final_error(state: State) -> float | None:
    """Of the cost at the final precision, once two precisions have been compared."""
    errors = PrecisionErrors(state, np.eye(1 + len(state.merit.goal.limits))[0])
    if not errors.measured:
        return None
    return error if (error := errors(state.schedule.final_mesh_size**2)) > NONE else 0.0


def _length(vector: Floats) -> float:
    """Without overflow. The first way is slow for long ones."""
    if len(vector) < 1000 or not (size := np.abs(vector).max()):
        return float(np.hypot.reduce(vector, initial=0.0))
    return float(size * np.linalg.norm(vector / size))
