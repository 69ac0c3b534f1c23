"""This module finds the points at which every discrete variable has one of its values."""

from collections.abc import Mapping, Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from agps.problem.coordinates.flats import Faces
from agps.problem.coordinates.region import Region
from agps.problem.exact import Floats, Vector

DISCRETE_WEIGHT = 100.0  # a repair moves continuous variables rather than discrete ones
NODE_LIMIT = 10_000


class Count(NamedTuple):
    """A Count is offset + rates · z, the notches of a discrete variable that an equality decides. It must be whole."""

    rates: Vector
    offset: Fraction


class Lattice:
    def __init__(
        self,
        region: Region,
        grid_spacing: Mapping[int, Fraction],
        counts: Sequence[Count] = (),
        unordered: Mapping[int, int] | None = None,
    ) -> None:
        """Take the least move along each discrete axis, and the number of choices on each `unordered` one."""
        self.unordered = unordered or {}
        self.grid_spacing, self.counts, self._region = grid_spacing, counts, region
        self.continuous = [axis for axis in range(region.dimension) if axis not in grid_spacing]
        self._faces = Faces(region)

    def __contains__(self, point: Vector) -> bool:
        return all((point[axis] / notch).denominator == 1 for axis, notch in self.grid_spacing.items()) and all(
            (offset + rates @ point).denominator == 1 for rates, offset in self.counts
        )

    def choice(self, point: Vector) -> tuple[Fraction, ...]:
        """Return the discrete part of a point."""
        return tuple(point[axis] for axis in self.grid_spacing)

    def place(self, z: Floats, cells: int) -> Vector | None:
        """Return a feasible point next to z, with `cells` to the unit on the continuous axes.

        Return None if none was found.
        """
        point = self._rounded(z, cells)
        return point if point or not (self.grid_spacing or self.counts) else self._repaired(z, cells)

    def neighbours(self, point: Vector, axis: int, notches: int, cells: int) -> list[Vector]:
        """Return the points so many notches up and down an axis or, where it has no order, every other choice."""
        if count := self.unordered.get(axis):
            others = (point + Vector.unit(axis, len(point)) * shift for shift in range(1 - count, count) if shift)
            return [other for other in others if other in self._region]
        return list(filter(None, (self.neighbour(point, axis, sign * notches, cells) for sign in (1, -1))))

    def neighbour(self, point: Vector, axis: int, notches: int, cells: int) -> Vector | None:
        """Return the nearest feasible point that is so many notches along an axis, or None if none is found.

        The other variables make way where the constraints demand it.
        """
        wanted = point + Vector.unit(axis, len(point)) * (notches * self.grid_spacing[axis])
        broken = self._region.broken_rows(wanted)
        if not broken and wanted in self:
            return wanted
        if any(self._region.axis_of_row[index] == axis for index in broken):
            clipped = self._region.clip(wanted, broken)
            shorter = int((clipped[axis] - point[axis]) / self.grid_spacing[axis])
            return self.neighbour(point, axis, shorter, cells) if shorter else None
        return self._repaired(wanted.floats(), cells, (axis, notches > 0, int(point[axis] / self.grid_spacing[axis])))

    def _rounded(self, z: Floats, cells: int) -> Vector | None:
        pins = {axis: round(z[axis] / notch) * notch for axis, notch in self.grid_spacing.items()}
        z = z.copy()
        z[list(pins)] = [float(value) for value in pins.values()]
        point = self._faces.place(z, cells, pins)
        return point if point and point in self else None

    def _repaired(self, z: Floats, cells: int, beyond: tuple[int, bool, int] | None = None) -> Vector | None:
        """Return the lattice point nearest to z that is feasible, or None if none is found.

        It solves a mixed-integer program in the point (in notches), its distances from z, and the counts.
        """
        from scipy.optimize import Bounds, LinearConstraint, milp

        region, n, extra = self._region, len(z), len(self.counts)
        discrete = np.array([axis in self.grid_spacing for axis in range(n)], bool)
        unit = np.array([float(self.grid_spacing.get(axis, 1)) for axis in range(n)])
        rates = np.reshape([count.rates.floats() for count in self.counts], (extra, n))
        offsets = np.array([float(count.offset) for count in self.counts])
        along, apart, none = np.diag(unit), np.eye(n), np.zeros((n, extra))
        rows = [
            LinearConstraint(np.pad(region.normals * unit, ((0, 0), (0, n + extra))), ub=region.limits),
            LinearConstraint(np.block([[along, -apart, none], [-along, -apart, none]]), ub=np.append(z, -z)),
            LinearConstraint(np.hstack([rates * unit, none.T, -np.eye(extra)]), -offsets, -offsets),
        ]
        lower, upper = np.full(2 * n + extra, -np.inf), np.full(2 * n + extra, np.inf)
        if beyond:
            axis, upwards, here = beyond
            (lower if upwards else upper)[axis] = here + (1 if upwards else -1)
        costs = np.concatenate([np.zeros(n), np.where(discrete, DISCRETE_WEIGHT, 1), np.zeros(extra)])
        whole = np.concatenate([discrete, np.zeros(n), np.ones(extra)])
        options = {"node_limit": NODE_LIMIT}
        found = milp(costs, integrality=whole, bounds=Bounds(lower, upper), constraints=rows, options=options).x
        return None if found is None else self._rounded(found[:n] * unit, cells)
