"""This module models the residuals of a sum of squares, and derives the cost from them.

After n + 1 samples that gives all of the Gauss-Newton curvature 2 JᵀJ. The kernel adds the rest as samples come.
"""

import math
from functools import cached_property
from statistics import NormalDist

import numpy as np

from agps.problem.exact import Floats
from agps.search import constants as c
from agps.search.discretization import PrecisionErrors
from agps.search.model.local_model import Columns, LocalModel
from agps.search.model.pieces import Indices, stacked


class FitModel(LocalModel):
    """A FitModel fits the surrogate to the residuals' principal components, and then to the limits' pieces."""

    is_gauss_newton = True
    aspect = c.FIT_ASPECT

    def hessian(self, u: Floats) -> Floats:
        jacobian = self._columns_at(u)[1][: self._count]
        return np.asarray(super().hessian(u) + 2 * jacobian.T @ jacobian)

    def deviation(self, u: Floats) -> float:
        """Return the Lagrangian's scale of standard deviations, or the residuals' variance at a perfect fit.

        To first order that scale is zero there.
        """
        return super().deviation(u) or self.residual_variance

    def jacobian(self, u: Floats) -> Floats:
        """Return the Jacobian of the residuals' coordinates."""
        return np.asarray(self._components.T @ self._columns_at(u)[1][: self._count])

    @property
    def residual_variance(self) -> float:
        """Return the factor that turns a variance of the surrogate into the sum of the residuals' variances."""
        return float(np.sum((self.surrogate.amplitudes * self._units**2)[: self._count]))

    @property
    def scatter(self) -> float:
        """Return the variance of the data, taken from the median residual so that outliers do not raise it."""
        assert self.around.centre.outputs
        residuals = self.around.recent.residuals_of(self.around.centre.outputs)
        return float(np.median(np.abs(residuals)) / NormalDist().inv_cdf(0.75)) ** 2

    def looseness(self, places: Floats) -> Floats:
        """Return how loosely a sample at each place is fitted. Far ones would hide in rounding what near ones show."""
        return np.asarray((np.linalg.norm(places, axis=1) / c.FIT_REACH) ** 2)

    def residual_error(self, nominal: float) -> float:
        """Return the length of a precision's error in the residuals."""
        return self._residual_errors(nominal) * self._guess

    def error_at(self, nominal: float) -> float:
        error = self.residual_error(nominal)
        return error * (error + 2 * math.sqrt(self.observed[0] / self.around.recent.residual_count))

    def offset_gap(self) -> float:
        """Return the gain that this precision's error in the residuals may hide.

        Of a random error in m residuals, n / m looks like a change of the variables; of a smooth one, nearly all.
        """
        share = math.sqrt(min(len(self.around.origin) / self.around.recent.residual_count, 1))
        return share * self.residual_error(self.state.level.error) ** 2

    def relative_error(self, nominal: float) -> float:
        return min(self._residual_errors(nominal) / self._residual_errors(self.state.level.error), 1e8)

    def measure_errors(self) -> PrecisionErrors:
        return PrecisionErrors(self.state, np.ones(1), self.around.recent.residuals_of)

    @cached_property
    def _residual_errors(self) -> PrecisionErrors:
        return self.measure_errors()

    @cached_property
    def _guess(self) -> float:
        state, of = self.state, self.around.recent.residuals_of
        if self._residual_errors.measured or state.level.setting == state.schedule.final:
            return float(self._residual_errors.measured)
        assert state.iterates[0].outputs
        assert self.around.centre.outputs
        return c.FIRST_ERROR * float(np.linalg.norm(of(state.iterates[0].outputs) - of(self.around.centre.outputs)))

    def _oversize(self, chosen: Indices) -> Floats:
        return np.maximum(super()._oversize(chosen), self.looseness(self.around.sites[chosen]))

    def _sizes(self, chosen: Indices) -> Floats:
        sizes = super()._sizes(chosen)
        sizes[:, 0] = np.linalg.norm(self._residuals(chosen)[1], axis=1)
        return sizes

    def _residuals(self, chosen: Indices) -> tuple[Floats, Floats]:
        """Return the residuals at the centre, and each sample's change from there."""
        readings = [self.around.centre_reading, *(self.around.readings[index] for index in chosen)]
        table = stacked([reading.residuals for reading in readings])
        changes = table[1:] - table[0]
        # Equal residuals differ by the basis's rounding, beside which every real change would pass for an outlier.
        changes[np.linalg.norm(changes, axis=1) < 1e-13 * np.linalg.norm(table[0])] = 0
        return table[0], changes

    def _columns(self, chosen: Indices, oversize: Floats, earlier: LocalModel | None) -> Columns:
        pieces = super()._columns(chosen, oversize, earlier)
        centre, changes = self._residuals(chosen)
        _, sizes, components = np.linalg.svd(changes / oversize[:, None], full_matrices=False)
        self._components = components[: max(np.sum(sizes > 1e-14 * sizes[0]), 1)]
        self._count, self._centre = len(self._components), self._components @ centre
        spread = float(np.linalg.norm(changes / oversize[:, None], axis=1).max()) or 1.0
        unit = spread * max(pieces.units[0] / (self.spreads[0] or pieces.units[0]), 1)
        return Columns(
            np.hstack([changes @ self._components.T, pieces.changes[:, 1:]]),
            np.append(np.full(self._count, unit), pieces.units[1:]),
            np.append(np.zeros(self._count), pieces.curvatures[1:]),
            self.residual_error(self.state.level.error) / unit,
        )

    def _to_pieces(self, changes: Floats) -> Floats:
        residuals = changes[..., : self._count]
        cost = np.sum(residuals * (residuals + 2 * self._centre), axis=-1, keepdims=True)
        return np.concatenate([cost, changes[..., self._count :]], axis=-1)

    def _chain(self, changes: Floats, of_columns: Floats) -> Floats:
        cost = np.tensordot(2 * (self._centre + changes[: self._count]), of_columns[: self._count], 1)
        return np.concatenate([cost[None], of_columns[self._count :]])
