"""Our own time and memory for each evaluation of Hooke-Jeeves, beside pymoo's PatternSearch.

python -m tests.benchmarks.overhead
"""

import time
import tracemalloc

import anyio
import numpy as np

import agps
from tests.benchmarks.targets import at_most, finish

N = 10


def valley(x):
    """Narrow enough that pattern search is still busy after 100,000 evaluations."""
    return float(np.sum(1e6 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2))


def hooke_jeeves(evaluations, measure, **options):
    """The measure, read before the first and after every tenth of the evaluations."""
    readings, calls = [], 0

    async def cost(x):
        nonlocal calls
        if calls % (evaluations // 10) == 0:
            readings.append(measure())
        calls += 1
        return valley(x)

    options |= {"method": "hooke-jeeves", "tol": 1e-14, "max_evaluations": evaluations + 1, "progress": False}
    anyio.run(lambda: agps.optimize(cost, np.full(N, -1.2), **options))
    assert len(readings) == 11
    return np.diff(readings) / (evaluations // 10)


def pymoo(evaluations):
    from pymoo.algorithms.soo.nonconvex.pattern import PatternSearch
    from pymoo.optimize import minimize
    from pymoo.problems.functional import FunctionalProblem

    began = time.perf_counter()
    result = minimize(
        FunctionalProblem(N, valley, xl=-5, xu=5), PatternSearch(x0=np.full(N, -1.2)), ("n_eval", evaluations), seed=0
    )
    return (time.perf_counter() - began) / result.algorithm.evaluator.n_eval


if __name__ == "__main__":
    theirs, seconds = pymoo(10_000), hooke_jeeves(100_000, time.perf_counter)
    tracemalloc.start()
    memory = hooke_jeeves(100_000, lambda: tracemalloc.get_traced_memory()[0])
    print(
        f"per evaluation: agps {seconds.mean() * 1e3:.3f} ms and {memory.mean():.0f} bytes, pymoo {theirs * 1e3:.3f} ms"
    )
    finish(
        at_most("time, over pymoo's", seconds.mean() / theirs, 3),
        at_most("time per evaluation, 100,000 over 10,000", seconds.mean() / seconds[0], 1.25),
        at_most("memory per evaluation, 100,000 over 10,000", memory.mean() / memory[0], 1.25),
    )
