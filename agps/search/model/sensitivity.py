"""This module estimates how the residuals change with the variables at the best point, for a fit's standard errors."""

import copy
import math
from typing import NamedTuple

import numpy as np

from agps.problem.exact import Floats
from agps.search import constants as c
from agps.search.model.acquisition import Candidate
from agps.search.model.fidelity import price
from agps.search.model.fit_model import FitModel
from agps.search.model.neighbourhood import Neighbourhood, RecentSamples
from agps.search.model.trust_region import TrustRegion
from agps.search.state import Sample, State

ROUNDING = 1e-7  # the share of the steepest slope under which none can be told from zero


class Sensitivity(NamedTuple):
    """A Sensitivity holds the residuals' slopes along each direction that no bound, limit or discrete variable bars."""

    ways: Floats  # those directions, as columns in search coordinates
    jacobian: Floats  # of the softened residuals, in orthogonal columns whose standard deviation is one
    samples: list[Sample]
    weights: Floats  # a row for each: they turn the samples' values of any output into its slopes along the ways
    plane_weights: Floats | None  # the same from the answer's precision alone, for an array whose length that sets


class JacobianEstimate:
    """A JacobianEstimate holds the residuals' Jacobian, and its principal directions by how well each is known."""

    def __init__(self, model: FitModel, step: Floats) -> None:
        self._model, self.around = model, (around := model.around)
        self.are_known = bool(model.surrogate.dof) and not len(model.surrogate.unsampled_directions)
        self._jacobian = model.jacobian(around.origin)
        self._covariance = model.surrogate.gradient_covariance(around.origin)
        self._least = ROUNDING * float(np.linalg.norm(self._jacobian, 2))
        free = along(self._firm_normals(step))
        spreads, turn = np.linalg.eigh(free.T @ self._covariance @ free * model.residual_variance)
        least = self._least**2 + 1e-300
        even = free @ turn / np.sqrt(np.abs(spreads) + least)  # any unit mix of these has a standard deviation of one
        self._ways = even @ np.linalg.svd(np.vstack([self._jacobian @ even, 0 * even]), full_matrices=False)[2].T
        self.sureness: Floats = np.linalg.norm(self._jacobian @ self._ways, axis=0)
        """Each direction's slope over its standard deviation, the greatest first."""

    @property
    def merit(self) -> float:
        """Return the sum of the logarithms of the sureness, up to where more does not matter."""
        return float(np.log(np.clip(self.sureness, 1, c.SURE**2)).sum()) if self.are_known else -math.inf

    def _firm_normals(self, step: Floats) -> Floats:
        """Return the normals of what surely holds the point.

        A search can also just drift to a bound, along a flat valley.
        """
        binding = self._model.binding(step)
        first_step = np.linalg.norm(binding.normals @ self._model.around.inverse, axis=1)  # in radii, along each
        reached = (binding.normals @ step < c.HOLDING * np.minimum(first_step, 1)) | np.isinf(
            binding.normal_multipliers
        )
        holding = (binding.normal_multipliers > 0) & reached
        normals, multipliers = binding.normals[holding], binding.normal_multipliers[holding]
        leave, free = np.linalg.pinv(normals, 1e-8), along(normals)
        leave -= free @ np.linalg.lstsq(self._jacobian @ free, self._jacobian @ leave)[0]  # the others follow
        spreads = np.sqrt(np.abs(np.sum(leave * (self._covariance @ leave), axis=0)))
        rounding = 2 * math.sqrt(self._model.observed[0]) * self._least * np.linalg.norm(leave, axis=0)
        return np.asarray(normals[multipliers > c.SIGNIFICANT * (self._model.deviation(step) * spreads + rounding)])

    def sensitivity(self) -> Sensitivity:
        around = self._model.around
        jacobian = around.recent.basis.vectors(self._jacobian @ self._ways)
        weights, plane = self._model.surrogate.gradient_weights(around.origin), self._model.surrogate.plane_weights()
        of_outputs = self._model.fitted, weights @ self._ways, None if plane is None else plane @ self._ways
        return Sensitivity(around.axes @ self._ways, jacobian, *of_outputs)

    def _beyond_the_noise(self) -> Candidate | None:
        """Return a probe for a central difference that stands out of the noise, unless a sample is already that far.

        The model cannot say what that is worth, since among close samples it takes some of the noise for curvature.
        """
        model, around = self._model, self.around
        noise = math.sqrt(model.surrogate.nugget * model.residual_variance)
        errors = [model.relative_error(model.state.levels[each.trial.setting].error) for each in model.fitted]
        sites = model.sites / np.array(errors)[:, None]  # a coarse sample must be further off to stand out
        for way in self._ways.T[self.sureness <= c.SURE]:
            unit = way / np.linalg.norm(way)
            longest = c.LONGEST_SLOPE_PROBE / 2 / np.linalg.norm(around.axes @ unit)
            length = min(2 * c.SURE * noise / (np.linalg.norm(self._jacobian @ unit) + self._least + 1e-300), longest)
            for place in (around.project(length * unit), around.project(-length * unit)):
                if np.max(sites @ place) < place @ place / 2:
                    return Candidate("probe", place, model.levels[0])
        return None

    def best_probe(self) -> Candidate | None:
        """Return a probe for the best known of the unsure directions, since the worst may be flat.

        Return None if no probe is worth it.
        """
        if not self.are_known:
            unsampled = self._model.surrogate.unsampled_directions
            way = unsampled[0] if len(unsampled) else -self._model.sites.sum(axis=0) + 1e-3
            return Candidate("probe", self.around.open_side(way / np.linalg.norm(way)), self._model.levels[0])
        if self.sureness.min(initial=math.inf) > c.SURE:
            return None
        if wide := self._beyond_the_noise():
            return wide
        model, around, way = self._model, self._model.around, self._ways[:, np.argmax(self.sureness <= c.SURE)]
        longest = c.LONGEST_SLOPE_PROBE * np.linalg.norm(way) / np.linalg.norm(around.axes @ way)
        lengths = np.minimum(c.SLOPE_PROBE_LENGTHS, longest) / np.linalg.norm(way)
        places = np.array([around.locate(around.place(around.project(size * way))) for size in (*lengths, *-lengths)])
        probes, before = [], way @ self._covariance @ way
        for level in model.probe_levels if before > 0 else ():
            numbers = np.full(len(places), model.levels.index(level))
            joint = model.surrogate.posterior(around.origin, places, numbers)
            noise = model.surrogate.nugget * np.maximum(model.relative_error(level.error), model.looseness(places)) ** 2
            shares = (way @ joint.with_gradient) ** 2 / (joint.variances + noise + 1e-300) / before
            shares = np.where(shares > 1.01, 0, shares)  # it is rounding, next to a known sample
            if shares.max() > c.LEAST_SLOPE_GAIN:
                rate = shares.max() / price(model.state, level.error)
                probes.append(Candidate("probe", places[shares.argmax()], level, rate))
        return max(probes, key=lambda probe: probe.rate, default=None)


