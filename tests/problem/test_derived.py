"""Derived values, choices and arrays in whole runs. The goal is a view of what the cache holds."""

import numpy as np
import pytest

import agps
from tests.helpers import solve

PLACES = np.linspace(0, 1, 41)


def simulated(result):
    return {(each.x, each.eps) for each in result.history if each.status == "finished"}


def beam(x):
    return {"mass": x[0] + x[1], "stress": (1 - PLACES) * 4 / x[0] ** 2 + PLACES / x[1] ** 2}


def test_a_derived_value_is_an_expression_or_a_function_of_names():
    derived = {"half": "a / 2", "peak": lambda stress: stress.max(), "cost": "mass + peak + 0 * half"}
    result = solve(beam, {"a": 1.0, "b": 1.0}, bounds={"a": (0.1, 5), "b": (0.1, 5)}, derived=derived)
    assert result.outputs["peak"] == result.outputs["stress"].max()
    assert result.fun == pytest.approx(result.outputs["mass"] + result.outputs["peak"])


def test_a_misspelt_name_is_refused_with_the_nearest():
    with pytest.raises(agps.AgpsError, match=r"'stres'.*'stress'"):
        solve(beam, [1.0, 1.0], derived={"cost": "max(stres)"})


def test_a_changed_weight_simulates_no_known_point(tmp_path):
    def run(weight):
        derived = {"cost": f"mass + {weight} * max(stress)"}
        return solve(beam, [1.0, 1.0], bounds=[(0.1, 5)] * 2, derived=derived, cache=tmp_path, accuracy=1e-4)

    first, second = run(1), run(2)
    assert not simulated(first) & simulated(second)
    assert [first.x[1], second.x[1]] == pytest.approx([(2 / 3) ** (1 / 3), (4 / 3) ** (1 / 3)], rel=0.02)
    assert run(1).nfev == 0


def test_a_limit_on_an_array_holds_for_each_element_whatever_its_length():
    def meshed(x, cells):
        places = np.linspace(0, 1, cells + 1)
        return {"cost": x[0] + x[1], "stress": (1 - places) * 4 / x[0] ** 2 + places / x[1] ** 2}

    limit, levels = agps.OutputConstraint("stress", upper=1), agps.Levels([10, 100, 5000])
    result = solve(meshed, [3, 3], bounds=[(0.1, 5)] * 2, constraints=limit, precision=levels, accuracy=0.01)
    assert (result.status, len(result.outputs["stress"])) == ("accuracy_met", 5001)
    assert result.outputs["stress"].max() <= 1
    assert result.fun == pytest.approx(3, abs=0.01)


def test_a_maximum_reaches_the_search_as_smooth_pieces():
    def misses(x):
        return np.exp(PLACES) - np.polyval(x, PLACES)

    pieces = solve(lambda x: {"miss": misses(x)}, [0, 0, 0], step=1, derived={"cost": "max(abs(miss))"}, tol=1e-4)
    kinked = solve(lambda x: np.abs(misses(x)).max(), [0, 0, 0], step=1, tol=1e-4)
    assert pieces.fun == pytest.approx(0.00875, abs=2e-5)  # the error of Chebyshev's best parabola
    assert pieces.caveats == ()
    assert pieces.nfev < kinked.nfev / 3


def test_every_choice_is_tried_at_its_own_best_width():
    best_width, least = {"steel": 1, "brass": 2, "wood": 5, "6061": 4}, {"steel": 1, "brass": 3, "wood": 2, "6061": 0.5}

    @agps.by_name
    def cost(metal, width, eps):
        return least[metal] + (width - best_width[metal]) ** 2 + eps

    x0 = [agps.Variable("metal", "steel", choices=list(least)), agps.Variable("width", 1, 0, 6)]
    result = agps.optimize_sync(cost, x0, precision=agps.Precision(1e-2, 1e-6))
    assert (result.variables["metal"], result.x[0]) == ("6061", 3)
    assert result.variables["width"] == pytest.approx(4, abs=0.01)


def test_reordered_choices_do_not_swap_their_results(tmp_path):
    @agps.by_name
    def cost(metal):
        return {"steel": 2.0, "brass": 1.0}[metal]

    for choices in (["steel", "brass"], ["brass", "steel"]):
        result = agps.optimize_sync(cost, [agps.Variable("metal", "steel", choices=choices)], cache=tmp_path)
        assert (result.variables, result.fun) == ({"metal": "brass"}, 1)


def test_too_many_numbers_fail_the_start():
    with pytest.raises(agps.AgpsError, match="2,000,000"):
        solve(lambda x: {"cost": 1.0, "field": np.zeros(2_000_001)}, [1.0])
