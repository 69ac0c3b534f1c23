"""This module works out a calibration's residuals and standard errors at the answer, and their caveats."""

import contextlib
import math
from collections.abc import Callable, Iterator
from operator import itemgetter
from statistics import NormalDist
from typing import Any

import numpy as np

from agps.errors import StoreError
from agps.outputs import Outputs, sizes_of
from agps.problem.exact import Floats
from agps.problem.goals.fit import LOSSES, Fit, FittedCurve, Loss
from agps.problem.goals.least_squares import PRIOR, LeastSquares, Series
from agps.search.constants import SIGNIFICANT
from agps.search.model.sensitivity import Sensitivity
from agps.search.protocol import Caveat, Trial
from agps.search.state import State

MISFIT = 3.0  # sigmas, of a typical residual
OUTLIER = 7.0  # standard deviations of the other residuals
INVOLVED = 4.0  # the factor by which an unsure direction must raise a variable's variance to leave it undetermined
LOOSE_SHARE = 0.05  # of an output's steepest slope, from which one along such a direction leaves it undetermined too
LONGEST_BAND = 100_000  # numbers
UNDERSTATED = 1.5  # the factor on the standard errors from which correlated residuals are worth a caveat
EXACT = 1e-3  # residuals under this share of the data's spread are the solver's error, not the measurements'


def fit_of(state: State, sensitivity: Sensitivity | None, trial: Trial, outputs: Outputs, finished: bool) -> Fit | None:
    """Return the residuals and standard errors at a trial, or None if the goal is no fit or there are no outputs.

    A run that has not `finished` may just lack the samples to show a slope. So if one is unsure, it gives no standard
    errors, and calls nothing undetermined.
    """
    objective, space, x = state.merit.goal.fit, state.space, trial.x
    if objective is None or not outputs:
        return None
    residuals, names = objective.residuals(outputs), np.array(space.names, object)
    lower, upper = np.array([variable.bounds for variable in space.variables]).T
    movable = np.any(space.slopes(x), axis=1)
    held = movable & ((x == lower) | (x == upper))
    covariance, loose = np.full((len(x), len(x)), np.nan), np.zeros(len(x), bool)
    bands = None
    if sensitivity and (finished or _sureness(sensitivity).min(initial=math.inf) > SIGNIFICANT):
        ways = space.slopes(x) @ sensitivity.ways
        reach = np.abs(space.slopes(x)).sum(axis=1) * np.abs(sensitivity.ways).max(initial=0)
        held |= movable & (np.abs(ways).max(axis=1, initial=0) <= 1e-12 * reach)
        unscaled, scale = _covariance_root(
            objective, residuals, objective.softened(outputs)[len(residuals) :], sensitivity
        )
        covariance, unsure = ways @ unscaled @ unscaled.T @ ways.T, _sureness(sensitivity) <= SIGNIFICANT
        loose = np.sum(ways[:, unsure] ** 2, axis=1) > INVOLVED * covariance.diagonal()
        covariance, bands = covariance * scale**2, _Bands(sensitivity, unscaled * scale, trial, outputs)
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
        curves=tuple(_curve(series, outputs, bands) for series in objective.series),
        output_errors=bands.of_outputs(objective) if bands else {},
    )


def caveats_about(objective: LeastSquares, fit: Fit, outputs: Outputs, finished: bool) -> Iterator[Caveat]:
    if finished:
        yield from map(Caveat, _misfits(objective, fit))
    for name in objective.priors if finished else ():
        if (distance := abs(outputs[PRIOR + name])) > MISFIT:
            yield Caveat(
                f"{name!r} ends {distance:.3g} standard deviations from its prior, which the data or the bounds "
                "contradict, so it pulls the fit. Check that the prior is in the variable's own unit, and no logarithm"
            )
    if fit.undetermined:
        yield Caveat(
            f"the data do not determine {', '.join(map(repr, fit.undetermined))}: other values fit as well. Fix one "
            "with equal bounds, or measure something that depends on it"
        )


def _misfits(objective: LeastSquares, fit: Fit) -> Iterator[str]:
    """Say where the residuals contradict what the estimates and their standard errors assume."""
    is_robust, has_sigma = objective.loss != "linear", objective.knows_sigma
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
    elif (factor := _understatement(objective, fit)) > UNDERSTATED:
        yield (
            f"neighbouring residuals are correlated, so the standard errors may be about {factor:.2g} times too small. "
            "The model may miss a trend in the data, or the measurements' errors may drift; look at the residuals"
        )


def _understatement(objective: LeastSquares, fit: Fit) -> float:
    """Return the factor by which correlated residuals make the standard errors too small.

    It is √((1 + ρ) / (1 − ρ)) for the correlation ρ of neighbours, as for an AR(1) error (Bartlett, 1935).
    """
    runs = np.split(fit.residuals, np.cumsum([len(curve.places) for curve in fit.curves])[:-1])
    runs = [
        residuals[np.argsort(curve.places, kind="stable")]
        for residuals, curve in zip(runs, fit.curves, strict=True)
        if np.std(curve.simulated - curve.measured) > EXACT * np.std(curve.measured) > 0
    ]
    if not (count := sum(len(each) - 1 for each in runs)):
        return 1.0
    rho = sum(each[1:] @ each[:-1] for each in runs) / sum(each @ each for each in runs)
    if rho * math.sqrt(count) < SIGNIFICANT:
        return 1.0
    return math.sqrt((1 + rho) / (1 - rho)) * (fit.rms if objective.knows_sigma else 1)


