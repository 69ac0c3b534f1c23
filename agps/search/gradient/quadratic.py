"""This module minimizes a convex quadratic within a box and linear inequalities."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from agps.problem.coordinates.region import nonnegative_fit
from agps.problem.exact import Floats

Mask = NDArray[np.bool_]
GUESSES = 6  # at the active set, each of which takes one factorization
ROUNDING = 1e-9


class Solution(NamedTuple):
    step: Floats
    multipliers: Floats
    """The multipliers of the rows, then of the upper and then of the lower bounds."""


class QuadraticProgram(NamedTuple):
    """A QuadraticProgram minimizes gradient · d + d · hessian · d / 2, where rows · d <= room, lower <= d <= upper."""

    hessian: Floats
    gradient: Floats
    rows: Floats
    room: Floats
    lower: Floats
    upper: Floats

    def solve(self, guess: Mask | None = None) -> Solution | None:
        """Return the minimum with its multipliers, or None if no step meets the inequalities.

        Guessing the active set from the last guess's signs (Hintermüller, Ito and Kunisch, 2002) is quick, but may
        cycle. The dual problem, which is one of non-negative least squares, is slower and always ends.
        """
        size = 1e-12 * np.abs(self.gradient).max(initial=0)
        pushed = [np.zeros(len(self.room), bool), self.gradient < -size, self.gradient > size]
        active = np.concatenate(pushed) & (self._limits <= 0) if guess is None else guess
        for _ in range(GUESSES):
            solution = self._on_face(active)
            wanted = np.where(active, solution.multipliers >= 0, broken := self._broken(solution.step))
            if np.array_equal(wanted, active):
                if not broken.any():
                    return solution
                break
            active = wanted
        if (rough := self._by_the_dual(active)) is None:
            return None
        exact = self._on_face(rough.multipliers > 0)
        is_sound = not self._broken(exact.step).any() and np.all(exact.multipliers >= -size)
        return exact if is_sound else rough._replace(step=rough.step.clip(self.lower, self.upper))

    @property
    def _limits(self) -> Floats:
        return np.concatenate([self.room, self.upper, -self.lower])

    def _broken(self, step: Floats) -> Mask:
        sizes = np.concatenate([np.abs(self.rows) @ np.abs(step), np.abs(step), np.abs(step)])
        return np.asarray(np.concatenate([self.rows @ step, step, -step]) - self._limits > ROUNDING * sizes + 1e-300)

    def _on_face(self, active: Mask) -> Solution:
        """Return the solution at which the active inequalities hold with equality."""
        m, n = self.rows.shape
        held, at_upper, at_lower = active[:m], active[m : m + n], active[m + n :]
        free, rows = ~(at_upper | at_lower), self.rows[held]
        step, of_rows = np.where(at_upper, self.upper, np.where(at_lower, self.lower, 0.0)), np.zeros(m)
        if free.any():
            root, gradient = cholesky(self.hessian[free][:, free]), (self.gradient + self.hessian @ step)[free]
            whitened = _solved(root, np.column_stack([gradient, rows[:, free].T]))
            place, normals = -whitened[:, 0], whitened[:, 1:]
            if held.any():
                lengths = np.linalg.norm(normals, axis=0) + 1e-300
                inverse, room = np.linalg.pinv(normals / lengths, 1e-11), self.room[held] - rows @ step
                for _ in range(2):  # the second pass removes the rounding of the first
                    move = inverse.T @ ((normals.T @ place - room) / lengths)
                    place, of_rows[held] = place - move, of_rows[held] + inverse @ move / lengths
            step[free] = _solved(root, place, transposed=True)
        pull = self.gradient + self.hessian @ step + of_rows @ self.rows
        return Solution(step, np.concatenate([of_rows, -pull * at_upper, pull * (at_lower & ~at_upper)]))

    def _by_the_dual(self, working: Mask) -> Solution | None:
        """Find the nearest point of a polyhedron (Lawson and Hanson, 1974, chapter 23), face by broken face."""
        root, n = cholesky(self.hessian), len(self.gradient)
        centre, normals = -_solved(root, self.gradient), np.vstack([self.rows, np.eye(n), -np.eye(n)])
        while True:
            whitened = _solved(root, normals[working].T)
            lengths = np.linalg.norm(whitened, axis=0) + 1e-300
            distances = (centre @ whitened - self._limits[working]) / lengths
            multipliers = np.zeros(len(working))
            if (scale := distances.max(initial=0)) > 0:
                columns = np.vstack([whitened / lengths, np.maximum(distances / scale, -1e8)])
                weights, rest = nonnegative_fit(columns, np.eye(1, n + 1, n)[0], 20 * len(lengths) + 100)
                if rest < 1e-7:
                    return None
                multipliers[working] = weights * scale / rest**2 / lengths
            step = _solved(root, centre - whitened @ multipliers[working], transposed=True)
            if not (more := self._broken(step) & ~working).any():
                return Solution(step, multipliers)
            working = working | more


def cholesky(matrix: Floats) -> Floats:
    """Return the lower Cholesky factor, after raising the diagonal if rounding has left the matrix indefinite."""
    from scipy.linalg.lapack import dpotrf

    root, failed = dpotrf(matrix, lower=True)
    share = 1e-15
    while failed and share < 1e6:
        root, failed = dpotrf(matrix + np.diag(share * np.abs(matrix.diagonal()) + 1e-300), lower=True)
        share *= 30
    return np.asarray(root if not failed else np.diag(np.sqrt(np.abs(matrix.diagonal()) + 1e-300)))


def _solved(root: Floats, right: Floats, transposed: bool = False) -> Floats:
    from scipy.linalg.lapack import dtrtrs

    return np.asarray(dtrtrs(root, right, lower=True, trans=transposed)[0]) if right.size else right
