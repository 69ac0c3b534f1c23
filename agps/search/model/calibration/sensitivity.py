"""How the residuals change with the variables at the best point, which a fit's standard errors are made from."""

import math
from typing import NamedTuple

import numpy as np

from agps.problem.exact import Floats
from agps.search.model.calibration.fit_model import FitModel
from agps.search.model.ladder import price
from agps.search.model.progress.outlook import Probe
from agps.search.state import Level

ROUNDING = 1e-7  # the share of the steepest slope under which none can be told from zero
SIGNIFICANT = 3.0  # a slope under so many of its own standard deviations may be none
SURE = 10.0  # and at so many, it is known well enough for the standard errors
REACHED = 0.1  # radii: a bound that is further off does not hold the point
PROBE_LENGTHS = 4.0 ** np.arange(-2, 4)  # in radii
LONGEST_PROBE = 2.0  # in first steps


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
        holding = (binding.pushes > 0) & ((binding.normals @ step < REACHED) | np.isinf(binding.pushes))
        normals, pushes = binding.normals[holding], binding.pushes[holding]
        leave, along = np.linalg.pinv(normals, 1e-8), _along(normals)
        leave -= along @ np.linalg.lstsq(self._jacobian @ along, self._jacobian @ leave)[0]  # the others follow
        spreads = np.sqrt(np.abs(np.sum(leave * (self._covariance @ leave), axis=0)))
        rounding = 2 * math.sqrt(self._model.observed[0]) * self._least * np.linalg.norm(leave, axis=0)
        return np.asarray(normals[pushes > SIGNIFICANT * (self._model.deviation(step) * spreads + rounding)])

    def sensitivity(self) -> Sensitivity:
        around = self._model.around
        jacobian = around.recent.basis.vectors(self._jacobian @ self._ways)
        return Sensitivity(around.axes @ self._ways, jacobian)

    def best_probe(self, levels: list[Level]) -> Probe | None:
        """For the best known of the unsure directions, since the worst may be flat. Its gain is a share of variance."""
        model, around, way = self._model, self._model.around, self._ways[:, np.argmax(self.sureness <= SURE)]
        longest = LONGEST_PROBE * np.linalg.norm(way) / np.linalg.norm(around.axes @ way)
        lengths = np.minimum(PROBE_LENGTHS, longest) / np.linalg.norm(way)
        places = np.array([around.locate(around.place(around.project(size * way))) for size in (*lengths, *-lengths)])
        probes, before = [], way @ self._covariance @ way
        for level in levels if before > 0 else ():
            covariance, variance = model.surrogate.worth_of_samples(around.origin, places, model.levels.index(level))
            noise = model.surrogate.nugget * np.maximum(model.relative_error(level.error), model.looseness(places)) ** 2
            shares = (way @ covariance) ** 2 / (variance + noise + 1e-300) / before
            shares = np.where(shares > 1.01, 0, shares)  # it is rounding, next to a known sample
            probes.append(Probe(places[shares.argmax()], level, shares.max(), price(model.state, level.error)))
        useful = (probe for probe in probes if probe.gain > 0.3)
        return max(useful, key=lambda probe: probe.gain / probe.price, default=None)


def _along(normals: Floats) -> Floats:
    from scipy.linalg import null_space

    return np.asarray(null_space(normals, 1e-8)) if len(normals) else np.eye(normals.shape[1])
