"""What the samples round the best point say about the cost."""

import numpy as np

from agps.problem.exact import Floats
from agps.search.model.ellipsoid import curvatures_of, geometric_mean
from agps.search.model.frame import Frame
from agps.search.model.surrogate import Design

MAX_SITES = 300  # a fit takes their cube in time
SITES = 1.5
OUTLIER = 1e3  # a value this many times the median's size would drown the others


def sites_for(n: int) -> int:
    """Half as many again as a quadratic and two polls have."""
    return min(int(SITES * ((n + 1) * (n + 2) // 2 + 2 * n + 4)), max(MAX_SITES, 2 * n + 20))


class Forecast:
    """Raises ArithmeticError or LinAlgError if the samples cannot be fitted."""

    def __init__(self, frame: Frame, prior: Floats) -> None:
        """`prior`: the last forecast's `hessian`."""
        remoteness = frame.distances**2 * frame.errors**0.25 + 1e-9 * frame.errors  # coarse counts as far
        chosen = np.argsort(remoteness, kind="stable")
        chosen = chosen[frame.worked[chosen]][: sites_for(len(prior))]
        with np.errstate(over="raise", invalid="raise", divide="raise"):
            values = np.array([frame.samples[index].cost for index in chosen]) - frame.centre.cost
            sizes = np.abs(values)
            ordinary = sizes / OUTLIER <= np.median(sizes[sizes > 0]) if sizes.any() else sizes == 0
            design = Design(frame.sites[chosen[ordinary]], frame.errors[chosen[ordinary]])
            self.cost = design.fit(values[ordinary], frame.axes.T @ prior @ frame.axes)
            self.noise = self.cost.noise
            self.local_hessian = self.cost.hessian(frame.origin)
            self.hessian = frame.inverse.T @ self.local_hessian @ frame.inverse
            self.curvature = geometric_mean(curvatures_of(self.local_hessian)[0])
            self._at_centre, slope = self.cost(frame.origin)
            np.linalg.norm(slope)  # whoever takes a step must be able to

    def decrease(self, u: Floats) -> float:
        return self._at_centre - self.cost(u)[0]
