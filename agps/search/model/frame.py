"""The neighbourhood of the best point, in coordinates u in which the trust region is the unit ball."""

from functools import cached_property
from itertools import compress

import numpy as np

from agps.problem.exact import Floats, Vector
from agps.problem.polyhedra import least_point
from agps.search.model.ellipsoid import Ellipsoid
from agps.search.model.memory import Memory
from agps.search.model.subproblem import Objective, minimize_in_ball
from agps.search.state import State

NEAR = 2.1  # samples within this many radii say something about the slope here
OFFSET = 10.0  # makes a separating plane's offset cheap beside its slope


class Frame:
    def __init__(self, state: State, memory: Memory, region: Ellipsoid) -> None:
        assert state.best is not None
        self.centre, self.axes, self.inverse = state.best, region.axes, np.linalg.pinv(region.axes)
        self.origin, self.age = np.zeros(len(self.inverse)), len(state.history)
        self._state, self._z = state, state.best.point.floats()
        self._discrete = [axis for axis in state.space.lattice.notches if axis not in region.frozen]
        samples, places, errors = memory.recall(state)
        in_slice = np.all(places[:, region.frozen] == self._z[region.frozen], axis=1)
        self.samples, self.errors = list(compress(samples, in_slice)), errors[in_slice]
        self.sites = (places[in_slice] - self._z) @ self.inverse.T
        self.distances = np.linalg.norm(self.sites, axis=1)
        self.worked = np.array([sample.cost < np.inf for sample in self.samples])
        self._current = np.array([sample.trial.setting == state.level.setting for sample in self.samples])
        self.near = self._current & (self.distances < NEAR)

    def locate(self, point: Vector) -> Floats:
        return np.asarray(self.inverse @ (point.floats() - self._z))

    def place(self, u: Floats) -> Vector:
        """The feasible mesh point at u, exactly on the faces that u touches."""
        state, step = self._state, self.axes @ u
        point = state.space.lattice.place(self._z + step, state.mesh.cells)
        return point or state.move(self.centre.point, state.mesh.round(step))

    def project(self, u: Floats) -> Floats:
        """The nearest place that is not known to be out of bounds."""
        normals, room = self.walls
        shift = least_point(normals, room - normals @ u) if len(room) else None
        return u if shift is None else u + shift

    def minimize(self, objective: Objective, reach: float = 1.0) -> Floats:
        """A local minimum within `reach` radii and the walls. Discrete variables are rounded, and the rest follow."""
        from scipy.linalg import null_space

        u = minimize_in_ball(objective, *self.walls, reach)
        if not self._discrete:
            return u
        options = [self.place(u), self.place(2 * u), self.centre.point]
        along, (normals, room) = null_space(self.axes[self._discrete]), self.walls

        def followed(point: Vector) -> Floats:
            rounded = self.locate(point)

            def on_slice(v: Floats) -> tuple[float, Floats]:
                value, gradient = objective(rounded + along @ v)
                return value, gradient @ along

            left = np.maximum(room - normals @ rounded, 0)
            return np.asarray(rounded + along @ minimize_in_ball(on_slice, normals @ along, left, reach))

        choices = {self._state.space.lattice.choice(point): point for point in reversed(options)}
        return min(map(followed, choices.values()), key=lambda u: objective(u)[0])

    @cached_property
    def walls(self) -> tuple[Floats, Floats]:
        """Unit normals and distances of the nearby faces, and of the edge of the points that failed."""
        region = self._state.space.region
        normals = region.normals @ self.axes
        lengths = np.linalg.norm(normals, axis=1)
        across = lengths > 1e-9 * np.linalg.norm(self.axes)  # a face of frozen coordinates is in nobody's way
        normals, lengths = normals[across], lengths[across]
        with np.errstate(over="ignore"):
            room = np.maximum(region.slack(self._z)[across], 0) / lengths
        nearest = np.argsort(room, kind="stable")[: 4 * len(self.origin) + 20]
        nearest = nearest[room[nearest] < 2 * NEAR]
        faces = np.column_stack([normals[nearest] / lengths[nearest, None], room[nearest]])
        rows = np.vstack([faces, self._edge_of_failure()])
        return rows[:, :-1], rows[:, -1]

    def _edge_of_failure(self) -> Floats:
        """The plane with the widest margin between the failed and the other samples, if any, as one row."""
        close = self._current & (self.distances < 4 * NEAR)
        plane = None
        if not self.worked[close].all():
            sides = np.where(self.worked[close], 1.0, -1.0)[:, None]
            rows = sides * np.column_stack([self.sites[close], np.full(close.sum(), -OFFSET)])
            lengths = np.linalg.norm(rows, axis=1)
            plane = least_point(rows / lengths[:, None], -1 / lengths)
        if plane is None or plane[-1] < 0:
            return np.zeros((0, len(self.origin) + 1))
        return np.asarray(np.append(plane[:-1], OFFSET * plane[-1])[None] / np.linalg.norm(plane[:-1]))
