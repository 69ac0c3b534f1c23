"""Runs with several objectives, on problems whose fronts are known."""

import shutil
from dataclasses import replace

import numpy as np
import pytest
import trio

import agps
from agps.search.front.planner import Planner
from tests.helpers import Events, points, scatter, simulate, solve

FINAL = 1e-5
SQUARE = {"bounds": [(0, 1), (0, 1)], "objective": ["a", "b"], "precision": agps.Precision(1e-2, FINAL)}
SMALL = SQUARE | {"front_size": 5, "accuracy": "2%"}


def rough(exact):
    """With an error of up to eps in each output."""

    def cost(x, eps):
        return {name: value + eps * (2 * scatter(x, eps, name) - 1) for name, value in exact(*x).items()}

    return cost


def over(curve):
    """The front is b = curve(a), as far as that falls, and lies at v = 0.3."""
    return rough(lambda u, v: {"a": u, "b": curve(u) + 2 * (v - 0.3) ** 2, "sum": u + v})


convex = over(lambda a: (1 - a) ** 2)


def run(cost=convex, x0=(0.6, 0.8), **options):
    return solve(cost, x0, **SMALL | options)


def values(result, names="ab"):
    return np.array([[point.outputs[name] for name in names] for point in result.front])


def places(result):
    return [tuple(point.x) for point in result.front]


def trials(result):
    return [(each.x, each.eps) for each in result.history if each.status != "cached"]


def check(result, names="ab", signs=1, eps=FINAL):
    """What is promised of every front. Returns its objectives."""
    simulated = {each.x: each.outputs for each in result.history if each.eps == eps}
    assert result.success
    assert tuple(result.x) in places(result)
    for point in result.front:
        assert (point.eps, point.outputs) == (eps, simulated[tuple(point.x)])
    costs = values(result, names) * signs
    assert np.all(costs[:, None] <= costs, axis=2).sum() == len(costs), "a point is dominated, or there twice"
    assert list(costs[:, 0]) == sorted(costs[:, 0])
    return values(result, names)


@pytest.fixture(scope="module")
def cache(tmp_path_factory):
    return tmp_path_factory.mktemp("front")


@pytest.fixture(scope="module")
def unbroken(cache):
    return run(cache=cache)


def test_a_concave_front_is_spread_from_end_to_end_and_costs_little_at_the_final_precision():
    result = solve(over(lambda a: 1 - a**2), [0.6, 0.8], front_size=9, **SQUARE)
    a, b = check(result).T
    assert len(a) == 9
    assert b == pytest.approx(1 - a**2, abs=0.004)
    assert (a[0], b[-1]) == pytest.approx((0, 0), abs=0.004)
    assert np.hypot(np.diff(a), np.diff(b)).max() < 0.35
    assert sum(each.eps == FINAL for each in result.history) <= 0.3 * result.nfev
    assert max(result.outputs["a"], result.outputs["b"]) == pytest.approx(np.maximum(a, b).min(), abs=0.01)


def test_each_part_of_a_disconnected_front_is_found():
    def curve(a):
        return 1 - a + 0.2 * np.cos(5 * np.pi * a)

    a, b = check(run(over(curve), front_size=7, accuracy="1%")).T
    assert b == pytest.approx([curve(np.linspace(0, each, 200)).min() for each in a.clip(0)], abs=0.03)
    assert set(np.digitize(a, [0.4, 0.8])) == {0, 1, 2}


def test_four_objectives_have_an_end_each():
    corners, names = np.array([(0.1, 0.1), (0.9, 0.1), (0.5, 0.9), (0.1, 0.7)]), list("abcd")
    cost = rough(lambda *x: dict(zip(names, np.sum((corners - x) ** 2, axis=1), strict=True)))
    found = check(run(cost, objective=names, front_size=7), names)
    assert len(found) == 7
    assert found.min(axis=0) == pytest.approx(0, abs=0.015)


def test_maximize_may_differ_between_objectives_and_units_do_not_matter():
    def cost(x, eps):
        return {"a": -1e6 * convex(x, eps)["a"], "b": 1e-6 * convex(x, eps)["b"]}

    a, b = (check(run(cost, maximize=[True, False]), signs=[-1, 1]) * [-1e-6, 1e6]).T
    assert b == pytest.approx((1 - a) ** 2, abs=0.02)
    assert (a[0], b[-1]) == pytest.approx((0, 0), abs=0.02)


