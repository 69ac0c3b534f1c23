"""This is the global search map γ_k: an asynchronous trust-region loop, as set out in docs/model-search.md."""

import contextlib
import math
from collections.abc import Iterable, Iterator
from fractions import Fraction
from functools import partial
from itertools import islice
from typing import NamedTuple

import numpy as np

from agps.problem.exact import Floats, Vector
from agps.problem.precision import Setting
from agps.search import constants as c
from agps.search.model.acquisition import Acquisition, Candidate, Kind
from agps.search.model.assessment import Assessment
from agps.search.model.bundle import Bundle
from agps.search.model.fidelity import divisions_by, levels_ahead
from agps.search.model.fit_model import FitModel
from agps.search.model.gap import GapCorrection, GapEstimate
from agps.search.model.kink_watch import KinkWatch
from agps.search.model.local_model import CANNOT_FIT, LocalModel, limited_step
from agps.search.model.neighbourhood import Neighbourhood, RecentSamples, sites_for
from agps.search.model.poll import poll_directions, spanning, survey_point
from agps.search.model.sensitivity import Sensitivity, surest_jacobian
from agps.search.model.stopping import AccuracyChecks, face_places, least_sure_places, rise_of_a_test
from agps.search.model.trust_region import TrustRegion
from agps.search.pattern.directions import with_stand_ins
from agps.search.pattern.mesh import Mesh
from agps.search.protocol import Ask, Steps, Trial
from agps.search.state import AccuracyMet, Refine, Sample, State


class Pending(NamedTuple):
    """A Pending is a simulation that has been asked for."""

    kind: Kind
    point: Vector
    chosen_by: Assessment | None = None
    place: Floats = np.zeros(0)  # in that fit's neighbourhood


