"""The global search map γ_k: a trust-region method that buys, each time, the evaluation that is worth most."""

import contextlib
import math
from collections.abc import Iterator
from fractions import Fraction

import numpy as np

from agps.problem.exact import Vector
from agps.problem.precision import SLACK
from agps.search.model.ladder import Rung, patience, price
from agps.search.model.local_model import CANNOT_FIT, LocalModel
from agps.search.model.parallel import Workers
from agps.search.model.progress.outlook import Outlook, Probe
from agps.search.model.progress.track_record import TRAIL, TrackRecord
from agps.search.model.situation import Situation
from agps.search.model.steps.limits import limited_step
from agps.search.model.steps.neighbourhood import Neighbourhood, RecentSamples
from agps.search.model.steps.poll import poll_directions, survey_point
from agps.search.model.steps.trust_region import GOOD, POOR, TrustRegion
from agps.search.pattern.mesh import Mesh
from agps.search.pattern.stand_ins import with_stand_ins
from agps.search.protocol import Steps
from agps.search.state import Advice, State

ROUNDS = 200  # the most in one iteration, which keeps the global search finite
REHEARSALS = 12  # fits, in which the region's shape settles
STALLS = 4  # failed steps at the least radius that a probe may try to mend
WIDE = 4.0  # the distance of a second look, in radii
OVERRATED = 3.0  # a precision whose error proves so much smaller than was thought is not left yet

Outcome = Advice | bool
"""Of a round: advice for the algorithm, or else whether the global search is over."""


