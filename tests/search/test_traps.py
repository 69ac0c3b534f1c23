"""Costs that lead a search astray, or to a success that is none. Each is solved, or named in the result."""

import itertools

import numpy as np
import pytest
from scipy.optimize import minimize, rosen

import agps
from tests.helpers import ALL_METHODS, bowl, rough_bowl, rough_valley, solve

every_method = pytest.mark.parametrize("method", ALL_METHODS)


def names(result, words):
    return any(words in caveat and caveat in result.message for caveat in result.caveats)


def test_a_cost_that_falls_by_twenty_orders_of_magnitude():
    times = np.linspace(0, 10, 21)

    def misfit(x):
        with np.errstate(over="ignore", invalid="ignore"):
            return float(np.sum((x[0] * np.exp(x[1] * times) - 2 * np.exp(0.3 * times)) ** 2))

    allowed = int(1.5 * minimize(misfit, [5.0, 2.0], method="COBYQA").nfev)
    assert solve(misfit, [5.0, 2.0], max_evaluations=allowed, target=1e-4).status == "target_met"


@every_method
def test_the_edge_of_a_penalty_is_named_and_the_model_follows_it(method):
    def cost(x):
        return 1e10 if x[0] + x[1] > 2 else (x[0] - 2) ** 2 + (x[1] - 1.5) ** 2

    with pytest.warns(agps.AgpsWarning, match=r"jumps by 1e\+10.*OutputConstraint"):
        result = solve(cost, [0.2, 1.5], bounds=[(0, 3)] * 2, method=method)
    assert names(result, "penalty")
    assert method != "model" or result.fun < 1.125 + 0.01


@every_method
@pytest.mark.parametrize("cost", [lambda x: 0.7312498160254, lambda x: 1e10 if x.sum() > 2 else x @ x])
def test_a_constant_cost_or_a_start_on_a_penalty_plateau(cost, method):
    with pytest.warns(agps.AgpsWarning, match="flat"):
        assert names(solve(cost, [2.5, 2.5], bounds=[(0, 3)] * 2, method=method), "plateau")


@pytest.mark.parametrize(("start", "budget"), [(1e-12, 250), (1e-10, 40)])
def test_a_tiny_start_that_stands_for_zero(start, budget):
    with pytest.warns(agps.AgpsWarning, match="'x0' may never have been resolved.*step or bounds"):
        solve(lambda x: (x[0] - 3) ** 2 + (x[1] - 1) ** 2 + 1, [start, 2.0], max_evaluations=budget)


def test_a_start_of_zero_for_a_variable_in_picofarads():
    assert names(solve(lambda x: np.hypot(1, x[0] / 1e-12 - 4.7), [0.0]), "step is far too long")


@every_method
def test_a_variable_that_the_simulator_never_reads(method):
    variables = [agps.Variable("length", 1, 0, 5), agps.Variable("porosity", 2, 0, 5)]
    result = solve(lambda x: (x[0] - 3) ** 2 + 1, variables, method=method)
    assert result.variables["length"] == pytest.approx(3, abs=1e-3)
    assert [caveat.split(",")[0] for caveat in result.caveats] == ["'porosity' has no effect"]


def test_a_variable_that_has_no_effect_at_the_start_only():
    result = solve(lambda x: (x[1] * x[0] - 2) ** 2 + (x[1] - 1) ** 2, [1, 0], bounds=[(0, 5)] * 2)
    assert (result.x, result.caveats) == (pytest.approx([2, 1], abs=1e-3), ())


@every_method
@pytest.mark.parametrize("seed", range(3))
def test_a_simulator_that_draws_random_numbers(seed, method):
    draws = np.random.default_rng(seed)

    def cost(x):
        return (x[0] - 3) ** 2 + (x[1] - 1) ** 2 + 10 + 0.5 * draws.standard_normal()

    assert names(solve(cost, [1.0, 2.0], bounds=[(0, 5)] * 2, max_evaluations=250, method=method), "lucky draw")


