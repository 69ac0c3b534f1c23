"""Outputs that would make the wrong design win, and names that would stand for the wrong value."""

import math

import numpy as np
import pytest

import agps
from agps.plugin import Expression
from tests.helpers import solve


@pytest.mark.parametrize("precision", [None, agps.Levels([4, 16, 64])])
def test_an_array_that_lost_a_row_does_not_win_in_silence(precision):
    def polar(x, eps=None):
        drag = np.array([50.0, 70.0, 120.0]) + 40 * (x[0] - np.array([0.2, 0.4, 1.2])) ** 2
        return {"CD": drag if x[0] > 0.45 else drag[:2]}

    with pytest.warns(agps.AgpsWarning, match="'CD' has only 2 of its usual 3 numbers"):
        solve(polar, [0.7], bounds=[(0, 1)], step=0.3, derived={"cost": "mean(CD)"}, accuracy=0.01, precision=precision)


def test_an_array_whose_length_always_varies_is_no_fault():
    def response(x):
        return {"y": np.full(50 + int(1e4 * x[0]) % 37, 1 + (x[0] - 0.3) ** 2)}

    assert solve(response, [0.7], bounds=[(0, 1)], derived={"cost": "mean(y)"}).caveats == ()


def test_interp_has_no_value_beyond_its_curve():
    def polar(x):
        lift = np.linspace(0, 0.6 + x[0], 40)
        return {"CL": lift, "CD": 0.005 + 0.002 * x[0] + 0.01 * lift**2}

    result = solve(polar, [0.8], bounds=[(0, 1)], derived={"cost": "interp(1.1, CL, CD)"}, accuracy=1e-5)
    assert result.x[0] == pytest.approx(0.5, abs=0.03)
    assert any("interp is asked for 1.1" in (each.error or "") for each in result.history)
    curve = {"at": 5, "x": [0, 1, 2], "y": [0, 3, 6]}
    assert Expression("interp(min(max(at, x[0]), x[-1]), x, y)", curve).evaluate(curve) == 6
    swept = agps.sweep_sync(lambda x: curve, [1.0], grid={"x0": [1]}, derived={"late": "interp(at, x, y)"})
    assert math.isnan(swept[0].outputs["late"])


@pytest.mark.parametrize(
    ("text", "value"),
    [("sum(log(p) if p > 0 else 0)", math.log(6)), ("sum(p > 0 and p < 3)", 1), ("sum(not p or p > 2)", 2)],
)
def test_conditions_on_arrays_go_by_element(text, value):
    assert Expression(text, ["p"]).evaluate({"p": [0, 2, 3]}) == pytest.approx(value)


def test_a_chosen_element_must_have_a_value():
    with pytest.raises(agps.EvaluationError, match="not finite"):
        Expression("log(p) if p < 3 else 0", ["p"]).evaluate({"p": [0, 2, 3]})


def test_an_output_with_the_name_of_the_precision_or_a_variable():
    options = {"derived": {"cost": "(200e3 * eps + x0 - 3) ** 2"}, "precision": 1e-6, "accuracy": 1e-6}
    with pytest.raises(agps.ProblemError, match="eps, which is both the precision and an output"):
        solve(lambda x, tolerance: {"eps": 0.006 / x[0]}, [5.0], **options)
    with pytest.raises(agps.ProblemError, match="x0, which is both a variable and an output"):
        solve(lambda x, tolerance: {"x0": 2 * x[0]}, [5.0], **options)
    echoed = solve(lambda x, tolerance: {"x0": round(x[0], 2), "eps": tolerance}, [5.0], **options)
    assert echoed.x[0] == pytest.approx(2.8, abs=0.01)


def test_the_rows_of_a_sweep_lose_no_value_to_a_namesake():
    variables = [agps.Variable("eps", 4, 1, 9), agps.Variable("gap", 1, 0, 2)]
    swept = agps.sweep_sync(lambda x, mesh: {"gap": 10 * x[0]}, variables, grid={"eps": [2]}, precision=0.1)
    assert swept.rows() == [{"eps": 2, "gap": 1, "precision": 0.1, "outputs.gap": 20}]


def test_a_grid_may_overshoot_its_bound_by_rounding():
    swept = agps.sweep_sync(lambda x: x[0], [0.1], [(0, 0.3)], grid={"x0": np.arange(0, 0.35, 0.1)})
    assert [each.x[0] for each in swept] == [0, 0.1, 0.2, 0.3]


def test_the_influence_of_shares_that_sum_to_one_is_qualified():
    def summary(*constraints):
        return agps.sweep_sync(lambda x: x[0], [0.3, 0.3, 0.4], [(0, 1)] * 3, constraints, sample=128).summary()

    assert "x0, x1, x2 are tied to each other" in summary(agps.LinearConstraint([1, 1, 1], 1, 1))
    assert "tied" not in summary()
