"""Integers, grids, lists and log scales, for every method."""

import itertools

import numpy as np
import pytest
import trio

import agps
from agps import LinearConstraint, Variable
from agps_subprocess import SubprocessEvaluator
from tests.helpers import ALL_METHODS, Events, points, scatter, simulate, solve

every_method = pytest.mark.parametrize("method", ALL_METHODS)


def whole(count, lower=0, upper=10, start=0):
    return [Variable(f"n{index}", start, lower, upper, integer=True) for index in range(count)]


@every_method
def test_every_kind_at_once(method):
    variables = [
        Variable("n", 90, 0.5, 100.5, integer=True),
        Variable("g", 0.4, 0.1, 2, grid=0.3),
        Variable("v", 47, values=[47, 10, 22, 100, 4.7]),
        Variable("k", 1.0, 1e-9, 1e3, log=True),
        Variable("c", 0),
    ]

    def cost(x):
        return (
            (x[0] - 7.3) ** 2 / 99
            + (x[1] - 5) ** 2
            + np.log(x[2] / 9) ** 2
            + np.log(x[3] / 3e-7) ** 2
            + (x[4] - 1) ** 2
        )

    result = solve(cost, variables, method=method)
    assert result.success
    assert result.variables == {"n": 7, "g": 1.9, "v": 10, "k": pytest.approx(3e-7, 1e-3), "c": pytest.approx(1, 1e-3)}
    assert type(result.variables["n"]) is int
    n, g, v, _, _ = map(set, zip(*points(result), strict=True))
    assert n <= set(range(1, 101))
    assert g <= {0.1, 0.4, 0.7, 1.0, 1.3, 1.6, 1.9}
    assert v <= {4.7, 10, 22, 47, 100}


@every_method
def test_a_log_variable_ends_exactly_on_its_bound_or_never_reaches_zero(method):
    assert solve(sum, [Variable("k", 3, 7e-5, 1e4, log=True)], method=method).x == [7e-5]
    assert solve(sum, [Variable("k", 3, 0, log=True)], method=method, max_evaluations=200).x > 0


@every_method
@pytest.mark.parametrize("precision", [None, agps.Precision(1e-2, 1e-6)])
def test_an_all_integer_run_ends(method, precision):
    result = solve(
        lambda x, eps=0: np.sum((x - [3.2, 770, -4]) ** 2), whole(3, -1000, 1000), method=method, precision=precision
    )
    assert (result.success, result.x.tolist()) == (True, [3, 770, -4])


