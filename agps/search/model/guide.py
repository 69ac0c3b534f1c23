"""A trust-region method as the global search map γ_k, and the poll that goes with it.

A failed step is the model's fault while the radius is above its floor, and the radius shrinks. At the floor, where
noise would hide the curvature or the mesh size is reached, it is the poll's turn. Only that can tighten ε.
"""

import contextlib
import math
from collections.abc import Iterable, Iterator
from fractions import Fraction

import numpy as np

from agps.problem.exact import Floats, Vector
from agps.search.model.crew import Crew
from agps.search.model.ellipsoid import Ellipsoid
from agps.search.model.forecast import CANNOT_FIT, Forecast, sites_for
from agps.search.model.frame import Frame
from agps.search.model.gauge import Gauge
from agps.search.model.memory import Memory
from agps.search.model.scouts import scouts
from agps.search.model.spanning import poll_directions, widest_gap
from agps.search.protocol import Steps
from agps.search.state import State
from agps.search.thrift import thrifty

FLOOR = 0.25  # the least radius of a poll, in mesh sizes
CEILING = 4.0  # and the largest, which keeps D̂ finite; what looks like noise may be a kink or the model's fault
NOISY_CEILING = 256.0  # in its place when ε changes, since the noise is then measured
MAX_RADIUS = 1e9  # in first steps, for a cost that falls for ever
NOISE_MARGIN = 16.0  # the radius stays where curvature * radius ** 2 is this many times the noise
POOR, GOOD = 0.1, 0.6  # shares of the expected decrease
WORTH = 0.3  # the least decrease that is worth a step, in units of the noise
WORTH_AT_THE_END = 0.8  # on the last mesh, where simulations are dearest
ROUNDS = 200  # the most in one iteration, which keeps the global search finite
POINTLESS = 3.0  # radii from the best point, beyond which an evaluation is cancelled