class ModelSearch:
    def __init__(self, state: State) -> None:
        self._state = state
        self._region = TrustRegion(state.space.dimension, float(state.mesh.size))
        self._recent, self._correction = RecentSamples(state), GapCorrection(state)
        self._checks = AccuracyChecks(state.aim.accuracy)
        self._acquisition = Acquisition(self._checks)
        self._pending: dict[Trial, Pending] = {}
        self._model: LocalModel | None = None
        self._now: Assessment | None = None
        self._simulate = partial(self._evaluate, whole=True)
        self._watch_for_kinks()
        self._slice: list[Fraction] = []  # the values of the frozen variables
        self._polled: tuple[Sample | None, Mesh] | None = None
        self._directions: list[Vector] | None = None  # of that poll
        self._poll_was_complete = True
        self._compared: set[Setting] = set()  # the precisions whose error has been sought
        self._surveyed, self._jacobian_probes = False, 0
        self._samples_fitted = 0

    def search(self) -> Steps[Refine | AccuracyMet | None]:
        """Search until the first decrease, or until nothing is worth its price and the poll has been made."""
        state = self._state
        self._thaw_after_a_jump()
        if self._checks.accuracy != state.aim.accuracy:  # a resumed run may ask for another
            self._checks, self._polled = AccuracyChecks(state.aim.accuracy), None
            self._acquisition.checks = self._checks
            self._watch_for_kinks()
        try:
            if self._bundle:
                return (yield from self._follow_the_kink(self._bundle))
            if not self._surveyed and self._freeze():
                yield from self._survey()
            for _ in range(c.MOST_ROUNDS * self._workers):
                if state.improved or not self._freeze():
                    break
                if (now := self._assess()) is None:
                    continue
                if self._watch.warns_on_arrival(now):
                    return (yield from self._begin_a_bundle(now))
                if not self._is_finished(now) and self._launch(now):
                    yield from self._next_answer()
                elif not (yield from self._prepare_to_end(now)):
                    if (yield from self._watch.warns_at_the_end(now, self._is_confirmed(now))):
                        return (yield from self._begin_a_bundle(now))
                    return None if state.improved else (yield from self._end(now))
        except CANNOT_FIT:  # the plain poll takes over
            self._model = self._now = self._polled = None
            self._pending.clear()
        return None

    @property
    def directions(self) -> list[Vector] | None:
        """Return the directions of the poll that has just failed, so that Step 2 finds all its points known."""
        return self._directions if self._polled == (self._state.best, self._state.mesh) else None

    def promise(self, point: Vector) -> float:
        """Return the decrease that the last model expects at a point."""
        return self._model.decrease(self._model.around.locate(point)) if self._model else 0.0

    def increment(self) -> int:
        """Return t_k: the divisions of the mesh to the next precision, or else towards the last mesh."""
        state = self._state
        if ahead := levels_ahead(state):
            return ahead[0].divisions
        to_the_end = state.mesh.ratio / state.schedule.last_mesh_size
        return divisions_by(state, to_the_end if self._now and self._now.settled else min(c.LEVEL_STRIDE, to_the_end))

    def look_ahead(self) -> Iterator[Vector]:
        """Yield points to simulate beside the incumbent at a new precision: as many as the new gradient needs."""
        state, now = self._state, self._now
        self._pending.clear()
        if state.speculating and now and not self._is_confirmed(now):
            testing = state.level.setting == state.schedule.final and now.left < now.accuracy
            rise = rise_of_a_test(now) if testing else now.gap.curvature / 2
            places = least_sure_places(now.gap, rise, np.zeros(0), self._acquisition.random)
            for place in islice(places, min(self._workers - 1, len(now.gap.step))):
                self._start(Pending("test" if testing else "probe", now.model.around.place(place), now, place))
        yield from (each.point for each in self._pending.values())

    def fit_to_priors(self) -> GapEstimate | None:
        """Let the trust region take the size and the shape of the samples, with no new one."""
        for _ in range(c.WARM_FITS):
            self._samples_fitted = 0
            if self._freeze() and (now := self._assess()):
                self._region.radius *= float(np.median(np.linalg.norm(now.model.sites, axis=1))) or 1.0
        return self._now.gap if self._now else None

    def take_over(self, warm: "ModelSearch | None", radius: float) -> None:
        """Begin at this radius with no survey, and with the shape and the curvature that another search has found."""
        if warm:
            self._region, self._model, self._slice = warm._region, warm._model, warm._slice
        self._region.radius, self._surveyed = radius, True

    @property
    def has_multipliers(self) -> bool:
        """Tell whether the merit's multipliers are a model's at the best point. Those of a poll alone are too rough."""
        return self._model is not None and not self._bundle

    def sensitivity(self) -> Sensitivity | None:
        """Return the sensitivity of a fit's residuals at the best point, whichever method has found it.

        Return None if the samples do not show it.
        """
        with contextlib.suppress(*CANNOT_FIT):
            if self._state.best and self._state.space.lattice.continuous:
                estimate = surest_jacobian(self._state, self._recent, self._region)
                return estimate.sensitivity() if estimate.are_known else None
        return None

    @property
    def _workers(self) -> int:
        """Return the number of workers that one model has a use for."""
        state = self._state
        most = math.ceil(c.MOST_PENDING * sites_for(state.space.dimension))
        return min(state.workers, most) if state.speculating else 1

    def _assess(self) -> Assessment | None:
        """Fit and assess the model, and cancel what is far from its centre. Return None if a new penalty moved that."""
        state, centre, kind = self._state, self._state.best, FitModel if self._state.merit.goal.fit else LocalModel
        if self._now and self._now.model.levels[0] is not state.level:
            self._region.radius = max(self._region.radius, self._now.radius_after_refining())
        model = self._model = kind(state, Neighbourhood(state, self._recent, self._region), self._model)
        step = limited_step(model) if state.merit.goal.limits else model.step()
        if state.best is not centre:
            return None
        is_new, self._samples_fitted = self._samples_fitted < len(state.history), len(state.history)
        self._correction.enter(gap := GapEstimate(model, step), is_new)
        state.lagrangian = None if model.pieces.are_terms else model.lagrangian()
        accuracy = state.accuracy_at(model.observed[0])
        if self._has_met_a_kink or self._checks.is_against(gap, self._correction.progress, accuracy):
            accuracy = 0.0
        now = self._now = Assessment(gap, self._correction, accuracy)
        self._checks.enter_fit(now)
        if is_new:
            self._region.follow(gap.hessian, model.aspect)
        state.left_to_gain, state.misfit = now.left + model.room, gap.misfit
        for trial, each in list(self._pending.items()):
            far = each.kind != "test" and np.linalg.norm(model.around.locate(each.point)) > c.CANCEL_DISTANCE
            if far or state.sample_of(trial):
                del self._pending[trial]
        return now

    def _is_finished(self, now: Assessment) -> bool:
        """Tell whether this precision has given all that is worth its price."""
        if now.near:
            return not (self._checks.needs_a_test(now) or self._acquisition.has_a_last_step(now))
        return now.settled or now.here < now.enough or now.has_stalled()

    def _launch(self, now: Assessment) -> bool:
        """Give the free workers the best candidates, and tell whether any simulation is running."""
        state, around = self._state, now.model.around
        if (free := self._workers - len(self._pending)) > 0:
            running = [
                Candidate(each.kind, around.locate(each.point), state.levels[trial.setting])
                for trial, each in self._pending.items()
                if trial.setting in state.levels
            ]
            for each in self._acquisition.ranked(now, running, free):
                self._start(Pending(each.kind, around.place(each.place), now, each.place), each.level.setting)
                if len(self._pending) >= self._workers:
                    break
        return bool(self._pending)

    def _start(self, pending: Pending, setting: Setting | None = None) -> None:
        state = self._state
        trial = Trial(state.space.x(pending.point), setting or state.level.setting)
        if pending.point in state.space and not state.sample_of(trial):
            self._pending.setdefault(trial, pending)

    def _next_answer(self) -> Steps[None]:
        """Wait for any pending simulation, and judge the model that chose it by its outcome."""
        state, region, acquisition = self._state, self._region, self._acquisition
        answer = yield Ask(list(self._pending))
        share = 1 / min(len(self._pending), self._workers)  # of a round
        self._correction.rounds += share
        kind, point, then, place = self._pending.pop(answer.trial)
        sample, now, length = state.record(point, answer), self._now, float(np.linalg.norm(place))
        if then is None or now is None:
            return
        if kind == "step":
            self._checks.enter_step(then, sample)
        if kind == "test":
            self._checks.rounds += share
            self._checks.enter_test(now.gap, sample, rise_of_a_test(then))
        elif kind == "probe":
            self._checks.enter_probe(now, sample)
            is_exact = now.is_exact and not now.model.is_gauss_newton
            if is_exact and state.best is not sample and now.gap.uncertainty < math.inf:
                region.after_probe(now.model.around.radius, now.gap.length, now.floor)
        elif (ratio := (then.model.around.centre.cost - sample.cost) / then.model.decrease(place)) > c.POOR_RATIO:
            if state.best is sample:
                region.after_success(then.model.around.radius, ratio, length, now.least_radius / 4)
        elif length < 1.1:  # a longer step was only a guess
            acquisition.step_failed, self._correction.poll_gain = True, math.inf
            self._correction.misses += share * (then.model.around.radius < 2 * now.floor)
            region.after_failure(then.model.around.radius, now.floor)

    def _evaluate(self, points: Iterable[Vector], setting: Setting | None = None, whole: bool = False) -> Steps[bool]:
        """Simulate these points, all if `whole` and else until any decrease, and tell whether a sample was added."""
        state = self._state
        assert state.best is not None
        seen, bar = len(state.history), -math.inf if whole else state.best.cost
        if not state.speculating and setting is None:
            yield from state.evaluate(points, below=bar)
            return len(state.history) > seen
        others, self._pending = self._pending, {}
        for point in points:
            self._start(Pending("poll", point), setting)
        wanted, self._pending = set(self._pending), self._pending | others
        while state.best.cost >= bar and wanted & self._pending.keys():
            yield from self._next_answer()
        for trial in list(self._pending)[self._workers :]:
            del self._pending[trial]
        return len(state.history) > seen

    def _prepare_to_end(self, now: Assessment) -> Steps[bool]:
        """Do the next thing that must come before the mesh shrinks or the run ends, and tell whether there was one."""
        state, confirmed = self._state, self._is_confirmed(now)
        if not (now.at_floor or confirmed or (now.ahead and self._is_finished(now))):
            self._region.radius = now.floor if now.settled else max(now.floor, self._region.radius / c.LEVEL_STRIDE)
            return True
        if len(now.ahead) > 1 and not now.model.errors.measured and state.level.setting not in self._compared:
            self._compared.add(state.level.setting)
            sample = now.gap.posterior_best if now.accuracy else now.model.around.centre
            yield from self._evaluate([sample.point], now.ahead[0].setting)
            self._correction.restart_the_wait()
            return True
        if self._polled != (state.best, state.mesh) and (
            not self._may_skip_step_2(now) or self._checks.needs_a_poll(now)
        ):
            yield from self._poll(now, now.on_last_mesh and not confirmed)
            return True
        return (confirmed or now.on_last_mesh) and not now.ahead and (yield from self._measure_jacobian(now))

    def _end(self, now: Assessment) -> Steps[Refine | AccuracyMet | None]:
        """Advise Algorithm 4.10 to refine the mesh or to stop. None leaves the verdict to Step 2."""
        self._acquisition.step_failed = False
        if not self._may_skip_step_2(now) or (self._checks.needs_a_poll(now) and not self._poll_was_complete):
            return None
        yield from self._poll_discrete_neighbours(last=not now.ahead)
        if not now.ahead:
            if now.floor == now.least_radius:  # a finer mesh lets the radius fall, which may end a stall
                self._correction.restart_the_wait()
            return AccuracyMet() if self._is_confirmed(now) else Refine(now.model.around.centre, self.increment())
        return Refine(now.gap.posterior_best, now.ahead[-1 if self._is_confirmed(now) else 0].divisions)

    def _watch_for_kinks(self) -> None:
        self._bundle: Bundle | None = None
        self._has_met_a_kink = False
        self._watch, self._state.is_kinked = KinkWatch(self._state, self._simulate), False

    def _begin_a_bundle(self, now: Assessment) -> Steps[Refine | AccuracyMet | None]:
        """Go on with a bundle of cuts, or with the model if noise makes the bundle's differences useless."""
        self._pending.clear()
        if (yield from (bundle := Bundle(now, self._simulate)).begin()):
            self._bundle, self._has_met_a_kink = bundle, True
        return None if self._state.improved else (yield from self.search())

    def _follow_the_kink(self, bundle: Bundle) -> Steps[Refine | AccuracyMet | None]:
        """Search with the bundle. Unless its cuts vouch for the accuracy, Step 2 then polls along its region's axes."""
        state = self._state
        if divisions := bundle.mesh.refinements - state.mesh.refinements:
            return Refine(state.incumbent, divisions)
        yield from bundle.search()
        state.is_kinked = bundle.matters or self._watch.has_seen_a_bend
        if state.improved:
            return None
        violation, cost = state.rank(state.best)
        if violation or bundle.gap == math.inf:
            self._bundle = None
            return None
        state.left_to_gain, state.misfit = bundle.gap + (self._model.room if self._model else 0), 0.0
        if bundle.vouches_for(state.accuracy_at(cost)):
            yield from self._poll_discrete_neighbours(last=True)
            return AccuracyMet()
        ways = [state.mesh.round(axis) * (1 / state.mesh.size) for axis in bundle.region.axes.T]
        ways += [Vector.unit(axis, state.space.dimension) for axis in bundle.region.frozen]
        self._polled = state.best, state.mesh
        self._directions = spanning([way * sign for way in ways for sign in (1, -1)], state.mesh)
        return None

    def _poll_discrete_neighbours(self, last: bool) -> Steps[None]:
        """Simulate the neighbouring values of the discrete variables, since no model can vouch for them."""
        state = self._state
        point, lattice = state.incumbent.point, state.space.lattice
        neighbours = state.geometry.neighbours_to_poll(point, state.mesh, last)
        for axis in lattice.grid_spacing if last and not state.geometry.pinned else ():  # the mesh may still be coarse
            neighbours += lattice.neighbours(point, axis, 1, state.mesh.cells)
        if neighbours:
            yield from self._evaluate(neighbours)

    def _is_confirmed(self, now: Assessment) -> bool:
        return now.near and now.is_as_good_as_final(self._state.level) and not self._checks.needs_a_test(now)

    def _may_skip_step_2(self, now: Assessment) -> bool:
        """Tell whether the poll may be skipped. The mesh shrinks on the model's word until the last (Remark 4.11).

        A race ranks its starts by polls. A fit with one precision needs them as samples for its standard errors.
        """
        if not (now.on_last_mesh or self._state.racing or (now.is_exact and now.model.is_gauss_newton)):
            return True
        return not now.ahead and self._is_confirmed(now)

    def _poll(self, now: Assessment, last: bool) -> Steps[None]:
        """Make the poll ahead of Step 2, so that the model can use it."""
        state, centre = self._state, self._state.best
        self._polled, self._directions = (centre, state.mesh), None
        self._region.radius = now.poll_radius if now.ahead or now.near else now.floor
        if not state.space.lattice.continuous:
            return
        continuous = self._region.sliced(state.space.lattice.grid_spacing)
        around = Neighbourhood(state, self._recent, continuous)
        units = (Vector.unit(axis, state.space.dimension) for axis in continuous.frozen)
        thorough = last and now.left > c.UNSETTLED * max(now.negligible, now.gap.noise)
        directions = poll_directions(around, state.mesh, thorough) + [unit * sign for unit in units for sign in (1, -1)]
        self._directions = directions = spanning(directions, state.mesh)
        poll = state.geometry.poll(around.centre.point, directions, state.mesh)
        points = with_stand_ins(state, sorted(poll.points, key=self.promise, reverse=True), directions)
        inside = [*map(now.model.around.place, face_places(now))] if self._checks.needs_a_poll(now) else []
        yield from self._evaluate(dict.fromkeys(inside + points))
        if state.improved and state.best and state.best.point in inside:
            self._checks.enter_wrong_constraint(now)
        self._poll_was_complete = poll.is_complete()
        if last and state.best and (gain := around.centre.cost - state.best.cost) > 0:
            self._correction.poll_gain = gain
        if state.best is centre and self._poll_was_complete:
            self._checks.enter_failed_poll(now)

    def _measure_jacobian(self, now: Assessment) -> Steps[bool]:
        """Simulate a probe where a fit's Jacobian is too unsure for standard errors. Tell whether it added a sample."""
        state = self._state
        if not (now.model.is_gauss_newton and state.space.lattice.continuous):
            return False
        if self._jacobian_probes >= 2 * (len(now.gap.step) + 1):
            return False
        estimate = surest_jacobian(state, self._recent, self._region)
        if (probe := estimate.best_probe()) is None:
            return False
        self._jacobian_probes += 1
        return (yield from self._evaluate([estimate.around.place(probe.place)], probe.level.setting))

    def _survey(self) -> Steps[None]:
        """Simulate a step along each axis, unless a resumed run has the samples.

        A lone worker goes on from each decrease.
        """
        self._surveyed, state = True, self._state
        axes = [axis for axis in range(state.space.dimension) if axis not in self._region.frozen]
        if len(state.history) <= len(axes):
            for axis in axes[: max(self._workers - len(axes), 0)]:
                back = Vector.unit(axis, state.space.dimension) * -state.mesh.size
                self._start(Pending("poll", state.move(state.incumbent.point, back)))
            for batch in [axes] if state.deterministic or state.workers > 1 else [[axis] for axis in axes]:
                assert state.best is not None
                yield from self._evaluate([survey_point(state, state.best.point, axis) for axis in batch], whole=True)

    def _freeze(self) -> bool:
        """Leave the discrete axes to the poll once the region is too small for them. Tell whether any axis is left."""
        state, region = self._state, self._region
        extents, spacings = np.linalg.norm(region.axes, axis=1), state.space.lattice.grid_spacing
        stuck = [axis for axis, spacing in spacings.items() if state.geometry.pinned or extents[axis] < spacing / 2]
        region = self._region = region.sliced(dict.fromkeys([*stuck, *state.space.lattice.unordered]))
        self._slice = [state.incumbent.point[axis] for axis in region.frozen]
        return len(region.frozen) < state.space.dimension

    def _thaw_after_a_jump(self) -> None:
        """Put all variables in play again if a poll has moved a frozen one."""
        state = self._state
        if self._slice != [state.incumbent.point[axis] for axis in self._region.frozen]:
            radius = max(state.mesh.size, *state.space.lattice.grid_spacing.values())
            self._region = TrustRegion(state.space.dimension, float(radius))
            self._watch_for_kinks()