def test_a_linear_constraint_holds_at_every_simulated_point():
    result = run(x0=[0.1, 0.1], constraints=agps.LinearConstraint([1, 1], upper=0.9))
    assert max(map(sum, points(result))) <= 0.9 + 1e-12
    assert check(result)[-1, 1] == pytest.approx(0.32 / 3, abs=0.01)


def test_an_equality_holds_too():
    result = run(x0=[0.5, 0.5], constraints=agps.LinearConstraint([1, 1], 1, 1))
    assert list(map(sum, points(result))) == pytest.approx([1] * len(result.history))
    assert len(check(result)) == 5


def test_a_limit_holds_at_the_final_precision_although_the_coarse_one_flatters_it():
    def cost(x, eps):
        return convex(x, eps) | {"sum": x[0] + x[1] - 5 * eps}

    result = run(cost, constraints=agps.OutputConstraint("sum", upper=0.9))  # the start breaks it
    assert values(result, ["sum"]).max() <= 0.9
    assert len(result.front) == 5
    assert check(result)[-1, 1] == pytest.approx(0.32 / 3, abs=0.02)


@pytest.mark.parametrize("seed", range(3))
def test_a_part_of_the_front_is_led_back_inside_a_limit_that_only_the_final_precision_breaks(seed):
    def cost(x, eps):
        u, v = x
        short = (eps == FINAL) * 0.7 / (1 + np.exp(20 * (0.5 - u))) - v
        return {"a": u, "b": 1 - u + 0.3 * (v - 0.2) ** 2, "gap": 0.06 - (u - 0.5) ** 2, "short": short}

    limits = [agps.OutputConstraint(name, upper=0) for name in ("gap", "short")]
    result = run(cost, constraints=limits, precision=agps.Levels([1e-2, FINAL]), seed=seed)
    assert np.ptp(values(result)[:, 0]) > 0.9


def test_without_a_feasible_point_there_is_no_front():
    result = run(constraints=agps.OutputConstraint("sum", upper=-1))
    assert (result.status, result.success, result.feasible, result.front) == ("infeasible", False, False, [])
    assert result.x == pytest.approx([0, 0], abs=0.02)


def test_each_choice_gets_the_part_of_the_front_where_it_is_best():
    def cost(x, eps):
        (u, ribs, _), metal = x, ["steel", "lead", "foam"][int(x[2])]
        a, b = {"steel": (1, 0), "lead": (1.5, 1.5), "foam": (0, 1)}[metal]
        return {"a": a + u + eps, "b": b + (1 - u) ** 2 + 0.1 * (ribs - 3) ** 2}

    variables = [
        agps.Variable("u", 0.5, 0, 1),
        agps.Variable("ribs", 0, 0, 6, integer=True),
        agps.Variable("metal", "lead", choices=["steel", "lead", "foam"]),
    ]
    result = run(cost, variables, bounds=None, front_size=6, accuracy="0.5%")
    check(result)
    assert {(each.variables["metal"], each.variables["ribs"]) for each in result.front} == {("steel", 3), ("foam", 3)}


def test_a_front_of_whole_numbers_may_be_shorter_than_asked():
    variables = [agps.Variable(name, 7, 0, 9, integer=True) for name in "ij"]
    options = {"bounds": None, "precision": None, "front_size": 8, "accuracy": None}
    result = run(lambda x: {"a": x[0] + abs(x[1] - 2), "b": (x[0] - 3) ** 2}, variables, **options)
    assert places(result) == [(0, 2), (1, 2), (2, 2), (3, 2)]


def test_levels_of_precision_end_at_the_last():
    result = run(lambda x, cells: convex(x, 1 / cells**2), precision=agps.Levels([10, 30, 100]))
    assert len(check(result, eps=100)) == 5


def test_workers_save_time_and_change_nothing_else(unbroken):
    async def cost(x, eps):
        await trio.sleep(1 + scatter(x))
        return convex(x, eps)

    events = Events()
    result = simulate(cost, [0.6, 0.8], workers=4, callback=events, **SMALL)
    assert (places(result), sorted(trials(result))) == (places(unbroken), sorted(trials(unbroken)))
    assert events[-1].time < 0.5 * sum(each.duration for each in result.history)


def test_a_finer_accuracy_goes_on_from_a_looser_one(tmp_path):
    loose, fine = (run(accuracy=each, cache=tmp_path) for each in ("10%", "0.02%"))
    a, b = check(fine).T
    assert (loose.status, fine.success) == ("accuracy_met", True)
    assert b == pytest.approx((1 - a) ** 2, abs=5e-4)
    assert fine.nfev
    assert not set(trials(loose)) & set(trials(fine))
    assert run(accuracy="1%", cache=tmp_path).nfev == 0


