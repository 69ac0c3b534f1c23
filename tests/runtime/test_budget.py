"""Budgets, and the run at the final precision that is kept back for the answer."""

import pytest
import trio

import agps
from tests.helpers import ALL_METHODS, Events, rough_valley, scatter, simulate, solve

VALLEY = {"x0": [-1, 2], "bounds": [(-2, 3)] * 2, "precision": agps.Precision(1e-2, 1e-6), "speedup": 100}


def price(eps):
    return (1e-6 / eps) ** 0.5


async def slow_valley(x, eps):
    await trio.sleep(100 * price(eps) * (0.9 + scatter(x) / 5))
    return rough_valley(x, eps)


@pytest.mark.parametrize("workers", [1, 6])
@pytest.mark.parametrize("starts", [1, 4, "auto"])
@pytest.mark.parametrize("most", [1, 1.2, 2.5, 7])
def test_no_run_exceeds_its_work_and_each_returns_a_final_point(most, starts, workers):
    result = simulate(slow_valley, **VALLEY, max_work=most, starts=starts, workers=workers)
    assert result.work == pytest.approx(sum(price(each.eps) for each in result.history))
    assert result.work <= most + 1e-9
    assert (result.eps, result.fun) == (1e-6, rough_valley(result.x, 1e-6))


@pytest.mark.parametrize("method", ALL_METHODS)
def test_a_tenth_of_the_work_gives_a_better_point_than_the_start(method):
    whole = solve(rough_valley, **VALLEY, method=method)
    short = solve(rough_valley, **VALLEY, method=method, max_work=max(whole.work / 10, 1.5))
    assert (short.status, short.success, short.eps) == ("max_work", False, 1e-6)
    assert short.fun < rough_valley([-1, 2], 1e-6) / (10 if method == "model" else 2)
    assert "max_work" in short.message


def test_a_run_that_is_cut_short_says_what_is_left_to_gain():
    result = solve(rough_valley, **VALLEY, max_work=2)
    assert result.status == "max_work"
    assert 0 <= result.left_to_gain < 1


def test_the_last_of_a_number_of_simulations_is_the_answer():
    result = solve(rough_valley, **VALLEY, max_evaluations=20)
    assert [each.eps == 1e-6 for each in result.history] == [False] * 19 + [True]
    assert (tuple(result.x), result.eps) == (result.history[-1].x, 1e-6)


def test_the_answer_is_simulated_before_the_time_is_up():
    events = Events()
    result = simulate(slow_valley, **VALLEY, max_time=330, callback=events, method="coordinate")
    assert (result.status, result.eps) == ("max_time", 1e-6)
    assert events[-1].time < 331


def test_a_larger_budget_goes_on_to_the_same_answer(tmp_path):
    whole = solve(rough_valley, **VALLEY)
    short = solve(rough_valley, **VALLEY, cache=tmp_path, max_work=2)
    assert solve(rough_valley, **VALLEY, cache=tmp_path, max_work=2).nfev == 0
    resumed = solve(rough_valley, **VALLEY, cache=tmp_path, max_work=1000)
    assert (resumed.status, list(resumed.x)) == (whole.status, list(whole.x))
    assert short.nfev + resumed.nfev <= whole.nfev + 1
    assert resumed.work <= whole.work + 1 + 1e-9
