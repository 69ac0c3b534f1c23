import numpy as np
import pytest
from scipy.optimize import Bounds

import agps
from tests.helpers import ALL_METHODS, bowl, points, solve

each_method = pytest.mark.parametrize("method", ALL_METHODS)


def test_two_steps_of_a_tenth_from_a_tenth_reach_the_simulator_as_0_3():
    assert points(solve(lambda x: -x[0], [0.1], step=0.1, method="coordinate", max_evaluations=3))[-1] == (0.3,)


@each_method
@pytest.mark.parametrize("x0", [[0.123, 0.1], [1 / 3, 0.7], [-1.1, -0.1 - 0.1 / 3]])
def test_an_optimum_on_a_bound_is_returned_on_it_and_can_be_fed_back(method, x0):
    bounds = np.array([(-1.1, 1 / 3), (-0.1 - 0.1 / 3, 0.7)])
    result = solve(bowl, x0, bounds=bounds, method=method)
    assert result.x.tolist() == [bounds[0, 1], bounds[1, 0]]
    assert np.all((bounds[:, 0] <= points(result)) & (points(result) <= bounds[:, 1]))
    assert solve(bowl, result.x, bounds=bounds, method=method).x.tolist() == result.x.tolist()


@each_method
def test_fixed_variables_cost_no_evaluations(method):
    alone = solve(bowl, 2, method=method)
    with_fixed = solve(lambda x: bowl(x[1:]), [5, 2], bounds=[(5, 5), (None, None)], method=method)
    assert points(with_fixed) == [(5, x) for (x,) in points(alone)]


@each_method
def test_with_all_variables_fixed_one_evaluation_at_the_final_precision_is_enough(method):
    result = solve(bowl, [1, 2], bounds=[(1, 1), (2, 2)], precision=agps.Precision(1, 1e-3), method=method)
    assert (result.success, result.nfev, result.eps) == (True, 1, 1e-3)


@each_method
@pytest.mark.parametrize(("scale", "offset"), [(1e-12, 0), (1e12, 0), (1, -5)])
def test_accuracy_does_not_depend_on_units(method, scale, offset):
    best = np.array([3.21e-7, 4.56e6])
    result = solve(
        lambda x: scale * np.sum((x / best - 1) ** 2) + offset,
        [1e-9, 1e7],
        bounds=[(1e-9, 1e-6), (1e3, 1e7)],
        method=method,
    )
    assert result.x / best == pytest.approx([1, 1], abs=1e-5)


@pytest.mark.parametrize("bounds", [[(1, None), None], np.array([[1, np.inf], [-np.inf, 1e20]]), Bounds([1, -5], 9)])
def test_every_form_of_bounds(bounds):
    assert solve(bowl, [2, 2], bounds=bounds).x == pytest.approx([1, -0.3], abs=1e-5)


def test_a_variables_own_step_wins():
    x0 = [agps.Variable("a", 0, step=2), agps.Variable("b", 0)]
    result = solve(lambda x: x @ x, x0, step=3, method="coordinate", tol=1)
    assert points(result)[1:] == [(2, 0), (-2, 0), (0, 3), (0, -3)]
    assert result.variables == {"a": 0, "b": 0}


def test_bounds_too_generous_to_resolve_the_start_get_a_warning():
    with pytest.warns(agps.AgpsWarning, match="last step of 'x0' was 2000, more than its start 3; give it a smaller"):
        solve(bowl, [3], bounds=[(-1e6, 1e6)], precision=agps.Precision(1e-2, 1e-6))
