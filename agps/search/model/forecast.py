"""What the samples round the best point say about the cost."""

import numpy as np

from agps.problem.exact import Floats
from agps.search.model.ellipsoid import curvatures_of, geometric_mean
from agps.search.model.frame import Frame
from agps.search.model.gauge import Gauge
from agps.search.model.surrogate import Design

MAX_SITES = 300  # a fit takes their cube in time
OUTLIER = 1e3  # a value this many times the median's size would drown the others
CANNOT_FIT = (ArithmeticError, np.linalg.LinAlgError, RuntimeError)  # SciPy's nnls raises the last


def sites_for(n: int) -> int:
    """Twice what a quadratic and a poll have."""
    return min((n + 1) * (n + 2) + 4 * n + 8, max(MAX_SITES, 2 * n + 20))


class Forecast:
    def __init__(self, frame: Frame, earlier: "Forecast | None", gauge: Gauge) -> None:
        """The earlier forecast's curvature is kept wherever the samples say nothing against it."""
        self.frame, n = frame, len(frame.origin)
        remoteness = frame.distances**2 * np.sqrt(frame.errors) + 1e-9 * frame.errors  # coarse counts as far
        chosen = np.argsort(remoteness, kind="stable")
        chosen = chosen[frame.worked[chosen]][: sites_for(n)]
        with np.errstate(over="raise", invalid="raise", divide="raise"):
            values = np.array([frame.samples[index].cost for index in chosen]) - frame.centre.cost
            sizes = np.abs(values)
            ordinary = sizes / OUTLIER <= np.median(sizes[sizes > 0]) if sizes.any() else sizes == 0
            design = Design(frame.sites[chosen[ordinary]], frame.errors[chosen[ordinary]])
            turn = earlier.frame.inverse @ frame.axes if earlier else np.zeros((n, n))
            self.cost = design.fit(values[ordinary], turn.T @ earlier.local_hessian @ turn if earlier else turn)
            self.local_hessian: Floats = self.cost.hessian(frame.origin)
            self.curvature = geometric_mean(curvatures_of(self.local_hessian)[0])
            self._at_centre = self.cost(frame.origin)[0]
        self.noise = gauge.noise(self.cost.noise)

    def decrease(self, u: Floats) -> float:
        return self._at_centre - self.cost(u)[0]
