"""Calibrations: the estimates, their standard errors, and all that a plain run can do."""

import math
import operator

import numpy as np
import pytest
from scipy.optimize import curve_fit, least_squares

import agps
from tests.helpers import ALL_METHODS, points, scatter, simulate, solve

TIMES = np.linspace(0, 4, 30)
TRUTH, START, BOUNDS, SIGMA = [2.5, 1.3, 0.5], [1.5, 0.6, 0.1], [(0, 5), (0.1, 4), (-1, 2)], 0.05
COARSE_TO_FINE = agps.Precision(1e-2, 1e-6)


def decay(x, eps=0):
    return x[0] * np.exp(-x[1] * TIMES) + x[2] + eps * np.sin(7 * TIMES + 6 * scatter(x, eps))


def measured(seed=0):
    return decay(TRUTH) + SIGMA * np.random.default_rng(seed).normal(size=len(TIMES))


def fit(model=decay, x0=START, data=None, sigma=SIGMA, loss="linear", run=solve, **options):
    objective = agps.LeastSquares(measured() if data is None else data, sigma, loss)
    options = {"bounds": BOUNDS, "precision": COARSE_TO_FINE, **options}
    return run(model, x0, objective=objective, **options)


def by_scipy(sigma=SIGMA):
    spread = None if sigma is None else np.full(len(TIMES), sigma)
    return curve_fit(lambda _, *x: decay(x), TIMES, measured(), START, sigma=spread, absolute_sigma=sigma is not None)


def errors(result):
    return np.array(list(result.fit.standard_errors.values()))


@pytest.mark.parametrize(("sigma", "accuracy"), [(SIGMA, None), (SIGMA, 0.01), (None, None), (3 * SIGMA, None)])
def test_estimates_and_errors_are_those_of_curve_fit(sigma, accuracy):
    result, (x, covariance) = fit(sigma=sigma, accuracy=accuracy), by_scipy(sigma)
    spread = np.sqrt(covariance.diagonal())
    assert (result.success, result.caveats, result.fit.undetermined) == (True, (), ())
    assert np.abs((result.x - x) / spread).max() < 0.1
    assert errors(result) == pytest.approx(spread, rel=0.05)
    assert result.fit.correlation == pytest.approx(covariance / np.outer(spread, spread), abs=0.05)
    assert result.fit.residuals == pytest.approx((decay(result.x, result.eps) - measured()) / (sigma or 1))
    assert result.fun == pytest.approx(np.sum(result.fit.residuals**2))


@pytest.mark.parametrize("rate", [0.3, 0.4, 0.6, 1.5, 3])
def test_coarse_levels_that_are_far_off_mislead_neither_the_answer_nor_the_stop(rate):
    def smeared(x, cells):
        return decay([x[0], x[1] / (1 + 8 * x[1] / cells), x[2] + 3 * x[0] / cells])

    with pytest.warns(agps.AgpsWarning, match="final precision's own error"):
        result = fit(smeared, [1.5, rate, 0.1], precision=agps.Levels([6, 25, 100, 400]), accuracy=0.1)
    best = least_squares(lambda x: (smeared(x, 400) - measured()) / SIGMA, TRUTH)
    assert result.status == "accuracy_met"
    assert result.fun < 2 * best.cost + 0.1


def test_residuals_need_far_fewer_runs_than_their_sum():
    def chi_squared(x, eps):
        return np.sum(((decay(x, eps) - measured()) / SIGMA) ** 2)

    blind = solve(chi_squared, START, bounds=BOUNDS, precision=COARSE_TO_FINE, accuracy=0.1)
    assert fit(accuracy=0.1).nfev < 0.6 * blind.nfev


@pytest.mark.parametrize("loss", ["huber", "soft_l1", "cauchy"])
def test_a_robust_loss_agrees_with_scipy_and_ignores_outliers(loss):
    data = measured()
    data[[3, 17]] += 2
    theirs = least_squares(lambda x: (decay(x) - data) / SIGMA, TRUTH, loss=loss)
    result = fit(data=data, loss=loss)
    assert result.fun == pytest.approx(2 * theirs.cost, abs=0.01)
    assert np.abs(result.x - TRUTH).max() < 0.5 * np.abs(fit(data=data).x - TRUTH).max()
    assert errors(result) == pytest.approx(errors(fit()), rel=0.8)


def test_a_parameter_on_a_bound_is_named_and_gets_no_error():
    result = fit(bounds=[(0, 5), (0.1, 1.0), (-1, 2)])
    assert (result.x[1], result.fit.on_bounds, result.fit.undetermined) == (1.0, ("x1",), ())
    assert np.isnan(errors(result)).tolist() == [False, True, False]


