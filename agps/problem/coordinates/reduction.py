"""This module turns named limits into a feasible set with an interior, by solving stated and implied equalities."""

from collections.abc import Collection, Sequence
from fractions import Fraction
from typing import NamedTuple, NoReturn

import numpy as np

from agps.errors import ProblemError
from agps.problem.coordinates.flats import Faces, Flat, independent
from agps.problem.coordinates.region import FAR, ROUNDING, Region, Row, conflicting_rows, least_point, pinching_rows
from agps.problem.exact import Floats, Vector

PARALLEL = 1e-11  # the sine of an angle that only rounding can have made
START_CELLS = 10**9  # decimal, so that a start moved to a round place gets round numbers


class Limit(NamedTuple):
    """A Limit is coefficients · w <= bound, where w is each free variable's distance from x0 in first steps."""

    label: str
    coefficients: Vector
    bound: Fraction
    rounding: float = 0.0  # how far from what was meant the user's floats may have put the bound
    equal: bool = False

    @property
    def length(self) -> float:
        return float(np.hypot.reduce(self.coefficients.floats(), initial=0.0))

    def excess(self, w: Vector) -> float:
        """Return how far w is outside, beyond rounding."""
        over = float(max(-FAR, self.coefficients @ w - self.bound))
        moved = np.abs(self.coefficients.floats()) @ np.abs(w.floats())
        return (abs(over) if self.equal else over) - self.rounding - ROUNDING * float(moved)


class Reduction:
    """A Reduction maps z in its region to w = flat.corner + Σ z · flat.lines. `start` is the z whose w is shortest."""

    def __init__(self, limits: Sequence[Limit], n: int, discrete: Collection[int] = ()) -> None:
        self._limits, self._n = limits, n
        equalities = [limit for limit in limits if limit.equal and limit.length]
        others = [limit for limit in limits if not limit.equal and limit.length]
        while True:
            equalities = [equalities[index] for index in independent(_half_spaces(equalities, n)[0], PARALLEL)]
            self.flat = Flat.solving((Row.of(each.coefficients, each.bound)[:2] for each in equalities), n, discrete)
            rows = self._rows_on_flat(others)
            self.region = Region(len(self.flat.lines), list(rows))
            pinching = [
                rows[self.region.rows[index]] for index in pinching_rows(self.region.normals, self.region.limits)
            ]
            if not pinching:
                break
            equalities += pinching
            others = [limit for limit in others if limit not in pinching]
        self.start = self._nearest()

    def w(self, z: Vector) -> Vector:
        return self.flat.at(z)

    def _rows_on_flat(self, limits: Sequence[Limit]) -> dict[Row, Limit]:
        """Return the limits as rows in z. Those parallel to the flat are left out, and checked at the start alone."""
        rows, lines = {}, self.flat.lines.values()
        for limit in limits:
            rates = (
                Vector.of(limit.coefficients @ line for line in lines) if len(lines) < self._n else limit.coefficients
            )
            length = float(np.hypot.reduce(rates.floats(), initial=0.0))
            if length > PARALLEL * limit.length:
                rows[Row.of(rates, limit.bound - limit.coefficients @ self.flat.corner, limit.rounding / length)] = (
                    limit
                )
        return rows

    def _nearest(self) -> Vector:
        region, start = self.region, Vector((0,) * self.region.dimension)
        if region.dimension and not self._holds_at(start):
            # In y = R z + Qᵀ corner, with lines = Q R, the length of w is that of y up to a constant.
            q, r = np.linalg.qr(np.array([line.floats() for line in self.flat.lines.values()]).T)
            to_z, shift = np.linalg.inv(r), q.T @ self.flat.corner.floats()
            normals = region.normals @ to_z
            lengths = np.linalg.norm(normals, axis=1)
            y = least_point(normals / lengths[:, None], (region.limits + normals @ shift) / lengths)
            start = (None if y is None else Faces(region).place(to_z @ (y - shift), START_CELLS)) or start
        if not self._holds_at(start):
            self._refuse(self.w(start))
        return start

    def _holds_at(self, z: Vector) -> bool:
        w = self.w(z)
        return z in self.region and all(limit.excess(w) <= 10 * limit.rounding for limit in self._limits)

    def _refuse(self, w: Vector) -> NoReturn:
        limits = [limit for limit in self._limits if limit.length]
        limits += [each._replace(coefficients=-each.coefficients, bound=-each.bound) for each in limits if each.equal]
        constant = [limit for limit in self._limits if not limit.length and limit.excess(w) > 0]
        culprits = (
            constant[:1]
            or [limits[index] for index in conflicting_rows(*_half_spaces(limits, self._n))]
            or [limit for limit in limits if limit.excess(w) > -1e-6 * limit.length]
        )
        raise ProblemError(f"no point can meet {listing(culprits)}; loosen or drop one of them")


def listing(limits: Sequence[Limit]) -> str:
    labels = list(dict.fromkeys(limit.label for limit in limits))
    return " and ".join(labels[:8]) + f" and {len(labels) - 8} more" * (len(labels) > 8)


def _half_spaces(limits: Sequence[Limit], n: int) -> tuple[Floats, Floats]:
    normals = np.reshape([limit.coefficients.floats() / limit.length for limit in limits], (len(limits), n))
    return normals, np.array([float(min(limit.bound / Fraction(limit.length), FAR)) for limit in limits])
