"""Convex quadratics on random polytopes, against SciPy."""

import itertools
import warnings

import numpy as np
import pytest
import scipy.optimize

import agps
from agps.search.pattern import directions
from agps.search.pattern.geometry import Cone
from tests.helpers import ALL_METHODS, bowl, points, solve


def random_problem(seed):
    """Every second one has a vertex with more rows than variables, and every third an equality."""
    random = np.random.default_rng(seed)
    n = random.integers(2, 6)
    inside, vertex = random.uniform(-0.5, 0.5, (2, n))
    rows = random.normal(size=(2 * n, n)) if seed % 4 < 2 else random.integers(-3, 4, (2 * n, n)) + np.eye(2 * n, n) / 2
    upper, centre = rows @ inside + random.uniform(0.1, 1, 2 * n), random.normal(size=n) * 2
    if seed % 2:
        rows *= np.where(rows @ (vertex - inside) < 0, -1, 1)[:, None]
        upper = rows @ vertex
        centre = vertex + 0.3 * random.normal(size=n) + (vertex - inside)
    constraints = [scipy.optimize.LinearConstraint(rows, -np.inf, upper)]
    if seed % 3 == 0:
        normal = random.normal(size=n)
        normal -= normal @ (vertex - inside) * (vertex - inside) / np.sum((vertex - inside) ** 2)
        constraints.append(scipy.optimize.LinearConstraint(normal, normal @ inside, normal @ inside))
    root = np.eye(n) + 0.3 * random.normal(size=(n, n))
    x0 = [inside, vertex, random.uniform(-1, 1, n)][seed % 5 % 3]
    return lambda x: float(np.sum((root @ (x - centre)) ** 2)), x0, inside, constraints


@pytest.mark.parametrize("method", ALL_METHODS)
@pytest.mark.parametrize("seed", range(12))
@pytest.mark.slow
def test_the_optimum_is_found_by_feasible_points_alone(method, seed):
    cost, x0, inside, constraints = random_problem(seed)
    bounds = [(-1, 1)] * len(x0)
    reference = scipy.optimize.minimize(cost, inside, bounds=bounds, constraints=constraints, method="SLSQP", tol=1e-13)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "x0 breaks")
        result = solve(cost, x0, bounds=bounds, constraints=constraints, method=method)
    assert result.success
    assert result.fun == pytest.approx(reference.fun, abs=1e-7, rel=1e-7)
    tried = np.array(points(result))
    assert np.abs(tried).max() <= 1
    for constraint in constraints:
        values = tried @ constraint.A.T
        assert np.maximum(values - constraint.ub, constraint.lb - values).max() < 1e-13


@pytest.mark.parametrize("seed", range(30))
def test_the_generators_of_a_cone_generate_it(seed):
    random = np.random.default_rng(seed)
    normals = random.integers(-2, 3, (random.integers(1, 9), 4))
    normals *= np.where(normals.sum(axis=1) > 0, -1, 1)[:, None]
    cone = Cone(tuple(map(tuple, np.eye(4, dtype=int).tolist())))
    for normal in normals.tolist():
        cone = cone.cut(tuple(normal))
    generators = np.array([*cone.lines, *np.negative(cone.lines), *(ray for ray, _ in cone.rays)], float)
    assert (generators @ normals.T <= 0).all()
    for direction in itertools.product(range(-1, 3), repeat=4):
        if (normals @ direction <= 0).all():
            assert scipy.optimize.nnls(generators.T, direction)[1] < 1e-9


def test_a_cone_with_too_many_rays_is_no_success(monkeypatch):
    monkeypatch.setattr("agps.search.constants.MAX_RAYS", 5)
    angles = np.linspace(0, 2 * np.pi, 12, endpoint=False)
    spire = agps.LinearConstraint(np.column_stack([np.cos(angles), np.sin(angles), np.ones(12)]), upper=0)
    result = solve(lambda x: -x[2], [0, 0, 0], constraints=spire)
    assert (result.success, result.status) == (False, "poll_incomplete")


def test_nothing_depends_on_nnls_converging(monkeypatch):
    def give_up(*_, **__):
        raise RuntimeError("Maximum number of iterations reached.")

    monkeypatch.setattr(scipy.optimize, "nnls", give_up)
    outside = agps.LinearConstraint([[1, 1], [1, -1]], upper=[-1, 5])
    with pytest.warns(agps.AgpsWarning, match="nearest feasible point"):
        result = solve(bowl, [2, 2], constraints=[outside], step=1, tol=1e-3)
    assert result.history[0].x == pytest.approx((-0.5, -0.5), abs=1e-3)
    assert result.x == pytest.approx([0, -1], abs=0.01)
    assert directions.missed_direction(np.array([[1.0, 0], [0, 1], [-1, -1]])) is None
    assert directions.missed_direction(np.eye(2)) == pytest.approx([-(0.5**0.5)] * 2)