@every_method
def test_a_kink(method):
    result = solve(lambda x: 3 * abs(x[0] - x[1]) + (x[0] + x[1] - 2) ** 2 / 10, [4, 3], method=method)
    assert names(result, "kink")


@every_method
def test_ordinary_problems_end_without_a_caveat(method):
    precision = agps.Precision(1e-2, 1e-6)
    results = [
        solve(bowl if method == "coordinate" else rosen, [0.5, 0.5], method=method),  # it crawls along a valley
        solve(lambda x: 1e9 + x @ x, [1, 2], tol=1e-2, method=method),
        solve(lambda x: x[0] + (x[1] - 1) ** 2, [2, 2], bounds=[(0, 3)] * 2, method=method),
        solve(rough_bowl, [2, 2, 2], precision=precision, method=method),
        solve(rough_valley, [0, 0], precision=precision, method=method),
    ]
    assert [result.caveats for result in results] == [()] * len(results)


@pytest.mark.filterwarnings("ignore:the cost looks flat")
def test_the_search_leaves_a_place_where_the_solver_keeps_failing():
    def drag(x):
        if x[1] > 0.45 and np.sin(17 * x[1]) * np.sin(19 * x[0]) > -0.1:
            raise RuntimeError("no convergence")
        return round(70 + 20 * np.dot([1, 1, 0.3, 0.3], (x - [0.1, 0.9, 0.4, 0.5]) ** 2) + 5e-8, 2)

    for start in (0.5, 0.4, 0.6):
        options = {"bounds": [(0, 1)] * 4, "accuracy": "0.5%", "max_evaluations": 150}
        history = solve(drag, [start, 0.28, 0.4, 0.43], **options).history
        rows = itertools.groupby(history, lambda each: each.status == "failed")
        assert max((len(list(row)) for failed, row in rows if failed), default=0) <= 15


@every_method
@pytest.mark.parametrize("accuracy", [None, "0.5%"])
def test_an_answer_that_failures_hold_back_says_so(method, accuracy):
    def drag(x):
        if 0.5 < x[1] < 0.85:
            raise RuntimeError("no convergence")
        return 70 + 20 * np.dot([1, 1, 0.3], (x - [0.1, 0.9, 0.4]) ** 2)

    result = solve(drag, [0.5, 0.28, 0.4], bounds=[(0, 1)] * 3, accuracy=accuracy, tol=1e-3, method=method)
    assert result.fun < 70.35 or names(result, "failures may hold the answer back")


@every_method
def test_failures_that_the_search_has_left_behind_are_no_caveat(method):
    result = solve(lambda x: np.nan if x[0] > 3.1 else bowl(x), [3, 3], method=method)
    assert (result.failed > 0, result.caveats) == (True, ())


@pytest.mark.filterwarnings("ignore::agps.AgpsWarning")
@pytest.mark.parametrize(("start", "precision"), [(0.5, agps.Precision(1e-2, 1e-6)), (1e-10, None), (0, None)])
@pytest.mark.parametrize(
    "misfit",
    [
        lambda ratio: (ratio - 1) ** 2,
        lambda ratio: abs(ratio - 1),
        lambda ratio: np.log(ratio + 1e-9) ** 2,
        lambda ratio: (ratio / (1 + ratio) - 0.5) ** 2,
        lambda ratio: np.hypot(1, ratio - 1),
    ],
)
def test_a_tiny_variable_within_wide_bounds_is_found_or_named(misfit, precision, start):
    def cost(x, eps=None):
        return misfit(x[0] / 2e-11) + (x[1] - 0.3) ** 2

    result = solve(cost, [start, 0.5], bounds=[(0, 1)] * 2, precision=precision)
    assert result.x[0] == pytest.approx(2e-11, rel=0.05) or names(result, "'x0'")
