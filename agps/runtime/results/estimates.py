"""A calibration's residuals and standard errors, at the answer."""

import math
from collections.abc import Iterator
from statistics import NormalDist

import numpy as np

from agps.outputs import Outputs
from agps.problem.exact import Floats
from agps.problem.goals.fit import Fit, FittedCurve
from agps.problem.goals.least_squares import LeastSquares, Series
from agps.problem.goals.losses import LOSSES, Loss
from agps.search.constants import SIGNIFICANT
from agps.search.model.loop import ModelSearch
from agps.search.model.sensitivity import Sensitivity
from agps.search.protocol import Trial
from agps.search.state import State

MISFIT = 3.0  # sigmas, of a typical residual
OUTLIER = 7.0  # standard deviations of the other residuals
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


def misfits(objective: LeastSquares, fit: Fit) -> Iterator[str]:
    """Where the residuals contradict what the estimates and their standard errors assume."""
    is_robust, has_sigma = objective.loss != "linear", objective.series[0].sigma is not None
    scatter = _scatter(fit.residuals)
    for curve in () if is_robust else fit.curves:
        misses = np.abs(curve.simulated - curve.measured)
        if (far := misses > max(OUTLIER * _scatter(misses), np.abs(curve.simulated).max())).any() and np.any(
            curve.measured
        ):
            place = f"{curve.along or 'row'} {curve.places[far][0]:.9g}"
            yield (
                f"{far.sum()} of the measurements are outliers that pull the fit, such as {curve.measured[far][0]:.9g} "
                f"at {place}. If that marks a missing reading, give it as `missing` or as NaN; else take a robust loss"
            )
            return
    if has_sigma and (typical := scatter if is_robust else fit.rms) > MISFIT:
        yield (
            f"the residuals are typically {typical:.3g} times sigma, so the model does not explain the data, and the "
            "standard errors are too small. Check the units, the order of the data, and sigma"
        )
    elif is_robust and not has_sigma and scatter > MISFIT:
        yield (
            f"the residuals scatter by {scatter:.3g}, but a robust loss takes any beyond 1 for an outlier. Give the "
            "measurements' sigma"
        )


def _scatter(residuals: Floats) -> float:
    """Their standard deviation, as their median size shows it whatever the outliers."""
    return float(np.median(np.abs(residuals))) / NormalDist().inv_cdf(0.75)


def _stiffness(loss: Loss, residuals: Floats) -> Floats:
    """The loss's curvature at each residual.

    If they scatter beyond the loss's bend at 1, the few inside it are no guide. The curvature is then averaged over a
    window, as in Powell's sandwich for quantile regression (1991).
    """
    if (window := (_scatter(residuals) - MISFIT / 2) * len(residuals) ** -0.2) <= 0:
        return np.asarray(loss.stiffness(residuals**2))
    below, above = (each * loss.weight(each**2) for each in (residuals - window, residuals + window))
    return np.asarray(np.maximum(above - below, 0) / (2 * window))


def _sureness(sensitivity: Sensitivity) -> Floats:
    return np.asarray(np.linalg.norm(sensitivity.jacobian, axis=0))


def _covariance(
    objective: LeastSquares, residuals: Floats, sensitivity: Sensitivity, ways: Floats
) -> tuple[Floats, np.ndarray]:
    """s² (JᵀJ)⁻¹, in Huber's form for a robust loss (Robust Statistics, 1981, §7.6); and which variables are loose."""
    loss, sure = LOSSES[objective.loss], _sureness(sensitivity) > SIGNIFICANT
    weights, stiffness, softened = loss.weight(residuals**2), _stiffness(loss, residuals), loss.softened(residuals)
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
