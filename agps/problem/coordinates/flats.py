"""This module solves linear equations exactly, and finds exact lattice points on the faces of the feasible set.

A point on a face has its free coordinates on a lattice, and the others solved from the face's rows.
There are finitely many faces, so all such points lie on one finer lattice, as Lemma 5.1 needs.
"""

from collections.abc import Collection, Iterable, Mapping
from fractions import Fraction
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from agps.problem.coordinates.region import Region
from agps.problem.exact import Floats, Integers, Vector, cancel, combination, dot

ATTEMPTS = 6


class Flat(NamedTuple):
    """A Flat is the set of points corner + Σ z[axis] · lines[axis]. On those axes, a point's coordinates are z."""

    corner: Vector
    lines: dict[int, Vector]

    @classmethod
    def solving(cls, equations: Iterable[tuple[Integers, Fraction]], n: int, discrete: Collection[int] = ()) -> "Flat":
        """Return the flat that solves independent equations, by elimination in homogeneous integer coordinates.

        A discrete axis is solved for only if the equation has no other.
        """
        lines = {axis: Vector.unit(axis, n + 1).numerators for axis in range(n)}
        corner = Vector.unit(n, n + 1).numerators
        for normal, limit in equations:
            row = (*(value * limit.denominator for value in normal), -limit.numerator)
            rates = {axis: dot(row, line) for axis, line in lines.items()}
            choices = [axis for axis, rate in rates.items() if rate and axis not in discrete] or list(rates)
            steepest = max(choices, key=lambda axis: (abs(rates[axis]) << 64) // abs(lines[axis][axis]))
            pivot, pivot_rate = lines.pop(steepest), rates[steepest]
            lines = {axis: cancel(line, rates[axis], pivot, pivot_rate) for axis, line in lines.items()}
            corner = cancel(corner, dot(row, corner), pivot, pivot_rate)
        return cls(
            Vector.reduced(corner[:n], corner[n]),
            {axis: Vector.reduced(line[:n], line[axis]) for axis, line in lines.items()},
        )

    def at(self, free: Iterable[Fraction]) -> Vector:
        """Return the flat's point that has these free coordinates."""
        return combination([1, *free], [self.corner, *self.lines.values()])


def independent(normals: Floats, least_sine: float) -> list[int]:
    """Return the indices of the unit rows that are not, up to this angle, combinations of those before them."""
    chosen, basis = [], np.zeros((0, normals.shape[1]))
    for index, normal in enumerate(normals):
        rest = normal - basis.T @ (basis @ normal)
        rest -= basis.T @ (basis @ rest)
        if (length := np.linalg.norm(rest)) > least_sine:
            chosen.append(index)
            basis = np.vstack([basis, rest / length])
    return chosen


class Faces:
    def __init__(self, region: Region) -> None:
        self._region = region
        self._flat = lru_cache(64)(self._solve)

    def place(self, z: Floats, cells: int, pins: Mapping[int, Fraction] | None = None) -> Vector | None:
        """Return the point next to z with `cells` to the unit, on the faces that z all but touches.

        Return None if z is outside the region. `pins` are exact coordinates that the point must keep.
        """
        region, rounded, pins = self._region, Vector.rounded(z, cells), pins or {}
        if pins:
            rounded = Vector.of(pins.get(axis, value) for axis, value in enumerate(rounded))
        slack = region.slack(z)
        near = (slack < 4 / cells + 1e-14 * np.abs(z).sum()).nonzero()[0].tolist()
        if region.is_box:
            return region.clip(rounded, sorted(near, key=lambda index: -slack[index]))
        near.sort(key=lambda index: (region.axis_of_row[index] is None, slack[index]))  # bounds must hold exactly
        for _ in range(ATTEMPTS):
            chosen = independent(np.vstack([np.eye(len(z))[list(pins)], region.normals[near]]), 1e-7)
            rows = [near[index - len(pins)] for index in chosen[len(pins) :]]
            flat = self._flat(tuple(sorted(rows)), tuple(pins.items()))
            point = flat.at(rounded[axis] for axis in flat.lines)
            broken = region.broken_rows(point)
            if not broken:
                return point
            near = broken + [index for index in near if index not in broken]
        return None

    def _solve(self, rows: tuple[int, ...], pins: tuple[tuple[int, Fraction], ...]) -> Flat:
        region = self._region
        bounds_first = sorted(rows, key=lambda index: region.axis_of_row[index] is None)  # they keep the integers short
        pinned = [(Vector.unit(axis, region.dimension).numerators, value) for axis, value in pins]
        return Flat.solving([*pinned, *(region.rows[index][:2] for index in bounds_first)], region.dimension)
