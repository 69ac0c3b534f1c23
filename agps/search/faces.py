"""Exact mesh points on the faces of the feasible set.

A point on a face has its free coordinates on the fine lattice, and the others solved from the face's rows.
There are finitely many faces, so all such points lie on one lattice, as Lemma 5.1 needs.
"""

from fractions import Fraction
from functools import lru_cache

import numpy as np

from agps.problem.exact import Floats, Vector, cancel, combination, dot
from agps.problem.space import Space
from agps.search.mesh import FINE, Mesh

ATTEMPTS = 6


class Faces:
    def __init__(self, space: Space) -> None:
        self._region, self._dimension = space.region, space.dimension
        self._solved = lru_cache(64)(self._solve)

    def place(self, z: Floats, mesh: Mesh) -> Vector | None:
        """The mesh point next to z, on the faces that z all but touches. None if z is well outside."""
        region, rounded = self._region, mesh.round(z)
        slack = region.slack(z)
        near = (slack < 4 * float(mesh.size) / FINE + 1e-14 * np.abs(z).sum()).nonzero()[0].tolist()
        if region.is_box:
            return region.clip(rounded, sorted(near, key=lambda index: -slack[index]))
        for _ in range(ATTEMPTS):
            corner, lines = self._solved(self._independent(near))
            point = combination([1, *(rounded[axis] for axis in lines)], [corner, *lines.values()])
            broken = region.broken_rows(point)
            if not broken:
                return point
            near = broken + [index for index in near if index not in broken]
        return None

    def _independent(self, rows: list[int]) -> tuple[int, ...]:
        """The rows that are not, up to rounding, combinations of those before them."""
        chosen, basis = [], np.zeros((0, self._dimension))
        for index in rows:
            rest = self._region.normals[index] - basis.T @ (basis @ self._region.normals[index])
            if (length := np.linalg.norm(rest)) > 1e-7:
                chosen.append(index)
                basis = np.vstack([basis, rest / length])
        return tuple(sorted(chosen))

    def _solve(self, rows: tuple[int, ...]) -> tuple[Vector, dict[int, Vector]]:
        """The face as a corner plus one line for each free coordinate, found in homogeneous coordinates."""
        n = self._dimension
        lines = {axis: Vector.unit(axis, n + 1).numerators for axis in range(n)}
        corner = Vector.unit(n, n + 1).numerators
        for normal, limit in (self._region.rows[index] for index in rows):
            row = (*(value * limit.denominator for value in normal), -limit.numerator)
            rates = {axis: dot(row, line) for axis, line in lines.items()}
            steepest = max(rates, key=lambda axis: abs(Fraction(rates[axis], lines[axis][axis])))
            pivot, pivot_rate = lines.pop(steepest), rates[steepest]
            lines = {axis: cancel(line, rates[axis], pivot, pivot_rate) for axis, line in lines.items()}
            corner = cancel(corner, dot(row, corner), pivot, pivot_rate)
        return Vector.reduced(corner[:n], corner[n]), {
            axis: Vector.reduced(line[:n], line[axis]) for axis, line in lines.items()
        }
