"""How the residuals change with the variables at the best point, which a fit's standard errors are made from."""

from typing import NamedTuple

import numpy as np

from agps.problem.exact import Floats
from agps.search.model.calibration.fit_model import FitModel
from agps.search.model.ladder import price
from agps.search.model.local_model import ACTIVE
from agps.search.model.progress.outlook import Probe
from agps.search.state import Level

ROUNDING = 1e-7  # the share of the steepest slope under which none can be told from zero
PROBE_LENGTHS = 4.0 ** np.arange(-2, 4)  # in radii
LONGEST_PROBE = 2.0  # in first steps


class Sensitivity(NamedTuple):
    """A column for each direction in which no bound, limit or discrete variable holds the point."""

    ways: Floats  # in search coordinates
    jacobian: Floats  # of the softened residuals, in orthogonal columns whose standard deviation is one


class Slopes:
    """The Jacobian's principal directions, in the sense of how well each is known."""

    def __init__(self, model: FitModel, step: Floats) -> None:
        from scipy.linalg import null_space

        self._model, around = model, model.around
        binding, (walls, room) = model.binding(step), around.walls
        held = np.vstack([binding.normals[binding.pushes > 0], walls[room < ACTIVE**2]])
        free = null_space(held, 1e-8) if len(held) else np.eye(len(step))
        self._jacobian = model.jacobian(around.origin)
        self._covariance = model.surrogate.slope_covariance(around.origin)
        spreads, turn = np.linalg.eigh(free.T @ self._covariance @ free * model.residual_variance)
        least = (ROUNDING * np.linalg.norm(self._jacobian, 2)) ** 2 + 1e-300
        even = free @ turn / np.sqrt(np.abs(spreads) + least)  # the doubt is one along each of these, and any mix
        self._ways = even @ np.linalg.svd(np.vstack([self._jacobian @ even, 0 * even]), full_matrices=False)[2].T
        self.sureness: Floats = np.linalg.norm(self._jacobian @ self._ways, axis=0)
        """Each direction's slope over its standard deviation, the greatest first."""

    def sensitivity(self) -> Sensitivity:
        around = self._model.around
        jacobian = around.recent.basis.vectors(self._jacobian @ self._ways)
        return Sensitivity(around.axes @ self._ways, jacobian)

    def best_probe(self, levels: list[Level]) -> Probe | None:
        """For the least known direction. Its gain is the share of that one's variance which it removes."""
        model, around, way = self._model, self._model.around, self._ways[:, -1]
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
