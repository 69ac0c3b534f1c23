"""Tensors, masks, units, labels and dicts as input."""

import numpy as np
import pandas as pd
import pint
import pytest
from scipy.optimize import Bounds

import agps
from agps.problem.constraints import read_constraints
from agps.problem.reading.arguments import read_variables, variable_labels
from tests.helpers import points, rough_bowl, solve

Quantity = pint.Quantity
NAMES = ["steel", "timber"]
VARIABLES = [agps.Variable(name, 0, 0, 5) for name in NAMES]


class Array:
    """As JAX's: no number and no list, but NumPy can convert it."""

    def __init__(self, values):
        self._values = np.asarray(values)
        self.dtype = self._values.dtype

    def __array__(self, dtype=None, copy=None):
        return self._values


class Tensor(Array):
    """As PyTorch's, with a gradient."""

    def __array__(self, dtype=None, copy=None):
        raise RuntimeError("Can't call numpy() on Tensor that requires grad")

    def detach(self):
        return self

    def cpu(self):
        return Array(self._values)


def rows_of(constraint, names=NAMES, labels=None):
    return [(list(row.coefficients), row.upper) for row in read_constraints(constraint, names, labels)[0]]


@pytest.mark.parametrize(
    "arguments",
    [
        lambda a: {"x0": a([2.0, 2.0]), "bounds": a([[0, 3], [-1, 3]]), "step": a([0.5, 1])},
        lambda a: {"x0": [a(2.0), a(2.0)], "bounds": [a([0, 3]), (a(-1), None)], "step": a(0.5), "precision": a(0.1)},
        lambda a: {"x0": a(2.0), "precision": agps.Precision(a(0.1), a(0.01)), "tol": a(0.1), "maximize": a(False)},
        lambda a: {"x0": agps.Variable("a", a(2), a(0), a(4), step=a(1), grid=a(0.5)), "workers": a(1)},
        lambda a: {"x0": [agps.Variable("a", a(2), values=a([1, 2])), agps.Variable("b", 2, values=[a(1), a(2)])]},
        lambda a: {"precision": agps.Levels(a([0.1, 0.01]), shrink=a(2))},
        lambda a: {"precision": agps.Levels([a(0.1), a(0.01)])},
        lambda a: {"precision": lambda mesh: a(mesh**2)},
        lambda a: {"constraints": agps.LinearConstraint(a([[1, 1], [1, 0]]), a([3, 1]), a(9))},
        lambda a: {"constraints": [agps.LinearConstraint([a(1), a(1)], a(3)), agps.OutputConstraint("cost", a(0.5))]},
    ],
)
@pytest.mark.parametrize("array", [Array, Tensor])
def test_a_tensor_is_taken_wherever_a_number_or_list_is(arguments, array):
    def run(convert):
        given = {"x0": [2, 2], "precision": 0.1, "method": "coordinate", "max_evaluations": 8} | arguments(convert)
        result = solve(rough_bowl, **given)
        return repr((points(result), result.variables, result.eps))

    assert run(array) == run(lambda values: values)


@pytest.mark.parametrize(
    ("wrap", "message"),
    [
        (lambda values: np.ma.masked_equal(values, 2), "has a masked entry"),
        (lambda values: Quantity(values, "mm"), "agps converts no units; give plain numbers"),
        (lambda values: Quantity(values, "degree"), "agps converts no units"),
    ],
)
@pytest.mark.parametrize(
    "read",
    [
        lambda wrap: read_variables(wrap([1, 2]), None, None),
        lambda wrap: read_variables([1], wrap([[0, 2]]), None),
        lambda wrap: read_variables([1], [(0, wrap(2))], None),
        lambda wrap: read_variables([1, 1], None, wrap([1, 2])),
        lambda wrap: agps.Variable("a", 1, upper=wrap(2)),
        lambda wrap: agps.Variable("a", 1, values=wrap([1, 2])),
        lambda wrap: agps.Levels([{"size": wrap(2)}]),
        lambda wrap: agps.OutputConstraint("sag", upper=wrap(2)),
        lambda wrap: rows_of(agps.LinearConstraint(wrap([1, 2]), 0)),
        lambda wrap: rows_of(agps.LinearConstraint([1, 1], wrap([2]))),
    ],
)
def test_no_mask_or_unit_is_dropped(read, wrap, message):
    with pytest.raises(agps.ProblemError, match=message):
        read(wrap)


def test_a_mask_in_scipys_bounds_is_not_dropped():
    bounds = Bounds(0, 1)
    bounds.ub = np.ma.masked_equal([2], 2)
    with pytest.raises(agps.ProblemError, match="masked"):
        read_variables([1], bounds, None)


def test_units_that_cancel_and_masks_that_hide_nothing():
    (variable,) = read_variables(Quantity([5], "percent"), np.ma.array([[0, 1]]), Quantity(2, "mm/m"))
    assert variable == agps.Variable("x0", 0.05, 0, 1, step=0.002)


def test_a_labelled_row_limits_the_variables_that_it_names():
    budget = agps.LinearConstraint(pd.Series({"timber": 1.0, "steel": 4.0}), upper=6)
    result = solve(lambda x: (x[0] - 3) ** 2 + (x[1] - 2.5) ** 2, VARIABLES, constraints=budget, tol=1e-3)
    assert result.x == pytest.approx([1, 2], abs=0.02)