@pytest.mark.parametrize(
    ("combine", "reach", "options"),
    [
        (operator.add, 50, {}),  # it drifts to a bound
        (operator.add, 5, {"precision": 1e-9, "accuracy": 0.1}),  # the model's best point is on a far bound
        (operator.mul, 5, {"accuracy": 0.1}),
    ],
)
def test_parameters_that_only_act_together_are_undetermined(combine, reach, options):
    bounds = [(-reach, reach), *BOUNDS[1:], (-reach, reach)]
    result = fit(lambda x, eps: decay([combine(x[0], x[3]), *x[1:3]], eps), [*START, 0.2], bounds=bounds, **options)
    assert result.fit.undetermined == ("x0", "x3")
    assert errors(result)[1:3] == pytest.approx(errors(fit())[1:], rel=0.1)


def test_an_equality_holds_and_the_errors_respect_it():
    result = fit(constraints=agps.LinearConstraint([1, 0, 1], 3, 3), x0=[2, 0.6, 1])
    assert [x[0] + x[2] for x in points(result)] == pytest.approx([3] * len(result.history))
    assert result.fit.correlation[0, 2] == pytest.approx(-1)


def test_a_limit_on_an_output_holds():
    def model(x, eps):
        return {"level": decay(x, eps), "half_life": math.log(2) / x[1]}

    result = fit(model, data={"level": measured()}, constraints=agps.OutputConstraint("half_life", lower=0.7))
    assert (result.success, result.feasible) == (True, True)
    assert result.fun == pytest.approx(fit(bounds=[(0, 5), (0.1, math.log(2) / 0.7), (-1, 2)]).fun, rel=1e-3)


def test_a_discrete_parameter_is_found_and_gets_no_error():
    x0 = [agps.Variable("size", 1.5, 0, 5), agps.Variable("tenths", 10, 5, 20, integer=True), agps.Variable("end", 0.1)]
    result = fit(lambda x, eps: decay([x[0], x[1] / 10, x[2]], eps), x0, bounds=None)
    assert result.variables["tenths"] == round(10 * by_scipy()[0][1])
    assert np.isnan(errors(result)).tolist() == [False, True, False]


def test_failed_points_do_not_stop_it():
    result = fit(lambda x, eps: None if x[0] != START[0] and scatter(x) < 0.2 else decay(x, eps))
    assert result.failed
    assert result.fun == pytest.approx(fit().fun, abs=0.01)


@pytest.mark.parametrize("options", [{"workers": 4}, {"starts": 4}, *({"method": each} for each in ALL_METHODS[1:])])
def test_other_ways_to_run_find_the_same(options):
    async def model(x, eps):
        return decay(x, eps)

    result = fit(model, run=simulate, **options)
    assert result.fun == pytest.approx(fit().fun, abs=0.1)
    assert errors(result) == pytest.approx(errors(fit()), rel=0.1)


def test_it_resumes_on_its_path_and_keeps_its_errors(tmp_path):
    whole, first = fit(), fit(cache=tmp_path, max_evaluations=9)
    rest, again = fit(cache=tmp_path), fit(cache=tmp_path)
    assert (first.nfev - 1 + rest.nfev, again.nfev, points(rest)) == (whole.nfev, 0, points(whole))  # 1 for its answer
    assert errors(again) == pytest.approx(errors(whole))


def test_changed_data_repeat_no_simulation(tmp_path):
    first, second = fit(cache=tmp_path), fit(data=measured(1), cache=tmp_path)
    simulated = [{(each.x, each.eps) for each in run.history if each.status == "finished"} for run in (first, second)]
    assert not simulated[0] & simulated[1]
    assert second.nfev < first.nfev
    assert second.fun == pytest.approx(fit(data=measured(1)).fun, abs=0.01)


@pytest.mark.parametrize(("prior", "is_contradicted"), [(-1.2, True), (0.35, False)])
def test_a_prior_that_the_data_contradict_gets_a_caveat(prior, is_contradicted):
    times = np.linspace(0, 10, 12)
    objective = agps.LeastSquares(5 * np.exp(-0.3 * times), 0.2, priors={"rate": [prior, 0.1]})
    variables = [agps.Variable("size", 3, 0, 10), agps.Variable("rate", 0.1, 1e-3, 10, log=True)]
    result = solve(lambda x: x[0] * np.exp(-x[1] * times), variables, objective=objective, accuracy=0.01)
    assert ("standard deviations from its prior" in result.message) is is_contradicted
