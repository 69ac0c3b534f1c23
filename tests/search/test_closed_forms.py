"""The step, the posterior, the gap and the tests of the stop, where their values are known."""

import numpy as np
import pytest
from scipy.stats import chi2

import agps
from agps.search import constants
from agps.search.model import stopping
from agps.search.model.loop import ModelSearch
from agps.search.model.subproblem import best_step
from agps.search.model.surrogate import Data, Posterior, Scales, Surrogate
from agps.search.protocol import Answer
from tests.helpers import solve

HESSIAN, SLOPE = np.array([[3.0, 1, 0], [1, 2, 0.5], [0, 0.5, 1]]), np.array([0.6, -0.5, 0.3])
NEWTON = -np.linalg.solve(HESSIAN, SLOPE)
NO_FACES = np.zeros((0, 3)), np.zeros(0)


def quadratic(u):
    return SLOPE @ u + u @ HESSIAN @ u / 2


def terms(u):
    return np.array([quadratic(u)]), (SLOPE + HESSIAN @ u)[None]


def test_a_step_within_the_radius_is_newtons():
    assert best_step(terms, HESSIAN, *NO_FACES, 5.0) == pytest.approx(NEWTON, abs=1e-6)


def test_a_step_that_the_radius_holds_back_is_that_of_levenberg_and_marquardt():
    damped = -np.linalg.solve(HESSIAN + 2 * np.eye(3), SLOPE)
    assert best_step(terms, HESSIAN, *NO_FACES, np.linalg.norm(damped)) == pytest.approx(damped, abs=1e-6)


@pytest.mark.parametrize("pull", [1, 1e3])
def test_a_step_along_a_face_is_exact_however_hard_the_cost_pulls_against_it(pull):
    def pulled(u):
        return terms(u)[0] - pull * u[1], terms(u)[1] - [0, pull, 0]

    along = -np.linalg.solve(HESSIAN[::2, ::2], SLOPE[::2])
    step = best_step(pulled, HESSIAN, np.array([[0, 1.0, 0]]), np.zeros(1), 1.0)
    assert step == pytest.approx([along[0], 0, along[1]], abs=1e-3)


def test_a_step_on_a_maximum_ends_where_its_pieces_tie():
    slopes, heights = np.array([[1.0, 0], [-1, 1], [-1, -1]]), np.array([0, -0.3, -0.5])
    step = best_step(lambda u: (heights + slopes @ u, slopes), np.zeros((2, 2)), np.zeros((0, 2)), np.zeros(0), 1.0, 3)
    assert step == pytest.approx([-0.2, -0.1], abs=1e-6)


def test_conditioning_on_samples_gives_the_schur_complement():
    root = np.random.default_rng(0).normal(size=(8, 8))
    joint, seen = root @ root.T, [2, 5]  # of two slopes, and then six samples
    posterior = Posterior(joint[:2, 2:], joint.diagonal()[2:], lambda at: joint[2 + at, 2:])
    for at in seen:
        posterior.condition_on(at - 2, 0.1)
    exact = joint - joint[:, seen] @ np.linalg.solve(joint[np.ix_(seen, seen)] + 0.1 * np.eye(2), joint[seen])
    assert posterior.variances == pytest.approx(exact.diagonal()[2:])
    assert posterior.with_gradient == pytest.approx(exact[:2, 2:])


def test_the_surrogate_finds_a_quadratics_slope_and_curvature_and_is_sure_of_its_samples():
    sites = np.random.default_rng(0).uniform(-1, 1, (40, 3))
    values, ones = np.array([[quadratic(u)] for u in sites]), np.ones(40)
    surrogate = Surrogate(Data(sites, values, ones, ones, np.zeros(40, int), 0.0, 2.0), np.zeros(1), Scales())
    assert surrogate(np.zeros(3))[1][0] == pytest.approx(SLOPE, abs=1e-3)
    assert surrogate.hessians(np.zeros(3))[0] == pytest.approx(HESSIAN, abs=0.01)
    known, far = surrogate.posterior(np.zeros(3), np.array([sites[0], [3, 3, 3]])).variances
    assert abs(known) < 1e-6 * far


def assessed(distance):
    """A search that has sampled the quadratic round a start so many Newton steps from its optimum, and not moved."""
    found = []

    def look(state):
        for u in np.random.default_rng(0).uniform(-1, 1, (40, 3)):
            point = state.nearest(u + (1 - distance) * NEWTON)
            cost = quadratic(np.array(state.space.x(point)))
            if cost > state.incumbent.cost:
                state.record(point, Answer(state.trial(point), {"cost": cost}))
        found.append(ModelSearch(state)._assess())
        yield from ()

    method = agps.search.PatternSearch(global_search=look)
    solve(quadratic, (1 - distance) * NEWTON, step=1, method=method, accuracy=1e-2, max_evaluations=2)
    return found[0]


@pytest.mark.parametrize("distance", [0.1, 0.5, 1.5])
def test_the_gap_of_a_quadratic_is_half_the_newton_decrement_squared(distance):
    assert assessed(distance).gap.here == pytest.approx(-quadratic(NEWTON) * distance**2, rel=0.05)


def test_the_tests_of_the_stop_are_pooled_under_a_chi_square_bound(monkeypatch):
    now = assessed(0)

    def passes(*gaps):
        checks, sample = stopping.AccuracyChecks(None), now.model.around.centre
        for gap in gaps:  # at a rise of n / 4, the gap that a test measures is its squared miss
            monkeypatch.setattr(stopping, "_miss", lambda *_, gap=gap: (gap * now.accuracy) ** 0.5)
            checks.enter_test(now.gap, sample, 3 / 4)
        return not checks.needs_a_test(now)

    two, four = chi2.ppf(constants.TEST_RISK, [2, 4])
    assert not passes(0)
    assert (passes(0.99 * two, 0), passes(1.01 * two, 0)) == (True, False)
    assert (passes(0.99 * four, 0, 0, 0), passes(1.01 * four, 0, 0, 0)) == (True, False)
