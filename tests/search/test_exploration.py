"""`starts="auto"`, which looks for the best of many optima."""

import math
from contextlib import nullcontext

import numpy as np
import pytest
import trio

import agps
from tests.benchmarks.scoreboard.costs import styblinski_tang
from tests.helpers import Events, bowl, points, scatter, simulate, solve

pytestmark = pytest.mark.slow

LOW, HIGH = -2.9035, 2.7468  # where Styblinski and Tang's cost has its optima, in each variable
LEVELS = {"precision": agps.Levels([4, 16, 64]), "speedup": 16}
AUTO = {"starts": "auto", "max_work": 60, "accuracy": 0.01, **LEVELS}
SQUARE = {"x0": [3, 3], "bounds": [(-5, 5)] * 2}


def near(*x):
    return pytest.approx(x, abs=0.05)


def four_basins(x, eps):
    return styblinski_tang(x) + 20 * np.sin(x[0] + 2 * x[1]) / eps**2


def test_it_finds_each_optimum_once_and_pays_the_final_precision_only_for_the_best():
    result = solve(four_basins, **SQUARE, **AUTO)
    assert (result.success, result.x, result.eps) == (True, near(LOW, LOW), 64)
    assert sorted(tuple(np.sign(each.x)) for each in result.optima) == [(-1, -1), (-1, 1), (1, -1), (1, 1)]
    assert (list(result.optima[0].x), result.optima[0].fun) == (list(result.x), result.fun)
    assert [each.fun for each in result.optima] == sorted(each.fun for each in result.optima)
    assert all(max(each.x) < 0 for each in result.history if each.eps == 64)
    assert len({(each.x, each.eps) for each in result.history}) == len(result.history)
    assert result.unseen < 0.05


def test_with_one_basin_it_stops_early_and_says_so():
    result = solve(bowl, [3, 3, 3], bounds=[(-5, 5)] * 3, **AUTO | {"max_work": 1000})
    assert (result.success, len(result.optima), result.x) == (True, 1, near(0.7, -0.3, 0.4))
    assert f"all {result.optima[0].hits} starts led to this one optimum" in result.message
    assert result.work < 50


def test_one_start_has_its_answer_as_its_one_optimum_and_a_race_has_several():
    one = solve(four_basins, **SQUARE, **LEVELS)
    assert ([(list(each.x), each.hits) for each in one.optima], one.unseen) == ([(list(one.x), 1)], None)
    race = solve(four_basins, **SQUARE, **LEVELS, starts=8)
    assert len(race.optima) > 1
    assert sum(each.hits for each in race.optima) == 8


def test_a_coarse_level_that_ranks_the_basins_wrongly_does_not_decide():
    def cost(x, eps):
        return four_basins(x, eps) - 240 * np.tanh(x[0]) / eps**2

    assert min([LOW, HIGH], key=lambda a: cost(np.array([a, LOW]), 4)) == HIGH
    assert solve(cost, **SQUARE, **AUTO | {"accuracy": 0.2}).x == near(LOW, LOW)


def test_the_greatest_value():
    result = solve(lambda x, eps: -four_basins(x, eps), **SQUARE, **AUTO, maximize=True)
    assert result.x == near(LOW, LOW)
    assert result.optima[0].fun > result.optima[1].fun > result.optima[-1].fun


def test_a_limit_that_rules_out_the_deepest_basin():
    def outputs(x, eps):
        return {"cost": four_basins(x, eps) + x[1], "sum": x[0] + x[1]}

    result = solve(outputs, **SQUARE, **AUTO, constraints=[agps.OutputConstraint("sum", lower=-1)])
    assert (result.success, result.x) == (True, near(HIGH, LOW - 0.03))


def test_linear_constraints_hold_at_every_point():
    row = agps.LinearConstraint([1, 1], lower=-1)
    result = solve(lambda x, eps: four_basins(x, eps) + x[1], **SQUARE, **AUTO, constraints=[row])
    assert (result.success, result.x) == (True, near(HIGH, LOW - 0.03))
    assert min(map(sum, points(result))) >= -1 - 1e-12


def test_whole_numbers_and_choices():
    variables = [
        agps.Variable("a", 3, -5, 5, integer=True),
        agps.Variable("b", 3, -5, 5),
        agps.Variable("metal", "tin", choices=["tin", "zinc", "lead"]),
    ]

    def cost(x, eps):
        return four_basins(x[:2], eps) + 5 * (x[2] != 1)

    result = solve(cost, variables, **AUTO)
    assert result.variables == {"a": -3, "b": pytest.approx(LOW, abs=0.05), "metal": "zinc"}
    assert all(each[0] == round(each[0]) for each in points(result))


def test_a_small_space_of_whole_numbers_is_exhausted():
    variables = [agps.Variable(name, 2, -3, 3, integer=True) for name in "ab"]
    result = solve(four_basins, variables, **AUTO | {"max_work": 1000})
    assert (result.success, list(result.x)) == (True, [-3, -3])