class ModelSearch:
    def __init__(self, state: State) -> None:
        self._state = state
        self._region = TrustRegion(state.space.dimension, float(state.mesh.size))
        self._recent, self._record = RecentSamples(state), TrackRecord(state)
        self._workers = Workers(state, self._latest_model)
        self._model: LocalModel | None = None
        self._slice: list[Fraction] = []  # the values of the frozen variables
        self._surveyed = self._step_failed = self._pattern_worked = self._error_sought = False
        self._stalls, self._random = 0, np.random.default_rng(0)
        self._polled_on: Mesh | None = None
        self._last_sampled = 0, self._region.radius  # the number of samples, and the radius when it was reached
        self._last_look = -math.inf  # the progress at the last second look
        self.directions: list[Vector] | None = None
        """The poll that the last global search ended with. None: the model has nothing to offer."""

    def search(self) -> Steps[Advice | None]:
        self.directions = None
        self._thaw_after_a_jump()
        try:
            if not self._surveyed and self._freeze():
                yield from self._survey()
            for _ in range(ROUNDS):
                if self._state.improved or not self._freeze():
                    break
                if (situation := self._assess()) and (outcome := (yield from self._round(situation))):
                    return outcome if isinstance(outcome, Advice) else None
        except CANNOT_FIT:  # the plain poll takes over
            self._model = self.directions = None
        return None

    def rehearse(self) -> Outlook | None:
        """Fit the samples that there are, until the region has their size and the shape of their contours."""
        now = None
        for _ in range(REHEARSALS):
            if self._freeze() and (now := self._assess()):
                usual = float(np.median(np.linalg.norm(now.outlook.model.sites, axis=1)))
                self._region.radius *= usual or 1.0
        return now.outlook if now else None

    def take_over(self, rehearsed: "ModelSearch | None", radius: float) -> None:
        """Begin at this radius with no survey, and with the shape and curvature that a rehearsal has found."""
        if rehearsed:
            self._region, self._model, self._slice = rehearsed._region, rehearsed._model, rehearsed._slice
        self._region.radius, self._surveyed = radius, True
        self._last_sampled = len(self._state.history), radius

    def promise(self, point: Vector) -> float:
        """The decrease that the last model expects."""
        return self._model.decrease(self._model.around.locate(point)) if self._model else 0.0

    def look_ahead(self) -> Iterator[Vector]:
        if self._state.speculating:
            yield from self._workers.fill().values()

    def _round(self, now: Situation) -> Steps[Outcome]:
        """Buy the evaluation that is worth most: a step, a probe, or the first run at a finer precision."""
        state, outlook, ahead = self._state, now.outlook, now.ahead
        if now.at_floor and (yield from self._measure_error(now)):
            return False
        if ahead and self._region.radius < 2 * now.resolution.floor and self._record.wait > patience(state, ahead[0]):
            return (yield from self._tighten(now, ahead[0]))
        if not now.outside and (yield from self._pattern_move(now)):
            return False

        worth_a_step = now.is_worth_a_step()
        probe = now.choose_probe(worth_a_step, self._step_failed)
        stalled, self._step_failed = self._step_failed and now.at_floor, False
        if probe and isinstance(probe.precision, Rung):
            return (yield from self._tighten(now, probe.precision, look_first=True))
        if probe and (yield from self._probe(probe, outlook.model.around)):
            self._stalls += stalled
            if self._stalls <= STALLS:
                self._region.lean_to(float(np.linalg.norm(probe.place)), now.resolution.floor)
                return False
        if worth_a_step and not stalled:
            yield from self._step(now)
            return False
        self._stalls = 0
        return state.improved or (yield from self._conclude(now))

    def _conclude(self, now: Situation) -> Steps[Outcome]:
        """Nothing is worth its price at this radius and precision."""
        outlook, resolution = now.outlook, now.resolution
        settled = now.left <= resolution.negligible
        if now.near_enough and (yield from self._second_look(now)):
            return False
        if now.ahead and (now.near_enough or settled):
            return (yield from self._tighten(now, now.ahead[-1]))
        if now.meets_the_accuracy():
            return (yield from self._try_discrete_neighbours(last=True)) or Advice(outlook.model.around.centre, 0)
        if not now.at_floor:
            self.directions = None
            self._region.radius = resolution.floor if settled else max(resolution.floor, self._region.radius / 4)
            return False
        if now.ahead:
            return (yield from self._tighten(now, now.ahead[0], look_first=True))
        if self.directions:
            return True
        self._region.radius = resolution.floor
        unexplained = now.left / max(resolution.negligible, outlook.noise, 1e-300)
        if self._polled_on not in (
            None,
            self._state.mesh,
        ):  # under noise a finer mesh shows nothing, but a wider look may
            self._polled_on, self._last_look = self._state.mesh, -math.inf
            if outlook.model.errors.measured and (yield from self._second_look(now, self._random.uniform(2, 4 * WIDE))):
                return False
        self._polled_on = self._state.mesh
        if unexplained > 1 and outlook.model.errors.measured and (yield from self._second_look(now)):
            return False
        return not (yield from self._poll(thorough=unexplained > 4))

    def _assess(self) -> Situation | None:
        """None if the merit has changed, and another point with it has become the best."""
        state, region, centre = self._state, self._region, self._state.best
        model = self._model = self._fit()
        step = limited_step(model) if state.merit.goal.limits else model.step()
        if state.best is not centre:
            return None
        outlook = Outlook(model, step)
        self._record.enter(outlook)
        now = Situation(outlook, self._record)
        state.left_to_gain, state.seems_kinked, state.misfit = now.left, now.seems_kinked, outlook.misfit
        state.lagrangian = None if model.pieces.are_terms else model.lagrangian()
        self._workers.cancel_far_from(model)
        if len(state.history) > self._last_sampled[0]:
            self._last_sampled = len(state.history), region.radius
        region.follow(outlook.hessian)
        return now

    def _step(self, now: Situation) -> Steps[None]:
        state, outlook, around, length = self._state, now.outlook, now.outlook.model.around, now.outlook.length
        point = around.place(outlook.step)
        yield from self._workers.evaluate([point])
        assert state.best is not None
        ratio = (around.centre.cost - state.best.cost) / outlook.decrease
        if ratio and not state.known(point):  # another point came first, which says nothing against the model
            reached = min(float(np.linalg.norm(around.locate(state.best.point))), 1.0)
            ratio, length = (ratio, reached) if ratio > GOOD else (GOOD, 1.0)
        if ratio > POOR:
            self._stalls = 0
            self._region.after_success(ratio, length, now.resolution.least_radius / 4)
        else:
            self._step_failed = True
            if not now.at_floor:
                self.directions = None
                self._region.after_failure(now.resolution.floor)

    def _probe(self, probe: Probe, around: Neighbourhood) -> Steps[bool]:
        """Whether it had news."""
        state, seen, point = self._state, len(self._state.history), around.place(probe.place)
        if probe.precision is state.level:
            yield from self._workers.evaluate([point])
        else:
            yield from state.sample(point, probe.precision.setting)
        return len(state.history) > seen

    def _pattern_move(self, now: Situation) -> Steps[bool]:
        """Hooke and Jeeves' move along the last few, when the model keeps expecting too little. Whether it made one."""
        state, record, outlook, around = self._state, self._record, now.outlook, now.outlook.model.around
        if len(record.trail) <= TRAIL or not (now.surprised or self._pattern_worked):
            return False
        way = -2 * around.locate(record.trail[0].point)
        if (length := float(np.linalg.norm(way))) <= 2 * outlook.length:
            return False
        yield from self._workers.evaluate([around.place(around.project(way))])
        self._pattern_worked = state.best is not around.centre
        if self._pattern_worked:
            self._region.widen(length / 2)
        else:
            record.forget_the_trail()
        return True

    def _second_look(self, now: Situation, width: float = WIDE) -> Steps[bool]:
        """Wide pairs along the flattest directions, whose curvature close samples overrate. Whether they had news."""
        outlook, around, seen = now.outlook, now.outlook.model.around, len(self._state.history)
        ways = outlook.flattest_directions()[: 2 if now.wary or now.cheap else 1]
        if not len(ways) or self._record.progress - self._last_look <= max(4 * outlook.noise, now.resolution.accuracy):
            return False
        self._last_look = self._record.progress
        self._region.radius = max(self._region.radius, now.resolution.floor)
        ways = ways * width * self._region.radius / around.radius
        points = [around.place(around.project(sign * way)) for way in ways for sign in (1, -1)]
        yield from self._workers.evaluate(points, opportunistic=False)
        return len(self._state.history) > seen

    def _measure_error(self, now: Situation) -> Steps[bool]:
        """The first time that it matters, by a run at the next precision unless that is the final. Whether it did."""
        if self._error_sought or now.outlook.model.errors.measured or len(now.ahead) < 2:
            return False
        self._error_sought = True
        yield from self._state.sample(now.outlook.surest.point, now.ahead[0].setting)
        return True

    def _tighten(self, now: Situation, rung: Rung, look_first: bool = False) -> Steps[Outcome]:
        """There is no way back, so the run that it begins with first checks the present precision's error."""
        state, model = self._state, now.outlook.model
        steep = price(state, rung.nominal_error) / price(state, state.level.error) > (2 if now.wary else 4) * SLACK
        if (look_first and steep and not state.racing and (yield from self._second_look(now))) or (
            yield from self._measure_error(now)
        ):
            return False
        if state.racing and len(state.level.samples) < 2 and (yield from self._poll(thorough=False)):
            return False  # a race judges its searches between their requests, so each precision needs one
        if (yield from self._try_discrete_neighbours(last=False)):
            return True
        rung, unchecked = now.ahead[0] if state.racing else rung, not state.level.twins
        if rung != now.ahead[0] or (unchecked and not self._state.speculating):
            if (yield from state.sample(now.outlook.surest.point, rung.setting)).outputs is None:
                rung = now.ahead[0]  # those between may work
            elif unchecked and OVERRATED * model.measure_errors()(state.level.error) < model.error:
                self._record.restart_the_wait()
                return False
        self._region.radius = max(self._region.radius, self._last_sampled[1])
        return Advice(now.outlook.surest, rung.divisions)

    def _try_discrete_neighbours(self, last: bool) -> Steps[bool]:
        """The model cannot vouch for them. Whether one is better."""
        state = self._state
        points = state.geometry.neighbours_to_poll(state.incumbent.point, state.mesh, last)
        yield from self._workers.evaluate(points)
        return state.improved

    def _poll(self, thorough: bool) -> Steps[bool]:
        """Make the poll ahead of Step 2, so that the model can use it. Whether it had news."""
        state, continuous = self._state, self._region.sliced(self._state.space.lattice.notches)
        if not state.space.lattice.continuous:
            return False
        around = Neighbourhood(state, self._recent, continuous)
        units = (Vector.unit(axis, state.space.dimension) for axis in continuous.frozen)
        discrete = [unit * sign for unit in units for sign in (1, -1)]
        self.directions = poll_directions(around, state.mesh, thorough) + discrete
        points = state.geometry.poll(around.centre.point, self.directions, state.mesh).points
        seen, ordered = len(state.history), sorted(points, key=self.promise, reverse=True)
        yield from self._workers.evaluate(with_stand_ins(state, ordered, self.directions))
        return len(state.history) > seen

    def _survey(self) -> Steps[None]:
        """A step along each axis, unless a resumed run has the samples. A lone worker goes on from each decrease."""
        self._surveyed, state = True, self._state
        axes = [axis for axis in range(state.space.dimension) if axis not in self._region.frozen]
        if len(state.history) <= len(axes):
            for batch in [axes] if state.deterministic or state.workers > 1 else [[axis] for axis in axes]:
                yield from self._workers.evaluate([survey_point(state, axis) for axis in batch], opportunistic=False)

    def _freeze(self) -> bool:
        """Leave the discrete axes to the poll once the region is too small for them. Whether any axis is left."""
        state, region = self._state, self._region
        extents, notches = np.linalg.norm(region.axes, axis=1), state.space.lattice.notches
        stuck = [axis for axis, notch in notches.items() if state.geometry.pinned or extents[axis] < notch / 2]
        region = self._region = region.sliced(dict.fromkeys([*stuck, *state.space.lattice.unordered]))
        self._slice = [state.incumbent.point[axis] for axis in region.frozen]
        return len(region.frozen) < state.space.dimension

    def _thaw_after_a_jump(self) -> None:
        """A poll has moved a frozen variable, so all are in play again."""
        state = self._state
        if self._slice != [state.incumbent.point[axis] for axis in self._region.frozen]:
            radius = max(state.mesh.size, *state.space.lattice.notches.values())
            self._region = TrustRegion(state.space.dimension, float(radius))

    def _fit(self) -> LocalModel:
        return LocalModel(self._state, Neighbourhood(self._state, self._recent, self._region), self._model)

    def _latest_model(self, lag: int) -> LocalModel | None:
        if self._model and self._state.best and len(self._state.history) > self._model.around.age + lag:
            with contextlib.suppress(*CANNOT_FIT):
                return self._fit()
        return self._model
