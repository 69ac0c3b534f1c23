"""Search coordinates: zero at the start, in units of the first step, with fixed variables left out."""

import math
from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from agps.errors import ProblemError
from agps.problem.exact import Floats, Vector, as_meant, as_written
from agps.problem.region import Region, Row
from agps.problem.variables import Variable

OPEN_BOUND = 1e19  # people write 1e20 for "no bound", which says nothing about scale


class Space:
    """Maps exact search coordinates z to the floats x that the simulator sees."""

    def __init__(self, variables: Sequence[Variable]) -> None:
        self.variables = tuple(variables)
        self.names = tuple(variable.name for variable in variables)
        self._free = [index for index, variable in enumerate(variables) if variable.bounds[0] < variable.bounds[1]]
        self.dimension = len(self._free)
        self.origin = Vector((0,) * self.dimension)
        self._start = [float(variable.start) + 0.0 for variable in variables]
        self._maps = []
        rows = []
        for axis, index in enumerate(self._free):
            variable = variables[index]
            start, step = as_written(variable.start), _first_step(variable)
            line = Vector.of([start, step])
            self._maps.append((index, *line.numerators, line.denominator))
            for sign, bound in zip((-1, 1), variable.bounds, strict=True):
                if math.isfinite(bound):
                    normal = Vector.unit(axis, self.dimension) * sign
                    rows.append(Row(normal.numerators, sign * (as_written(bound) - start) / step))
        self.region = Region(self.dimension, rows)

    def x(self, point: Vector) -> tuple[float, ...]:
        """The one place where a mesh point is rounded. Dividing two ints rounds correctly."""
        x, below = self._start.copy(), point.denominator
        for (index, start, step, common), above in zip(self._maps, point.numerators, strict=True):
            x[index] = (start * below + step * above) / (common * below)
        return tuple(x)

    def identity(self) -> object:
        """All that shapes the mesh, as JSON."""
        return [self._start, self._maps, [(normal, str(limit)) for normal, limit in self.region.rows]]

    def locate(self, x: Sequence[float] | Floats) -> Vector:
        """The search coordinates of x, exact to its last digit."""
        return Vector.of((as_written(x[index]) * common - start) / step for index, start, step, common in self._maps)


def _first_step(variable: Variable) -> Fraction:
    lower, upper = variable.bounds
    if variable.step is not None:
        step = as_meant(variable.step)
    else:
        scale = upper - lower if max(-lower, upper) < OPEN_BOUND else abs(variable.start) or 1.0
        step = Fraction(f"{scale:.4g}") / 10
    if variable.step is not None and step < np.spacing(abs(float(variable.start))):
        raise ProblemError(
            f"step of variable {variable.name!r} is {variable.step}, too small to change its start {variable.start}; "
            "give a larger step"
        )
    return step