class Guide:
    def __init__(self, state: State) -> None:
        n = state.space.dimension
        self._state = state
        self._region = Ellipsoid(n, float(state.mesh.size))
        self._memory = Memory(3 * sites_for(n))
        self._gauge = Gauge(state)
        self._crew = Crew(state, self._scouts)
        self._random = np.random.default_rng(0)
        self._surveyed = False
        self._slice: list[Fraction] = []  # the values of the frozen variables
        self._forecast: Forecast | None = None
        self.directions: list[Vector] | None = None
        """The poll that the last global search ended with. None: the model has nothing to offer."""

    def search(self) -> Steps[None]:
        self.directions = None
        self._region.radius *= min(1, 2 * math.sqrt(self._gauge.follow()))
        self._thaw_after_a_jump()
        try:
            if not self._surveyed and self._freeze():
                yield from self._survey()
            for _ in range(ROUNDS):
                if self._state.improved or not self._freeze() or (yield from self._round()):
                    return
        except CANNOT_FIT:  # the plain poll takes over
            self._forecast = self.directions = None

    def promise(self, point: Vector) -> float:
        """The decrease that the last model expects."""
        return self._forecast.decrease(self._forecast.frame.locate(point)) if self._forecast else 0.0

    def look_ahead(self) -> Iterator[Vector]:
        if self._crew.scouting:
            yield from self._crew.staff().values()

    def _freeze(self) -> bool:
        """Leave the discrete axes to the poll once the region is too small for them. Whether any axis is left."""
        state, region = self._state, self._region
        extents, notches = np.linalg.norm(region.axes, axis=1), state.space.lattice.notches
        stuck = [axis for axis, notch in notches.items() if state.geometry.pinned or extents[axis] < notch / 2]
        region = self._region = region.sliced(stuck)
        self._slice = [state.incumbent.point[axis] for axis in region.frozen]
        return len(region.frozen) < state.space.dimension

    def _thaw_after_a_jump(self) -> None:
        """A poll has moved a frozen variable, so all are in play again."""
        state = self._state
        if self._slice != [state.incumbent.point[axis] for axis in self._region.frozen]:
            radius = max(state.mesh.size, *state.space.lattice.notches.values())
            self._region = Ellipsoid(state.space.dimension, float(radius))

    def _survey(self) -> Steps[None]:
        """A step along each axis. A lone worker goes on from each decrease."""
        self._surveyed = True
        axes = np.eye(self._region.axes.shape[1])
        for batch in [axes] if self._state.deterministic or self._state.workers > 1 else axes[:, None]:
            frame = self._frame()
            steps = (max(frame.project(axis), frame.project(-axis), key=_rough_length) for axis in batch)
            yield from self._crew.evaluate([frame.place(u) for u in steps], opportunistic=False)

    def _round(self) -> Steps[bool]:
        """Try the model's step and react to it. Returns whether the global search is over."""
        region = self._region
        forecast = self._forecast = self._fit()
        self._crew.recall(lambda point: bool(np.linalg.norm(forecast.frame.locate(point)) > POINTLESS))
        region.follow(forecast.hessian)
        ratio, length = yield from self._step(forecast)
        if ratio is not None and ratio > POOR:
            factor = max(0.85, 1.7 * length) if ratio > GOOD else max(0.6, length)
            region.radius = min(max(region.radius * factor, self._least_radius / 4), MAX_RADIUS)
            return False

        floor = self._floor(forecast)
        if region.radius > 1.01 * floor:
            self.directions = None
            # After a short step the model is nearly right, and the poll will fill the gaps at a better radius.
            filled = ratio is not None and length >= 0.3 and (yield from self._fill_gap(forecast))
            region.radius = max(floor, region.radius * (0.8 if filled else 0.25 if ratio is None else 0.6))
            return False
        if self._state.improved:
            return True
        if self.directions:
            return not (yield from self._look_again(forecast))
        region.radius = floor
        return not ((yield from self._poll(forecast)) or (yield from self._look_again(forecast)))

    def _step(self, forecast: Forecast) -> Steps[tuple[float | None, float]]:
        """The decrease as a share of that expected, None if no step was worth trying; and the length in radii."""
        state, frame = self._state, forecast.frame
        u = frame.minimize(forecast.cost)
        expected, length = forecast.decrease(u), float(np.linalg.norm(u))
        worth = WORTH_AT_THE_END if state.schedule.is_last(state.mesh.ratio) else WORTH
        if not expected > worth * forecast.noise or length * self._region.radius <= self._least_radius / 10:
            return None, length
        point = frame.place(u)
        yield from self._crew.evaluate([point])
        assert state.best is not None
        ratio = (frame.centre.cost - state.best.cost) / expected
        if ratio and not state.known(point):  # a scout came first, which says nothing against the model
            reached = min(float(np.linalg.norm(frame.locate(state.best.point))), 1.0)
            return (ratio, reached) if ratio > GOOD else (GOOD, 1.0)
        return ratio, length

    def _fill_gap(self, forecast: Forecast) -> Steps[bool]:
        frame, gap = forecast.frame, widest_gap(forecast.frame)
        if gap is not None:
            sides = frame.project(gap), frame.project(-gap)
            u = max(sides, key=lambda u: (_rough_length(u @ gap), forecast.decrease(u)))
            if abs(u @ gap) > 0.1 and not self._state.known(point := frame.place(u)):
                yield from self._crew.evaluate([point])
                return True
        return False

    def _poll(self, forecast: Forecast) -> Steps[bool]:
        """Make the poll ahead of Step 2, so that the model can use it before ε tightens. Whether it had news."""
        state, continuous = self._state, self._region.sliced(self._state.space.lattice.notches)
        if not state.space.lattice.continuous:
            return False
        frame, thorough = Frame(state, self._memory, continuous), self._gauge.is_unsettled(forecast.noise)
        units = (Vector.unit(axis, state.space.dimension) for axis in continuous.frozen)
        discrete = [unit * sign for unit in units for sign in (1, -1)]
        self.directions = poll_directions(frame, state.mesh, thorough) + discrete
        points = state.geometry.poll(frame.centre.point, self.directions, state.mesh).points
        seen = len(state.history)
        yield from self._crew.evaluate(thrifty(state, sorted(points, key=self.promise, reverse=True), self.directions))
        return len(state.history) > seen

    def _look_again(self, forecast: Forecast) -> Steps[bool]:
        """A wider sample in new directions, against stopping in a curved valley. Whether it had news."""
        if not self._gauge.wants_a_second_look(forecast.noise):
            return False
        frame, seen = self._frame(), len(self._state.history)
        axes = 2 * np.linalg.qr(self._random.normal(size=(len(frame.origin),) * 2)).Q
        yield from self._crew.evaluate([frame.place(frame.project(sign * u)) for u in axes for sign in (1, -1)])
        return len(self._state.history) > seen

    def _floor(self, forecast: Forecast) -> float:
        hidden = self._region.radius * min(math.sqrt(NOISE_MARGIN * forecast.noise / forecast.curvature), 2)
        size, final = float(self._state.mesh.size), self._state.schedule.final_mesh_size
        ceiling = NOISY_CEILING * max(size, final) if final < 1 else CEILING * size
        return max(self._least_radius, min(hidden, ceiling))

    @property
    def _least_radius(self) -> float:
        return FLOOR * float(self._state.mesh.size)

    def _frame(self) -> Frame:
        return Frame(self._state, self._memory, self._region)

    def _fit(self) -> Forecast:
        return Forecast(self._frame(), self._forecast, self._state.merit, self._gauge)

    def _scouts(self, in_flight: list[Vector]) -> Iterator[Vector]:
        if forecast := self._forecast:
            with contextlib.suppress(*CANNOT_FIT):
                if self._state.best and len(self._state.history) > forecast.frame.age:
                    forecast = self._fit()
                yield from scouts(forecast, in_flight, self._random)


def _rough_length(u: Floats) -> float:
    """Half a radius is as good as a whole one."""
    return min(float(np.linalg.norm(u)), 0.5)


def model_search(state: State) -> Steps[None]:
    return state.keep(Guide).search()


def model_directions(state: State) -> Iterable[Vector]:
    return state.keep(Guide).directions or state.mesh.directions


def model_order(state: State, point: Vector) -> float:
    return -state.keep(Guide).promise(point)


def model_look_ahead(state: State) -> Iterator[Vector]:
    return state.keep(Guide).look_ahead()