@pytest.mark.parametrize(
    ("matrix", "upper"),
    [
        (pd.DataFrame({"timber": [1, 0], "steel": [4, 2]}, ["cost", "mass"]), pd.Series({"mass": 7, "cost": 6})),
        ([pd.Series({"timber": 1, "steel": 4}), {"steel": 2}], pd.Series([6, 7])),
        (pd.DataFrame([[4, 1], [2, 0]]), [6, 7]),
        ([pd.Series([4, 1], [7, 3]), pd.Series([2, 0])], [6, 7]),
    ],
)
def test_rows_and_limits_go_by_their_labels_if_they_have_any(matrix, upper):
    assert rows_of(agps.LinearConstraint(matrix, upper=upper)) == [([4, 1], 6), ([2, 0], 7)]


@pytest.mark.parametrize(
    ("bounds", "step"),
    [
        ({"timber": (1, 4), "steel": (0, None)}, {"timber": 2}),
        ({"timber": {"upper": 4, "lower": 1}, "steel": {"lower": 0}}, pd.Series({"timber": 2})),
        (pd.DataFrame({"upper": [4, np.inf], "lower": [1, 0]}, NAMES[::-1]), [None, 2]),
        (pd.DataFrame({"timber": [1, 4], "steel": [0, np.inf]}), [None, 2]),
    ],
)
@pytest.mark.parametrize("labelled", [dict, pd.Series])
def test_starts_bounds_and_steps_by_name(labelled, bounds, step):
    assert read_variables(labelled({"steel": 3, "timber": 2}), bounds, step) == (
        agps.Variable("steel", 3, 0, np.inf),
        agps.Variable("timber", 2, 1, 4, step=2),
    )


def test_a_dict_may_hold_variables_or_their_fields():
    x0 = {"ribs": {"start": 2, "upper": 4, "integer": True}, "steel": VARIABLES[0]}
    assert read_variables(x0, None, None) == (agps.Variable("ribs", 2, upper=4, integer=True), VARIABLES[0])


def test_a_series_among_lists_orders_the_others_and_renames_nothing():
    x0, row = pd.Series({"steel": 3, "timber": 2}), pd.Series({"timber": 1, "steel": 4})
    assert read_variables(x0, None, row) == read_variables([3, 2], None, [4, 1])
    assert rows_of(agps.LinearConstraint(row, upper=6), ["x0", "x1"], variable_labels(x0, None, None)) == [([4, 1], 6)]


@pytest.mark.parametrize("across", [False, True])
def test_a_table_of_bounds_orders_the_coefficients(across):
    bounds = pd.DataFrame({"lower": [0, 0], "upper": [5, 4]}, NAMES)
    budget = agps.LinearConstraint(pd.Series({"timber": 1, "steel": 4}), upper=6)
    result = solve(lambda x: -x[1], [0, 0], bounds=bounds.T if across else bounds, constraints=budget, tol=0.1)
    assert result.x[1] == 4


def test_a_start_on_its_bound_survives_single_precision():
    assert read_variables(Array(np.float32([0.1])), [(0, 0.1)], None)[0].start == 0.1
    assert read_variables([0.1], Array(np.float32([[0.1, 1]])), None)[0].start == pytest.approx(0.1)
    with pytest.raises(agps.ProblemError, match="outside its bounds"):
        read_variables([0.1 + 1e-9], [(0, 0.1)], None)


def test_variables_without_names_go_by_the_first_labels():
    rows = [pd.Series({"steel": 4, "timber": 1}), pd.Series({"timber": 0, "steel": 2})]
    assert rows_of(agps.LinearConstraint(rows, upper=6), ["x0", "x1"]) == [([4, 1], 6), ([2, 0], 6)]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"bounds": {"steal": (0, 1)}}, "bounds names the unknown variable 'steal'; did you mean 'steel'"),
        ({"bounds": {"steel": (4, 5)}}, r"x0\['steel'\] is 3.0, outside its bounds"),
        ({"bounds": [pd.Series(0, NAMES), pd.Series(5, NAMES)]}, "is labelled with the variables"),
        ({"step": pd.Series({"steel": 1, "wood": 1})}, "step names the unknown variable 'wood'"),
        ({"step": pd.Series([1, 2], ["steel", "steel"])}, "the label 'steel' twice"),
        ({"constraints": agps.LinearConstraint(pd.DataFrame({"a": [1], "b": [1]}), 0)}, "unknown variable 'a'"),
        ({"x0": {"iron": VARIABLES[0]}}, "is the variable 'steel'; give it one name"),
        ({"x0": {"a": {"start": 1, "uper": 2}}}, "did you mean 'upper'"),
        ({"x0": {"a": {"upper": 2}}}, "lacks the key 'start'"),
    ],
)
def test_names_that_do_not_fit_are_refused(arguments, message):
    with pytest.raises(agps.ProblemError, match=message):
        solve(sum, **{"x0": {"steel": 3, "timber": 2}, **arguments})
