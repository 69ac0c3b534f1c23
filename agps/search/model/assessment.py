"""This module sets the gap beside its thresholds, which follow from the mesh, noise, prices and accuracy."""

import math
from functools import cached_property

from agps.search import constants as c
from agps.search.evidence import Smoothness, smoothness
from agps.search.model.fidelity import levels_ahead, price
from agps.search.model.gap import GapCorrection, GapEstimate
from agps.search.model.penalty import ExactPenalty
from agps.search.state import Level


class Assessment:
    """An Assessment says what one fit means for the search. Gains are in the cost's units, and radii in first steps."""

    def __init__(self, gap: GapEstimate, correction: GapCorrection, accuracy: float) -> None:
        """Work out the thresholds. `accuracy` is zero if the run is not to stop on one."""
        self.gap, self.model, self.correction, self.accuracy = gap, gap.model, correction, accuracy
        state, n = self.model.state, len(gap.step)
        self.ahead = levels_ahead(state)
        self.on_last_mesh = not self.ahead and state.schedule.is_last(state.mesh.ratio)
        self.is_exact = not (self.ahead or self.model.errors.measured)
        """Whether the run has a single precision."""
        self.price = price(state, state.level.error)
        self.next_price = price(state, self.ahead[0].nominal_error) if self.ahead else self.price
        self.here = gap.here * correction.factor
        """What is left to gain at this precision."""
        self.left = self.here + gap.bias
        self.negligible = self._negligible_gain()

        size, final = float(state.mesh.size), state.schedule.final_mesh_size
        self.least_radius = size * (c.FREE_RADIUS if self.ahead or accuracy else c.POLL_RADIUS)
        self.ceiling = c.FLOOR_CEILING[1] * max(size, final) if final < 1 else c.FLOOR_CEILING[0] * size
        self.noise = min(gap.noise, c.MOST_MISFIT * accuracy) if accuracy and not self.ahead else gap.noise
        """A misfit that would bar the accuracy is taken for the model's own, which a smaller radius removes."""
        noise = max(self.noise, self.negligible if self.model.errors.measured else 0)
        rise = max(c.NOISE_MARGIN / 2 * noise, c.TEST_RISE * accuracy * self.price)
        hidden = self.model.around.radius * min(math.sqrt(2 * rise / gap.curvature), 2)
        self.floor = max(self.least_radius, min(hidden, self.ceiling))
        """The radius under which the noise would hide the curvature, or the cost varies too little to matter."""
        self.at_floor = self.model.around.radius < 1.01 * self.floor

        self.enough = (gap.bias + gap.noise) * self.price / self.next_price if self.ahead else 0.0
        """The gap under which the next precision gains more for its price."""
        share = 1 / c.SAFETY if self.model.is_gauss_newton else self.price  # cheap runs are asked for more
        self.target = accuracy and max(accuracy * share, c.SAFETY * self.enough)
        """What the accuracy asks of this precision."""

        self.outside = not self.ahead and bool(state.rank(self.model.around.centre)[0])
        """Whether the best point is outside the limits on outputs, at the final precision."""
        informed = self.model.surrogate.dof > n and bool(state.space.lattice.continuous)
        self.near = informed and c.SAFETY * self.here < self.target and not self.outside and self._is_smooth()
        self.least_gain = min(self.negligible, correction.poll_gain)
        """The least gain that is worth a step. Polls would else crawl down a slope that the model neglects."""
        self.settled = self.left <= self.least_gain and not self.outside

    @property
    def poll_radius(self) -> float:
        """Return the radius over which the cost rises by the target, as far as the trust region and its floor allow."""
        radius, rise = self.model.around.radius, max(self.target, c.SAFETY * self.enough)
        wanted = radius * min(math.sqrt(2 * rise / self.gap.curvature), 1)
        return min(max(wanted, self.floor), self.ceiling)

    def radius_after_refining(self) -> float:
        """Return how far the optimum may have moved, now that the best point has a value at a finer precision.

        It is the radius over which the cost rises by as much as that value has changed, or that reaches the limits.
        """
        state, before = self.model.state, self.model.around.centre
        assert state.best is not None
        assert state.best.outputs is not None
        change = abs(state.best.cost - state.merit(before.outputs))
        radius = self.model.around.radius * math.sqrt(change / self.gap.curvature)
        if isinstance(merit := state.merit, ExactPenalty):
            radius = max(radius, float(merit.violation(merit.terms(state.best.outputs)[1:])) / c.RESTORING)
        return min(radius, 1.0)

    def has_stalled(self) -> bool:
        """Tell whether noise has held the search up for longer than a new model at the next precision would take."""
        correction, model, rounds = self.correction, self.model, len(self.gap.step) + 2
        if not self.ahead:
            return correction.wait > 2 * rounds
        dearer = self.next_price - self.price
        if model.is_gauss_newton and correction.misses * self.price > c.FIT_MISSES * max(dearer, self.price):
            return True
        waited = correction.wait * self.price > rounds * dearer + self.next_price
        return waited and model.around.radius < 2 * self.floor

    def is_as_good_as_final(self, level: Level) -> bool:
        """Tell whether a level's measured error is too small to matter: an error of e hides a gain of at most 2e."""
        if level.setting == self.model.state.schedule.final:
            return True
        return self.model.errors.measured and self.model.error_at(level.error) < c.NEGLIGIBLE_ERROR * self.accuracy

    def _is_smooth(self) -> bool:
        """Tell whether the gap estimate can be trusted: not at a kink, nor where the model misses its own samples."""
        state = self.model.state
        if not self.is_as_good_as_final(state.level):
            return True
        if self.model.is_gauss_newton:  # only the small share of the misfit that looks like a step can mislead it
            return self.gap.misfit < self.accuracy
        explained = max(c.NOISE_CEILING * self.model.error, c.MOST_UNEXPLAINED_MISFIT * self.accuracy)
        if self.gap.misfit >= min(explained, c.MOST_MISFIT * self.accuracy):
            return False
        return not self.is_kinked

    @cached_property
    def _smoothness(self) -> Smoothness | None:
        state = self.model.state
        return smoothness(state, self.model.around.centre, state.merit.weighting)

    @property
    def is_kinked(self) -> bool:
        """Tell whether the samples' misfit to a plane grows with their distance as it does at a kink."""
        return bool(self._smoothness and self._smoothness.is_kinked(self.model.error))

    @property
    def shows_a_kink(self) -> bool:
        """Tell whether the samples look kinked, and the model misses them too."""
        return not self.model.is_gauss_newton and self.gap.misfit > c.ROUGH[1] * self.gap.curvature and self.is_kinked

    def last_step_at_a_kink(self, slope: float = 0.0) -> float:
        """Return the gain that the last mesh resolves where the cost rises linearly with the step, as at a kink."""
        slope = max(slope, self._smoothness.slope if self._smoothness else 0.0)
        return c.KINK_STEP * slope * self.model.state.schedule.last_mesh_size

    @property
    def gain(self) -> float:
        """Return how much the cost has changed since the start."""
        state = self.model.state
        return max(abs(self.correction.progress), abs(state.rank(state.iterates[0])[1] - self.model.observed[0]))

    def _negligible_gain(self) -> float:
        """Return the gain that the last mesh, the final precision or a fit's data cannot resolve."""
        gap, model, state = self.gap, self.model, self.model.state
        final, last = state.schedule.final_mesh_size, state.schedule.last_mesh_size
        last_poll = c.POLL_RADIUS * float(state.mesh.size) * last / state.mesh.ratio
        # Where the cost spans many orders of magnitude, the curvature is no guide to what the mesh can resolve.
        curvature = min(gap.curvature / model.around.radius**2 / 2, c.LONGEST_MOVE * self.gain or math.inf)
        negligible = curvature * last_poll**2
        if model.errors.measured:
            share = max((last / final) ** 2, 0 if state.schedule.has_tol else c.DEFAULT_RESOLVED)
            negligible = max(negligible, c.RESOLVED * model.error_at(final**2) * share)
        if final < 1 and not (state.schedule.has_tol or self.accuracy):
            negligible = max(negligible, c.FIT_RESOLVED * model.scatter)
        if self.ahead and self.shows_a_kink:
            negligible = max(negligible, self.last_step_at_a_kink())
        if self.ahead and state.racing and not state.space.lattice.grid_spacing:  # starts are only to be ranked
            negligible = max(negligible, model.error)
        return float(min(negligible, self.accuracy / c.LEAST_GAIN or math.inf))