def _scatter(residuals: Floats) -> float:
    """Return the residuals' standard deviation, as their median size shows it whatever the outliers."""
    return float(np.median(np.abs(residuals))) / NormalDist().inv_cdf(0.75)


def _stiffness(loss: Loss, residuals: Floats) -> Floats:
    """Return the loss's curvature at each residual.

    If they scatter beyond the loss's bend at 1, the few inside it are no guide. The curvature is then averaged over a
    window, as in Powell's sandwich for quantile regression (1991).
    """
    if (window := (_scatter(residuals) - MISFIT / 2) * len(residuals) ** -0.2) <= 0:
        return np.asarray(loss.stiffness(residuals**2))
    below, above = (each * loss.weight(each**2) for each in (residuals - window, residuals + window))
    return np.asarray(np.maximum(above - below, 0) / (2 * window))


def _sureness(sensitivity: Sensitivity) -> Floats:
    return np.asarray(np.linalg.norm(sensitivity.jacobian, axis=0))


def _covariance_root(
    objective: LeastSquares, residuals: Floats, of_priors: Floats, sensitivity: Sensitivity
) -> tuple[Floats, float]:
    """Return R and s with s² R Rᵀ = s² (JᵀJ)⁻¹, in Huber's form for a robust loss (Robust Statistics, 1981, §7.6).

    R has a row for each of the sensitivity's ways, which is zero where the slope is unsure.
    """
    loss, sure = LOSSES[objective.loss], _sureness(sensitivity) > SIGNIFICANT
    weights, stiffness, softened = loss.weight(residuals**2), _stiffness(loss, residuals), loss.softened(residuals)
    hardening = np.divide(softened, weights * residuals, out=np.ones(len(residuals)), where=softened != 0)
    factors = np.pad(hardening * np.sqrt(stiffness), (0, len(of_priors)), constant_values=1)
    sizes = np.linalg.norm(sensitivity.jacobian[:, sure], axis=0)
    _, singular, turn = np.linalg.svd(sensitivity.jacobian[:, sure] * factors[:, None] / sizes, full_matrices=False)
    root = np.eye(len(sure))[:, sure] / sizes @ turn.T / np.maximum(singular, 1e-100)
    if objective.knows_sigma:
        return root, 1.0
    freedom, squares = len(factors) - np.sum(sure), np.sum((weights * residuals) ** 2) + of_priors @ of_priors
    scatter = squares / freedom if freedom > 0 and stiffness.any() else math.nan
    return root, math.sqrt(scatter / (stiffness.mean() or 1))


class _Bands:
    """_Bands gives the standard error of any function g of the outputs, by the delta method: |∇g · s R|."""

    def __init__(self, sensitivity: Sensitivity, root: Floats, trial: Trial, outputs: Outputs) -> None:
        self._sensitivity, self._root, self._outputs = sensitivity, root, outputs
        self._samples = [sample.outputs or {} for sample in sensitivity.samples]
        self._current = np.array([sample.trial.setting == trial.setting for sample in sensitivity.samples])
        self._unsure = _sureness(sensitivity) <= SIGNIFICANT

    def of_outputs(self, objective: LeastSquares) -> dict[str, Any]:
        """Return the outputs' standard errors. An array whose length changes from point to point has none."""
        errors, sizes, own = {}, list(map(sizes_of, self._samples)), sizes_of(self._outputs)
        for name in self._outputs:
            if name == objective.name or name.startswith(PRIOR) or own.get(name, 1) > LONGEST_BAND:
                continue
            alike = [
                name in each and size.get(name) == own.get(name)
                for each, size in zip(self._samples, sizes, strict=True)
            ]
            weights = self._sensitivity.weights if all(alike) else self._sensitivity.plane_weights
            with contextlib.suppress(StoreError):  # a lost array must not cost the answer
                if weights is not None and np.all(alike, where=self._current):
                    errors[name] = self.of(itemgetter(name), weights)
        return {name: each for name, each in errors.items() if not np.isnan(each).all()}

    def of(self, function: Callable[[Outputs], Any], weights: Floats | None = None) -> Any:
        weights, here = self._sensitivity.weights if weights is None else weights, function(self._outputs)
        jacobian = np.zeros((np.size(here), weights.shape[1]))
        with np.errstate(all="ignore"):
            for row, outputs in zip(weights, self._samples, strict=True):
                jacobian += np.outer(function(outputs) - here, row) if row.any() else 0
            steepness = np.abs(jacobian) / np.linalg.norm(self._sensitivity.ways, axis=0)
            loose = steepness[:, self._unsure].max(initial=0) > LOOSE_SHARE * steepness.max(initial=0)
            errors = np.linalg.norm(jacobian @ self._root, axis=1) + (math.inf if loose else 0)
        return errors if np.ndim(here) else float(errors[0])


def _curve(series: Series, outputs: Outputs, bands: _Bands | None) -> FittedCurve:
    simulated = series.simulated(outputs)
    rows = np.arange(len(simulated)) if series.rows is None else series.rows.nonzero()[0]
    places = (rows + 1).astype(float) if series.along is None or series.places is None else series.places
    errors = bands.of(series.simulated) if bands else np.zeros(0)
    return FittedCurve(series.output, series.along, places, series.measured + 0 * simulated, simulated, errors)
