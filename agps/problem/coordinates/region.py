"""This module holds the feasible set X of the paper's problem (1), in search coordinates."""

from collections.abc import Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from agps.problem.exact import Floats, Integers, Vector, dot, primitive

FAR = Fraction(10**300)  # a limit beyond this would overflow as a float
ROUNDING = 4e-15  # of the terms of a row
THIN = 1e-9  # a set narrower than this, in first steps, has no inside worth searching
_TIGHT = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}


class Row(NamedTuple):
    """A Row is the half-space normal · z <= limit."""

    normal: Integers
    limit: Fraction
    rounding: float = 0.0  # how far from where it was meant the face may lie

    @classmethod
    def of(cls, coefficients: Vector, limit: Fraction, rounding: float = 0.0) -> "Row":
        """Make a row in lowest terms, so that equal half-spaces are equal rows."""
        normal = primitive(coefficients.numerators)
        index = next(index for index, value in enumerate(normal) if value)
        return cls(normal, limit * normal[index] / coefficients[index], rounding)

    def holds_at(self, point: Vector) -> bool:
        return dot(self.normal, point.numerators) * self.limit.denominator <= self.limit.numerator * point.denominator


class Region:
    """A Region is a polyhedron. Its bounds hold exactly, and its slanted rows up to rounding.

    Faces that were meant to meet in one vertex miss it by rounding, and must not shut the search out of it.
    """

    def __init__(self, dimension: int, rows: Sequence[Row]) -> None:
        tightest: dict[Integers, Row] = {}
        for row in rows:
            tightest[row.normal] = min(row, tightest.get(row.normal, row))
        self.dimension, self.rows = dimension, list(tightest.values())
        self.axis_of_row = [_only_axis(row.normal) for row in self.rows]
        self.is_box = None not in self.axis_of_row

        scales = [max(map(abs, row.normal)) for row in self.rows]
        normals = [Vector(row.normal, scale).floats() for row, scale in zip(self.rows, scales, strict=True)]
        limits = [float(max(-FAR, min(row.limit / scale, FAR))) for row, scale in zip(self.rows, scales, strict=True)]
        lengths = np.array([np.linalg.norm(normal) for normal in normals])
        self.normals: Floats = np.reshape(normals, (len(self.rows), dimension)) / lengths[:, None]
        self.limits: Floats = np.array(limits) / lengths
        self._surely_inside = self.limits - 1e-9 * (1 + np.abs(self.limits))

    def slack(self, z: Floats) -> Floats:
        """Return the distance to each row's face, negative beyond it."""
        return self.limits - self.normals @ z

    def broken_rows(self, point: Vector) -> list[int]:
        if not self.rows:
            return []
        z = point.floats()
        doubtful = (self.normals @ z > self._surely_inside - 1e-12 * np.abs(z).sum()).nonzero()[0]
        return [index for index in doubtful.tolist() if not self._holds(index, point, z)]

    def _holds(self, index: int, point: Vector, z: Floats) -> bool:
        if self.axis_of_row[index] is not None:
            return self.rows[index].holds_at(point)
        terms = self.normals[index] * z
        return bool(terms.sum() - self.limits[index] <= self.rows[index].rounding + ROUNDING * np.abs(terms).sum())

    def __contains__(self, point: Vector) -> bool:
        return not self.broken_rows(point)

    def clip(self, point: Vector, broken: Sequence[int]) -> Vector:
        """Put the point on those of the broken rows that are plain bounds."""
        for index in broken:
            if (axis := self.axis_of_row[index]) is not None:
                normal, limit, _ = self.rows[index]
                point += Vector.unit(axis, len(point)) * (limit * normal[axis] - point[axis])
        return point


def _only_axis(normal: Integers) -> int | None:
    axes = [axis for axis, value in enumerate(normal) if value]
    return axes[0] if len(axes) == 1 else None


# Questions about {z: normals · z <= limits} that floats can answer. The normals have unit length.


def pinching_rows(normals: Floats, limits: Floats) -> list[int]:
    """Return the rows that together leave no room between them, or none if a ball fits inside."""
    if not len(limits) or limits.min() > THIN:
        return []
    ball = _largest_ball(normals, limits)
    if not ball.success or ball.x[-1] > THIN:
        return []
    weights = -ball.ineqlin.marginals
    return [int(index) for index in np.argsort(-weights, kind="stable") if weights[index] > 1e-9]


def deepest_point(normals: Floats, limits: Floats) -> Floats:
    return np.asarray(_largest_ball(normals, limits).x[:-1])


def _largest_ball(normals: Floats, limits: Floats) -> Any:
    """Solve the linear program for the centre and radius of the largest ball inside. The radius is at most one."""
    from scipy.optimize import linprog

    count, n = normals.shape
    rows, bounds = np.column_stack([normals, np.ones(count)]), [(None, None)] * n + [(None, 1.0)]
    return linprog(np.append(np.zeros(n), -1.0), rows, limits, bounds=bounds, method="highs-ds", options=_TIGHT)


def conflicting_rows(normals: Floats, limits: Floats) -> list[int]:
    """Return a minimal set of rows that no point meets, from a vertex among Farkas's certificates."""
    from scipy.optimize import linprog

    count, n = normals.shape
    kept = (np.abs(limits) < 1e15).nonzero()[0] if count else np.arange(0)
    sums = np.vstack([normals[kept].T, limits[kept]])
    proof = linprog(np.ones(len(kept)), A_eq=sums, b_eq=np.append(np.zeros(n), -1.0), method="highs-ds")
    return kept[proof.x > 1e-9 * proof.x.max()].tolist() if proof.success else []


def least_point(normals: Floats, limits: Floats) -> Floats | None:
    """Return the point nearest to the origin, by Lawson and Hanson's reduction to non-negative least squares."""
    n = normals.shape[1]
    scale = -limits.min(initial=0.0)
    if not scale:
        return np.zeros(n)
    matrix = -np.vstack([normals.T, np.minimum(limits / scale, 1e12)])
    matrix /= np.linalg.norm(matrix, axis=0)
    weights, distance = nonnegative_fit(matrix, np.append(np.zeros(n), 1.0), 50 * len(limits) + 100)
    if distance < 1e-12:
        return None
    active = weights > 0  # solving on the faces that were found is far more accurate than the residual
    return np.asarray(np.linalg.lstsq(normals[active], limits[active], rcond=1e-12)[0])


def nonnegative_fit(matrix: Floats, wanted: Floats, iterations: int) -> tuple[Floats, float]:
    """Return the weights >= 0 that bring the columns' sum nearest to `wanted`, and the distance that is left."""
    from scipy.optimize import lsq_linear, nnls

    try:
        weights, distance = nnls(matrix, wanted, maxiter=iterations)
    except RuntimeError:  # it can cycle among degenerate columns; this method is slower, but always answers
        fit = lsq_linear(matrix, wanted, (0, np.inf), method="bvls", tol=1e-14, max_iter=iterations)
        weights = np.where(fit.active_mask, 0.0, fit.x)
        distance = np.linalg.norm(matrix @ weights - wanted)
    return weights, float(distance)
