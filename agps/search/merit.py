"""The merit is what the search minimizes: the objective and, with limits on outputs, a penalty for breaking them."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from agps.problem.exact import Floats
from agps.problem.goals.goal import Goal
from agps.search import constants as c
from agps.search.protocol import Outputs


class Merit(ABC):
    def __init__(self, goal: Goal) -> None:
        self.goal = goal
        self.barrier = False
        """The last resort: an infeasible point counts as failed."""
        self.weighting: Floats = np.eye(1 + len(goal.limits))[0]
        """The terms' weights in the Lagrangian: one for the cost, then the latest estimate of each multiplier."""
        self._bands = np.array([_band(goal, index) for index in range(len(goal.limits))])

    def __call__(self, outputs: Outputs | None) -> float:
        if outputs is None or (self.barrier and self.goal.violation(outputs)):
            return math.inf
        if not self.goal.limits or self.barrier:
            return self.goal.cost(outputs)
        with np.errstate(over="ignore"):
            return min(self.goal.cost(outputs) + self.penalty(self.excess(outputs)), 1e308)

    def excess(self, outputs: Outputs) -> Floats:
        return np.array([limit.excess(outputs) for limit in self.goal.limits])

    def terms(self, outputs: Outputs) -> Floats:
        """Return the cost, then each limit's excess."""
        return np.array([self.goal.cost(outputs), *(limit.excess(outputs) for limit in self.goal.limits)])

    def within_bands(self, margins: Floats) -> Floats:
        return np.asarray(np.minimum(margins, self._bands / 4))

    @abstractmethod
    def penalty(self, excess: Floats) -> float: ...

    @abstractmethod
    def update(self, outputs: Outputs, mesh_size: float, last: bool) -> None:
        """Make one outer iteration, at the point whose poll has failed."""

    @abstractmethod
    def is_settled(self, outputs: Outputs, mesh_size: float) -> bool:
        """Tell whether the search may end at this point."""


class AugmentedLagrangian(Merit):
    """An AugmentedLagrangian is the merit cost + Σ (max(0, λ + w (excess + margin))² − λ²) / 2w.

    It is smooth, which a search without a model needs. The multipliers λ are updated after each failed poll, as in
    Lewis and Torczon's pattern search (2002). A margin that shrinks with the mesh aims the iterates just inside the
    limits, since only a feasible point counts in the end.
    """

    def __init__(self, goal: Goal) -> None:
        super().__init__(goal)
        count = len(goal.limits)
        self._multipliers, self._margins = np.zeros(count), np.zeros(count)
        self._stiffness = np.full(count, c.STIFFNESS)
        self._cost_slope, self._slopes = 1.0, np.ones(count)
        self._last_excess = np.full(count, np.inf)

    def penalty(self, excess: Floats) -> float:
        pull = self._pull(excess)
        return float(np.sum((pull - self._multipliers) / (2 * self.weights) * (pull + self._multipliers)))

    def _pull(self, excess: Floats) -> Floats:
        """Return the penalty's gradient, which estimates the multipliers."""
        with np.errstate(over="ignore"):
            return np.maximum(self._multipliers + self.weights * (excess + self._margins), 0)

    @property
    def weights(self) -> Floats:
        return np.asarray(self._stiffness * self._cost_slope / self._slopes / self._slopes)

    def calibrate(self, centre: Outputs, others: Sequence[tuple[float, Outputs]], mesh_size: float) -> None:
        """Take the outputs' units from samples at these distances, in first steps."""
        base = self.terms(centre)
        rates = [np.abs(self.terms(each) - base) / far for far, each in others]
        slopes = np.quantile(rates, 0.75, axis=0) if rates else np.abs(base) / 10
        slopes = np.where(slopes > 0, slopes, np.max(rates, axis=0) if rates else 0)
        slopes = np.clip(np.where(slopes > 0, slopes, np.append(self._cost_slope, self._slopes)), 1e-100, 1e100)
        self._cost_slope, self._slopes = float(slopes[0]), slopes[1:]
        self._margins = self.within_bands(c.MARGIN * mesh_size * self._slopes)

    def update(self, outputs: Outputs, mesh_size: float, last: bool) -> None:
        excess, least = self.excess(outputs), c.MARGIN * mesh_size * self._slopes
        self._multipliers = self._pull(excess)
        self.weighting = np.append(1.0, self._multipliers)
        stuck = excess > np.maximum(self._last_excess / 4, 0 if last else least)
        self._stiffness = np.minimum(np.where(stuck, c.STIFFEN, 1) * self._stiffness, c.MAX_STIFFNESS)
        self._last_excess = np.where(excess > 0, excess, np.inf)
        wider = np.where(excess > 0, np.minimum(2 * self._margins, 100 * least), self._margins)
        self._margins = self.within_bands(wider if last else least)

    def is_settled(self, outputs: Outputs, mesh_size: float) -> bool:
        """Tell whether the point is feasible, and no multiplier holds it further inside than the mesh can tell."""
        excess = self.excess(outputs)
        held_back = (self._pull(excess) > 0) & (-excess > 2 * self._margins + mesh_size * self._slopes)
        return self.barrier or not (np.any(excess > 0) or held_back.any())


def _band(goal: Goal, index: int) -> float:
    """Return the room between a limit and the opposite ones on the same output."""
    output, sign, bound = goal.limits[index]
    opposite = (other for other in goal.limits if other.output == output and other.sign != sign)
    return min((abs(bound - other.bound) for other in opposite), default=math.inf)
