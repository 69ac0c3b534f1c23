"""This module estimates the optimality gap, which is what is left to gain, and splits it into its causes."""

import math
from collections import deque
from functools import cached_property

import numpy as np

from agps.problem.exact import Floats
from agps.search import constants as c
from agps.search.model.local_model import LocalModel
from agps.search.model.trust_region import curvatures_of, geometric_mean
from agps.search.state import Sample, State


class GapEstimate:
    """A GapEstimate splits the gap into four parts.

    With the gradient g, its covariance C and the Hessian H in the directions that no constraint holds, they are:

    expected      the model's decrease within the trust region, from the best sample
    beyond        gᵀ H⁻¹ g / 2 at the step: what the radius holds back
    uncertainty   tr(H⁻¹ C) / 2: what the error of the gradient may hide
    bias          the same for the gradient of this precision's own error
    """

    def __init__(self, model: LocalModel, step: Floats) -> None:
        self.model, self.step, self.length = model, step, float(np.linalg.norm(step))
        state, around, surrogate = model.state, model.around, model.surrogate
        self.binding = model.binding(step)
        self.hessian: Floats = model.hessian(step)
        self.deviation = model.deviation(step)
        self.misfit = self.deviation * math.sqrt(surrogate.nugget)
        self.noise = min(self.misfit, c.NOISE_CEILING * model.error) if model.errors.measured else self.misfit
        self.decrease = model.decrease(step)
        costs = np.array([sample.cost for sample in around.samples])
        known = (around.near & (costs <= around.centre.cost + c.NOISE_SIGMAS * self.noise)).nonzero()[0]
        decreases = model.decreases(around.sites[known])
        self.posterior_best = around.samples[known[decreases.argmax()]]
        self.expected = max(self.decrease - float(decreases.max()), 0.0)

        to_come = 1 - model.relative_error(state.schedule.final_mesh_size**2) ** 2
        self.covariance = surrogate.gradient_covariance(step)
        self._unseen = surrogate.discrepancy * to_come / model.span**2
        self.firm = self.binding.normal_multipliers > self.deviation * self._spreads(self.binding.normals.T)
        """For each constraint that the step has reached, whether it surely holds it back."""
        self.free, self.curvatures = self._free_directions()
        slopes = self.binding.gradient / self.deviation @ self.free
        variances = np.sum(self.free * (self.covariance @ self.free), axis=0)
        self.beyond = self._gain(slopes**2)
        self.uncertainty = max(self._gain(variances), 0)
        self.bias = self._gain(np.full(len(slopes), self._unseen)) + to_come * model.offset_gap()
        if len(surrogate.unsampled_directions) or not surrogate.dof:
            self.uncertainty = math.inf
        self.here = self.expected + self.beyond + self.uncertainty
        self.total = self.here + self.bias

    @cached_property
    def curvature(self) -> float:
        """Return a typical curvature, in the cost's units. A limit in the way counts as curvature."""
        hessian, multipliers = self.hessian, self.binding.normal_multipliers
        multipliers = multipliers[np.isfinite(multipliers)]
        if self.free.shape[1] < len(self.step):
            normals = self.binding.normals[: len(multipliers)]
            hessian = hessian + (normals.T * multipliers) @ normals
        return geometric_mean(curvatures_of(hessian)[0])

    def _gain(self, squared_slopes: Floats) -> float:
        """Return Σ g² / 2h over the free directions, in the cost's units."""
        return self.deviation * float(np.sum(squared_slopes / self.curvatures)) / 2

    def _free_directions(self) -> tuple[Floats, Floats]:
        """Return the principal directions in which nothing surely holds the step back, and the curvature of each."""
        from scipy.linalg import null_space

        free = null_space(self.binding.normals[self.firm], 1e-8) if self.firm.any() else np.eye(len(self.step))
        curvatures, directions = np.linalg.eigh(free.T @ (self.hessian / self.deviation) @ free)
        free, curvatures = free @ directions, np.abs(curvatures)
        unsure = np.sqrt(self.model.surrogate.curvature_variances(self.step, free))
        curvatures *= np.maximum(curvatures / (curvatures + unsure + 1e-300), c.LEAST_CURVATURE_SHARE)  # a low guess
        slopes = self._spreads(free) + np.abs(self.binding.gradient / self.deviation @ free)
        flattest = slopes * np.linalg.norm(self.model.around.axes @ free, axis=0) / c.LONGEST_MOVE
        return free, np.maximum(np.maximum(curvatures, flattest), 1e-4 * curvatures.max(initial=0) + 1e-150)

    def _spreads(self, directions: Floats) -> Floats:
        """Return the standard deviation of the final precision's slope along each unit column."""
        variances = np.sum(directions * (self.covariance @ directions), axis=0)
        return np.asarray(np.sqrt(np.maximum(variances, 0) + self._unseen))


class GapCorrection:
    """A GapCorrection records the search's gains, how far they exceeded the estimates, and how long it has waited."""

    def __init__(self, state: State) -> None:
        self.progress = 0.0
        """The sum of the decreases at all precisions."""
        self.factor = 1.0
        """The most by which a recent estimate of the gap has proved too low."""
        self.rounds = self.misses = 0.0
        """The rounds of simulations, where those side by side count as one; and of failed steps at this precision."""
        self.poll_gain = math.inf
        """The gain of the last poll, if it has succeeded on the last mesh and no step has failed since."""
        self._state = state
        window = c.CORRECTION_WINDOW * (state.space.dimension + 1) + 1
        self._estimates: deque[tuple[float, float]] = deque(maxlen=window)  # the progress then, and the gap
        self._misfits: deque[float] = deque(maxlen=window)
        self._gained = self._waiting_since = 0.0  # apart from the progress, whose rounding may hide late gains
        self._centre: Sample | None = None

    def enter(self, gap: GapEstimate, is_new: bool) -> None:
        """Record a fit. Only one that has a new sample counts as another estimate."""
        state, centre = self._state, gap.model.around.centre
        before, self._centre = self._centre, centre
        if before is None or before.trial.setting != centre.trial.setting:
            self.misses = 0.0
            self._misfits.clear()
            self._estimates.clear()
            self.restart_the_wait()
        else:  # getting back inside the limits lowers the merit, but is a loss
            gain = min(before.cost - centre.cost, state.rank(before)[1] - state.rank(centre)[1])
            self.progress, self._gained = self.progress + gain, self._gained + gain
        if abs(self._gained) > gap.noise:
            self.restart_the_wait()
        self._misfits.append(gap.misfit)
        if is_new:
            self._estimates.append((self.progress + 2 * gap.noise, gap.total))
        gains = ((self.progress - then) / left for then, left in self._estimates if left)
        self.factor = min(max([1.0, *gains]), c.MOST_CORRECTION)

    @property
    def misfit(self) -> float:
        """Return the median misfit of the last fits at this precision. A single one may be near zero by chance."""
        return float(np.median(self._misfits))

    @property
    def wait(self) -> float:
        """Return the number of rounds since the last gain beyond the noise."""
        return self.rounds - self._waiting_since

    def restart_the_wait(self) -> None:
        self._gained, self._waiting_since = 0.0, self.rounds
