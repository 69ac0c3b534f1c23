"""Functions for worker processes, which would take seconds to import a whole test module."""

import agps
from agps.testing import simulate, simulate_arrays


def contract_cost(folder):
    return lambda x, eps: simulate(*x.tolist(), eps, folder)


def in_a_case(x, eps, case):
    return simulate(x[0], case["b"], eps, "")


@agps.by_name
def named_setting(a, b, eps):
    return simulate(a, b, eps, "")


def seeded(x, eps, seed):
    return simulate(x[0], seed, eps, "")


def arrays(x, eps):
    return simulate_arrays(x[0], eps)


@agps.by_name
def beam(width, metal, half):
    return {"cost": abs(half - 1) + {"steel": 1, "brass": 2, "6061": 0}[metal], "stress": [width, half]}


def strain(value):
    import pint

    return pint.Quantity(value, "mm/m")


def check_beam(evaluator, cache):
    """Only the derived value that `beam` names is part of the simulation."""
    import pytest

    def run(**derived):
        x0 = [agps.Variable("width", 0, 0, 4, step=1), agps.Variable("metal", "steel", choices=["steel", "6061"])]
        return agps.optimize_sync(evaluator, x0, derived=derived, method="coordinate", tol=1, cache=cache)

    result = run(half="width / 2", spare="width")
    assert (result.variables, result.outputs["stress"].tolist()) == ({"width": 2, "metal": "6061"}, [2, 1])
    assert run(half="width / 2", spare="2 * width").nfev == 0
    with pytest.warns(agps.AgpsWarning, match="derived values"):
        assert run(half="width / 3").variables == {"width": 3, "metal": "6061"}
