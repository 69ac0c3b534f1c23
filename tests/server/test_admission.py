import json

import pytest

import agps
from agps.optimization import plan_for
from agps.server.admission import admit, read_body

RANGE, LEVELS = agps.Precision(1e-2, 1e-6), agps.Levels([4, "fine"])
POINT = {"b": 5, "a": 1}


def admitted(precision=None, **body):
    plan = plan_for([agps.Variable("a", 0, -1, 1), agps.Variable("b", 0)], precision=precision)
    return admit(plan, read_body(json.dumps({"variables": POINT} | body).encode()))


def test_the_request_has_the_servers_order_and_the_declared_level():
    request = admitted({"tol": RANGE, "cells": LEVELS, "gap": 2}, eps={"cells": 4.0, "tol": 1e-6, "gap": 2})
    assert (request.x.tolist(), repr(request.eps)) == ([1, 5], "{'tol': 1e-06, 'cells': 4, 'gap': 2}")


def test_a_value_out_of_bounds_fails_only_that_point():
    with pytest.raises(agps.EvaluationError, match="outside the server's bounds"):
        admitted(variables=POINT | {"a": 1.5})


def test_an_integer_variable_is_served_as_an_int_and_nothing_else():
    plan = plan_for([agps.Variable("n", 1, integer=True)])
    assert repr(admit(plan, read_body(b'{"variables": {"n": 3.0}}')).variables) == "{'n': 3}"
    with pytest.raises(agps.ProblemError, match="only whole numbers"):
        admit(plan, read_body(b'{"variables": {"n": 3.5}}'))


def test_a_choice_is_admitted_by_its_text_alone_and_derived_values_are_worked_out():
    x0 = [agps.Variable("metal", "steel", choices=["steel", "6061", 1])]
    plan = plan_for(x0, derived={"ratio": "1 / (metal == '6061')"})

    def ask(metal):
        return admit(plan, {"variables": {"metal": metal}, "eps": None}, ["ratio"])

    assert (ask("6061").x, ask("6061").variables, ask("6061").derived) == ([1], {"metal": "6061"}, {"ratio": 1})
    with pytest.raises(agps.EvaluationError, match="has no value"):
        ask("steel")
    for wrong in ("Steel", 0, 6061, True, None, ["steel"]):
        with pytest.raises(agps.ProblemError, match="the server's choices are"):
            ask(wrong)


@pytest.mark.parametrize("value", ["1", True, None, [1], float("nan"), float("inf"), 10**400], ids=range(7))
def test_values_are_finite_numbers(value):
    with pytest.raises(agps.ProblemError, match="variable 'b'"):
        admitted(variables=POINT | {"b": value})


@pytest.mark.parametrize(
    ("precision", "body", "message"),
    [
        (None, {"variables": {"a": 1}}, "lacks the key 'b'"),
        (None, {"variables": POINT | {"B": 1}}, "did you mean 'b'"),
        (None, {"variables": [1, 5]}, "give an object"),
        (None, {"epsilon": 1}, "unknown key 'epsilon'"),
        (None, {"eps": 1}, "leave the precision out"),
        (RANGE, {}, "between 0.01 and 1e-06"),
        (RANGE, {"eps": 1e-7}, "between"),
        (RANGE, {"eps": 0.1}, "between"),
        (LEVELS, {"eps": 5}, "give one of"),
        (LEVELS, {"eps": "other.grid"}, "give one of"),
        (1, {"eps": True}, "give one of"),
        ({"tol": RANGE}, {"eps": 1e-3}, "give an object"),
    ],
)
def test_what_is_not_declared_is_refused(precision, body, message):
    with pytest.raises(agps.ProblemError, match=message):
        admitted(precision, **body)
