"""A Neighbourhood holds the samples near the best point, in coordinates u where the trust region is the unit ball."""

from collections import deque
from functools import cached_property
from itertools import compress

import numpy as np
from numpy.typing import NDArray

from agps.outputs import Outputs
from agps.problem.coordinates.region import least_point
from agps.problem.exact import Floats, Vector
from agps.problem.goals.derived import precision_names
from agps.search import constants as c
from agps.search.model.pieces import Basis, Reading
from agps.search.model.trust_region import TrustRegion
from agps.search.state import Sample, State

OFFSET = 10.0  # makes a separating plane's offset cheap beside its gradient
SPARE = 40  # residual vectors


def sites_for(n: int) -> int:
    """Return how many samples a model is fitted to: twice what a quadratic and a poll have."""
    return min((n + 1) * (n + 2) + 4 * n + 8, max(c.MAX_SITES, 2 * n + 20))


class RecentSamples:
    """RecentSamples keeps only the latest samples, so that a step takes as long late in a run as early."""

    def __init__(self, state: State) -> None:
        self._state, self._seen = state, 0
        self.basis, self.residual_count = Basis(), 0
        self._residuals: dict[int, tuple[Outputs, Floats]] = {}
        self._entries: deque[tuple[Sample, Floats, Reading]] = deque(maxlen=3 * sites_for(state.space.dimension))

    def recall(self) -> tuple[list[Sample], Floats, list[Reading]]:
        """Return the recent samples, which always include the best one, and their places and readings."""
        state = self._state
        self._entries.extend(map(self._entry, state.history[self._seen :][-(self._entries.maxlen or 0) :]))
        self._seen = len(state.history)
        if self.basis.size > 2 * len(self._entries) + SPARE:  # most of it serves only forgotten samples
            self.basis = Basis()
            self._entries.extend([self._entry(sample) for sample, *_ in self._entries])
        if state.best and not any(sample is state.best for sample, *_ in reversed(self._entries)):
            self._entries.append(self._entry(state.best))
        samples, places, readings = zip(*self._entries, strict=True)
        return list(samples), np.array(places), list(readings)

    def residuals_of(self, outputs: Outputs) -> Floats:
        """Return all the softened residuals. The last few vectors are kept, since each fit compares the same pairs."""
        if id(outputs) not in self._residuals:
            fit = self._state.merit.goal.fit
            assert fit is not None
            self._residuals = dict(list(self._residuals.items())[-SPARE:])
            self._residuals[id(outputs)] = outputs, fit.softened(outputs)
        return self._residuals[id(outputs)][1]

    def _entry(self, sample: Sample) -> tuple[Sample, Floats, Reading]:
        return sample, sample.point.floats(), self._read(sample)

    def _read(self, sample: Sample) -> Reading:
        merit, space = self._state.merit, self._state.space
        if not sample.outputs:
            return Reading(np.full(1 + len(merit.goal.limits), np.nan))
        variables, eps = space.named(sample.trial.x), sample.trial.setting.value
        inputs = precision_names(eps) | variables | merit.goal.derived.of_inputs(variables, eps)
        reading = Reading(merit.terms(sample.outputs), merit.goal.gaps(sample.outputs, inputs))
        if merit.goal.fit is None:
            return reading
        self.residual_count = len(residuals := merit.goal.fit.softened(sample.outputs))
        return reading._replace(residuals=self.basis.coordinates(residuals))


