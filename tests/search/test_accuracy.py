"""`accuracy` and `speedup`: when a run may stop, and what it then says."""

import warnings

import numpy as np
import pytest
import trio

import agps
from agps.events import Iteration, RunEnded
from tests.helpers import ALL_METHODS, Events, bowl, rough_bowl, rough_valley, simulate, solve

PRECISION = agps.Precision(1e-2, 1e-8)
GRIDS = agps.Levels([4, 8, 16, 32])


def discretized(x, cells):
    """The error is smooth, falls with the square of the cell size, and moves the optimum."""
    return 10 + bowl(x) + x[0] ** 4 / 10 + (3 + x[0] - 2 * x[1]) / cells**2


@pytest.mark.parametrize("workers", [1, 4])
@pytest.mark.parametrize("accuracy", [1e-1, 1e-3, 1e-5])
def test_the_answer_is_within_the_accuracy_and_was_simulated_at_the_final_precision(accuracy, workers):
    result = solve(rough_bowl, [3, 3, 3], precision=PRECISION, accuracy=accuracy, workers=workers)
    assert (result.status, result.success, result.eps, result.caveats) == ("accuracy_met", True, 1e-8, ())
    assert result.fun == rough_bowl(result.x, 1e-8)
    assert max(bowl(result.x), result.left_to_gain) < accuracy


@pytest.mark.parametrize("level_off", [np.log1p, lambda square: np.sqrt(1 + square) - 1])
@pytest.mark.parametrize("start", [[3, 3], [-2, 3], [3, -3]])
def test_a_smooth_cost_that_levels_off_is_not_taken_for_a_kink(level_off, start):
    def cost(x, eps):
        return level_off(9 * bowl(x) + 5 * (x[0] + x[1] - 0.4) ** 2) + eps * np.sin(x[0])

    result = solve(cost, start, bounds=[(-5, 5)] * 2, precision=PRECISION, accuracy=0.005)
    assert (result.status, result.caveats) == ("accuracy_met", ())
    assert cost(result.x, 0) < 0.005


def test_asking_for_less_costs_less():
    def work(**options):
        result = solve(rough_valley, [-1, 1], precision=PRECISION, **options)
        return sum(each.eps**-0.5 for each in result.history)

    assert work(accuracy=1e-2) < work() / 2


@pytest.mark.parametrize("sign", [1, -1])
def test_a_percentage_is_of_the_costs_size_also_when_maximizing(sign):
    least = solve(discretized, [3, 3], precision=32).fun
    result = solve(
        lambda x, eps: sign * discretized(x, eps), [3, 3], precision=GRIDS, accuracy="0.1%", maximize=sign < 0
    )
    assert result.status == "accuracy_met"
    assert sign * result.fun < 1.001 * least
    assert sum(each.eps == 32 for each in result.history) <= 4


def test_limits_hold_at_the_final_precision_after_few_runs_there():
    def outputs(x, cells):
        return {"cost": x[0] + 2 * x[1], "stress": (1 / x[0] + 2 / x[1]) * (1 - 2 / cells**2)}

    limit = agps.OutputConstraint("stress", upper=1)
    result = solve(outputs, [8, 8], bounds=[(0.5, 10)] * 2, constraints=limit, precision=GRIDS, accuracy=0.05)
    assert (result.status, result.feasible, result.eps) == ("accuracy_met", True, 32)
    assert result.fun < 9 * (1 - 2 / 32**2) + 0.05
    assert sum(each.eps == 32 for each in result.history) <= 6


def test_an_integer_is_not_left_a_notch_short():
    variables = [agps.Variable("ribs", 2, 0, 12, integer=True), agps.Variable("width", 2, 0, 12)]
    result = solve(
        lambda x, eps: (x[0] - 7.2) ** 2 + (x[1] - x[0]) ** 2 + eps, variables, precision=PRECISION, accuracy=0.1
    )
    assert (result.success, result.x[0], result.fun < 0.14) == (True, 7, True)


@pytest.mark.parametrize("best", [237, 612])
def test_nor_is_one_with_a_wide_range(best):
    variables = [agps.Variable("turns", 500, 0, 1000, integer=True), agps.Variable("width", 2, 0, 12)]
    result = solve(lambda x: np.hypot(3, x[0] - best) + (x[1] - 5) ** 2, variables, accuracy=0.1)
    assert (result.success, result.x[0]) == (True, best)


@pytest.mark.parametrize("start", [[-1, -1, 2], [2, 0, 0], [0, 2, 1]])
@pytest.mark.slow
def test_a_kink_is_solved_or_not_claimed(start):
    def ridge(x):
        return 10 * abs(x[0] - x[1] ** 2) + (x[1] - 1) ** 2 + abs(x[2] - x[0])

    result = solve(ridge, start, accuracy=1e-3)
    assert result.fun < 1e-3 or result.status != "accuracy_met"


@pytest.mark.parametrize("method", [each for each in ALL_METHODS if each != "model"])
def test_a_method_without_a_model_converges_as_ever(method):
    told, plain = (solve(rough_bowl, [3, 3], precision=PRECISION, method=method, accuracy=each) for each in (0.1, None))
    assert (told.status, told.nfev, told.left_to_gain) == ("converged", plain.nfev, None)


