"""What is left to gain and why, and the sample that would remove most of it for its price.

    left = the decrease that the model expects  +  what its doubt about the slope may hide

A slope g that is uncertain by the covariance C hides ½ trace(H⁻¹C) on average, H being the curvature along the limits.
C has a part from too few samples, one from noise, and one from the discrepancy of the precisions still to come.
"""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from agps.problem.exact import Floats
from agps.search.model.ladder import Rung, price
from agps.search.model.local_model import LocalModel
from agps.search.model.steps.trust_region import curvatures_of, geometric_mean
from agps.search.model.surrogate import smooth_kernel
from agps.search.state import Level

RANGE = 10.0  # first steps: how far an optimum may be along a direction with no curvature
HEADROOM = 3.0  # how far the noise may exceed the measured error; beyond that it is the model's own misfit
PROBE_LENGTHS = (0.15, 0.4, 1.0, 2.0)  # in radii
PROBE_DIRECTIONS = 3
USEFUL = 0.15  # the least share of one direction's doubt that a probe must remove
LUCK = 4.0  # how much of a sample's cost may be noise, in standard deviations


class Probe(NamedTuple):
    """A sample that is bought for what it teaches."""

    place: Floats
    precision: Level | Rung  # one that was used, or one still to come
    gain: float  # the doubt that it removes
    price: float