def test_a_region_in_which_the_simulator_fails():
    def cost(x, eps):
        return math.nan if abs(x[0]) < 1.5 or scatter(x) < 0.05 else four_basins(x, eps)

    result = solve(cost, **SQUARE, **AUTO)
    assert (result.success, result.x) == (True, near(LOW, LOW))
    assert result.failed > 10


def test_cases_count_as_one_point_in_the_work():
    async def cost(x, eps, case):
        return {"sag": four_basins(x, eps) + case["load"]}

    cases = {"light": {"load": 1}, "heavy": {"load": 2}}
    result = simulate(cost, **SQUARE, **AUTO, cases=cases, derived={"cost": "max(sag)"})
    assert (result.success, result.x) == (True, near(LOW, LOW))
    assert result.work == pytest.approx(sum(each.eps / 64 for each in result.history) / 2)


@pytest.mark.parametrize("tilt", [0, 1])
def test_a_fit_says_when_another_optimum_is_about_as_good(tilt):
    times = np.linspace(0, 1, 20)
    measured = 4 * times + tilt * 2 * times**2 + np.random.default_rng(0).normal(0, 0.05, 20)

    def residuals(x, eps):
        return x[0] ** 2 * times + tilt * x[0] * times**2 + x[1] + 0.1 / eps**2 - measured

    with nullcontext() if tilt else pytest.warns(agps.AgpsWarning, match="another optimum fits"):
        result = solve(residuals, [-1, 0], bounds=[(-3, 3), (-1, 1)], objective=agps.LeastSquares(), **AUTO)
    assert (abs(result.x[0]) if not tilt else result.x[0]) == pytest.approx(2, abs=0.05)
    assert any("another optimum fits about as well" in each for each in result.caveats) == (not tilt)


def test_gradients():
    def outputs(x, eps):
        return {"cost": styblinski_tang(x) + x.sum() / eps**2, "slope": 2 * x**3 - 16 * x + 2.5 + 1 / eps**2}

    result = solve(outputs, [3] * 3, bounds=[(-5, 5)] * 3, gradients={"cost": "slope"}, **AUTO)
    assert (result.success, result.x) == (True, near(LOW, LOW, LOW))


@pytest.mark.parametrize("method", ["model", "hooke-jeeves"])
def test_one_precision(method):
    result = solve(styblinski_tang, **SQUARE, starts="auto", max_evaluations=400, method=method)
    assert (result.success, result.x) == (True, near(LOW, LOW))


def test_it_resumes_after_a_stop_and_a_finished_run_keeps_its_optima(tmp_path):
    options = SQUARE | AUTO | {"cache": tmp_path}
    whole, seen = solve(four_basins, **SQUARE, **AUTO), Events()
    first = solve(four_basins, **options, callback=lambda event: seen(event) or len(seen) > 500)
    second, third = solve(four_basins, **options), solve(four_basins, **options)
    assert (first.status, first.nfev + second.nfev, third.nfev) == ("stopped", whole.nfev, 0)
    for result in second, third:
        assert [(each.fun, each.hits) for each in result.optima] == [(each.fun, each.hits) for each in whole.optima]
        assert (result.unseen, result.work) == (whole.unseen, pytest.approx(whole.work))


def test_a_larger_budget_explores_on_and_repeats_nothing(tmp_path):
    options = AUTO | {"x0": [3] * 3, "bounds": [(-5, 5)] * 3, "cache": tmp_path}
    small, large = (solve(four_basins, **options | {"max_work": most}) for most in (20, 200))
    assert small.unseen > 0.05 > large.unseen
    assert "a larger budget goes on" in small.message
    assert (len(large.optima), large.x) == (8, near(LOW, LOW, LOW))
    paid = [(each.x, each.eps) for result in (small, large) for each in result.history if each.status != "cached"]
    assert len(set(paid)) == len(paid)


def test_many_workers_are_kept_busy_within_the_budget():
    async def cost(x, eps):
        await trio.sleep(eps * (1 + scatter(x)))
        return four_basins(x, eps)

    events = Events()
    result = simulate(cost, [3] * 3, bounds=[(-5, 5)] * 3, **AUTO, workers=8, callback=events)
    assert (result.x, result.work <= 60) == (near(LOW, LOW, LOW), True)
    assert sum(each.duration for each in result.history) / events[-1].time > 3


def test_a_deterministic_run_is_the_same_on_any_workers():
    async def cost(x, eps):
        await trio.sleep(eps * (1 + scatter(x)))
        return four_basins(x, eps)

    one, many = (simulate(cost, **SQUARE, **AUTO, deterministic=True, workers=count) for count in (1, 5))
    assert [(each.fun, each.hits) for each in one.optima] == [(each.fun, each.hits) for each in many.optima]


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"max_work": None}, "max_work"),
        ({"bounds": [(-5, 5), (0, None)]}, "bound"),
        ({"starts": "many"}, '"auto"'),
        ({"max_work": 0.5}, "one run at the final precision"),
        ({"replications": agps.Replications()}, "starts"),
    ],
)
def test_what_it_cannot_do_is_refused(change, named):
    with pytest.raises(agps.ProblemError, match=named):
        solve(four_basins, **SQUARE | AUTO | change)
