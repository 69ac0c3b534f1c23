"""Counts of evaluations and of work. The limits are about a third above today's, which leaves room for rounding."""

import numpy as np
import pytest
from scipy.optimize import LinearConstraint

import agps
from tests.benchmarks.scoreboard import costs, judging, runs
from tests.benchmarks.scoreboard.runs import Row
from tests.helpers import bowl, solve


def work(jobs, told):
    rows = [runs.ours(job, told) for job in jobs]
    assert all(row.solved for row in rows)
    return sum(row.score for row in rows)


@pytest.mark.slow
def test_convex_costs_on_their_linear_constraints():
    assert work(costs.on_faces(1), told=False) < 600


def test_hock_and_schittkowskis_problem_76():
    def cost(x):
        return x**2 @ [1, 0.5, 1, 0.5] - x[0] * x[2] + x[2] * x[3] + x @ [-1, -3, 1, -1]

    rows = LinearConstraint([[1, 2, 1, 1], [3, 1, 2, -1], [0, -1, -4, 0]], -np.inf, [5, 4, -1.5])
    result = solve(cost, [0.5] * 4, bounds=[(0, np.inf)] * 4, constraints=rows)
    assert result.fun == pytest.approx(-103 / 22, abs=1e-8)
    assert result.nfev < 160


@pytest.mark.parametrize(("told", "most"), [(True, 17), (False, 30)])
@pytest.mark.slow
def test_costs_on_a_mesh(told, most):
    jobs = [
        costs.posed(cost, [2, -1, 1.5, -2], (-3, 3), "mesh", 1e-3)
        for cost in (costs.ellipsoid, costs.exponentials, costs.log_sum_exp)
    ]
    assert work(jobs, told) < most


def test_a_fit_takes_its_jacobian_from_the_coarse_levels():
    times = np.linspace(0, 3, 30)

    def curve(x, cells):
        return x[0] * np.exp(-x[1] * times * (1 + 0.5 / cells**2)) + x[2] * np.sin(x[3] * times)

    data = curve([2, 0.8, 0.5, 2], 1e9) + np.random.default_rng(0).normal(0, 0.02, 30)
    options = {"objective": agps.LeastSquares(data, 0.02), "precision": agps.Levels([4, 16, 64]), "accuracy": 1}
    result = solve(curve, [1.5, 1, 0.4, 1.8], bounds=[(0.1, 3)] * 4, speedup=256, **options)
    assert result.status == "accuracy_met"
    assert sum(each.eps == 64 for each in result.history) <= 3


def test_right_earlier_results_save_on_a_plain_bowl():
    places = np.random.default_rng(0).uniform(-1, 1, (60, 5)) + np.array([0.7, -0.3, 0.4, 1.1, -0.6])
    known = [{f"x{at}": each for at, each in enumerate(x)} | {"cost": bowl(x)} for x in places]
    cold, warm = (solve(bowl, [3.0] * 5, bounds=[(-5, 5)] * 5, **more).nfev for more in ({}, {"known": known}))
    assert warm < 0.8 * cold, (warm, cold)


def test_the_scoreboard_fails_on_a_clear_loss_and_not_on_scatter():
    def rows(factors, left=0.0):
        return {at: Row(10 * factor, left, True) for at, factor in enumerate(factors)}

    scatter, before = np.exp(np.random.default_rng(0).normal(0, 0.3, 20)), rows(np.ones(20))
    assert not judging.is_clearly_worse(rows(scatter), before)
    assert judging.is_clearly_worse(rows(1.5 * scatter), before)
    assert judging.is_clearly_worse(rows(scatter / 2, left=2.0), before)