def test_the_final_precisions_error_is_estimated_and_a_finer_accuracy_is_warned_of():
    events = Events()
    with pytest.warns(agps.AgpsWarning, match="final precision's own error.*larger than the accuracy of 0.0001"):
        result = solve(discretized, [3, 3], precision=GRIDS, accuracy=1e-4, callback=events)
    error = discretized(result.x, 32) - discretized(result.x, np.inf)
    assert result.success
    assert error / 5 < result.precision_error < 5 * error
    assert events.of(RunEnded)[0].precision_error == result.precision_error
    assert events.of(Iteration)[-1].left_to_gain < events.of(Iteration)[0].cost - result.fun


def test_coarse_runs_are_used_less_when_they_are_hardly_cheaper():
    def coarse_runs(speedup):
        result = solve(rough_bowl, [3] * 4, precision=agps.Precision(1e-1, 1e-7), accuracy=1e-4, speedup=speedup)
        assert bowl(result.x) < 1e-4
        return sum(each.eps > 1e-7 for each in result.history)

    assert coarse_runs(1) < coarse_runs(1000) / 1.5


def timed(seconds, **options):
    async def cost(x, eps):
        await trio.sleep(seconds(eps))
        return rough_bowl(x, eps)

    return simulate(cost, [3, 3], precision=agps.Precision(1e-2, 1e-6), **options)


def test_times_that_contradict_the_speedup_are_reported_and_steer_nothing():
    as_said = timed(lambda eps: eps**-0.5, speedup=100)
    with pytest.warns(agps.AgpsWarning, match="give speedup=1 "):
        contradicted = timed(lambda eps: 1, speedup=100)
    assert "speedup" not in as_said.message
    assert [each.x for each in as_said.history] == [each.x for each in contradicted.history]
    assert "give speedup=1 " in timed(lambda eps: 1).message


@pytest.mark.parametrize(
    "option",
    [
        *({"accuracy": each} for each in (0, -1, np.nan, np.inf, True, "5", "0%", "1 percent", [1])),
        {"speedup": 0.5},
        {"speedup": "9"},
    ],
    ids=str,
)
def test_bad_values_are_refused_by_name(option):
    with pytest.raises(agps.ProblemError, match=next(iter(option))):
        solve(bowl, [0], **option)


@pytest.mark.parametrize("height", [0.5, 0.4, 0.6])
def test_the_accuracy_holds_where_the_final_mesh_moves_the_optimum_along_a_valley(height):
    def channel(x, cells):
        flow = 0.0102 * x[0] ** 3 / x[1] * (1 + 2 / cells**2)
        peak = 0.0766 * x[0] ** 2 / x[1] * (1 + 0.3 / cells**2)
        return (flow / 0.08 - 1) ** 2 + (peak - 1.3) ** 2  # zero at its optimum, on every mesh

    variables = [agps.Variable("height", height, 0.3, 0.7), agps.Variable("viscosity", 0.01, 0.003, 0.1, log=True)]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the final precision's own error")
        result = solve(channel, variables, precision=agps.Levels([4, 8]), accuracy=1e-3)
    assert result.status != "accuracy_met" or result.fun < 1e-3


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("panels", [[80, 140, 240], [100, 120, 150], [10, 40, 160], [1 / 80, 1 / 140, 1 / 240]])
def test_the_final_error_is_right_however_close_the_levels_lie(panels, order):
    def error(level):
        return min(level, 1 / level) ** order

    result = solve(lambda x, level: bowl(x) - error(level), [3, 3], precision=agps.Levels(panels))
    assert 1 / 2 < result.precision_error / error(panels[-1]) < 2


@pytest.mark.parametrize("accuracy", [0.01, 0.1])
def test_left_to_gain_counts_the_room_to_a_limit(accuracy):
    def strut(x):
        return {"cost": x.sum(), "stress": np.sum([1, 4] / x)}

    limit = agps.OutputConstraint("stress", upper=1)
    result = solve(strut, [8.0] * 2, bounds=[(1, 12)] * 2, constraints=limit, accuracy=accuracy)
    assert (result.fun - 9) / 3 < result.left_to_gain < accuracy


def test_the_final_precisions_error_is_unknown_until_that_has_run():
    events = Events()
    result = solve(discretized, [3.0, 2.0], precision=GRIDS, callback=events)
    early = [each for each in events.of(Iteration) if each.eps < 32]
    assert len({each.eps for each in early}) > 1
    assert {each.precision_error for each in early} == {None}
    assert result.precision_error > 0


def test_a_fit_whose_jacobian_changes_with_the_precision_claims_no_false_accuracy():
    """At the coarse optimum the final residuals look just as optimal, so only a further sample shows the gain."""
    times = np.linspace(0, 1, 20)

    def misfits(x, cells):
        return (x[0] - 1) * times + (x[1] - 1) * (np.cos(9 * times) + (cells == 32) * np.sin(9 * times)) + ripple(cells)

    def ripple(cells):
        return unexplained * (1 + 5 / cells**2)

    basis = np.column_stack([times, np.cos(9 * times)])
    unexplained = np.sin(9 * times) - basis @ np.linalg.lstsq(basis, np.sin(9 * times))[0]
    least = np.linalg.lstsq(np.column_stack([times, np.cos(9 * times) + np.sin(9 * times)]), ripple(32))[1][0]
    result = solve(misfits, [3.0, 2.0], objective=agps.LeastSquares(), precision=GRIDS, accuracy=0.1)
    assert ripple(32) @ ripple(32) > least + 1
    assert result.fun < least + 0.1
