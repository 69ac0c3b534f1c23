"""This module defines search coordinates: in first steps, without fixed variables or those that equalities decide."""

import math
from collections.abc import Iterator, Mapping, Sequence
from fractions import Fraction
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np

from agps.errors import ProblemError
from agps.problem.constraints import NamedRow
from agps.problem.coordinates.lattice import Count, Lattice
from agps.problem.coordinates.reduction import START_CELLS, Limit, Reduction, listing
from agps.problem.coordinates.region import ROUNDING, Region, Row, deepest_point
from agps.problem.coordinates.scales import Linear, scale_of
from agps.problem.exact import Floats, Vector, as_meant, as_written
from agps.problem.variables import Choice, Variable, by_name

OPEN_REACH = 10.0  # how far starts go where there is no bound, in first steps
CELLS = 1000  # starts are round numbers
WALKS = 40  # random points for each start, when rows are slanted


class Space:
    """A Space maps exact search coordinates z to the floats x that the simulator sees.

    In between is w, each free variable's distance from x0 in first steps. Without equalities, z is w.
    """

    def __init__(self, variables: Sequence[Variable], rows: Sequence[NamedRow] = ()) -> None:
        self.sizes = {variable.name: variable.size for variable in variables if variable.size}
        """These are the sizes of the array variables. All lists but `given_names` have an entry for each element."""
        self.given_names = [variable.name for variable in variables]
        variables = [element for variable in variables for element in variable.elements()]
        self.choices = tuple(tuple(variable.choices or ()) for variable in variables)
        self.was = {variable.name: variable.was for variable in variables if variable.was is not None}
        self.variables = variables = tuple(variable.numbered() for variable in variables)
        self.names = tuple(variable.name for variable in variables)
        self._whole = [variable.is_whole for variable in variables]
        self.warnings: list[str] = []
        self._x0 = [float(variable.start) + 0.0 for variable in variables]
        self._free = [index for index, variable in enumerate(variables) if variable.bounds[0] < variable.bounds[1]]
        self._scales = [scale_of(variables[index]) for index in self._free]
        self._reduction: Reduction | None = None
        n, limits = len(self._free), list(self._bounds())
        if rows:
            limits += [limit for row in rows for limit in self._limits(row)]
            reduction = Reduction(limits, n, {axis for axis, scale in enumerate(self._scales) if scale.notch})
            self.region, self.origin = reduction.region, reduction.start
            self._reduction = reduction if self.region.dimension < n else None
        else:
            self.region = Region(n, [Row.of(limit.coefficients, limit.bound) for limit in limits])
            self.origin = Vector((0,) * n)
        self.dimension = self.region.dimension
        self.lattice = self._lattice()
        if broken := [limit for limit in limits if rows and limit.excess(Vector((0,) * n)) > 0]:
            self._move_start(broken)

    def __contains__(self, point: Vector) -> bool:
        return point in self.region and point in self.lattice

    def named(self, x: Sequence[float]) -> dict[str, Any]:
        """Return a point as the simulator and the expressions get it, with each array whole."""
        values = iter(by_name(self.names, x, self._whole, self.choices).values())
        return {
            name: np.array([*islice(values, self.sizes[name])]) if name in self.sizes else next(values)
            for name in self.given_names
        }

    def numbered(self, values: Mapping[str, Any]) -> tuple[float, ...] | None:
        """Return the x that has these values by name.

        Return None if one is missing, or is no number or choice of its variable.
        """
        x = []
        for name, choices in zip(self.names, self.choices, strict=True):
            value = values.get(name)
            if value not in choices if choices else not isinstance(value, int | float):
                return None
            x.append(float(choices.index(value) if choices else value))  # type: ignore[arg-type]
        return tuple(x)

    def chosen(self, x: Sequence[float]) -> tuple[Choice, ...]:
        """Return the choices that the indices in x stand for."""
        return tuple(choices[int(value)] for choices, value in zip(self.choices, x, strict=True) if choices)

    def x(self, point: Vector) -> tuple[float, ...]:
        """Return a mesh point in the user's units. This is the one place where it is rounded."""
        x, w = self._x0.copy(), self._reduction.w(point) if self._reduction else point
        for index, scale, above in zip(self._free, self._scales, w.numerators, strict=True):
            x[index] = scale.value(above, w.denominator)
        return tuple(x)

    def locate(self, x: Sequence[float] | Floats) -> Vector:
        """Return the search coordinates of x, exact to its last digit."""
        w = [scale.locate(x[index]) for index, scale in zip(self._free, self._scales, strict=True)]
        return Vector.of([w[axis] for axis in self._reduction.flat.lines] if self._reduction else w)

    def slopes(self, x: Sequence[float]) -> Floats:
        """Return the derivative of x along each search coordinate, with a row for each variable.

        The row of a discrete variable is zero.
        """
        logs = [index for index in self._free if self.variables[index].log]
        factors = np.ones(len(x))
        factors[logs] = np.array(x)[logs] * math.log(10)
        return factors[:, None] * self._linear_slopes

    @cached_property
    def _linear_slopes(self) -> Floats:
        """Return the derivatives of x along the search coordinates, or those of log10(x) on a log scale."""
        lines = [line.floats() for line in self._reduction.flat.lines.values()] if self._reduction else None
        along = np.eye(self.dimension) if lines is None else np.reshape(lines, (-1, len(self._free))).T
        slopes = np.zeros((len(self.names), self.dimension))
        for index, scale, row in zip(self._free, self._scales, along, strict=True):
            slopes[index] = 0 if scale.notch else row * float(scale.step)
        return slopes

    def first_steps(self) -> Iterator[tuple[Variable, float]]:
        """Yield the first step of each free variable that is neither discrete nor on a log scale."""
        for index, scale in zip(self._free, self._scales, strict=True):
            if isinstance(scale, Linear) and not scale.notch:
                yield self.variables[index], float(scale.step)

    def identity(self) -> object:
        """Return all that shapes the mesh, as JSON. Hexadecimal has no limit on its length."""
        flat = self._reduction.flat if self._reduction else None
        vectors = [Vector.of([*row.normal, row.limit]) for row in self.region.rows]
        vectors += [flat.corner, *flat.lines.values()] if flat else []
        exact = [[f"{value:x}" for value in (*each.numerators, each.denominator)] for each in vectors]
        kinds = [
            [each.log, str(each.spacing), [float(value) for value in each.values or ()]]
            for each in self.variables
            if each.log or each.values or each.spacing
        ]
        choices = [each for each in self.choices if each]
        return [self._x0, self._free, [str(scale.step) for scale in self._scales], exact, *kinds, *choices]

    def _lattice(self) -> Lattice:
        notches = {axis: scale.notch for axis, scale in enumerate(self._scales) if scale.notch}
        unordered = {axis: len(self.choices[index]) for axis, index in enumerate(self._free) if self.choices[index]}
        if self._reduction is None:
            return Lattice(self.region, notches, unordered=unordered)
        corner, lines = self._reduction.flat
        counts = [
            Count(Vector.of(line[axis] / notch for line in lines.values()), corner[axis] / notch)
            for axis, notch in notches.items()
            if axis not in lines
        ]
        notches = {at: notches[axis] for at, axis in enumerate(lines) if axis in notches}
        unordered = {at: unordered[axis] for at, axis in enumerate(lines) if axis in unordered}
        return Lattice(self.region, notches, counts, unordered)

    @property
    def box(self) -> Floats:
        """Return the lower and the upper ends of the search coordinates, among which starts are spread."""
        region, origin = self.region, self.origin.floats()
        box = origin + np.array([[-OPEN_REACH], [OPEN_REACH]])
        for normal, limit, axis in zip(region.normals, region.limits, region.axis_of_row, strict=True):
            if axis is not None and limit < 1e6:
                box[int(normal[axis] > 0), axis] = limit * normal[axis]
        return np.asarray(box)

    def _move_start(self, broken: Sequence[Limit]) -> None:
        if self.origin not in self.lattice:
            start = self.lattice.place(self.origin.floats(), START_CELLS) if self.dimension else None
            if start is None:
                raise ProblemError(
                    f"x0 breaks {listing(broken)}, and no point was found that meets the constraints with the "
                    "discrete variables on their values; loosen a constraint, or give a feasible x0"
                )
            self.origin = start
        moved = ", ".join(f"{value:.6g}" for value in self.x(self.origin)[:12]) + ", ..." * (len(self.names) > 12)
        self.warnings.append(f"x0 breaks {listing(broken)}, so it moves to the nearest feasible point ({moved})")

    def _bounds(self) -> Iterator[Limit]:
        for axis, (index, scale) in enumerate(zip(self._free, self._scales, strict=True)):
            variable = self.variables[index]
            for sign, relation, bound in zip((-1, 1), (">=", "<="), variable.bounds, strict=True):
                if math.isfinite(bound) and (bound or not variable.log):
                    label = f"the bound {variable.name} {relation} {bound:g}"
                    rounding = ROUNDING * abs(variable.start / scale.step)
                    yield Limit(label, Vector.unit(axis, len(self._free)) * sign, sign * scale.locate(bound), rounding)

    def _limits(self, row: NamedRow) -> Iterator[Limit]:
        for name, choices, coefficient in zip(self.names, self.choices, row.coefficients, strict=True):
            if choices and coefficient:
                raise ProblemError(
                    f"{row.label} has the variable {name!r}, whose choices are no amounts; derive a number from it, "
                    "and put a limit on that output"
                )
        for index, scale in zip(self._free, self._scales, strict=True):
            if row.coefficients[index] and not isinstance(scale, Linear):
                raise ProblemError(
                    f"{row.label} has the variable {self.names[index]!r}, whose log scale or list of values bends "
                    "the row; give it a linear scale, or derive the sum and put a limit on that output"
                )
        exact = [as_meant(value) if value else Fraction(0) for value in row.coefficients]
        at_start = sum(factor * as_written(start) for factor, start in zip(exact, self._x0, strict=True) if factor)
        coefficients = Vector.of(
            exact[index] * scale.step for index, scale in zip(self._free, self._scales, strict=True)
        )
        size, equal = float(np.abs(row.coefficients) @ np.abs(self._x0)), row.lower == row.upper
        for sign, bound in [(1, row.upper)] if equal else [(-1, row.lower), (1, row.upper)]:
            if math.isfinite(bound):
                rounding = ROUNDING * (size + abs(bound))
                yield Limit(row.label, coefficients * sign, sign * (as_meant(bound) - at_start), rounding, equal)


