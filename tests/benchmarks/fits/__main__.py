"""Calibrations: how often the standard errors hold the truth, and our own time.

python -m tests.benchmarks.fits [coverage | time ...]
"""

import sys
import time
import warnings

import numpy as np

import agps
from tests.benchmarks.fits import problems
from tests.benchmarks.targets import at_least, at_most, finish
from tests.helpers import solve


def coverage():
    print("\nthe share of 200 noisy data sets whose 95% interval holds the truth")
    truth, sigma, held = np.array([1.1, 1.0, 1.2, 0.8]), 0.05, []
    clean = problems.food_chain(truth, 1e-10)[0].ravel()
    for seed in range(200):
        data = clean + sigma * np.random.default_rng(seed).normal(size=len(clean))
        result = solve(
            lambda x, eps: problems.food_chain(x, eps)[0].ravel(),
            [0.7, 0.9, 0.8, 0.7],
            bounds=[(0.2, 2.2)] * 4,
            objective=agps.LeastSquares(data, sigma if seed % 2 else None),
            precision=agps.Precision(1e-2, 1e-6),
            accuracy="1%",
        )
        errors = np.array(list(result.fit.standard_errors.values()))
        held.append((np.abs(result.x - truth) < 1.96 * errors) & np.isfinite(errors))
    shares = np.mean(held, axis=0)
    yield at_least(f"the least of {shares}", shares.min(), 0.9)
    yield at_most("the greatest", shares.max(), 0.99)


def own_time():
    print("\nour own time for each evaluation, with 10 parameters")
    few, many = _seconds_each(10_000), _seconds_each(100_000)
    yield at_most("seconds with 10,000 residuals", few, 0.1)
    yield at_most("with 100,000, over that", many / few, 10)


def _seconds_each(count):
    times, simulating = np.linspace(0, 1, count), []

    def peaks(x, eps):
        began = time.perf_counter()
        curve = sum(x[at] * np.exp(-(((times - 0.1 - at / 5) / (0.05 * x[5 + at])) ** 2)) for at in range(5))
        curve += eps * np.sin(40 * times * x[0])
        simulating.append(time.perf_counter() - began)
        return curve

    data = peaks(np.linspace(1.2, 2, 10), 0) + 0.01 * np.random.default_rng(0).normal(size=count)
    options = {"bounds": [(0.2, 4)] * 10, "precision": agps.Precision(1e-2, 1e-6)}
    began = time.perf_counter()
    result = solve(peaks, np.ones(10), objective=agps.LeastSquares(data, 0.01), **options)
    assert result.success
    return (time.perf_counter() - began - sum(simulating[1:])) / result.nfev


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parts = {"coverage": coverage, "time": own_time}
    finish(*[met for name in sys.argv[1:] or parts for met in parts[name]()])
