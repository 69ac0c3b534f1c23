"""A Design lays blocks round the centre, along axes that follow the contours, at radii that follow the noise."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from agps.problem.coordinates.region import least_point
from agps.problem.coordinates.space import Space
from agps.problem.exact import Floats, Vector
from agps.search import constants as c
from agps.search.replicated.regression import Regression

LEAST_RADIUS = 1e-6
CELLS = 64  # to the least radius: so coarse that another machine's rounding seldom moves a point


class Design:
    """A Design holds the blocks' axes and radii.

    A place has the ordered search coordinates, and then a 0 or 1 for each choice of each unordered one.
    """

    def __init__(self, space: Space, seed: int) -> None:
        self._space, self._random, lattice = space, np.random.default_rng(seed), space.lattice
        self._ordered = np.array([axis for axis in range(space.dimension) if axis not in lattice.unordered], int)
        self._choices = [
            (axis, float(each[axis]))
            for axis in lattice.unordered
            for each in (space.origin, *lattice.neighbours(space.origin, axis, 1, 1))
        ]
        self._notches = np.array([float(lattice.grid_spacing.get(axis, 0)) for axis in self._ordered])
        self._least = np.maximum(c.BLOCK_LEAST_NOTCHES * self._notches, LEAST_RADIUS)
        self._ways = np.eye(len(self._ordered))  # unit columns. Only the continuous ones turn
        self._widths = np.add(*self._room(space.origin))
        self._radii = np.clip(c.BLOCK_FIRST_RADIUS, self._least, np.maximum(self._most, 1))

    @property
    def inverse(self) -> Floats:
        """Return the map from a change of place to u, which is in radii."""
        inverse, count = np.eye(len(self._ordered) + len(self._choices)), len(self._ordered)
        inverse[:count, :count] = np.linalg.inv(self._ways * self._radii)
        return inverse

    @property
    def size(self) -> float:
        """Return the geometric mean of the radii."""
        return math.exp(np.log(self._radii).mean()) if len(self._radii) else 1.0

    @property
    def free(self) -> NDArray[np.intp]:
        """Return the coordinates along which a block spreads. The others have only their neighbours tried."""
        return np.flatnonzero((self._notches == 0) | (self._radii > self._least))

    @property
    def continuous(self) -> NDArray[np.intp]:
        return np.flatnonzero(self._notches == 0)

    def place(self, point: Vector) -> Floats:
        z = point.floats()
        return np.append(z[self._ordered], [z[axis] == value for axis, value in self._choices])

    def faces(self, centre: Vector) -> tuple[Floats, Floats]:
        """Return the faces as normals · u <= slack, with u in radii from the centre."""
        region = self._space.region
        normals = np.pad(region.normals[:, self._ordered] @ self._ways * self._radii, ((0, 0), (0, len(self._choices))))
        return normals, region.slack(centre.floats())

    def moved(self, point: Vector, u: Floats) -> Vector:
        """Return the feasible point that is nearest to u radii from this point, along the ordered axes."""
        region, z = self._space.region, point.floats().copy()
        normals, shift = region.normals[:, self._ordered] @ self._ways * self._radii, u[: len(self._radii)]
        if np.any((slack := region.slack(z) - normals @ shift) < 0):
            lengths = np.linalg.norm(normals, axis=1)
            back = least_point(
                normals[lengths > 0] / lengths[lengths > 0, None], slack[lengths > 0] / lengths[lengths > 0]
            )
            shift = 0 * shift if back is None else shift + back
        z[self._ordered] += self._ways @ (shift * self._radii)
        return self._space.lattice.place(z, self._cells) or point

    def neighbours(self, point: Vector) -> list[Vector]:
        lattice, spread = self._space.lattice, {*self._ordered[self.free].tolist()}
        axes = (axis for axis in lattice.grid_spacing if axis not in spread)
        return [each for axis in axes for each in lattice.neighbours(point, axis, 1, self._cells)]

    def block(self, centre: Vector, rivals: Sequence[Vector]) -> list[Vector]:
        """Return n + 2 points with uncorrelated free coordinates, of mean 0 and spread one radius; and the rivals.

        Near a face the block is narrower, since points put back on the face would all lie where the cost may soar.
        """
        free, size = self.free, len(self.free) + 2
        draws = self._random.normal(size=(size, len(free)))
        ways = np.linalg.qr(draws - draws.mean(axis=0))[0] * math.sqrt(size) * self._random.choice([-1, 1], len(free))
        shares = np.clip(np.minimum(*self._room(centre)) / (2 * self._radii), 1 / 4, 1)
        moves = np.zeros((size, len(self._radii)))
        moves[:, free] = ways * np.maximum(shares, self._least / self._radii)[free]
        own = [self.moved(centre, move) for move in moves]
        beside = [self.moved(rival, moves[at % size] * (self._notches == 0)) for at, rival in enumerate(rivals)]
        return list(dict.fromkeys(own + beside))

    def adapt(self, model: Regression, multipliers: Floats, move: Floats, seeds: int) -> None:
        """Turn the axes to those of the curvature, and resize the radii.

        Wider blocks show a gradient more clearly, until the curvature biases it. A full step widens its axis.
        """
        count, weights = len(self._radii), multipliers**2
        coefficients = multipliers @ [term.coefficients for term in model.terms]
        errors = np.sqrt(weights @ [term.covariance.diagonal() for term in model.terms])
        noise, misfit = weights @ [(term.noise, term.misfit) for term in model.terms]
        hessian, hessian_errors = (model.hessian(each)[:count, :count] for each in (coefficients, errors))
        turn = self._turn(
            np.where(np.abs(hessian) > c.BLOCK_TURNING * hessian_errors, hessian, np.diag(hessian.diagonal()))
        )
        curvatures = np.maximum(np.sum(turn * (hessian @ turn), axis=0), hessian_errors.diagonal() @ turn**2 / 2)
        wanted = c.BLOCK_BEND * math.sqrt(2 * noise / max(len(self.free), 1)) * (seeds / 20) ** -c.BLOCK_NARROWING
        least, most, widening = c.BLOCK_FACTORS
        factors = np.clip((wanted / curvatures) ** 0.3, least, most)
        is_sure = np.abs(coefficients[1 : 1 + count] @ turn) > 2 * errors[1 : 1 + count] @ turn**2
        factors[is_sure & (np.abs(move[:count] @ turn) > 0.9 * c.BLOCK_REACH)] = widening
        self.scale(factors * max(math.sqrt(min(c.BLOCK_MISFIT * noise / (misfit or noise), 1)), math.sqrt(least)))

    def scale(self, factors: Floats | float) -> None:
        self._radii = np.clip(self._radii * factors, self._least, self._most)

    def _turn(self, hessian: Floats) -> Floats:
        """Lay the continuous axes along those of this Hessian, keeping the ellipsoid, and return the turn in u."""
        turn, block = np.eye(len(self._radii)), np.ix_(self.continuous, self.continuous)
        turn[block] = np.linalg.eigh(hessian[block])[1]
        axes = self._ways * self._radii @ turn
        lengths = np.linalg.norm(axes, axis=0)
        if len(self.continuous) and np.linalg.cond(axes / lengths) > c.BLOCK_SKEW:
            left, lengths[self.continuous], right = np.linalg.svd((self._ways * self._radii)[block])
            axes[block], turn[block] = left * lengths[self.continuous], right.T
        self._ways, self._radii = axes / lengths, lengths
        return turn

    @property
    def _most(self) -> Floats:
        widths = np.divide(self._widths[:, None], np.abs(self._ways) + 1e-12).min(axis=0, initial=np.inf)
        return np.asarray(np.maximum(c.BLOCK_WIDEST * widths, self._least))

    @property
    def _cells(self) -> int:
        return int(2 ** max(math.ceil(math.log2(CELLS / self._radii.min(initial=1))), 0))

    def _room(self, point: Vector) -> tuple[Floats, Floats]:
        """Return the room from a point to the faces, up and down each axis."""
        region = self._space.region
        normals, slack = (
            region.normals[:, self._ordered] @ self._ways,
            np.maximum(region.slack(point.floats()), 0)[:, None],
        )
        ahead, behind = (
            np.divide(slack, side, out=np.full(side.shape, np.inf), where=side > 1e-12).min(axis=0, initial=np.inf)
            for side in (normals, -normals)
        )
        return ahead, behind
