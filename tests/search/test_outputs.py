"""Limits on outputs, maximizing, and choosing the objective."""

import numpy as np
import pytest
import trio

import agps
from agps import OutputConstraint
from tests.benchmarks import designs
from tests.helpers import ALL_METHODS, scatter, simulate, solve

every_method = pytest.mark.parametrize("method", ALL_METHODS)


def disc(x, eps=0):
    """Coarse runs understate the radius, so that their optimum is infeasible at the final precision."""
    return {"gain": x[0] + x[1], "radius": np.hypot(*x) - 5 * eps}


@every_method
@pytest.mark.parametrize("workers", [1, 4])
@pytest.mark.parametrize("x0", [[0, 0.2], [3, -2]])
def test_a_success_is_feasible_at_the_final_precision(method, x0, workers):
    async def cost(x, eps):
        await trio.sleep(scatter(x))
        return disc(x, eps)

    options = {"objective": "gain", "maximize": True, "precision": agps.Precision(1e-2, 1e-6), "workers": workers}
    result = simulate(cost, x0, step=0.3, constraints=OutputConstraint("radius", upper=1), method=method, **options)
    assert (result.success, result.feasible, result.eps) == (True, True, 1e-6)
    assert disc(result.x, 1e-6) == result.outputs
    assert result.outputs["radius"] <= 1
    assert result.fun == pytest.approx(2**0.5, abs=0.01)


@every_method
def test_a_narrow_band(method):
    result = solve(
        disc, [2, 1], objective="gain", constraints=OutputConstraint("radius", 0.999, 1), method=method, tol=1e-3
    )
    assert result.feasible
    assert result.fun == pytest.approx(-(2**0.5), abs=0.01)


@every_method
def test_without_a_feasible_point_the_least_infeasible_is_returned(method):
    limit = OutputConstraint("radius", upper=1)
    result = solve(disc, [4, 4], bounds=[(2, 5), (-5, 5)], objective="gain", constraints=limit, method=method, tol=1e-3)
    assert (result.success, result.feasible, result.status) == (False, False, "infeasible")
    assert "least infeasible breaks radius <= 1 with 2" in result.message
    assert result.x == pytest.approx([2, 0], abs=0.01)


def test_a_feasible_start_never_ends_as_infeasible_even_with_a_pass_or_fail_output():
    def outputs(x, eps):
        return {"cost": x @ x, "fails": float(x[0] < 2)}

    limit, precision = OutputConstraint("fails", upper=0.1), agps.Precision(1e-2, 1e-6)
    result = solve(outputs, [3, 3], bounds=[(-5, 5)] * 2, constraints=limit, precision=precision, max_evaluations=600)
    assert (result.feasible, result.eps, result.fun < 6) == (True, 1e-6, True)


def test_a_run_cut_short_returns_its_best_feasible_point():
    result = solve(disc, [0, 0], objective="gain", constraints=OutputConstraint("radius", upper=1), max_evaluations=12)
    assert result.fun == min(each.cost for each in result.history if each.outputs["radius"] <= 1)


def test_a_target_is_met_only_by_a_feasible_point_and_from_below_when_maximizing():
    options = {"objective": "gain", "maximize": True, "constraints": OutputConstraint("radius", upper=1)}
    result = solve(disc, [3, 3], target=1.3, **options)
    assert (result.status, result.feasible, result.fun >= 1.3) == ("target_met", True, True)


@pytest.mark.parametrize("design", designs.ENGINEERING, ids=lambda design: design.name)
def test_published_designs(design):
    result = solve(design.outputs, design.variables, constraints=design.limits, tol=1e-3, max_evaluations=500)
    assert result.success
    assert result.feasible
    assert result.fun < design.least * (1.05 if design.name == "pressure_vessel" else 1.01)  # it has many local minima


def test_a_missing_output_is_named():
    with pytest.raises(agps.EvaluationError, match="no output 'radios'; did you mean 'radius'"):
        solve(disc, [0, 0], objective="gain", constraints=OutputConstraint("radios", upper=1))


@pytest.mark.parametrize(
    ("limits", "message"),
    [([(None, None)], "no limit"), ([(1, 1)], "give a band"), ([(2, None), (None, 1)], "leave no room")],
)
def test_limits_that_cannot_work(limits, message):
    with pytest.raises(agps.ProblemError, match=message):
        solve(disc, [0, 0], constraints=[OutputConstraint("radius", *pair) for pair in limits])
