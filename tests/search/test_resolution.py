"""`resolution`, and the bound on the gradient that docs/algorithm.md derives from it."""

import math

import numpy as np
import pytest
from scipy.spatial import ConvexHull

import agps
from tests.helpers import ALL_METHODS, Events, bowl, rough_bowl, scatter, solve

HESSIAN = np.array([[4.0, 1, 0], [1, 2, -1], [0, -1, 3]])
OPTIMUM = np.array([0.7, -0.3, 0.4])


def exact(x):
    return (x - OPTIMUM) @ HESSIAN @ (x - OPTIMUM) / 2


def denying():
    """As far as its error allows, it says that no point beats the best so far."""
    lowest = {}

    def cost(x, eps):
        reported = float(np.clip(lowest.get(eps, -math.inf), exact(x) - eps, exact(x) + eps))
        lowest[eps] = min(lowest.get(eps, math.inf), reported)
        return reported

    return cost


ADVERSARIES = {
    "denying": denying,
    "steps": lambda: lambda x, eps: 2 * eps * round(exact(x) / (2 * eps)),
    "coin": lambda: lambda x, eps: exact(x) + eps * (1 if scatter(x, eps) < 0.5 else -1),
    "false optimum": lambda: lambda x, eps: exact(x) + eps * math.tanh((x - OPTIMUM).sum() / eps**0.5),
}


@pytest.mark.filterwarnings("ignore::agps.AgpsWarning")
@pytest.mark.parametrize("method", ALL_METHODS)
@pytest.mark.parametrize("error", [1e-4, 1e-9])
@pytest.mark.parametrize("adversary", ADVERSARIES)
def test_the_gradient_bound_holds_under_adversarial_error(adversary, error, method):
    result = solve(ADVERSARIES[adversary](), [3, 3, 3], step=1, precision=agps.Precision(1, error), method=method)
    assert result.status == "converged"
    reach = np.array(list(result.resolution.values()))
    no_better = [each.x for each in result.history if each.eps == error and each.cost >= result.fun]
    steps = (no_better - result.x) / reach
    inradius = -ConvexHull(steps[np.abs(steps).max(axis=1) <= 1 + 1e-9]).equations[:, -1].max()
    assert inradius > (0.01 if method == "model" else 0.99 / math.sqrt(3))

    gradient, steepest = HESSIAN @ (result.x - OPTIMUM), np.linalg.eigvalsh(HESSIAN).max()
    assert np.linalg.norm(reach * gradient) <= (2 * error + steepest * reach @ reach / 2) / inradius
    assert np.linalg.norm(gradient) < 20 * math.sqrt(error)


def test_it_is_in_each_variables_units():
    variables = [
        agps.Variable("length", 300, step=100),
        agps.Variable("rate", 3e-6, step=1e-6),
        agps.Variable("fixed", 2, 2, 2),
    ]
    result = solve(lambda x: bowl([x[0] / 100, x[1] / 1e-6]), variables, tol=1 / 64, method="coordinate")
    assert result.resolution == pytest.approx({"length": 100 / 64, "rate": 1e-6 / 64, "fixed": 0})


@pytest.mark.parametrize("ending", [{"accuracy": 0.1}, {"max_evaluations": 9}, {"target": 1}])
def test_a_run_that_ends_without_a_poll_has_none(ending):
    assert solve(rough_bowl, [3, 3], precision=agps.Precision(1e-2, 1e-6), **ending).resolution is None


@pytest.mark.parametrize("starts", [1, 3])
def test_it_is_stored_with_the_answer(tmp_path, starts):
    events = Events()
    first, again = (solve(bowl, [3, 3], tol=1e-2, starts=starts, cache=tmp_path, callback=events) for _ in range(2))
    assert min(first.resolution.values()) > 0
    assert first.resolution == again.resolution == events[-1].resolution == agps.load(tmp_path).end.resolution