def spread_starts(space: Space, count: int, seed: int) -> list[Vector]:
    """Return the start and count - 1 other points, spread over the space, or fewer if it has too few."""
    if count == 1 or not space.dimension:
        return [space.origin]
    from scipy.stats import qmc

    random, (lower, upper) = np.random.default_rng(seed), space.box
    if space.region.is_box:
        shares = qmc.Sobol(space.dimension, rng=random).random_base2(count.bit_length())[: count - 1]
        places = lower + shares * (upper - lower)
    else:
        places = _medoids(hit_and_run(space, lower, upper, WALKS * count, random), count - 1, random)
    points = (space.lattice.place(z, CELLS) for z in places)
    return list(dict.fromkeys([space.origin, *filter(None, points)]))


def hit_and_run(space: Space, lower: Floats, upper: Floats, count: int, random: np.random.Generator) -> Floats:
    """Return nearly uniform feasible points: each walker jumps to random places on random lines through it."""
    n = space.dimension
    normals = np.vstack([space.region.normals, np.eye(n), -np.eye(n)])
    limits = np.concatenate([space.region.limits, upper, -lower])
    walkers = np.tile(deepest_point(normals, limits), (count, 1))
    for _ in range(50 + 10 * n):
        lines = random.normal(size=(count, n))
        with np.errstate(divide="ignore", over="ignore"):
            reach = 1 / (lines @ normals.T / np.maximum(limits - walkers @ normals.T, 1e-12))
        back, ahead = np.where(reach < 0, reach, -np.inf).max(axis=1), np.where(reach > 0, reach, np.inf).min(axis=1)
        walkers += lines * random.uniform(back, ahead)[:, None]
    return walkers


def _medoids(points: Floats, count: int, random: np.random.Generator) -> Floats:
    from scipy.cluster.vq import kmeans, vq

    centres, _ = kmeans(points, count, iter=1, rng=random)
    return np.asarray(points[vq(centres, points)[0]])
