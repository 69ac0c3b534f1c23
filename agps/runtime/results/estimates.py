"""A calibration's residuals and standard errors, at the answer."""

import math

import numpy as np

from agps.outputs import Outputs
from agps.problem.exact import Floats
from agps.problem.goals.fit import Fit, FittedCurve
from agps.problem.goals.least_squares import LeastSquares, Series
from agps.problem.goals.losses import LOSSES
from agps.search.constants import SIGNIFICANT
from agps.search.model.loop import ModelSearch
from agps.search.model.sensitivity import Sensitivity
from agps.search.protocol import Trial
from agps.search.state import State

INVOLVED = 4.0  # the factor by which such a direction must raise a variable's variance to leave it undetermined


def fit_of(state: State, trial: Trial, outputs: Outputs, finished: bool) -> Fit | None:
    """A run that has not `finished` may just lack the samples to show a slope, so it calls nothing undetermined."""
    objective, space, x = state.merit.goal.fit, state.space, trial.x
    if objective is None or not outputs:
        return None
    at_the_answer = finished or (state.best and state.best.trial == trial)
    sensitivity = state.keep(ModelSearch).sensitivity() if at_the_answer else None
    residuals, names = objective.residuals(outputs), np.array(space.names, object)
    lower, upper = np.array([variable.bounds for variable in space.variables]).T
    movable = np.any(space.slopes(x), axis=1)
    held = movable & ((x == lower) | (x == upper))
    covariance, loose = np.full((len(x), len(x)), np.nan), np.zeros(len(x), bool)
    if sensitivity and (finished or _sureness(sensitivity).min(initial=math.inf) > SIGNIFICANT):
        ways = space.slopes(x) @ sensitivity.ways
        reach = np.abs(space.slopes(x)).sum(axis=1) * np.abs(sensitivity.ways).max(initial=0)
        held |= movable & (np.abs(ways).max(axis=1, initial=0) <= 1e-12 * reach)
        covariance, loose = _covariance(objective, residuals, sensitivity, ways)
    loose &= movable
    unknown = held | ~movable | loose
    covariance[unknown], covariance[:, unknown] = np.nan, np.nan
    errors = np.where(loose, math.inf, np.sqrt(covariance.diagonal()))
    with np.errstate(divide="ignore", invalid="ignore"):
        correlation = np.clip(covariance / np.outer(errors, errors), -1, 1)
    return Fit(
        residuals=residuals,
        rms=math.sqrt(np.mean(residuals**2)),
        standard_errors=dict(zip(space.names, errors.tolist(), strict=True)),
        covariance=covariance,
        correlation=correlation,
        undetermined=tuple(names[loose | (errors > upper - lower)]),
        on_bounds=tuple(names[held]),
        curves=tuple(_curve(series, outputs) for series in objective.series),
    )


def _sureness(sensitivity: Sensitivity) -> Floats:
    return np.asarray(np.linalg.norm(sensitivity.jacobian, axis=0))


def _covariance(
    objective: LeastSquares, residuals: Floats, sensitivity: Sensitivity, ways: Floats
) -> tuple[Floats, np.ndarray]:
    """s² (JᵀJ)⁻¹, in Huber's form for a robust loss (Robust Statistics, 1981, §7.6); and which variables are loose."""
    loss, sure = LOSSES[objective.loss], _sureness(sensitivity) > SIGNIFICANT
    weights, stiffness, softened = loss.weight(residuals**2), loss.stiffness(residuals**2), loss.softened(residuals)
    hardening = np.divide(softened, weights * residuals, out=np.ones(len(residuals)), where=softened != 0)
    jacobian = sensitivity.jacobian[:, sure] * (hardening * np.sqrt(stiffness))[:, None]
    sizes = np.linalg.norm(sensitivity.jacobian[:, sure], axis=0)
    _, singular, turn = np.linalg.svd(jacobian / sizes, full_matrices=False)
    root = ways[:, sure] / sizes @ turn.T / np.maximum(singular, 1e-100)
    covariance = root @ root.T
    loose = np.sum(ways[:, ~sure] ** 2, axis=1) > INVOLVED * covariance.diagonal()
    if objective.series[0].sigma is None:
        freedom = len(residuals) - np.sum(sure)
        scatter = np.sum((weights * residuals) ** 2) / freedom if freedom > 0 and stiffness.any() else math.nan
        covariance = covariance * scatter / (stiffness.mean() or 1)
    return covariance, loose


def _curve(series: Series, outputs: Outputs) -> FittedCurve:
    simulated = series.simulated(outputs)
    rows = np.arange(len(simulated)) if series.rows is None else series.rows.nonzero()[0]
    places = (rows + 1).astype(float) if series.along is None or series.places is None else series.places
    return FittedCurve(series.output, series.along, places, series.measured + 0 * simulated, simulated)
