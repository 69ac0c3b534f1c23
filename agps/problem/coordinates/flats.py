"""The exact solutions of linear equations."""

from collections.abc import Collection, Iterable
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from agps.problem.exact import Floats, Integers, Vector, cancel, combination, dot


class Flat(NamedTuple):
    """All points corner + Σ z[axis] · lines[axis]. Each keeps z[axis] as its own coordinate on those axes."""

    corner: Vector
    lines: dict[int, Vector]

    @classmethod
    def solving(cls, equations: Iterable[tuple[Integers, Fraction]], n: int, discrete: Collection[int] = ()) -> "Flat":
        """Gaussian elimination on independent equations, in homogeneous integer coordinates.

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
        """The flat's point that has these free coordinates."""
        return combination([1, *free], [self.corner, *self.lines.values()])


def independent(normals: Floats, least_sine: float) -> list[int]:
    """Which unit rows are not, up to this angle, combinations of those before them."""
    chosen, basis = [], np.zeros((0, normals.shape[1]))
    for index, normal in enumerate(normals):
        rest = normal - basis.T @ (basis @ normal)
        rest -= basis.T @ (basis @ rest)
        if (length := np.linalg.norm(rest)) > least_sine:
            chosen.append(index)
            basis = np.vstack([basis, rest / length])
    return chosen