class Outlook:
    def __init__(self, model: LocalModel, step: Floats) -> None:
        self.model, self.step, self.length = model, step, float(np.linalg.norm(step))
        state, around, surrogate = model.state, model.around, model.surrogate
        self.binding = model.binding(step)
        self.hessian: Floats = model.hessian(step)
        """Of the Lagrangian."""
        self._deviation = model.deviation(step)
        self.misfit = self._deviation * math.sqrt(surrogate.nugget)
        self.noise = min(self.misfit, HEADROOM * model.error) if model.errors.measured else self.misfit
        """The size of a change in the merit that means nothing."""
        self.decrease = model.decrease(step)
        costs = np.array([sample.cost for sample in around.samples])
        known = (around.near & (costs <= around.centre.cost + LUCK * self.noise)).nonzero()[0]
        decreases = model.decreases(around.sites[known])
        self.surest = around.samples[known[decreases.argmax()]]
        """The sample that is best once the noise is taken out; the centre may only have been lucky."""
        self.expected = max(self.decrease - decreases.max(), 0.0)

        self._to_come = 1 - model.relative_error(state.schedule.final_mesh_size**2) ** 2
        unseen = surrogate.discrepancy * self._to_come / model.span**2 * np.eye(len(step))
        self._covariance = surrogate.slope_covariance(step) + unseen
        self._free, self._curvatures = self._along_the_limits()
        beyond = np.sum((self.binding.slope / self._deviation @ self._free) ** 2 / self._curvatures) / 2
        self.doubt = self._deviation * max(np.sum(self._spreads(self._free) ** 2 / self._curvatures) / 2, 0)
        self.unseen = self._deviation * float(unseen[0, 0] * np.sum(1 / self._curvatures)) / 2
        """The part of the doubt that only a finer precision can remove."""
        if len(surrogate.blind) or not surrogate.freedom:
            self.doubt = math.inf
        self.left = self.expected + self._deviation * float(beyond) + self.doubt

    @property
    def is_doubtful(self) -> bool:
        """Whether a short step expects less than the doubt may hide, so that a probe might be the better buy."""
        return self.length < 0.9 and 2 * self.expected < self.doubt < math.inf

    @cached_property
    def curvature(self) -> float:
        """A typical one, in the cost's units. A limit in the way counts as curvature."""
        hessian, pushes = self.hessian, self.binding.pushes[np.isfinite(self.binding.pushes)]
        if self._free.shape[1] < len(self.step):
            normals = self.binding.normals[: len(pushes)]
            hessian = hessian + (normals.T * pushes) @ normals
        return geometric_mean(curvatures_of(hessian)[0])

    def flattest_directions(self) -> Floats:
        """A row each, the flattest first."""
        return np.asarray(self._free.T[np.argsort(self._curvatures)])

    def best_probe(self, used: Sequence[Level], ahead: Sequence[Rung]) -> Probe | None:
        """The one with the most gain for its price, among those that remove a useful share of the doubt."""
        model, around = self.model, self.model.around
        if len(blind := model.surrogate.blind):
            sides = (around.project(sign * blind[0] / np.linalg.norm(blind[0])) for sign in (1, -1))
            place = max(sides, key=lambda u: abs(u @ blind[0]))
            return Probe(place, used[0], math.inf, price(model.state, used[0].error))
        if not self._free.size:
            return None
        # Where the radius holds the step back, so it does the gain from a better slope.
        held_back = np.linalg.norm(self.binding.slope / self._deviation @ self._free) / max(self.length, 0.5)
        give = self._free / np.sqrt(self._curvatures + held_back)
        doubts, ways = np.linalg.eigh(give.T @ self._covariance @ give)
        ways = (give @ ways).T[::-1][:PROBE_DIRECTIONS]
        ways /= np.linalg.norm(ways, axis=1, keepdims=True)
        base = self.step if self.length < 0.5 else around.origin
        places = np.array(
            [around.project(base + sign * size * way) for way in ways for size in PROBE_LENGTHS for sign in (1, -1)]
        )
        probes = []
        for precision, nominal, covariance, variance in self._lessons(places, used, ahead):
            gains = np.sum((give.T @ covariance) ** 2, axis=0) / (variance + 1e-300)
            gains = np.where(gains > 1.01 * doubts.sum(), 0, gains)  # it is rounding, next to a known sample
            if gains.max() > USEFUL / len(self.step) * doubts.sum() > 0:
                gain = self._deviation * gains.max() / 2
                probes.append(Probe(places[gains.argmax()], precision, gain, price(model.state, nominal)))
        return max(probes, key=lambda probe: probe.gain / probe.price, default=None)

    def _lessons(
        self, places: Floats, used: Sequence[Level], ahead: Sequence[Rung]
    ) -> Iterator[tuple[Level | Rung, float, Floats, Floats]]:
        """For each precision: the covariance of a sample at each place with the slope, and its variance."""
        model, surrogate = self.model, self.model.surrogate
        for level in used:
            covariance, variance = surrogate.worth_of_samples(self.step, places, model.levels.index(level))
            yield level, level.error, covariance, variance + surrogate.nugget * model.relative_error(level.error) ** 2
        if ahead:
            covariance, variance = surrogate.worth_of_samples(self.step, places, None)
            curable = (self.noise / self.misfit) ** 2 if self.misfit else 0.0
            for rung in ahead:
                removed = 1 - model.relative_error(rung.nominal_error) ** 2
                seen = surrogate.discrepancy * removed
                added = seen * smooth_kernel(np.sum(places**2, axis=1) / model.span**2)
                noise = 2 * surrogate.nugget * (1 - curable * removed)
                yield rung, rung.nominal_error, covariance + seen * places.T / model.span**2, variance + added + noise

    def _along_the_limits(self) -> tuple[Floats, Floats]:
        """The principal directions in which nothing surely holds the step back, and the curvature of each."""
        from scipy.linalg import null_space

        normals, pushes = self.binding.normals, self.binding.pushes
        firm = normals[pushes > self._deviation * self._spreads(normals.T)]
        free = null_space(firm, 1e-8) if len(firm) else np.eye(len(self.step))
        curvatures, directions = np.linalg.eigh(free.T @ (self.hessian / self._deviation) @ free)
        free, curvatures = free @ directions, np.abs(curvatures)
        unsure = np.sqrt(self.model.surrogate.curvature_variances(self.step, free))
        curvatures = curvatures * np.maximum(curvatures / (curvatures + unsure + 1e-300), 0.1)  # a low guess
        slopes = self._spreads(free) + np.abs(self.binding.slope / self._deviation @ free)
        flattest = slopes * np.linalg.norm(self.model.around.axes @ free, axis=0) / RANGE
        return free, np.maximum(np.maximum(curvatures, flattest), 1e-4 * curvatures.max(initial=0) + 1e-150)

    def _spreads(self, directions: Floats) -> Floats:
        """The standard deviation of the slope along each column."""
        return np.asarray(np.sqrt(np.maximum(np.sum(directions * (self._covariance @ directions), axis=0), 0)))

    def growth(self, up_to: float = math.inf) -> float | None:
        """The power of the distance with which the cost rises round the centre: 2 if it is smooth, 1 at a kink.

        With `up_to`, it is judged by the nearest samples: as many as rise by less than that.
        """
        model, multipliers = self.model, self.binding.multipliers
        slope = multipliers @ model(model.around.origin)[1]
        rises = np.abs(model.piece_changes(model.sites) @ multipliers - model.sites @ slope) / self._deviation
        values, directions = np.linalg.eigh(self.hessian / self._deviation)
        squares = (model.sites @ directions) ** 2 @ np.abs(values) / 2
        order = np.argsort(squares)[1:]
        order = order[(rises[order] > 0) & (squares[order] > 0)]
        order = order[: np.sum(rises[order] * self._deviation < up_to)]
        if len(order) < (4 if up_to == math.inf else 2 * len(self.step) + 2):
            return None
        half = len(order) // 2
        near, far = order[:half], order[half:]
        span = np.log(squares[far]).mean() - np.log(squares[near]).mean()
        return float(2 * (np.log(rises[far]).mean() - np.log(rises[near]).mean()) / span) if span else None