def surest_jacobian(state: State, recent: RecentSamples, region: TrustRegion) -> JacobianEstimate:
    """Return the Jacobian along the continuous variables, from the samples at the distance that shows it best.

    The search ends among samples so close that they may differ by little but noise, or the rounding of a printed
    number. So the region is widened until the Jacobian is sure, and most of the samples in its core are left out.
    """
    region, found = copy.copy(region.sliced(state.space.lattice.grid_spacing)), list[JacobianEstimate]()
    while True:
        model = FitModel(state, Neighbourhood(state, recent, region, c.SLOPE_CORE * bool(found)), None)
        found.append(estimate := JacobianEstimate(model, model.step()))
        is_sure = estimate.are_known and estimate.sureness.min(initial=math.inf) > c.SURE * (c.SURE if found[1:] else 1)
        if is_sure or region.radius > c.LONGEST_SLOPE_PROBE / c.LEVEL_STRIDE:
            return max(found, key=lambda each: each.merit)
        region.radius *= c.LEVEL_STRIDE


def along(normals: Floats) -> Floats:
    """Return orthonormal columns that span the directions along all the faces with these normals."""
    from scipy.linalg import null_space

    return np.asarray(null_space(normals, 1e-8)) if len(normals) else np.eye(normals.shape[1])
