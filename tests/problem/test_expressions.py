import ast
import math
import pickle

import numpy as np
import pytest

import agps
from agps.plugin import Expression

VALUES = {"a": 1.5, "n": 3, "metal": "brass", "y": np.array([3.0, -4.0, 0.0]), "t": [0, 1, 3]}
VALUES |= {"wall.thickness": 0.25, "wall height": 2, "lambda": 4, "µ": 5, "a-1": 7, "x[0]": 8}


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("2 * n + 1", 7),
        ("-n ** 2 // 2 % 4", 3),
        ("n / 2", 1.5),
        ("1e1 * a", 15.0),
        ("round(a * n) + ceil(a) + floor(a) + max(n, 2)", 10),
        ("sqrt(n + 1) * cos(pi) + log(e)", -1.0),
        ("1 < a <= n and not n == 2", 1),
        ("a > 2 or n > 3", 0),
        ("8.5 if metal == 'brass' else 1 / (n - 3)", 8.5),
        ("'a' if n else \"n\"", "a"),
        ("[10, 20, 40][n - 1]", 40),
        ("wall.thickness * wall height", 0.5),
        ("lambda + µ + a-1 + x[0]", 24),
        ("max(abs(y)) + min(y[::2]) + y[-2]", 0.0),
        ("sum(y >= 0) + mean(y[:2]) + len(y)", 4.5),
        ("rms(y[:2])", math.sqrt(12.5)),
        ("interp(2, t, y) + integral(y, t)", -6.5),
    ],
)
def test_values_and_their_types(text, value):
    found = Expression(text, VALUES).evaluate(VALUES)
    assert (found, type(found)) == (value, type(value))


def test_it_shows_its_names_and_tree_and_can_be_sent():
    expression = pickle.loads(pickle.dumps(Expression("pi * wall height + sin(a) * (metal == 'n')", VALUES)))
    assert expression.names == {"wall height", "a", "metal"}
    assert ast.unparse(expression.tree.left) == "pi * wall height"


def test_a_name_of_the_problem_hides_a_constant():
    assert Expression("2 * e", ["e"]).evaluate({"e": 4}) == 8


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a ^ 2", r"write \*\*"),
        ("2 * wall.thicknes", "did you mean 'wall.thickness'"),
        ("sqr(a)", "did you mean 'sqrt'"),
        ("sqrt(a, a)", "has 2 arguments; give it 1"),
        ("2a", "no expression"),
        ("a # half", "mean nothing"),
        ("a.real", "unknown"),
        ("(a).real", "may hold only"),
        ("__import__('os')", "no function"),
        ("[a for a in y]", "no expression"),
        ("a + 9**9**9**9", "too large"),
        ("a + round(5, -10**9)", "too large"),
        ("'x' * n", "no arithmetic"),
        ("-" * 500 + "a", "too deeply"),
        ("a + " * 1000 + "a", "characters long"),
    ],
    ids=lambda text: text[:20],
)
def test_what_is_refused_at_once(text, message):
    with pytest.raises(agps.ProblemError, match=message):
        Expression(text, VALUES)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1 / (n - 3)", "for n = 3: division by zero"),
        ("sqrt(-a)", "invalid value"),
        ("(-a) ** 0.5", "no real root"),
        ("a * 1e308 * 10", "not finite"),
        ("n ** n ** n ** n", "too large"),
        ("metal * 10 ** 9", "not a number"),
        ("y[n]", "out of bounds"),
        ("mean(y[n:])", "division by zero"),
        ("1 / y", "divide by zero"),
        ("interp(a, y, t)", "rising order"),
    ],
)
def test_a_fault_at_one_point_fails_that_point(text, message):
    expression = Expression(text, VALUES)
    with pytest.raises(agps.EvaluationError, match=message):
        expression.evaluate(VALUES)
