"""Several starts."""

import numpy as np
import pytest
import trio

import agps
from agps.optimization import plan_for
from agps.problem.coordinates.space import spread_starts
from tests.benchmarks.scoreboard.costs import styblinski_tang
from tests.helpers import ALL_METHODS, Events, points, scatter, simulate, solve

pytestmark = pytest.mark.slow

OPTIONS = {"x0": [3, 3], "bounds": [(-5, 5)] * 2, "precision": agps.Precision(1e-2, 1e-6), "starts": 8}
GLOBAL = pytest.approx([-2.9035] * 2, abs=0.01)


def four_basins(x, eps):
    return styblinski_tang(x) + 50 * eps * scatter(x, eps)


@pytest.mark.parametrize("method", ALL_METHODS)
def test_only_the_winner_earns_the_final_precision(method):
    result = solve(four_basins, method=method, **OPTIONS)
    assert (result.success, result.x) == (True, GLOBAL)
    assert all(max(each.x) < -2.5 for each in result.history if each.eps == 1e-6)
    assert len({(each.x, each.eps) for each in result.history}) == len(result.history)


def test_the_starts_share_the_workers_and_the_budget():
    running, most = set(), []

    async def cost(x, eps):
        running.add(key := object())
        most.append(len(running))
        try:
            await trio.sleep(1 + scatter(x))
        finally:
            running.remove(key)
        return four_basins(x, eps)

    assert simulate(cost, workers=5, max_evaluations=60, **OPTIONS).nfev == 60
    assert max(most) == 5
    assert simulate(cost, workers=20, **OPTIONS).x == GLOBAL


def test_a_race_cut_short_returns_the_leader_and_not_the_first_to_reach_a_precision():
    assert [solve(four_basins, max_evaluations=most, **OPTIONS).fun < -60 for most in range(60, 200, 30)] == [True] * 5


def test_it_is_seeded_and_resumes(tmp_path):
    whole, resumed = Events(), Events()
    first = solve(four_basins, seed=1, callback=whole, **OPTIONS)
    assert points(first)[1] != points(solve(four_basins, seed=2, max_evaluations=2, **OPTIONS))[1]
    spent = solve(four_basins, seed=1, cache=tmp_path, max_evaluations=70, **OPTIONS).nfev - 1  # for its answer
    assert spent + solve(four_basins, seed=1, cache=tmp_path, callback=resumed, **OPTIONS).nfev == first.nfev
    assert resumed.iterates == whole.iterates
    assert {event.start for event in whole.of(agps.events.Iteration)} == set(range(8))


def test_a_finished_race_goes_on_to_a_tighter_precision(tmp_path):
    solve(four_basins, cache=tmp_path, **OPTIONS)
    result = solve(four_basins, cache=tmp_path, **OPTIONS | {"precision": agps.Precision(1e-2, 1e-8)})
    assert (result.success, result.eps, result.x) == (True, 1e-8, GLOBAL)


def test_other_starts_may_fail_but_x0_may_not():
    assert solve(lambda x, eps: None if x[0] * x[1] < 0 else four_basins(x, eps), **OPTIONS).x == GLOBAL
    with pytest.raises(agps.EvaluationError, match="start point failed"):
        solve(lambda x, eps: None if x[0] == 3 else 1.0, **OPTIONS)


def test_a_feasible_basin_beats_a_deeper_infeasible_one():
    def outputs(x, eps):
        return {"cost": four_basins(x, eps), "west": np.tanh(-x[0] - 2) + 0.01 * (x[0] + 3) ** 2}

    result = solve(outputs, constraints=agps.OutputConstraint("west", upper=-0.6), **OPTIONS)
    assert (result.success, result.x) == (True, pytest.approx([2.7468, -2.9035], abs=0.01))


def test_starts_fill_a_simplex():
    space = plan_for([1, 0, 0], bounds=[(0, 1)] * 3, constraints=agps.LinearConstraint([1, 1, 1], 1, 1)).space
    starts = np.array([space.x(start) for start in spread_starts(space, 16, 0)])
    assert starts.sum(axis=1) == pytest.approx([1] * 16, abs=1e-15)
    assert starts.min() >= 0
    anywhere = np.random.default_rng(0).dirichlet([1, 1, 1], 200)
    assert np.linalg.norm(anywhere[:, None] - starts, axis=2).min(axis=1).max() < 0.3