@every_method
@pytest.mark.parametrize("top", [10**3, 10**6])
def test_a_wide_integer_range_is_not_crawled(method, top):
    def cost(x, eps):
        return 10 * x[0] / top + 0.44 * top / x[0] + (x[1] - 1) ** 2

    variables = [*whole(1, 1, top, start=top // 1000), Variable("y", 0, -3, 3)]
    result = solve(cost, variables, precision=agps.Precision(1e-2, 1e-6), method=method, max_evaluations=300)
    assert (result.success, result.x[0] / top) == (True, pytest.approx(0.21, abs=0.002))


def test_templates_get_3_and_not_3_point_0():
    command = ["sh", "-c", 'case "$0$1" in *.*) exit 1;; esac; echo $(( ($0 - 3) * ($0 - 3) + $1 ))', "{{n0}}", "{{v}}"]
    result = agps.optimize_sync(SubprocessEvaluator(command), [*whole(1), Variable("v", 4, values=[2, 4, 8])])
    assert (result.variables, result.failed) == ({"n0": 3, "v": 2}, 0)


@every_method
@pytest.mark.parametrize("workers", [1, 4])
def test_an_integer_moves_when_only_the_continuous_variable_following_makes_it_pay(method, workers):
    async def cost(x, eps):
        await trio.sleep(scatter(x))
        return 50 * (x[1] - x[0]) ** 2 + (x[0] - 5) ** 2 / 10 + eps * scatter(x, eps)

    variables = [*whole(1, start=2), Variable("c", 2, 0, 10)]
    result = simulate(cost, variables, precision=agps.Precision(1e-2, 1e-6), method=method, workers=workers)
    assert result.success
    assert result.x == pytest.approx([5, 5], abs=0.01)
    assert {each.x[0] for each in result.history if each.eps == 1e-6} <= {4, 5, 6}


@every_method
@pytest.mark.parametrize(("row", "lower", "upper"), [([1, 1, 1], 10, 10), ([2, 3, 0], 12, 12), ([3, 5, 4], None, 30)])
def test_integers_under_a_linear_row(method, row, lower, upper):
    def cost(x):
        return np.sum((np.asarray(x) - [6.2, 1.1, 4.6]) ** 2)

    feasible = [x for x in itertools.product(range(11), repeat=3) if (lower or 0) <= np.dot(row, x) <= upper]
    with pytest.warns(agps.AgpsWarning, match="x0 breaks"):
        result = solve(cost, whole(3, start=9), constraints=LinearConstraint(row, lower, upper), method=method)
    assert set(points(result)) <= set(feasible)
    assert result.fun == pytest.approx(min(map(cost, feasible)))


@pytest.mark.filterwarnings("ignore:x0 breaks")
@every_method
@pytest.mark.parametrize("seed", range(2))
def test_random_mixed_problems_stay_feasible_and_improve(method, seed):
    random = np.random.default_rng(seed)
    rows, centre = random.integers(-3, 4, (3, 4)), random.uniform(0, 10, 4)
    inside = rows @ [5, 5, 5, 5]
    limits = LinearConstraint(
        rows, [inside[0] if seed % 2 else -np.inf, -np.inf, -np.inf], inside + np.array([0, 1.5, 2])
    )
    variables = [*whole(2, start=5), Variable("a", 5, 0, 10), Variable("b", 5, 0, 10)]
    result = solve(lambda x: np.sum((x - centre) ** 2), variables, constraints=limits, method=method, tol=1e-3)
    tried = np.array(points(result))
    assert result.success
    assert result.fun < result.history[0].cost
    assert np.all(tried[:, :2] % 1 == 0)
    assert np.all((tried @ rows.T <= limits.upper + 1e-12) & (tried @ rows.T >= np.array(limits.lower) - 1e-12))


@every_method
def test_deterministic_iterates_do_not_depend_on_the_workers(method):
    async def cost(x):
        await trio.sleep(scatter(x))
        return 5 * (x[1] - x[0]) ** 2 + (x[0] - 5) ** 2 / 10

    runs = {workers: Events() for workers in (1, 8)}
    for workers, events in runs.items():
        options = {"method": method, "workers": workers, "callback": events, "starts": 3, "tol": 0.01}
        simulate(cost, [*whole(1), Variable("c", 2, 0, 10)], deterministic=True, **options)
    assert runs[1].iterates == runs[8].iterates


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Variable("a", 1.5, integer=True), "starts at 1.5, but takes only whole numbers"),
        (lambda: Variable("a", 1, 0.25, 3, grid=0.5), "0.5 apart, counted from 0.25"),
        (lambda: Variable("a", 3, values=[1, 2]), r"only the values \[1, 2\]"),
        (lambda: Variable("a", 1, values=[1, "steel"]), "'steel'; give a number"),
        (lambda: Variable("a", 0, log=True), "positive start"),
        (lambda: Variable("a", 1, -1, log=True), "no negative bound"),
        (lambda: Variable("a", 1, integer=True, log=True), "both integer and log"),
        (lambda: solve(sum, [Variable("a", 1, log=True)], constraints=LinearConstraint([1], 0, 5)), "bends the row"),
        (
            lambda: solve(sum, whole(2), constraints=LinearConstraint([2, 4], 5, 5)),
            "discrete variables on their values",
        ),
    ],
)
def test_what_cannot_work_is_refused_with_the_reason(make, message):
    with pytest.raises(agps.ProblemError, match=message):
        make()
