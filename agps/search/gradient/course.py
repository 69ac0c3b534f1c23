"""A Course holds what the descents of one search share, such as the precisions. A Slice simulates their places."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from agps.problem.exact import Floats, Vector
from agps.problem.precision import Setting
from agps.search import constants as c
from agps.search.discretization import PrecisionErrors, final_error
from agps.search.gradient.terms import ChainRule, Point
from agps.search.model.fidelity import levels_ahead, price
from agps.search.protocol import Answer, Ask, Iterate, Steps, Trial
from agps.search.state import State

CELLS = 2**52
INSIDE = 1e-11  # by so much a step keeps off a slanted face, so that rounding cannot cross it


class Rung(NamedTuple):
    setting: Setting
    mesh_size: float  # at which the other searches have this precision
    price: float


class Course:
    def __init__(self, state: State, chain_rule: ChainRule) -> None:
        """Set up a course. The state holds the problem, and the samples that measure each precision's error."""
        self.state, self.chain_rule, self.goal = state, chain_rule, state.merit.goal
        self.axes = state.space.lattice.continuous
        self.reports: list[Iterate] = []
        self.repairs: dict[tuple[int, ...], Floats] = {}
        """What differences have added to an inexact Jacobian, by the counts of its terms."""
        self.random = np.random.default_rng(0)

    @cached_property
    def ladder(self) -> list[Rung]:
        state = self.state
        ahead = [
            Rung(each.setting, each.nominal_error**0.5, price(state, each.nominal_error))
            for each in levels_ahead(state)
        ]
        return [Rung(state.schedule.first, 1.0, price(state, 1.0)), *ahead]

    @property
    def error(self) -> float | None:
        """Return the final precision's error, as far as the precisions so far show it."""
        state = self.state
        if (measured := final_error(state)) is not None:
            return measured
        errors = PrecisionErrors(state, np.eye(1 + len(self.goal.limits))[0])
        return errors(state.schedule.final_mesh_size**2) if errors.measured else None


class Slice:
    """A Slice is the space of the continuous variables, at one choice of the discrete ones."""

    def __init__(self, course: Course, start: Vector) -> None:
        self.course, space, axes = course, course.state.space, course.axes
        self.start, whole = start, start.floats()
        self.origin = whole[axes]
        whole[axes] = 0
        self._pins = Vector.of(0 if axis in axes else each for axis, each in enumerate(start)) if whole.any() else None
        region = space.region
        normals, limits = region.normals[:, axes], region.limits - region.normals @ whole
        is_bound = np.array([axis is not None for axis in region.axis_of_row], bool)
        self.lower, self.upper = np.full(len(axes), -np.inf), np.full(len(axes), np.inf)
        for row, axis in zip(*np.nonzero(normals * is_bound[:, None]), strict=True):
            (self.upper if normals[row, axis] > 0 else self.lower)[axis] = limits[row] / normals[row, axis]
        is_slanted = ~is_bound & normals.any(axis=1)
        self.normals, self._limits = normals[is_slanted], limits[is_slanted]

    def room(self, z: Floats) -> Floats:
        """Return the room to each slanted face."""
        return np.asarray(np.maximum(self._limits - self.normals @ z - INSIDE, 0))

    def within(self, z: Floats, step: Floats) -> Floats:
        """Return the place that a step leads to, as far as the faces allow."""
        step = np.clip(z + step, self.lower, self.upper) - z
        rates, room = self.normals @ step, self.room(z) + INSIDE / 2 * (self._limits - self.normals @ z > INSIDE / 2)
        crossed = rates > room + 1e-15 * np.abs(step).sum()
        end: Floats = z + step * np.min(room[crossed] / rates[crossed], initial=1.0)
        for bound in (self.lower, self.upper):
            end = np.where(np.abs(end - bound) < 1e-13 * (1 + np.abs(end)), bound, end)
        return end

    def _vector(self, z: Floats) -> Vector:
        """Return the exact point at z, a hair beyond each bound that z is on, so that it is clipped to that bound."""
        whole = np.zeros(self.course.state.space.dimension)
        whole[self.course.axes] = z + 1e-15 * (1 + np.abs(z)) * (1.0 * (z >= self.upper) - (z <= self.lower))
        rounded = Vector.rounded(whole, CELLS)
        return self.start if z is self.origin else rounded + self._pins if self._pins else rounded

    def trial(self, z: Floats, rung: int) -> Trial:
        return Trial(self.course.state.space.x(self._vector(z)), self.course.ladder[rung].setting)

    def simulate(self, z: Floats, rung: int, ahead: Sequence[Trial] = ()) -> Steps[Point | None]:
        """Simulate z at a rung, and return its point, or None if it fails. Spare workers begin the trials `ahead`."""
        course, state, vector = self.course, self.course.state, self._vector(z)
        trial = Trial(state.space.x(vector), course.ladder[rung].setting if state.history else state.schedule.first)
        if (sample := state.sample_of(trial)) is None:
            answer: Answer = yield Ask([trial], ahead if state.workers > 1 else ())
            sample = state.record(vector, answer)
        if sample.outputs is None:
            return None
        values, jacobian, counts = course.chain_rule.linearize(trial, sample.outputs)
        jacobian = jacobian[:, course.axes] + course.repairs.get(counts, 0)
        point = Point(z, trial, sample.outputs, values, jacobian, counts, bool(course.goal.fit))
        return point if np.abs(point.pieces[1]).max(initial=0) < c.STEEPEST else None
