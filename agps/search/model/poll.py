"""This module places the samples that need no model: the first survey, and the poll δ_k in the trust region's shape."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np

from agps.problem.exact import Floats, Vector
from agps.search import constants as c
from agps.search.model.neighbourhood import Neighbourhood
from agps.search.pattern.directions import missed_direction
from agps.search.pattern.mesh import Mesh
from agps.search.state import State


def first_moves(state: State) -> Iterator[Vector]:
    """Yield the points round the start that determine a quadratic: the survey, its opposites, and its sums."""
    start, n = state.space.origin, state.space.dimension
    moves = [survey_point(state, start, axis) - start for axis in range(n)]
    yield from (start + move for move in moves)
    yield from (state.move(start, move * -1) for move in moves)
    yield from (state.move(start, one + other) for one, other in combinations(moves, 2))


def survey_point(state: State, centre: Vector, axis: int) -> Vector:
    """Return the point a mesh size along this axis, or the other way if a face allows under half of that."""
    size = state.mesh.size
    step = Vector.unit(axis, state.space.dimension) * size
    forwards = state.move(centre, step)
    if 2 * abs(forwards[axis] - centre[axis]) >= size:
        return forwards
    return max(forwards, state.move(centre, step * -1), key=lambda point: abs(point[axis] - centre[axis]))


def poll_directions(around: Neighbourhood, mesh: Mesh, thorough: bool) -> list[Vector]:
    """Return a positive spanning set of n + 1 directions, as many as possible of which lead to known samples.

    A thorough poll has the 2n axes. So has one near a failed point, which says nothing of the gradient.
    """
    from scipy.linalg import qr

    def rounded(u: Floats) -> Vector:
        return mesh.round(around.axes @ u) * (1 / mesh.size)

    if thorough or not around.worked[around.near].all():
        return [rounded(sign * axis) for axis in np.eye(len(around.origin)) for sign in (1, -1)]
    near = around.near.nonzero()[0]
    basis, triangle, order = qr(around.sites[near].T, pivoting=True)
    known = near[order[: np.sum(np.abs(triangle.diagonal()) > c.NOVEL)]]
    fresh = basis[:, len(known) :].T
    opposite = -(around.sites[known] / around.distances[known, None]).sum(axis=0) - fresh.sum(axis=0)
    directions = [(around.samples[index].point - around.centre.point) * (1 / mesh.size) for index in known]
    return directions + [rounded(u) for u in (*fresh, opposite / np.linalg.norm(opposite))]


def spanning(directions: list[Vector], mesh: Mesh) -> list[Vector]:
    """Return these directions, or the mesh's own if rounding to the mesh has left them no positive spanning set."""
    steps = np.array([direction.floats() for direction in directions])
    return directions if steps.any(axis=1).all() and missed_direction(steps) is None else list(mesh.directions)
