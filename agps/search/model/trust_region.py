"""A TrustRegion is an ellipsoid that slowly takes the shape of the cost's contours, so that valleys get long steps."""

import copy
from collections.abc import Iterable

import numpy as np

from agps.problem.exact import Floats
from agps.search import constants as c


class TrustRegion:
    def __init__(self, n: int, radius: float) -> None:
        self.radius = radius
        self.frozen: list[int] = []
        """The coordinates along which it has no extent."""
        self._shape: Floats = np.eye(n)  # orthogonal columns whose lengths have the product one

    @property
    def axes(self) -> Floats:
        return self._shape * self.radius

    def after_success(self, radius: float, ratio: float, length: float, least: float) -> None:
        """Resize after a step chosen at `radius`, by its real over its expected decrease and its length in radii."""
        good, exact = ratio > c.GOOD_RATIO, abs(ratio - 1) < c.POOR_RATIO
        factor = max(c.LEAST_SHRINK[int(good)], length * (c.GROWTH[int(exact)] if good else 1))
        self.radius = min(max(radius * factor, least), c.MAX_RADIUS)

    def after_failure(self, radius: float, floor: float) -> None:
        self.radius = min(self.radius, max(c.SHRINK * radius, floor))

    def after_probe(self, radius: float, length: float, floor: float) -> None:
        """Close in on a step of this length, since only near samples can make so small a gradient sure."""
        wanted = radius * max(length * c.CRITICALITY, 1 / c.CRITICALITY)
        self.radius = min(self.radius, max(wanted, floor))

    def sliced(self, axes: Iterable[int]) -> "TrustRegion":
        """Return the region's slice through the centre on which these coordinates are frozen too."""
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

    def follow(self, hessian: Floats, aspect: float) -> None:
        """Lean towards the contours of a Hessian, given in units of the axes, up to this ratio of their lengths."""
        curvatures, directions = curvatures_of(hessian)
        stretch = (curvatures / geometric_mean(curvatures)) ** (-c.RESHAPE / len(curvatures))
        turned, lengths, _ = np.linalg.svd(self._shape @ directions * stretch, full_matrices=False)
        lengths = np.maximum(lengths, lengths[0] / aspect)
        self._shape = turned * lengths / geometric_mean(lengths)


def curvatures_of(hessian: Floats) -> tuple[Floats, Floats]:
    """Return the sizes of a Hessian's eigenvalues, raised to keep them from zero, and its eigenvectors."""
    values, directions = np.linalg.eigh(hessian)
    return np.maximum(np.abs(values), 1e-3 * np.abs(values).max() + 1e-300), directions


def geometric_mean(values: Floats) -> float:
    return float(np.exp(np.log(values).mean()))
