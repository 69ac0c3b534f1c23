"""The trust region. It slowly takes the shape of the cost's contours, so that valleys get long steps."""

import copy
from collections.abc import Iterable

import numpy as np

from agps.problem.exact import Floats

RESHAPE = 0.5  # how fast the shape follows the curvature
MAX_ASPECT = 300.0  # of the longest axis to the shortest; the convergence proof needs some bound
MAX_RADIUS = 1e9  # in first steps, for a cost that falls for ever
POOR, GOOD = 0.1, 0.6  # a step's decrease, as a share of the expected one


class TrustRegion:
    def __init__(self, n: int, radius: float) -> None:
        self.radius = radius
        self.frozen: list[int] = []
        """The coordinates along which it has no extent."""
        self._shape: Floats = np.eye(n)  # orthogonal columns whose lengths have the product one

    @property
    def axes(self) -> Floats:
        return self._shape * self.radius

    def after_success(self, ratio: float, length: float, least: float) -> None:
        """`ratio` is the step's decrease over the expected one, and `length` is in radii."""
        growth = 2.5 if abs(ratio - 1) < POOR else 1.7
        factor = max(0.85, growth * length) if ratio > GOOD else max(0.6, length)
        self.radius = min(max(self.radius * factor, least), MAX_RADIUS)

    def after_failure(self, floor: float) -> None:
        self.radius = max(0.7 * self.radius, floor)

    def widen(self, factor: float) -> None:
        self.radius = min(self.radius * max(factor, 1), MAX_RADIUS)

    def lean_to(self, length: float, floor: float) -> None:
        """A little towards the length, in radii, at which a probe taught most."""
        leaning = self.radius * (length + 1e-3) ** (0.5 / self._shape.shape[1])
        self.radius = max(leaning, min(floor, self.radius))

    def sliced(self, axes: Iterable[int]) -> "TrustRegion":
        """Its slice through the centre on which these coordinates are frozen too."""
        new = [axis for axis in axes if axis not in self.frozen]
        if not new:
            return self
        part = copy.copy(self)
        part.frozen = self.frozen + new
        part._shape = self._shape @ np.linalg.svd(self._shape[new])[2][len(new) :].T
        part._shape[part.frozen] = 0
        if part._shape.size:
            turned, lengths, _ = np.linalg.svd(part._shape, full_matrices=False)
            part._shape, part.radius = turned * lengths / geometric_mean(lengths), self.radius * geometric_mean(lengths)
        return part

    def follow(self, hessian: Floats) -> None:
        """Lean towards the contours of a Hessian, given in units of the axes."""
        curvatures, directions = curvatures_of(hessian)
        stretch = (curvatures / geometric_mean(curvatures)) ** (-RESHAPE / len(curvatures))
        turned, lengths, _ = np.linalg.svd(self._shape @ directions * stretch, full_matrices=False)
        lengths = np.maximum(lengths, lengths[0] / MAX_ASPECT)
        self._shape = turned * lengths / geometric_mean(lengths)


def curvatures_of(hessian: Floats) -> tuple[Floats, Floats]:
    """Its eigenvalues' sizes, none of them near zero, and its eigenvectors."""
    values, directions = np.linalg.eigh(hessian)
    return np.maximum(np.abs(values), 1e-3 * np.abs(values).max() + 1e-300), directions


def geometric_mean(values: Floats) -> float:
    return float(np.exp(np.log(values).mean()))
