"""The feasible set X of the paper's problem (1), in search coordinates."""

from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from agps.problem.exact import Floats, Integers, Vector, dot, primitive

FAR = Fraction(10**300)  # a limit beyond this would overflow as a float
ROUNDING = 4e-15  # of the terms of a row


class Row(NamedTuple):
    """The half-space normal · z <= limit."""

    normal: Integers
    limit: Fraction
    rounding: float = 0.0  # how far from where it was meant the face may lie

    @classmethod
    def of(cls, coefficients: Vector, limit: Fraction, rounding: float = 0.0) -> "Row":
        """In lowest terms, so that equal half-spaces are equal rows."""
        normal = primitive(coefficients.numerators)
        index = next(index for index, value in enumerate(normal) if value)
        return cls(normal, limit * normal[index] / coefficients[index], rounding)

    def holds_at(self, point: Vector) -> bool:
        return dot(self.normal, point.numerators) * self.limit.denominator <= self.limit.numerator * point.denominator


class Region:
    """A polyhedron. Bounds hold exactly, and slanted rows up to rounding.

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
        """The distance to each row's face, negative beyond it."""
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
