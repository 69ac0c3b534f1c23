import asyncio
import math

import anyio
import numpy as np
import pytest

import agps
from tests.helpers import ALL_METHODS, bowl, simulate, solve


@pytest.mark.parametrize("method", ALL_METHODS)
@pytest.mark.parametrize("bad", [math.nan, math.inf, -math.inf, None, "-1", {"other": 1}, np.array([1, 2]), True])
def test_part_of_the_region_has_no_cost(method, bad):
    result = solve(lambda x: bad if x[0] > 0.9 else bowl(x), [0, 0], step=1, method=method)
    assert result.success
    assert result.x == pytest.approx([0.7, -0.3], abs=1e-4)
    assert result.failed == sum(each.x[0] > 0.9 for each in result.history) > 0


@pytest.mark.parametrize("method", ALL_METHODS)
def test_retries_give_the_clean_answer_when_every_fifth_first_attempt_fails(method):
    seen = set()

    def busy_licence_server(x):
        first = tuple(x) not in seen
        seen.add(tuple(x))
        if first and len(seen) % 5 == 1:
            raise agps.EvaluationError("no licence")
        return bowl(x)

    clean, retried = solve(bowl, [2, 2], method=method), solve(busy_licence_server, [2, 2], retries=1, method=method)
    assert retried.x.tolist() == clean.x.tolist()
    assert retried.nfev == clean.nfev + retried.failed > clean.nfev


@pytest.mark.parametrize("method", ALL_METHODS)
def test_every_point_but_the_start_fails(method):
    def cost(x):
        if x.any():
            raise KeyError("rare") if x[0] == 1 else ValueError(f"mesh folds at {x[0]}")
        return 1.0

    result = solve(cost, [0, 0], step=1, method=method)
    assert (result.success, result.status, result.fun) == (False, "poll_failed", 1.0)
    assert "ValueError: mesh folds" in result.message


def test_a_failed_start_raises_with_its_cause():
    with pytest.raises(agps.EvaluationError, match=r"start point failed.*ZeroDivisionError") as raised:
        solve(lambda x: 1 / 0, [0])
    assert isinstance(raised.value.__cause__, ZeroDivisionError)


def test_a_point_that_hangs_times_out():
    async def cost(x):
        await anyio.sleep(math.inf if x[0] == 1 else 1)
        return bowl(x)

    result = simulate(cost, [0, 0], step=1, timeout=10, method="coordinate")
    assert result.success
    assert {each.error for each in result.history if each.x[0] == 1} == {"timed out after 10 s"}


def test_the_next_best_point_stands_in_when_the_incumbent_fails_at_a_new_precision():
    def cost(x, eps):
        return None if x[0] == 1 and eps == "fine" else bowl(x)

    result = solve(cost, [0], step=1, precision=agps.Levels(["coarse", "fine"], shrink=2), method="coordinate")
    assert [each.x for each in result.history if each.eps == "fine"][:2] == [(1,), (0,)]
    assert result.success
    assert result.x == pytest.approx([0.7], abs=1e-3)


@pytest.mark.parametrize("method", ALL_METHODS)
def test_a_solver_that_aborts_at_tight_tolerances(method):
    def cost(x, eps):
        if eps < 1e-4:
            raise agps.EvaluationError("timestep too small")
        return bowl(x)

    result = solve(cost, [2, 2], precision=agps.Precision(1e-2, 1e-8), method=method)
    assert (result.success, result.status) == (False, "precision_failed")
    assert result.eps == min(each.eps for each in result.history if each.status == "finished")
    assert result.fun == bowl(result.x)
    assert "timestep too small" in result.message


def test_an_unavailable_evaluator_ends_the_run():
    def cost(x):
        if x[0] != 0:
            raise agps.EvaluatorUnavailableError("the cluster is gone")
        return 0.0

    with pytest.raises(agps.EvaluatorUnavailableError):
        solve(cost, [0, 0], workers=4)


def test_a_cancellation_that_is_not_ours_fails_only_its_point():
    async def cost(x):
        if x[0] == 1:
            raise asyncio.CancelledError
        return x[0] ** 2

    result = asyncio.run(agps.optimize(cost, [0], step=1, method="coordinate"))
    assert (result.success, result.failed) == (True, 1)


def test_a_cost_printed_with_4_digits_draws_a_warning():
    with pytest.warns(agps.AgpsWarning, match="more than 4 significant digits"):
        solve(lambda x: float(f"{123.4 + bowl(x):.4g}"), [2, 2])