def test_the_front_ends_where_the_simulator_fails():
    def cost(x, eps):
        if x[0] > 0.7:
            raise RuntimeError("the mesh is tangled")
        return convex(x, eps)

    result = run(cost)
    assert result.failed
    assert len(check(result)) == 5
    assert 0.6 < values(result)[-1, 0] < 0.7001


def test_points_that_fail_only_at_the_final_precision_are_replaced():
    result = run(lambda x, eps: convex(x, eps) | ({"b": np.nan} if eps == FINAL and scatter(x) < 0.4 else {}))
    assert result.failed
    assert len(check(result)) == 5


def test_a_wild_forecast_does_not_lose_the_front(monkeypatch):
    """Beside a pole, a model can promise one point that beats all the others."""

    def forecast(planner):
        return [replace(planner._slots[0], costs=np.array([0, -5.0]))]

    monkeypatch.setattr(Planner, "forecast", forecast)
    first = [each.x[0] for each in run().history if each.eps == FINAL][:5]
    assert np.ptp(first) > 0.6


def test_a_final_precision_that_always_fails_leaves_the_rough_front():
    result = run(lambda x, eps: convex(x, eps) if eps > FINAL else 1 / 0)
    assert (result.status, result.success, len(result.front)) == ("precision_failed", False, 5)
    assert "not simulated at the final precision" in result.message


@pytest.mark.parametrize("budget", [1, 6, 25])
def test_a_run_that_is_cut_short_says_that_its_front_is_rough(budget):
    result = run(max_evaluations=budget)
    assert (result.status, result.nfev) == ("max_evaluations", budget)
    assert values(result).min(axis=0)[0] == min(each.outputs["a"] for each in result.history)
    assert "not simulated at the final precision" in result.message


def test_a_resumed_run_ends_as_an_unbroken_one_and_repeats_no_simulation(unbroken, tmp_path):
    budgets = 4, 21, unbroken.nfev - 2, None, None
    calls = [run(cache=tmp_path, max_evaluations=each) for each in budgets]
    assert [trial for each in calls for trial in trials(each)] == trials(unbroken)
    assert places(calls[-2]) == places(calls[-1]) == places(unbroken)
    assert values(calls[-1]).tolist() == values(unbroken).tolist()


def test_a_callback_sees_the_front_grow_and_can_stop_the_run():
    stopped = run(callback=lambda event: len(getattr(event, "front", ())) == 5)
    assert (stopped.status, len(stopped.front)) == ("stopped", 5)


@pytest.mark.parametrize(
    "change",
    [{"front_size": 7}, {"objective": ["sum", "b"]}, {"precision": agps.Precision(1e-2, 1e-6)}],
    ids=["size", "objective", "precision"],
)
def test_another_question_uses_the_cache(change, unbroken, cache, tmp_path):
    second = run(cache=shutil.copytree(cache, tmp_path / "copy"), **change)
    check(second, change.get("objective", "ab"), eps=1e-6 if "precision" in change else FINAL)
    assert len(second.front) == change.get("front_size", 5)
    assert second.cached >= 10
    assert not set(trials(unbroken)) & set(trials(second))


def test_objectives_that_do_not_conflict_or_do_not_vary_are_pointed_out():
    result = run(lambda x, eps: {"a": x[0] + x[1], "b": 2 * x[0] + x[1]}, front_size=2)
    assert places(result) == [(0, 0)]
    assert "seem not to conflict" in result.message
    with pytest.warns(agps.AgpsWarning, match="'b' was the same at every point"):
        run(lambda x, eps: {"a": x[0], "b": 1}, front_size=2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"objective": []}, "objective is empty"),
        ({"objective": ["a", "a"]}, "'a' twice"),
        ({"objective": ["a", 2]}, r"objective\[1\] is 2"),
        ({"objective": list("abcde")}, "at most 4"),
        ({"objective": "a"}, "one objective has no front"),
        ({"maximize": [True]}, "one for each objective"),
        ({"maximize": [True, "no"]}, "maximize.* is 'no'"),
        ({"front_size": 1}, "front_size is 1"),
        ({"front_size": 51}, "front_size is 51"),
        ({"accuracy": 0.1}, "give a percentage"),
        ({"target": 0}, "several objectives"),
        ({"method": "coordinate"}, "leave method out"),
    ],
)
def test_a_wrong_argument_is_named(options, message):
    with pytest.raises(agps.ProblemError, match=message):
        run(**options)


def test_a_missing_objective_is_named():
    with pytest.raises(agps.EvaluationError, match="'mass'"):
        run(objective=["a", "mass"])
