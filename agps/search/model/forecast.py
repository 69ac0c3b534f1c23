"""What the samples round the best point say about the merit: each output that counts has its own surrogate."""

import numpy as np
from numpy.typing import NDArray

from agps.problem.exact import Floats
from agps.search.merit import Merit
from agps.search.model.ellipsoid import curvatures_of, geometric_mean
from agps.search.model.frame import Frame
from agps.search.model.gauge import Gauge
from agps.search.model.surrogate import Design
from agps.search.state import Sample

MAX_SITES = 300  # a fit takes their cube in time
OUTLIER = 1e3  # a value this many times the median's size would drown the others
CANNOT_FIT = (ArithmeticError, np.linalg.LinAlgError, RuntimeError)  # SciPy's nnls raises the last


def sites_for(n: int) -> int:
    """Twice what a quadratic and a poll have."""
    return min((n + 1) * (n + 2) + 4 * n + 8, max(MAX_SITES, 2 * n + 20))


class Forecast:
    def __init__(self, frame: Frame, earlier: "Forecast | None", merit: Merit, gauge: Gauge) -> None:
        """The earlier forecast's curvatures are kept wherever the samples say nothing against them."""
        self.frame, self._merit, n = frame, merit, len(frame.origin)
        remoteness = frame.distances**2 * np.sqrt(frame.errors) + 1e-9 * frame.errors  # coarse counts as far
        chosen = np.argsort(remoteness, kind="stable")
        chosen = chosen[frame.worked[chosen]][: sites_for(n)]
        with np.errstate(over="raise", invalid="raise", divide="raise"):
            self._observed = self._outputs(frame.centre)
            changes = np.array([self._outputs(frame.samples[index]) for index in chosen]).T - self._observed[:, None]
            ordinary = np.all([_is_ordinary(np.abs(each)) for each in changes], axis=0)
            design = Design(frame.sites[chosen[ordinary]], frame.errors[chosen[ordinary]])
            priors = earlier.hessians_in(frame) if earlier else np.zeros((len(changes), n, n))
            self._models = [design.fit(each[ordinary], prior) for each, prior in zip(changes, priors, strict=True)]
            self._hessians: Floats = np.array([model.hessian(frame.origin) for model in self._models])
            levels, slopes = self._predict(frame.origin)
            self._shifts = self._observed - levels
            self._at_centre = self.cost(frame.origin)[0]

            pull = np.append(1.0, merit.penalty(self._observed[1:])[1])
            self.hessian: Floats = np.tensordot(pull, self._hessians, 1)
            """Of the Lagrangian."""
            walls = (slopes[1:].T * merit.weights * (pull[1:] > 0)) @ slopes[1:]
            self.curvature = geometric_mean(curvatures_of(self.hessian + walls)[0])
        self.noise = gauge.noise(float(np.hypot.reduce(pull * [model.noise for model in self._models], initial=0.0)))

    def cost(self, u: Floats) -> tuple[float, Floats]:
        """The merit, up to a constant, and its gradient."""
        if len(self._models) == 1:
            return self._models[0](u)
        levels, slopes = self._predict(u)
        penalty, pull = self._merit.penalty((levels + self._shifts)[1:])
        return levels[0] + penalty, slopes[0] + pull @ slopes[1:]

    def decrease(self, u: Floats) -> float:
        return self._at_centre - self.cost(u)[0]

    def hessians_in(self, frame: Frame) -> Floats:
        turn = self.frame.inverse @ frame.axes
        return np.asarray(turn.T @ self._hessians @ turn)

    def _predict(self, u: Floats) -> tuple[Floats, Floats]:
        levels, slopes = zip(*(model(u) for model in self._models), strict=True)
        return np.array(levels), np.array(slopes)

    def _outputs(self, sample: Sample) -> Floats:
        assert sample.outputs is not None
        return self._merit.terms(sample.outputs)


def _is_ordinary(sizes: Floats) -> NDArray[np.bool_]:
    return np.asarray(sizes / OUTLIER <= np.median(sizes[sizes > 0]) if sizes.any() else sizes == 0)
