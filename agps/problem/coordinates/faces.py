"""Exact lattice points on the faces of the feasible set.

A point on a face has its free coordinates on a lattice, and the others solved from the face's rows.
There are finitely many faces, so all such points lie on one finer lattice, as Lemma 5.1 needs.
"""

from collections.abc import Mapping
from fractions import Fraction
from functools import lru_cache

import numpy as np

from agps.problem.coordinates.flats import Flat, independent
from agps.problem.coordinates.region import Region
from agps.problem.exact import Floats, Vector

ATTEMPTS = 6


class Faces:
    def __init__(self, region: Region) -> None:
        self._region = region
        self._flat = lru_cache(64)(self._solve)

    def place(self, z: Floats, cells: int, pins: Mapping[int, Fraction] | None = None) -> Vector | None:
        """The point next to z with `cells` to the unit, on the faces that z all but touches. None if z is outside.

        `pins` are exact coordinates that it must keep.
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
