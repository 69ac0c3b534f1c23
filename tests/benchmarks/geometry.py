"""Our own time for each evaluation under many linear rows, beside the same run with none.

python -m tests.benchmarks.geometry [METHOD ...]
"""

import sys
import time

import numpy as np

import agps
from tests.benchmarks.targets import at_most, finish
from tests.helpers import ALL_METHODS, solve


def milliseconds(method, n, count):
    """The rows touch the unit ball, and the cost pulls far beyond it."""
    random = np.random.default_rng(0)
    centre, rows = random.normal(size=n) * 3, random.normal(size=(count, n))
    constraints = agps.LinearConstraint(rows, upper=np.linalg.norm(rows, axis=1))
    options = {"constraints": constraints if count else (), "method": method, "max_evaluations": 50 * n + 300}
    began = time.perf_counter()
    result = solve(lambda x: np.sum((x - centre) ** 2), np.zeros(n), step=0.5, **options)
    each = (time.perf_counter() - began) / result.nfev * 1e3
    print(f"{method}, n = {n}, {count} rows: {each:.1f} ms in {result.nfev} evaluations, cost {result.fun:.8g}")
    return each


if __name__ == "__main__":
    cases = [(method, *size) for method in sys.argv[1:] or ALL_METHODS for size in [(30, 200), (4, 2000)]]
    finish(
        *[
            at_most("ms of geometry", milliseconds(method, n, count) - milliseconds(method, n, 0), 50)
            for method, n, count in cases
        ]
    )
