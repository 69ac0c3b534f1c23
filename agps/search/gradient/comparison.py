"""This module compares gradients with differences of the values, and looks for a gross error."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from agps.problem.exact import Floats
from agps.search import constants as c
from agps.search.gradient.course import Slice
from agps.search.gradient.quadratic import QuadraticProgram, cholesky
from agps.search.gradient.terms import Point, by_output
from agps.search.protocol import Steps


class Comparison(NamedTuple):
    """A Comparison holds the given and the measured Jacobian.

    Each has a row for each term, and a column for each continuous coordinate. They agree where that could not move.
    """

    given: Floats
    measured: Floats
    counts: tuple[int, ...]

    def sizes(self, matrix: Floats) -> Floats:
        """Return a row for the cost and for each limit, with the norm of each column over that output's terms."""
        return np.array([np.linalg.norm(each, axis=0) for each in by_output(matrix, self.counts)])

    @property
    def errors(self) -> Floats:
        return self.sizes(self.given - self.measured)

    @property
    def has_a_gap(self) -> bool:
        """Tell whether a derivative that matters is given as exactly zero, so that it shows no curvature either."""
        return bool(np.any(self.worst & (self.sizes(self.given) == 0)))

    @property
    def worst(self) -> np.ndarray:
        """Mark the derivatives whose error is near to the greatest of their output."""
        return np.asarray(
            self.errors > np.maximum(self.errors.max(axis=1, keepdims=True), 1e-6 * self.errors.max()) / 3
        )

    def wrong(self, least: float = c.WRONG_SIZE) -> np.ndarray:
        """Mark the derivatives whose error is over WRONG_SHARE of their own size, and `least` of the usual size."""
        sizes = np.maximum(self.sizes(self.given), measured := self.sizes(self.measured))
        usual = np.sqrt(np.mean(measured**2, axis=1, keepdims=True))
        return np.asarray((self.errors > c.WRONG_SHARE * sizes) & (self.errors > least * usual))


def compare(part: Slice, point: Point, rung: int, lengths: Floats, axes: Sequence[int]) -> Steps[Comparison]:
    """Compare the gradients with one simulation along each of these axes."""
    given, measured = point.jacobian.copy(), point.jacobian.copy()
    places = [_along(part, point.z, np.eye(1, len(lengths), axis)[0] * lengths[axis]) for axis in axes]
    trials = [part.trial(place, rung) for place in places] if part.course.state.workers > 1 else []
    for at, (axis, place) in enumerate(zip(axes, places, strict=True)):
        other = (yield from part.simulate(place, rung, trials[at + 1 :])) if place[axis] != point.z[axis] else None
        if other and other.counts == point.counts:
            given[:, axis] = (point.jacobian + other.jacobian)[:, axis] / 2  # both hold for the middle of the move
            measured[:, axis] = given[:, axis] + point.miss(other) / (place - point.z)[axis]
    return Comparison(given, measured, point.counts)


def _along(part: Slice, z: Floats, move: Floats) -> Floats:
    """Return the place that a move leads to, or that its opposite does if that has more room."""
    return max(
        (part.within(z, sign * move) for sign in (1, -1)),
        key=lambda end: round(float(abs((end - z) @ move) / (move @ move)), 2),
    )


def random_move(part: Slice, z: Floats, hessian: Floats, length: float) -> Floats:
    """Return a random move of this length along each axis where the Hessian is I, as far as the faces allow."""
    pull = cholesky(hessian) @ part.course.random.choice([-length, length], len(z))
    faces = part.normals, part.room(z), part.lower - z, part.upper - z
    found = [QuadraticProgram(hessian, sign * pull, *faces).solve() for sign in (1, -1)]
    return max((each.step for each in found if each), key=lambda move: float(move @ hessian @ move), default=0 * z)


def gross_errors(part: Slice, start: Point, rung: int = 0) -> Steps[Comparison | None]:
    """Return a comparison that shows a wrong gradient, such as one with another sign, order or unit; or None.

    One move of all variables tests them all. If it misses, halving it finds a variable to blame, for which the final
    precision must confirm the error, since a coarse gradient may be rough.
    """
    n, final = len(start.z), len(part.course.ladder) - 1
    lengths = np.full(n, c.AUDIT_MOVE)
    move = part.course.random.choice([-1, 1], n) * part.course.random.uniform(0.5, 1, n) * lengths
    move = np.where((start.z + move > part.upper) | (start.z + move < part.lower), -move, move)

    def missed(axes: np.ndarray) -> Steps[Floats]:
        own = move * np.isin(np.arange(n), axes)
        other = yield from part.simulate(_along(part, start.z, own), rung)
        if other is None or other.counts != start.counts:
            return 0 * start.values
        return start.miss(other) * float(np.sign((other.z - start.z) @ own))

    expected = np.array([np.linalg.norm(each) for each in by_output(start.jacobian * move, start.counts)])

    def share(miss: Floats) -> float:
        sizes = np.array([np.linalg.norm(each) for each in by_output(miss, start.counts)])
        return float(np.max(sizes / (expected + 1e-12 * np.abs(start.values).max() + 1e-300)))

    if len(part.normals):
        move = random_move(part, start.z, np.eye(n), c.AUDIT_MOVE)
    axes = np.flatnonzero(move)
    if not len(axes) or share(miss := (yield from missed(axes))) < c.SUSPECT_SHARE:
        return None
    while len(axes) > 1:
        halves, first = np.array_split(axes, 2), (yield from missed(axes[: (len(axes) + 1) // 2]))
        axes, miss = max(zip(halves, (first, miss - first), strict=True), key=lambda half: share(half[1]))
    for share_of_length in c.AUDIT_SHORTENING ** np.arange(c.AUDIT_LENGTHS):  # a move may just be too long
        if not (yield from compare(part, start, rung, lengths * share_of_length, [*axes])).wrong().any():
            return None
    fine = yield from part.simulate(start.z, final)
    if fine is None or not (yield from compare(part, fine, final, lengths, [*axes])).wrong().any():
        return None
    return (yield from compare(part, start, rung, lengths, [*axes] if rung else range(n)))
