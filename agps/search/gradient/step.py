"""This module works out one step of sequential quadratic programming, and judges what came of it."""

from typing import NamedTuple

import numpy as np

from agps.problem.exact import Floats
from agps.search import constants as c
from agps.search.gradient.course import Slice
from agps.search.gradient.quadratic import QuadraticProgram
from agps.search.gradient.terms import Point


class Step(NamedTuple):
    origin: Point
    move: Floats
    weights: Floats
    """The weights of the pieces in the Lagrangian. Those of the cost add up to one."""
    prices: Floats
    """The sum of the weights for each limit."""
    margins: Floats
    """How far inside each limit it aims."""
    bend: float
    """The rise that the curvature gives over the move."""
    held: np.ndarray
    """Which of the slanted faces, the upper bounds and the lower bounds press on it."""

    def merit(self, tops: Floats) -> float:
        """Return the exact penalty function of Han and Powell."""
        return float(tops[0] + c.OVERPRICING * self.prices @ np.maximum(tops[1:] + self.margins, 0))

    def gain(self, share: float = 1.0) -> float:
        """Return the gain that the model expects of this share of the move."""
        values, gradients = self.origin.pieces
        after = self.origin.tops(values + share * gradients @ self.move)
        return self.merit(self.origin.tops()) - self.merit(after) - share**2 * self.bend

    @property
    def left(self) -> float:
        """Return what is left to gain: the step's expected gain, and what the margins give away."""
        return max(self.gain(), 0) + float(self.prices @ self.margins)

    def gains(self, point: Point) -> tuple[float, float]:
        """Return what the way to a point has gained: by the values, and by the gradients alone.

        Near the answer a good step may raise the merit, since a curved limit falls behind its plane (Maratos, 1978).
        So the Lagrangian counts too, as long as the new excess costs no more than the step has gained.
        """
        origin = self.origin
        gain = self.merit(origin.tops()) - self.merit(point.tops())
        if point.counts != origin.counts:
            return gain, gain
        (before, gradients), (after, new_gradients), move = origin.pieces, point.pieces, point.z - origin.z
        smooth = before + (gradients + new_gradients) @ move / 2
        gains = gain, self.merit(origin.tops()) - self.merit(origin.tops(smooth))
        if len(before) == 1:
            return gains
        falls = (float(self.weights @ (before - each)) for each in (after, smooth))
        first, second = (
            fall if fall > max(each, -each / c.MARATOS) else each for each, fall in zip(gains, falls, strict=True)
        )
        return first, second

    def change(self, point: Point) -> Floats:
        """Return the change of the Lagrangian's gradient, on the way to a point with the same terms."""
        return np.asarray(self.weights @ (point.pieces[1] - self.origin.pieces[1]))


def best_step(
    part: Slice, point: Point, hessian: Floats, radius: float, margins: Floats, last: Step | None
) -> Step | None:
    """Return the best step within a box of this radius.

    The step approaches limits that are out of reach. Return None if it cannot.
    """
    (values, gradients), groups, n = point.pieces, point.groups, len(point.z)
    lower, upper = np.maximum(part.lower - point.z, -radius), np.minimum(part.upper - point.z, radius)
    leader = int(np.argmax(values[groups == 0]))
    # A rival piece may pass the leader by a height that is one more variable. A limit may not pass its margin.
    rows = gradients - np.outer(groups == 0, gradients[leader])
    room = np.append(values[leader], -margins)[groups] - values
    reach = np.abs(rows) @ np.maximum(upper, -lower)
    kept = np.flatnonzero((room <= reach) & (np.arange(len(room)) != leader))
    program = QuadraticProgram(hessian, gradients[leader], rows[kept], room[kept], lower, upper)
    program = program._replace(
        rows=np.vstack([program.rows, part.normals]), room=np.append(program.room, part.room(point.z))
    )
    if is_rival := bool(np.any(groups[kept] == 0)):
        program = _with_height(program, np.pad(groups[kept] == 0, (0, len(part.normals))), reach[kept].max())
    broken, share = program.room < 0, float(np.min(c.RESTORING * reach[room < 0] / -room[room < 0], initial=1.0))
    guess = None  # what held the last step is likely to hold this one
    if last and last.origin.counts == point.counts and not is_rival:
        guess = np.append(last.weights[kept] > 0, last.held)
    while not (found := program._replace(room=np.where(broken, share * program.room, program.room)).solve(guess)):
        if (share := share / 4) < c.LEAST_RESTORED * radius:
            return None
    if share < c.LEAST_RESTORED * min(radius, 1):
        return None
    move, weights = found.step[:n], np.zeros(len(values))
    weights[kept] = np.maximum(found.multipliers[: len(kept)], 0)
    weights[leader] = max(1 - weights[groups == 0].sum(), 0)
    of_bounds = found.multipliers[len(program.room) :].reshape(2, n + is_rival)[:, :n]
    is_real = np.array([part.upper - point.z <= radius, point.z - part.lower <= radius])
    held = np.append(found.multipliers[len(kept) : len(program.room)] > 0, (of_bounds > 0) & is_real)
    prices = np.bincount(groups, weights, len(point.counts))[1:].astype(float)
    return Step(point, move, weights, prices, margins, float(move @ hessian @ move) / 2, held)


def _with_height(program: QuadraticProgram, is_rival: np.ndarray, most: float) -> QuadraticProgram:
    """Add a variable for the rivals' height over the leader. Its curvature only keeps the program strictly convex."""
    hessian = np.pad(program.hessian, (0, 1))
    hessian[-1, -1] = 1e-3 / (most or 1)
    rows = np.column_stack([program.rows, -1.0 * is_rival])
    ends = np.append(program.lower, 0), np.append(program.upper, 2 * most + 1e-300)
    return QuadraticProgram(hessian, np.append(program.gradient, 1), rows, program.room, *ends)
