"""A fit's statistics with simulators that round or scatter, and with data that do not suit the model."""

import math
import zlib

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import curve_fit

import agps
from agps_python import PythonEvaluator
from tests.helpers import solve

TIMES = np.arange(31.0)
COOLING = [agps.Variable("rise", 30, 5, 80), agps.Variable("rate", 0.1, 0.01, 1)]


def cooling(x):
    return 293.15 + x[0] * np.exp(-x[1] * TIMES)


def fit(model, variables, *data, **more):
    return solve(model, variables, objective=agps.LeastSquares(*data, **more))


def errors_of(result):
    return np.array(list(result.fit.standard_errors.values()))


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    ("model", "rise", "sigma"),
    [(lambda x: [float(f"{y:g}") for y in cooling(x)], 40, 0.2), (lambda x: cooling(x).astype(np.float32), 5, 0.05)],
)
def test_six_digits_or_single_precision_give_the_errors_of_the_exact_model(model, rise, sigma, seed):
    measured = cooling([rise, 0.15]) + np.random.default_rng(seed).normal(0, sigma, 31)
    _, covariance = curve_fit(lambda _, *x: cooling(x), TIMES, measured, [30, 0.1], np.full(31, sigma), True)
    result = fit(model, [agps.Variable("rise", 0.75 * rise, rise / 8, 2 * rise), COOLING[1]], measured, sigma)
    assert errors_of(result) == pytest.approx(np.sqrt(covariance.diagonal()), rel=0.1)


@pytest.mark.filterwarnings("ignore:the final precision's own error")
def test_a_simulator_that_scatters_less_than_the_data():
    slopes = np.array([[-20, 60], [-75, 400], [-50, 1270], [-180, -430], [-265, -540], [-320, -420.0]])

    def dynamics(x, steps):
        scatter = np.random.default_rng(zlib.crc32(f"{x[0]:.12g} {x[1]:.12g} {steps}".encode())).normal(size=6)
        return {"y": slopes @ (x - 1 + [0, 3 * (x[1] - 1) ** 2]) + scatter * 0.7 * np.sqrt(4800 / steps)}

    right = 0
    for seed in range(5, 10):
        data = agps.LeastSquares({"y": 0.5 * np.random.default_rng(seed).normal(size=6)}, sigma=1.0)
        options = {"precision": agps.Levels([300, 1200, 4800]), "accuracy": 1, "bounds": [(0.5, 1.5), (0.85, 1.1)]}
        result = solve(dynamics, [0.8, 0.95], objective=data, **options)
        true = np.sqrt(np.diag(np.linalg.inv(slopes.T @ slopes)))
        right += np.allclose(errors_of(result), true, rtol=0.3, atol=0) and abs(result.fit.correlation[0][1]) < 0.9
    assert right >= 4


@pytest.mark.parametrize("start", [(2, 3), (4, 0), (0.5, 6)])
def test_a_continuous_variable_beside_a_whole_number(start):
    time = np.linspace(0, 5, 12)
    variables = [agps.Variable("offset", start[0], 0, 5), agps.Variable("pumps", start[1], 0, 6, integer=True)]
    objective = agps.LeastSquares(1 + 2 * time + 0.2 * np.sin(7 * np.arange(12)), sigma=0.2)
    result = solve(lambda x: x[0] + x[1] * time, variables, objective=objective, accuracy=0.1)
    assert result.variables["pumps"] == 2
    assert result.fit.standard_errors["offset"] == pytest.approx(0.2 / math.sqrt(12), rel=0.01)


def test_a_robust_loss_without_sigma():
    times = np.linspace(0, 10, 40)
    measured = 300 * times + 1000 + np.random.default_rng(0).normal(0, 50, 40)
    variables = [agps.Variable("slope", 200, 0, 600), agps.Variable("offset", 500, 0, 3000)]
    result = fit(lambda x: x[0] * times + x[1], variables, measured, loss="huber")
    assert 1.6 < result.fit.standard_errors["slope"] < 6.6  # over many sets of data the slope scatters by 3.3
    assert "Give the measurements' sigma" in result.message


def test_a_robust_loss_is_no_kink():
    times = np.linspace(0, 10, 30)
    measured = 5 * np.exp(-0.6 * times) + 1 + np.random.default_rng(1).normal(0, 0.05, 30)
    measured[[7, 19]] += 3
    variables = [agps.Variable("a", 3, 0, 10), agps.Variable("k", 1, 0.01, 5), agps.Variable("c", 0.5, -2, 3)]
    result = fit(lambda x: x[0] * np.exp(-x[1] * times) + x[2], variables, measured, 0.05, "soft_l1")
    assert (result.x, result.caveats) == (pytest.approx([5, 0.6, 1], rel=0.02), ())


@pytest.mark.parametrize("sigma", [0.2, None])
def test_marks_for_missing_readings_are_named(sigma):
    measured = cooling([40, 0.15]) + np.random.default_rng(0).normal(0, 0.2, 31)
    assert fit(cooling, COOLING, measured, sigma).caveats == ()
    measured[[4, 17]] = -9999
    assert "outliers that pull the fit, such as -9999 at row 5" in fit(cooling, COOLING, measured, sigma).message


def test_a_misfit_of_many_sigmas_is_named():
    assert "times sigma" in fit(cooling, COOLING, cooling([40, 0.15]) + 2 * np.sin(TIMES), 0.2).message


def test_transposed_data_are_refused():
    def two_sensors(x):
        return np.array([cooling(x), cooling([x[0] / 2, x[1]])])

    with pytest.raises(agps.ProblemError, match=r"shape \(2, 31\), but its data have \(31, 2\)"):
        fit(two_sensors, COOLING, two_sensors([40, 0.15]).T)
    assert fit(two_sensors, COOLING, two_sensors([40, 0.15])).x == pytest.approx([40, 0.15], rel=1e-3)


@pytest.mark.parametrize("wrap", [lambda function: function, PythonEvaluator])
def test_labels_in_another_order_are_refused(wrap):
    def wells(x):
        return {"head": pd.Series({"north": x[0] + x[1], "middle": x[0], "south": x[0] - x[1]})}

    measured = pd.Series({"middle": 10.0, "north": 12.0, "south": 8.0})
    with pytest.raises(agps.ProblemError, match="put both in one order"):
        agps.optimize_sync(wrap(wells), [8, 1], objective=agps.LeastSquares({"head": measured}))
    with pytest.raises(agps.ProblemError, match="another order"):
        agps.LeastSquares({"head": measured}, {"head": measured.sort_values()})
    assert fit(wells, [8, 1], {"head": measured[["north", "middle", "south"]]}).x == pytest.approx([10, 2], rel=1e-3)