class Neighbourhood:
    def __init__(self, state: State, recent: RecentSamples, region: TrustRegion, core: float = 0.0) -> None:
        """Gather the samples. Of those within `core` radii, keep only the few nearest, which show the noise."""
        assert state.best is not None
        self.centre, self.radius, self.axes = state.best, region.radius, region.axes
        self.inverse = (self.axes / np.sum(self.axes**2, axis=0)).T  # the axes are orthogonal
        self.origin = np.zeros(len(self.inverse))
        self.discrete = self.axes[[axis for axis in state.space.lattice.grid_spacing if axis not in region.frozen]]
        """A row for each discrete variable that a step can still move."""
        self._state, self._z = state, state.best.point.floats()
        samples, places, readings = recent.recall()
        in_slice = np.all(places[:, region.frozen] == self._z[region.frozen], axis=1)
        if core:
            distances = np.where(in_slice, np.linalg.norm((places - self._z) @ self.inverse.T, axis=1), np.inf)
            coarser = [sample.trial.setting != state.level.setting for sample in samples]
            in_core = [at for at in np.lexsort(np.array([distances, coarser])) if distances[at] < core]
            in_slice[in_core[len(self.origin) + 3 :]] = False
        self.samples, self.readings = list(compress(samples, in_slice)), list(compress(readings, in_slice))
        self.recent, self.centre_reading = recent, readings[samples.index(self.centre)]
        self.terms = np.array([reading.terms for reading in self.readings])
        self.sites = (places[in_slice] - self._z) @ self.inverse.T
        self.distances = np.linalg.norm(self.sites, axis=1)
        worked = np.array([sample.cost < np.inf for sample in self.samples])
        self.worked = worked & (~_is_penalty(self.terms[:, 0]) | (self.distances == 0))
        self.current = np.array([sample.trial.setting.text == state.level.setting.text for sample in self.samples])
        self.near = self.current & (self.distances < c.NEAR)

    def locate(self, point: Vector) -> Floats:
        return np.asarray(self.inverse @ (point.floats() - self._z))

    def place(self, u: Floats) -> Vector:
        """Return the feasible mesh point at u, exactly on the faces that u touches."""
        state, step = self._state, self.axes @ u
        point = state.space.lattice.place(self._z + step, state.mesh.cells)
        return point or state.move(self.centre.point, state.mesh.round(step))

    def project(self, u: Floats) -> Floats:
        """Return the nearest place that is not known to be out of bounds."""
        normals, slack = self.constraints
        shift = least_point(normals, slack - normals @ u) if np.any(normals @ u > slack) else None
        return u if shift is None else u + shift

    def open_side(self, way: Floats) -> Floats:
        """Return this way or its opposite, whichever the constraints and the failures leave more of."""
        sides = np.array([self.project(sign * way) for sign in (1, -1)])
        return np.asarray(sides[np.argmax(np.abs(sides @ way) * self.chance_of_success(sides))])

    def chance_of_success(self, places: Floats) -> Floats:
        """Return the chance of a result at each place: the share of the samples that gave one, weighted by 1 / d⁴."""
        if self.worked.all():
            return np.ones(len(places))
        weights = (np.sum((places[:, None] - self.sites) ** 2, axis=2) + 1e-12) ** -2.0
        return np.asarray(weights @ self.worked / weights.sum(axis=1))

    @cached_property
    def constraints(self) -> tuple[Floats, Floats]:
        """Return the unit normals and distances of the nearby faces, and of the edge of the points that failed."""
        region = self._state.space.region
        normals = region.normals @ self.axes
        lengths = np.linalg.norm(normals, axis=1)
        across = lengths > 1e-9 * np.linalg.norm(self.axes)  # a face of frozen coordinates is in nobody's way
        normals, lengths = normals[across], lengths[across]
        with np.errstate(over="ignore"):
            slack = np.maximum(region.slack(self._z)[across], 0) / lengths
        nearest = np.argsort(slack, kind="stable")[: 4 * len(self.origin) + 20]
        nearest = nearest[slack[nearest] < 2 * c.NEAR]
        faces = np.column_stack([normals[nearest] / lengths[nearest, None], slack[nearest]])
        rows = np.vstack([faces, self._edge_of_failure()])
        return rows[:, :-1], rows[:, -1]

    def _edge_of_failure(self) -> Floats:
        """Return the plane with the widest margin between the failed and the other samples, if any, as one row."""
        close = self.current & (self.distances < 4 * c.NEAR)
        plane = None
        if not self.worked[close].all():
            sides = np.where(self.worked[close], 1.0, -1.0)[:, None]
            rows = sides * np.column_stack([self.sites[close], np.full(close.sum(), -OFFSET)])
            lengths = np.linalg.norm(rows, axis=1)
            plane = least_point(rows / lengths[:, None], -1 / lengths)
        if plane is None or plane[-1] < 0:
            return np.zeros((0, len(self.origin) + 1))
        return np.asarray(np.append(plane[:-1], OFFSET * plane[-1])[None] / np.linalg.norm(plane[:-1]))


def _is_penalty(costs: Floats) -> NDArray[np.bool_]:
    """Mark the costs that are a constant penalty, such as 1e10 for a broken limit. A failed sample's cost is NaN."""
    highest = np.asarray(costs == np.nanmax(costs))
    others = costs[~highest & ~np.isnan(costs)] / 2  # halved, so that no difference overflows
    repeated = highest.sum() > 1 and len(others) > 1
    if repeated and (costs[highest][0] / 2 - others.max()) / c.PENALTY_RATIO > np.ptp(others):
        return highest
    return np.zeros(len(costs), bool)
