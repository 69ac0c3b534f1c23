"""This module follows a hidden kink by a bundle method with a trust region (Schramm and Zowe, 1992).

No smooth model fits a kink, and all the directions of a poll may lead uphill from it (Remark 5.7). But the merit is
smooth on each side, so short differences give its gradient there. The value and the gradient at one point make a
plane, called a cut, and the model is the greatest of the nearby cuts. A step that fails has crossed to a side that
the model lacked, and adds its cut. For a convex merit the cuts lie below it, so their least value bounds the gap.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from agps.problem.exact import Floats, Vector
from agps.search import constants as c
from agps.search.model.assessment import Assessment
from agps.search.model.neighbourhood import Neighbourhood
from agps.search.model.subproblem import best_step
from agps.search.model.trust_region import TrustRegion
from agps.search.protocol import Steps
from agps.search.state import Sample

Simulate = Callable[[list[Vector]], Steps[bool]]


class Cut(NamedTuple):
    sample: Sample
    gradient: Floats  # in the search's coordinates

    def height_over(self, other: Sample) -> float:
        return self.sample.cost + float(self.gradient @ (other.point - self.sample.point).floats()) - other.cost


class Bundle:
    """A Bundle searches at the final precision, along the continuous variables. Gains are in the cost's units."""

    def __init__(self, now: Assessment, simulate: Simulate) -> None:
        model, state = now.model, now.model.state
        self._state, self._recent, self._simulate = state, model.around.recent, simulate
        # The region is round. The model's shape may have all but closed the direction in which a ridge falls.
        self.region = TrustRegion(state.space.dimension, model.around.radius).sliced(state.space.lattice.grid_spacing)
        self.mesh = state.last_mesh
        sites = model.sites[model.sites.any(axis=1)][: 2 * len(now.gap.step) + 2]
        slopes = np.abs(model.decreases(sites)) / np.linalg.norm(sites @ model.around.axes.T, axis=1)
        self._steepness = float(np.median(slopes)) if len(sites) else 0.0  # the merit's usual slope
        told = state.accuracy_at(model.observed[0]) / c.SAFETY
        self.tolerance = told or max(now.negligible, now.last_step_at_a_kink(self._steepness))
        """The gain that is not worth a step."""
        self.gap = math.inf
        """The most that the cuts leave to gain, once they have been renewed round the best point."""
        self._most_tolerance = c.LEVEL_STRIDE * max(self.tolerance, now.correction.misfit)
        self._first_merit, self._gain_before = model.around.centre.cost, now.gain
        self._cuts: list[Cut] = []
        self._renewed_at = self._gained_at = math.inf  # the merit then
        self._looks_convex = True  # no cut has passed above another's sample
        self._idle = 0  # steps since the last gain of a tolerance

    def begin(self) -> Steps[bool]:
        """Make the first cut, and check it by a step uphill. Return False if noise or rounding spoils differences."""
        if not (yield from self._rise_above_the_noise()):
            return False
        around = self._around()
        # The best point may lie right on the kink, where differences would mix the gradients of both sides.
        beside = self._any_way(around, 1 / 2)
        yield from self._simulate([point := around.place(beside)])
        yield from self._add_cut(around, point)
        if not self._cuts or not (gradient := self._cuts[0].gradient @ around.axes).any():
            return False
        uphill = around.project(beside + gradient / np.linalg.norm(gradient) / 2)
        yield from self._simulate([point := around.place(uphill)])
        sample = self._state.known(point)
        return bool(sample and sample.cost - self._cuts[0].sample.cost > c.GOOD_RATIO * gradient @ (uphill - beside))

    def search(self) -> Steps[None]:
        """Step until the best point improves, or until the cuts leave nothing to gain, or steps keep failing."""
        state, region = self._state, self.region
        if self.gap < math.inf:  # the last poll has succeeded after all, and polls must not crawl on for ever
            self._idle, self.gap = self._idle + state.space.dimension + 1, math.inf
        while not state.improved and self._idle < c.MOST_CUTS * (state.space.dimension + 1):
            around = self._around()
            step, gain = self._best_step(around, 1.0)
            if gain < self.tolerance:
                reach = self._radii_for(c.CUT_REACH)
                most = self._best_step(around, reach)[1] if reach > 1 else gain
                # Along a curved ridge each set of cuts allows only a small gain, so a claim waits until those end.
                least = self.tolerance * (c.POOR_RATIO if state.aim.accuracy else 1)
                if most < self.tolerance and self._renewed_at - around.centre.cost < least:
                    self.gap = most
                    return
                if most < self.tolerance:  # where the merit is not convex, a distant cut may hide a way down
                    self._renewed_at, self._cuts = around.centre.cost, self._within(around, c.RENEWAL)
                    region.radius *= c.RENEWAL
                    continue
                if gain < c.POOR_RATIO * self.tolerance:
                    region.radius /= c.SHRINK
                    continue
            yield from self._try(around, step, gain)

    @property
    def matters(self) -> bool:
        """Tell whether the bundle's gain or tolerance counts beside the whole gain. Last digits are always rough."""
        assert self._state.best is not None
        return self._first_merit - self._state.best.cost + self.tolerance > c.ROUGH_SHARE * self._gain_before

    def vouches_for(self, accuracy: float) -> bool:
        """Tell whether the cuts leave less than the accuracy to gain within a first step.

        They are a bound only if the merit is convex.
        """
        most = self._best_step(self._around(), max(1 / self.region.radius, 1))[1]
        return self._looks_convex and max(self.gap, most) + self.tolerance < accuracy

    def _rise_above_the_noise(self) -> Steps[bool]:
        """Raise the tolerance, and so the differences' length, until four points in a row lie straight, if they do."""
        if not (self._steepness > 0 and self.tolerance > 0):
            return False
        self.region.radius *= max(self._radii_for(1), 1)
        while self.tolerance <= self._most_tolerance:
            around = self._around()
            way = around.axes @ self._any_way(around, c.DIFFERENCE_RISE)
            points = [around.centre.point, *(self._moved(around.centre.point, way * count) for count in (1, 2, 3))]
            yield from self._simulate(points)
            merits = [sample.cost if (sample := self._state.known(point)) else math.inf for point in points]
            if max(merits) == math.inf:
                return False
            # Equal values show rounding. One of the two second differences may span the kink itself.
            rises, bend = np.abs(np.diff(merits)), np.abs(np.diff(merits, 2)).min()
            wanted = c.DIFFERENCE_RISE * self.tolerance
            if rises.all() and bend < c.POOR_RATIO * wanted:
                return True
            if rises.min() > max(c.LEVEL_STRIDE * wanted, 2 * bend):  # it is curvature, seen over too long a way
                self._steepness *= rises.min() / wanted
            else:
                self.tolerance *= c.LEVEL_STRIDE
        return False

    def _any_way(self, around: Neighbourhood, tolerances: float) -> Floats:
        """Return a feasible step in any direction, over which the merit usually changes by so many tolerances."""
        way = np.random.default_rng(0).normal(size=len(around.origin))
        return around.open_side(self._radii_for(tolerances) * way / np.linalg.norm(way))

    def _radii_for(self, tolerances: float) -> float:
        """Return the distance, in radii, over which the merit usually changes by so many tolerances."""
        return tolerances * self.tolerance / self._steepness / self.region.radius

    def _moved(self, point: Vector, step: Floats) -> Vector:
        """Return the point moved on the last mesh, since a difference may be shorter than an earlier mesh's cells."""
        return self._state.geometry.move(point, self.mesh.round(step), self.mesh)

    def _around(self) -> Neighbourhood:
        return Neighbourhood(self._state, self._recent, self.region)

    def _within(self, around: Neighbourhood, radii: float) -> list[Cut]:
        """Return the cuts that were made within so many radii, or else the nearest cut."""
        distances = np.array([np.linalg.norm(around.locate(cut.sample.point)) for cut in self._cuts])
        return [cut for cut, far in zip(self._cuts, distances, strict=True) if far <= max(radii, distances.min())]

    def _best_step(self, around: Neighbourhood, reach: float) -> tuple[Floats, float]:
        """Return the step to the least of the cuts' model within `reach` radii, and its gain.

        A cut that passes above the centre is lowered.
        """
        cuts = self._within(around, 2 * c.NEAR)
        gradients = np.array([cut.gradient for cut in cuts]) @ around.axes
        places = np.array([around.locate(cut.sample.point) for cut in cuts])
        rises = np.array([cut.sample.cost for cut in cuts]) - around.centre.cost
        heights = -np.abs(rises - np.sum(gradients * places, axis=1))
        flat = np.zeros((len(around.origin),) * 2)
        step = best_step(lambda u: (heights + gradients @ u, gradients), flat, *around.constraints, reach, len(cuts))
        return step, -float(np.max(heights + gradients @ step))

    def _try(self, around: Neighbourhood, step: Floats, gain: float) -> Steps[None]:
        """Simulate the step, add its cut unless it has gained what was expected, and resize the region by it."""
        state, region, point = self._state, self.region, around.place(step)
        yield from self._simulate([point, *self._stencil(around, point)] if state.speculating else [point])
        sample, length = state.known(point), float(np.linalg.norm(step))
        rise = sample.cost - around.centre.cost if sample else math.inf
        if -c.GOOD_RATIO * gain < rise < math.inf:
            yield from self._add_cut(around, point)
        cut = self._cuts[-1]
        height = cut.height_over(around.centre) if cut.sample is sample else math.inf
        if rise < -c.GOOD_RATIO * gain and length > 0.8:
            region.radius = min(2 * region.radius, c.MAX_RADIUS)
        elif rise >= 0 and height > gain / 4:  # the new cut will not bar this step
            region.radius *= max(length, 1 / 4) / 2
        elif rise > c.GOOD_RATIO * gain:
            region.radius *= c.LEAST_SHRINK[1]
        assert state.best is not None
        self._idle += 1
        if self._gained_at - state.best.cost > self.tolerance:
            self._gained_at, self._idle = state.best.cost, 0

    def _stencil(self, around: Neighbourhood, point: Vector) -> list[Vector]:
        """Return a short step from the point along each axis, to the side that has more room."""
        base, points = around.locate(point), []
        for step in np.eye(len(base)) * self._radii_for(c.DIFFERENCE_RISE):
            sides = np.array([around.project(base + sign * step) - base for sign in (1, -1)])
            roomier = np.argmax(np.abs(sides @ step / (step @ step)).round(1))
            points.append(self._moved(point, around.axes @ sides[roomier]))
        return points

    def _add_cut(self, around: Neighbourhood, point: Vector) -> Steps[None]:
        state = self._state
        yield from self._simulate(stencil := self._stencil(around, point))
        sample, others = state.known(point), [each for each in map(state.known, stencil) if each and each.outputs]
        if sample is None or len(others) < len(stencil):
            return
        moves = np.array([around.inverse @ (each.point - point).floats() for each in others])
        gradient = np.linalg.lstsq(moves, [each.cost - sample.cost for each in others], rcond=1e-3)[0]
        new = Cut(sample, gradient @ around.inverse)
        overshoots = (max(new.height_over(cut.sample), cut.height_over(sample)) for cut in self._cuts)
        self._looks_convex &= max(overshoots, default=0) < c.POOR_RATIO * self.tolerance
        self._cuts = [*self._cuts, new][-c.MOST_CUTS * (len(gradient) + 1) :]
        gradients = np.array([cut.gradient for cut in self._cuts]) @ around.axes
        self._steepness = float(np.median(np.linalg.norm(gradients, axis=1))) / around.radius or self._steepness
