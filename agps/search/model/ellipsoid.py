"""The trust region. It slowly takes the shape of the cost's contours, so that valleys get long steps."""

import numpy as np

from agps.problem.exact import Floats

RESHAPE = 0.5  # how fast the shape follows the curvature
MAX_ASPECT = 300.0  # of the longest axis to the shortest; the convergence proof needs some bound


class Ellipsoid:
    def __init__(self, n: int, radius: float) -> None:
        self.radius = radius
        self._shape: Floats = np.eye(n)  # orthogonal columns whose lengths have the product one

    @property
    def axes(self) -> Floats:
        return self._shape * self.radius

    def follow(self, hessian: Floats) -> None:
        """Lean towards the contours of a Hessian, given in units of the axes."""
        curvatures, directions = curvatures_of(hessian)
        stretch = (curvatures / geometric_mean(curvatures)) ** (-RESHAPE / len(curvatures))
        turned, lengths, _ = np.linalg.svd(self._shape @ directions * stretch)
        lengths = np.maximum(lengths, lengths[0] / MAX_ASPECT)
        self._shape = turned * lengths / geometric_mean(lengths)


def curvatures_of(hessian: Floats) -> tuple[Floats, Floats]:
    """Its eigenvalues' sizes, none of them near zero, and its eigenvectors."""
    values, directions = np.linalg.eigh(hessian)
    return np.maximum(np.abs(values), 1e-3 * np.abs(values).max() + 1e-300), directions


def geometric_mean(values: Floats) -> float:
    return float(np.exp(np.log(values).mean()))
