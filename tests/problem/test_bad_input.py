import math

import numpy as np
import pytest

import agps


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"x0": []}, "x0 is empty"),
        ({"x0": [[1, 2], [3, 4]]}, r"x0\[0\] is \[1, 2\]; give a number"),
        ({"x0": [1, math.nan]}, r"x0\[1\] is nan; give a finite number"),
        ({"x0": "12"}, "x0 is '12'; give a flat list"),
        ({"x0": {1: 2}}, "give a flat list"),
        ({"x0": np.zeros(5000)}, "at most 1000"),
        ({"x0": [agps.Variable("a", 1)] * 2}, "2 variables named 'a'"),
        ({"bounds": [(0, 0.5), (0, 5)]}, r"x0\[0\] is 1.0, outside its bounds \[0.0, 0.5\]; move the start"),
        ({"bounds": [(3, 0), (0, 5)]}, r"bounds\[0\] has lower 3.0 and upper 0.0"),
        ({"bounds": [(0, 5)]}, "bounds has 1 entries but x0 has 2"),
        ({"bounds": (0, 5)}, r"bounds\[0\] is 0; give a \(lower, upper\) pair"),
        ({"bounds": [(0, math.nan), (0, 5)]}, r"upper of bounds\[0\] is nan"),
        ({"x0": [agps.Variable("a", 1, 0, 2)], "bounds": [(0, 5)]}, "in one place"),
        ({"step": 0}, "step is 0; give a number above zero"),
        ({"step": [1, 2, 3]}, "step has 3 entries"),
        ({"step": 1e-30}, "too small to change its start"),
        ({"precision": (1e-2, 1e-6)}, r"precision is \(0.01, 1e-06\); give agps.Precision"),
        ({"precision": {}}, "empty dict"),
        ({"precision": -1}, "precision is -1"),
        ({"precision": lambda: 1}, "must map a mesh size"),
        ({"precision": lambda mesh: math.nan}, "nan"),
        ({"tol": 2}, "tol is 2"),
        ({"method": "hookejeeves"}, "did you mean 'hooke-jeeves'"),
        ({"workers": 0}, "workers is 0; give at least 1"),
        ({"workers": True}, "workers is True"),
        ({"max_evaluations": 2.5}, "whole number"),
        ({"timeout": -1}, "timeout is -1"),
        ({"deterministic": "no"}, "true or false"),
        ({"callback": 3}, "callback is 3"),
        ({"callback": lambda: None}, "give a function of one event"),
        ({"objective": lambda outputs: 0}, "objective is a function; .* derived="),
        ({"cost": lambda x0, x1: 0}, r"give agps.by_name\(cost\)"),
        ({"cost": lambda x0, x1, eps: 0, "precision": 1}, r"give agps.by_name\(cost\)"),
        ({"cost": agps.by_name(lambda x0, x1, eps: 0)}, "give `precision`, which sets eps"),
        ({"cost": agps.by_name(lambda x0, x1, cells: 0), "precision": 1}, "parameter named eps"),
        ({"cache": True}, "cache is True"),
        ({"progress": "yes"}, "progress is 'yes'"),
        ({"cost": 3}, "cost is 3"),
        ({"cost": lambda x, eps: 0}, r"called with \(x\); give `precision`"),
        ({"cost": lambda x: 0, "precision": 1e-3}, r"called with \(x, eps\); add an eps parameter"),
        ({"cost": type("Plain", (), {"evaluate": lambda self, request: 0})()}, "write `async def evaluate"),
    ],
)
def test_it_is_refused_before_any_evaluation(arguments, message):
    calls = []
    with pytest.raises(agps.ProblemError, match=message):
        agps.optimize_sync(**{"cost": lambda *given: calls.append(given), "x0": [1, 2], **arguments})
    assert not calls


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: agps.Precision(1e-6, 1e-2), "final 0.01 is looser than its initial 1e-06; swap them"),
        (lambda: agps.Precision(1, 0), "final of the precision is 0"),
        (lambda: agps.by_name(type("Some", (), {"evaluate": None})()), "wrap the function inside it"),
        (lambda: agps.Levels([]), "levels is empty"),
        (lambda: agps.Levels([4, 4.0]), "repeats a setting"),
        (lambda: agps.Variable("R1", 99, 0, 50), r"'R1' starts at 99.0, outside its bounds \[0.0, 50.0\]"),
        (lambda: agps.Variable("", 1), "non-empty string"),
    ],
)
def test_a_bad_description_is_refused_where_it_is_written(build, message):
    with pytest.raises(agps.ProblemError, match=message):
        build()


def test_outputs_without_a_cost_ask_for_an_objective():
    with pytest.raises(agps.EvaluationError, match="choose from mass, sag and give it as the objective"):
        agps.optimize_sync(lambda x: {"mass": 1, "sag": 2}, [1])
