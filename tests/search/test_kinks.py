"""Kinks that the simulator hides, and sums of absolute values that it does not."""

import numpy as np
import pytest

import agps
from tests.helpers import rough_bowl, solve

TIMES = np.linspace(0, 2, 15)
TRUTH = np.array([2, 1.2, 0.3])


def decay(x):
    return x[0] * np.exp(-x[1] * TIMES) + x[2]


# Alternating misfits of one size make the truth the best fit in the greatest misfit (Chebyshev).
RIPPLED = decay(TRUTH) + 0.05 * (-1) ** np.arange(15)
# A few outliers among exact data leave the truth as the best fit in the sum of the misfits' sizes.
SPOILT = decay(TRUTH) + 0.5 * np.isin(np.arange(15), [4, 9])
BOX = {"bounds": [(0, 4)] * 3}


@pytest.mark.parametrize("start", [[1, 2, 1], [3, 0.5, 0.1]])
@pytest.mark.parametrize("accuracy", [1e-3, None])
@pytest.mark.parametrize(("loss", "data", "least"), [(np.max, RIPPLED, 0.05), (np.sum, SPOILT, 1.0)])
@pytest.mark.slow
def test_a_hidden_kink_is_followed_to_the_optimum(loss, data, least, accuracy, start):
    def cost(x, eps):
        return loss(np.abs(decay(x) * (1 + eps) - data))

    result = solve(cost, start, precision=agps.Precision(1e-2, 1e-8), accuracy=accuracy, **BOX)
    assert result.success
    assert result.fun < least + 1e-3


@pytest.mark.slow
def test_a_bundle_keeps_to_a_bound_on_several_workers():
    result = solve(lambda x: np.abs(x - [1, 2, -1]).max() + abs(x[0] - x[1] / 2), [3, 3, 3], workers=4, **BOX)
    assert result.fun == pytest.approx(1, abs=1e-3)


def test_noise_is_not_followed_as_a_kink():
    result = solve(lambda x: rough_bowl(x, 1e-3), [3.0] * 3, accuracy=1e-4)
    assert result.status == "converged"
    assert not any("seems to have a kink" in each for each in result.caveats)


@pytest.mark.parametrize(
    ("expression", "least"), [("sum(abs(r))", 1), ("mean(2 * abs(r))", 2 / 15), ("sum(max(r, -3 * r))", 3)]
)
@pytest.mark.slow
def test_a_derived_sum_of_kinks_is_solved_on_its_pieces(expression, least):
    options = {"derived": {"cost": expression}, "accuracy": 1e-4, "max_evaluations": 100}
    result = solve(lambda x: {"r": decay(x) - SPOILT}, [1, 2, 1], **options, **BOX)
    assert result.success
    assert result.fun == pytest.approx(least, abs=1e-4)
