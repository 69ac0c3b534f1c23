import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

import agps
from agps import LinearConstraint
from tests.helpers import ALL_METHODS, bowl, points, solve


def never(x):
    raise AssertionError("simulated")


@pytest.mark.parametrize(
    "constraints",
    [
        LinearConstraint([1, 1], upper=0),
        [LinearConstraint({"x1": -2, "x0": -2}, lower=0)],
        LinearConstraint([[1, 1], [1, 1], [3, 3], [1, 0]], upper=[0, 0, 5, None]),
        scipy.optimize.LinearConstraint([[1, 1]], -np.inf, 0),
        [scipy.optimize.LinearConstraint(scipy.sparse.csr_array([[1.0, 1.0]]), ub=0)],
    ],
)
@pytest.mark.parametrize("method", ALL_METHODS)
def test_an_optimum_on_a_slanted_face_is_returned_on_it(constraints, method):
    result = solve(bowl, [-1, -1], constraints=constraints, method=method)
    assert result.success
    assert result.x == pytest.approx([0.5, -0.5], abs=1e-5)
    assert result.x[0] == -result.x[1]


@pytest.mark.parametrize(
    "constraints",
    [
        LinearConstraint([1, 1, 1], 1, 1),
        LinearConstraint([0.1, 0.1, 0.1], 0.1 + 0.2 - 0.2, 0.1),
        LinearConstraint([[1, 1, 1], [1 / 3, 1 / 3, 1 / 3], [np.pi] * 3], [1, 1 / 3, np.pi], [1, 1 / 3, np.pi]),
        [LinearConstraint([1, 1, 1], lower=1), LinearConstraint([0.1 + 0.2, 0.3, 0.3], upper=0.3)],
        [LinearConstraint([1, 1, 1], lower=1), LinearConstraint([1, 1, 1], upper=1 + 1e-15)],
    ],
)
@pytest.mark.parametrize("method", ALL_METHODS)
def test_an_equality_in_any_spelling(constraints, method):
    result = solve(bowl, [1 / 3] * 3, bounds=[(0, 1)] * 3, constraints=constraints, method=method)
    assert result.success
    assert result.x == pytest.approx([0.65, 0, 0.35], abs=1e-5)
    assert result.x[1] == 0
    assert np.abs(np.sum(points(result), axis=1) - 1).max() < 2e-15
    assert np.min(points(result)) >= 0


def test_an_equality_implied_by_three_inequalities():
    ring = LinearConstraint([[1, -1, 0], [0, 1, -1], [-1, 0, 1]], upper=0)
    assert solve(bowl, [1, 1, 1], constraints=ring).x == pytest.approx([0.8 / 3] * 3, abs=1e-5)


def test_a_single_feasible_point_takes_one_simulation():
    with pytest.warns(agps.AgpsWarning):
        result = solve(bowl, [0, 0], bounds=[(0, 1)] * 2, constraints=LinearConstraint([1, 1], lower=2))
    assert (result.success, points(result)) == (True, [(1, 1)])


def test_fixed_variables_count_in_a_row():
    result = solve(bowl, [0, 2, 0], bounds=[None, (2, 2), None], constraints=LinearConstraint([1, 1, 1], upper=2.1))
    assert result.x == pytest.approx([0.2, 2, -0.1], abs=1e-5)


@pytest.mark.parametrize("method", ALL_METHODS)
@pytest.mark.parametrize("width", [1e-2, 1e-5, 1e-8])
def test_a_thin_region(method, width):
    result = solve(bowl, [3, -3], constraints=LinearConstraint([1, 1], 0, width), method=method)
    assert result.x == pytest.approx(np.array([0.5, -0.5]) + width / 2, abs=1e-5)


@pytest.mark.parametrize("method", ALL_METHODS)
@pytest.mark.parametrize("tilt", [1e-15, 1e-9, 1e-4])
def test_the_search_leaves_a_ridge_that_is_almost_flat(method, tilt):
    roof = LinearConstraint([[1, np.e], [1 + tilt, np.e]], lower=[-np.e, -np.e])
    result = solve(lambda x: np.sum((x - [1, np.e - 1]) ** 2), [0, -1], step=1, constraints=roof, method=method)
    assert result.fun < 1e-9


@pytest.mark.parametrize("method", ALL_METHODS)
def test_the_tip_of_a_pyramid_is_reached_and_left(method):
    pyramid = LinearConstraint([[1, 0, 1], [-1, 0, 1], [0, 1, 1], [0, -1, 1], [0.5, 0.5, 1]], upper=1)
    options = {"constraints": pyramid, "method": method}
    assert solve(lambda x: -x[2], [0.3, 0.1, 0], **options).x.tolist() == [0, 0, 1]
    assert solve(lambda x: np.sum((x - [2, 2, 2]) ** 2), [0, 0, 1], **options).x == pytest.approx([1, 1, 0], abs=1e-5)


def test_an_infeasible_start_moves_to_the_nearest_point():
    rows = [LinearConstraint([1, 0], upper=9), LinearConstraint([1, 1], upper=1, name="budget")]
    with pytest.warns(agps.AgpsWarning, match=r"x0 breaks budget \(x0 \+ x1 <= 1\), so it moves"):
        result = solve(bowl, [2, 2], constraints=rows)
    assert points(result)[0] == (0.5, 0.5)
    solve(bowl, result.x, constraints=rows)  # the answer is a start that needs no warning


@pytest.mark.parametrize(
    ("rows", "named"),
    [
        (
            [([1, 1], 3, None), ([1, -1], None, 5), ([2, 2], None, 4)],
            r"constraints\[0\] .* and constraints\[2\] \([^(]*$",
        ),
        ([([1, 1], 1, 1), ([1, 1], 1 + 1e-9, 1 + 1e-9)], r"constraints\[0\] .* and constraints\[1\]"),
        ([([1, 1], 30, None)], r"the bound x0 <= 9 and the bound x1 <= 9 and constraints\[0\] \(x0 \+ x1 >= 30\)"),
        ([([0, 0], 1, None)], r"constraints\[0\] \(0 >= 1\)"),
    ],
)
def test_an_empty_set_is_refused_with_the_rows_in_conflict(rows, named):
    with pytest.raises(agps.ProblemError, match="no point can meet " + named):
        solve(never, [0, 0], bounds=[(-9, 9)] * 2, constraints=[LinearConstraint(*row) for row in rows])


@pytest.mark.parametrize(
    ("constraints", "message"),
    [
        (LinearConstraint([1, 2, 3], 0), "has 3 coefficients; give 2"),
        (LinearConstraint([[1, 2], [1, np.nan]], 0), r"a coefficient of row 1 of constraints\[0\] is nan"),
        (LinearConstraint([1, 2], 1, 0), "lower 1.0 and upper 0.0"),
        (LinearConstraint([1, 2]), "has no limit"),
        (LinearConstraint([[1, 2]] * 3, [0, 0]), "2 entries for 3 rows"),
        (LinearConstraint({"X1": 1}, 0), "did you mean 'x1'"),
        (LinearConstraint(np.zeros((10**6, 2)), 0), "at most 10,000 rows"),
        ({"type": "ineq", "fun": sum}, "give an agps.LinearConstraint"),
        (scipy.optimize.NonlinearConstraint(sum, 0, 1), "give an agps.LinearConstraint"),
    ],
)
def test_bad_constraints_are_refused(constraints, message):
    with pytest.raises(agps.ProblemError, match=message):
        solve(never, [0, 0], constraints=constraints)
