"""A trust-region method as the global search map γ_k, and the poll that goes with it.

A failed step is the model's fault while the radius is above its floor, and the radius shrinks. At the floor, where
noise would hide the curvature or the mesh size is reached, it is the poll's turn. Only that can tighten ε.
"""

import math
from collections.abc import Iterable, Iterator

import numpy as np

from agps.problem.exact import Floats, Vector
from agps.search.model.crew import Crew
from agps.search.model.ellipsoid import Ellipsoid
from agps.search.model.forecast import Forecast, sites_for
from agps.search.model.frame import Frame
from agps.search.model.memory import Memory
from agps.search.model.scouts import scouts
from agps.search.model.spanning import poll_directions, widest_gap
from agps.search.protocol import Steps
from agps.search.state import State
from agps.search.thrift import thrifty

FLOOR = 0.25  # the least radius, in mesh sizes
CEILING = 256.0  # the largest radius of a poll, in mesh sizes, which keeps D̂ finite
MAX_RADIUS = 1e9  # in first steps, for a cost that falls for ever
NOISE_MARGIN = 10.0  # the radius stays where curvature * radius ** 2 is this many times the noise
ROUNDS = 200  # the most in one iteration, which keeps the global search finite
WORTH = 0.5
POINTLESS = 3.0  # radii from a new best point at which an evaluation is cancelled


class Guide:
    def __init__(self, state: State) -> None:
        n = state.space.dimension
        self._state = state
        self._region = Ellipsoid(n, float(state.mesh.size))
        self._memory = Memory(4 * sites_for(n))
        self._crew = Crew(state, self._scouts)
        self._random = np.random.default_rng(0)
        self._hessian = np.zeros((n, n))
        self._surveyed = False
        self._last: tuple[object, Frame, Forecast] | None = None
        self.directions: list[Vector] | None = None
        """The poll that the last global search ended with. None: the model has nothing to offer."""

    def search(self) -> Steps[None]:
        self.directions = None
        try:
            if not self._surveyed:
                yield from self._survey()
            for _ in range(ROUNDS):
                if self._state.improved or (yield from self._round()):
                    return
        except (ArithmeticError, np.linalg.LinAlgError, RuntimeError):  # the plain poll takes over
            self._hessian, self.directions = np.zeros_like(self._hessian), None

    def promise(self, point: Vector) -> float:
        """The decrease that the last model expects."""
        return self._last[2].decrease(self._last[1].locate(point)) if self._last and self.directions else 0.0

    def look_ahead(self) -> Iterator[Vector]:
        if self._crew.scouting and self._last:
            yield from self._crew.staff().values()

    def _survey(self) -> Steps[None]:
        """A step along each axis. One worker goes on from each decrease."""
        self._surveyed = True
        axes = np.eye(self._state.space.dimension)
        for batch in [axes] if self._state.deterministic or self._state.workers > 1 else axes[:, None]:
            frame = self._frame()
            steps = (max((frame.project(axis), frame.project(-axis)), key=_rough_length) for axis in batch)
            yield from self._crew.evaluate([frame.place(u) for u in steps], opportunistic=False)

    def _round(self) -> Steps[bool]:
        """Try the model's step and react to it. Returns whether only the poll is left to try."""
        state, region = self._state, self._region
        frame, forecast = self._fit()
        self._crew.recall(lambda point: bool(np.linalg.norm(frame.locate(point)) > POINTLESS))
        region.follow(forecast.local_hessian)
        ratio, length = yield from self._step(frame, forecast)
        if ratio is not None and ratio > 0.1:
            grown = max(0.7, 2 * length) if ratio > 0.6 else max(0.6, length)
            region.radius = min(max(region.radius * grown, self._least_radius / 4), MAX_RADIUS)
            return False

        hidden = math.sqrt(NOISE_MARGIN * forecast.noise / forecast.curvature)
        floor = max(self._least_radius, min(region.radius * min(hidden, 2), CEILING * float(state.mesh.size)))
        if region.radius > 1.01 * floor:
            self.directions = None
            filled = yield from self._fill_gap(frame, forecast)
            region.radius = max(floor, region.radius * (0.85 if filled else 0.25 if ratio is None else 0.5))
            return False
        if state.improved or self.directions:
            return True
        region.radius = floor
        return not (yield from self._poll(frame, forecast))

    def _step(self, frame: Frame, forecast: Forecast) -> Steps[tuple[float | None, float]]:
        """The decrease as a share of that expected, None if no step was worth trying; and the length in radii."""
        u = frame.minimize(forecast.cost)
        expected, length = forecast.decrease(u), float(np.linalg.norm(u))
        if not expected > WORTH * forecast.noise or length * self._region.radius <= self._least_radius / 10:
            return None, length
        yield from self._crew.evaluate([frame.place(u)])
        best = self._state.best
        assert best is not None
        if self._crew.scouting and best is not frame.centre:  # it may have been a scout's
            length = float(np.linalg.norm(frame.locate(best.point)))
            if not self._state.known(frame.place(u)):
                return 1.0, min(length, 1.0) if frame.centre.cost - best.cost > 0.6 * expected else 0.5
        return (frame.centre.cost - best.cost) / expected, length

    def _fill_gap(self, frame: Frame, forecast: Forecast) -> Steps[bool]:
        gap = widest_gap(frame)
        if gap is not None:
            sides = (frame.project(gap), frame.project(-gap))
            u = max(sides, key=lambda u: (min(abs(u @ gap), 0.5), forecast.decrease(u)))
            if abs(u @ gap) > 0.1 and not self._state.known(point := frame.place(u)):
                yield from self._crew.evaluate([point])
                return True
        return False

    def _poll(self, fitted: Frame, forecast: Forecast) -> Steps[bool]:
        """Make the poll ahead of Step 2, so that the model can use it before ε tightens. Whether it had news."""
        state, frame = self._state, self._frame()
        slope = frame.axes.T @ fitted.inverse.T @ forecast.cost(fitted.origin)[1]
        self.directions = poll_directions(frame, slope, state.mesh)
        points = state.geometry.poll(frame.centre.point, self.directions, state.mesh).points
        points = thrifty(state, sorted(points, key=self.promise, reverse=True), self.directions)
        seen = len(state.history)
        yield from self._crew.evaluate(points)
        return len(state.history) > seen

    @property
    def _least_radius(self) -> float:
        return FLOOR * float(self._state.mesh.size)

    def _frame(self) -> Frame:
        return Frame(self._state, self._memory, self._region.axes)

    def _fit(self) -> tuple[Frame, Forecast]:
        frame = self._frame()
        forecast = Forecast(frame, self._hessian)
        self._hessian, self._last = forecast.hessian, (self._news, frame, forecast)
        return frame, forecast

    @property
    def _news(self) -> object:
        return len(self._state.history)

    def _scouts(self, in_flight: list[Vector]) -> Iterator[Vector]:
        if self._last is not None:
            _, frame, forecast = self._last
            if self._last[0] != self._news and self._state.best:
                frame = self._frame()
                forecast = Forecast(frame, self._hessian)
            yield from scouts(frame, forecast, in_flight, self._random)


def _rough_length(u: Floats) -> float:
    return min(float(np.linalg.norm(u)), 0.5)


def model_search(state: State) -> Steps[None]:
    return state.keep(Guide).search()


def model_directions(state: State) -> Iterable[Vector]:
    return state.keep(Guide).directions or state.mesh.directions


def model_order(state: State, point: Vector) -> float:
    return -state.keep(Guide).promise(point)


def model_look_ahead(state: State) -> Iterator[Vector]:
    return state.keep(Guide).look_ahead()
