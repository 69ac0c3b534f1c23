"""The neighbourhood of the best point, in coordinates u in which the trust region is the unit ball."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from agps.problem.exact import Floats, Vector
from agps.problem.polyhedra import least_point
from agps.search.model.memory import Memory
from agps.search.state import State

NEAR = 2.1  # samples within this many radii say something about the slope here
OFFSET = 10.0  # makes a separating plane's offset cheap beside its slope

Objective = Callable[[Floats], tuple[float, Floats]]


class Frame:
    def __init__(self, state: State, memory: Memory, axes: Floats) -> None:
        assert state.best is not None
        self.centre, self.axes, self.inverse = state.best, axes, np.linalg.inv(axes)
        self.origin = np.zeros(len(axes))
        self._state, self._z = state, state.best.point.floats()
        self.samples, places, self.errors = memory.recall(state)
        self.sites = (places - self._z) @ self.inverse.T
        self.distances = np.linalg.norm(self.sites, axis=1)
        self.worked = np.array([sample.outputs is not None for sample in self.samples])
        self._current = np.array([sample.trial.setting == state.level.setting for sample in self.samples])
        self.near = self._current & (self.distances < NEAR)

    def locate(self, point: Vector) -> Floats:
        return np.asarray(self.inverse @ (point.floats() - self._z))

    def place(self, u: Floats) -> Vector:
        """The feasible mesh point at u, exactly on the faces that u touches."""
        state, step = self._state, self.axes @ u
        point = state.geometry.faces.place(self._z + step, state.mesh.cells)
        return point or state.move(self.centre.point, state.mesh.round(step))

    def project(self, u: Floats) -> Floats:
        """The nearest place that is not known to be out of bounds."""
        normals, room = self.walls
        shift = least_point(normals, room - normals @ u) if len(room) else None
        return u if shift is None else u + shift

    def minimize(self, objective: Objective, reach: float = 1.0) -> Floats:
        """A local minimum within `reach` radii and the walls."""
        from scipy.optimize import minimize

        base, slope = objective(self.origin)
        scale = float(np.hypot.reduce(slope, initial=0.0)) * reach
        if not scale:
            return self.origin
        normals, room = self.walls
        normals, room = normals[room < reach], room[room < reach] / reach

        def scaled(v: Floats) -> tuple[float, Floats]:
            value, gradient = objective(v * reach)
            return (value - base) / scale, gradient * (reach / scale)

        limits = {
            "type": "ineq",
            "fun": lambda v: np.append(1 - v @ v, room - normals @ v),
            "jac": lambda v: -np.vstack([2 * v, normals]),
        }
        options = {"maxiter": 40, "ftol": 1e-7}
        v = minimize(scaled, self.origin, jac=True, method="SLSQP", constraints=limits, options=options).x
        v = v if np.isfinite(v).all() else self.project(-slope * (reach / scale))
        return np.asarray(v * reach / max(1.0, np.linalg.norm(v) / 1.01))

    @cached_property
    def walls(self) -> tuple[Floats, Floats]:
        """Unit normals and distances of the nearby faces, and of the edge of the points that failed."""
        region = self._state.space.region
        normals = region.normals @ self.axes
        lengths = np.linalg.norm(normals, axis=1)
        with np.errstate(over="ignore"):
            room = np.maximum(region.slack(self._z), 0) / lengths
        nearest = np.argsort(room, kind="stable")[: 4 * len(self.origin) + 20]
        nearest = nearest[room[nearest] < 2 * NEAR]
        edge = self._edge_of_failure()
        return np.vstack([normals[nearest] / lengths[nearest, None], edge[:, :-1]]), np.append(
            room[nearest], edge[:, -1]
        )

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
