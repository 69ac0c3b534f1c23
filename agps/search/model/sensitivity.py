"""How the residuals change with the variables at the best point, which a fit's standard errors are made from."""

import math
from typing import NamedTuple

import numpy as np

from agps.problem.exact import Floats
from agps.search import constants as c
from agps.search.model.acquisition import Candidate
from agps.search.model.fidelity import price
from agps.search.model.fit_model import FitModel

ROUNDING = 1e-7  # the share of the steepest slope under which none can be told from zero


class Sensitivity(NamedTuple):
    """A column for each direction in which no bound, limit or discrete variable holds the point."""

    ways: Floats  # in search coordinates
    jacobian: Floats  # of the softened residuals, in orthogonal columns whose standard deviation is one


class Slopes:
    """The Jacobian's principal directions, in the sense of how well each is known."""

    def __init__(self, model: FitModel, step: Floats) -> None:
        self._model, around = model, model.around
        self._jacobian = model.jacobian(around.origin)
        self._covariance = model.surrogate.slope_covariance(around.origin)
        self._least = ROUNDING * float(np.linalg.norm(self._jacobian, 2))
        free = _along(self._firm_normals(step))
        spreads, turn = np.linalg.eigh(free.T @ self._covariance @ free * model.residual_variance)
        least = self._least**2 + 1e-300
        even = free @ turn / np.sqrt(np.abs(spreads) + least)  # the doubt is one along each of these, and any mix
        self._ways = even @ np.linalg.svd(np.vstack([self._jacobian @ even, 0 * even]), full_matrices=False)[2].T
        self.sureness: Floats = np.linalg.norm(self._jacobian @ self._ways, axis=0)
        """Each direction's slope over its standard deviation, the greatest first."""

    def _firm_normals(self, step: Floats) -> Floats:
        """Of what surely holds the point. A search can also just drift to a bound, along a flat valley."""
        binding = self._model.binding(step)
        first_step = np.linalg.norm(binding.normals @ self._model.around.inverse, axis=1)  # in radii, along each
        reached = (binding.normals @ step < c.HOLDING * np.minimum(first_step, 1)) | np.isinf(
            binding.normal_multipliers
        )
        holding = (binding.normal_multipliers > 0) & reached
        normals, multipliers = binding.normals[holding], binding.normal_multipliers[holding]
        leave, along = np.linalg.pinv(normals, 1e-8), _along(normals)
        leave -= along @ np.linalg.lstsq(self._jacobian @ along, self._jacobian @ leave)[0]  # the others follow
        spreads = np.sqrt(np.abs(np.sum(leave * (self._covariance @ leave), axis=0)))
        rounding = 2 * math.sqrt(self._model.observed[0]) * self._least * np.linalg.norm(leave, axis=0)
        return np.asarray(normals[multipliers > c.SIGNIFICANT * (self._model.deviation(step) * spreads + rounding)])

    def sensitivity(self) -> Sensitivity:
        around = self._model.around
        jacobian = around.recent.basis.vectors(self._jacobian @ self._ways)
        return Sensitivity(around.axes @ self._ways, jacobian)

    def best_probe(self) -> Candidate | None:
        """For the best known of the unsure directions, since the worst may be flat. None if no probe is worth it."""
        if self.sureness.min(initial=math.inf) > c.SURE:
            return None
        model, around, way = self._model, self._model.around, self._ways[:, np.argmax(self.sureness <= c.SURE)]
        longest = c.LONGEST_SLOPE_PROBE * np.linalg.norm(way) / np.linalg.norm(around.axes @ way)
        lengths = np.minimum(c.SLOPE_PROBE_LENGTHS, longest) / np.linalg.norm(way)
        places = np.array([around.locate(around.place(around.project(size * way))) for size in (*lengths, *-lengths)])
        probes, before = [], way @ self._covariance @ way
        for level in model.probe_levels if before > 0 else ():
            numbers = np.full(len(places), model.levels.index(level))
            joint = model.surrogate.posterior(around.origin, places, numbers)
            noise = model.surrogate.nugget * np.maximum(model.relative_error(level.error), model.looseness(places)) ** 2
            shares = (way @ joint.with_slope) ** 2 / (joint.variances + noise + 1e-300) / before
            shares = np.where(shares > 1.01, 0, shares)  # it is rounding, next to a known sample
            if shares.max() > c.LEAST_SLOPE_GAIN:
                rate = shares.max() / price(model.state, level.error)
                probes.append(Candidate("probe", places[shares.argmax()], level, rate))
        return max(probes, key=lambda probe: probe.rate, default=None)


def _along(normals: Floats) -> Floats:
    from scipy.linalg import null_space

    return np.asarray(null_space(normals, 1e-8)) if len(normals) else np.eye(normals.shape[1])
