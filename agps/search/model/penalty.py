"""An ExactPenalty is the model search's merit under limits on outputs. The model's multipliers set its weight.

    merit = cost + weight · ‖max(excess + margin, 0) / slope‖

With a weight above the multipliers its minimum is the constrained one, so no rounds of searches are needed.
The margin aims the steps just inside the limits, since only a feasible point counts in the end.
"""

import numpy as np
from numpy.typing import NDArray

from agps.problem.exact import Floats
from agps.problem.goals.goal import Goal
from agps.search import constants as c
from agps.search.merit import Merit
from agps.search.protocol import Outputs


class ExactPenalty(Merit):
    def __init__(self, goal: Goal) -> None:
        super().__init__(goal)
        self.weight = 0.0
        self.slopes, self.margins = np.ones(len(goal.limits)), np.zeros(len(goal.limits))
        self._excess = self.margins  # at the last centre
        self._changes, self._insistence = 0, 1.0

    def violation(self, excess: Floats) -> Floats:
        """Estimate the distance to the limits, in first steps, from one row of excesses or from many."""
        return np.asarray(np.hypot.reduce(np.maximum(excess + self.margins, 0) / self.slopes, axis=-1, initial=0.0))

    def penalty(self, excess: Floats) -> float:
        return self.weight * float(self.violation(excess))

    def credible(self, slopes: Floats, excess: Floats) -> Floats:
        """Cap how fast the limits' slopes rise, since a limit that is steep far outside would seem near everywhere."""
        moved, self._excess = not np.array_equal(excess, self._excess), excess
        return np.minimum(slopes, self.slopes * np.where(moved & (excess <= 0), 2 * c.PENALTY_DRIFT, 1))

    def rescale(self, slopes: Floats, margins: Floats, near: Floats) -> bool:
        """Take these units if those of the limits that are `near` have drifted. Tell whether the merit has changed."""
        margins = self.within_bands(margins * self._insistence)
        drifted = _drifted(self.slopes, slopes) | _drifted(self.margins, margins)
        if self._changes >= c.MOST_PENALTY_CHANGES:  # a margin may always shrink, or it could cost the accuracy
            drifted = self.margins > c.PENALTY_DRIFT * margins
        if self.weight and not drifted[near > 0].any():
            return False
        self.slopes, self.margins, self._changes = slopes, margins, self._changes + 1
        return True

    def reweigh(self, needed: float) -> bool:
        """Keep the weight above what is needed, and not far above. Tell whether the merit has changed."""
        needed = min(needed * self._insistence, 1e300)
        may_fall = self._changes < c.MOST_PENALTY_CHANGES  # it may always rise, or the merit could fall for ever
        if self.weight and 1.2 * needed <= self.weight and not (may_fall and self.weight > c.PENALTY_DRIFT**2 * needed):
            return False
        self.weight, self._changes = 2 * needed or 1.0, self._changes + 1
        return True

    def update(self, outputs: Outputs, mesh_size: float, last: bool) -> None:
        if last:  # the search has ended outside the limits
            self._insistence *= 2
            self.weight = min(self.weight * c.STIFFEN, 1e300)
        self._changes = 0

    def is_settled(self, outputs: Outputs, mesh_size: float) -> bool:
        return not self.goal.violation(outputs)


def _drifted(held: Floats, wanted: Floats) -> NDArray[np.bool_]:
    return np.asarray((held > c.PENALTY_DRIFT * wanted) | (wanted > c.PENALTY_DRIFT * held))
