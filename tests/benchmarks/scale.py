"""Wall time with hundreds of workers, and our own time with a thousand variables, each beside a small run."""

import time

import anyio
import numpy as np

import agps
from tests.benchmarks.targets import at_most, finish
from tests.helpers import solve


def seconds_with(workers):
    async def cost(x):
        await anyio.sleep(0.1)
        return (x[0] - 1) ** 2 + 3 * (x[1] + 0.5) ** 2 + 0.3 * (x[0] * x[1]) ** 2 + (x[2] - x[0]) ** 2

    began = time.perf_counter()
    assert agps.optimize_sync(cost, [3, 2, -1], [(-5, 5)] * 3, tol=1e-3, workers=workers).success
    return time.perf_counter() - began


def milliseconds_for_each_first_probe(n):
    centre, moments = np.linspace(-1, 1, n), []

    def cost(x):
        moments.append(time.perf_counter())
        return np.sum((x - centre) ** 2)

    solve(cost, [2.0] * n, bounds=[(-5, 5)] * n, max_evaluations=40)
    return np.diff(moments).mean() * 1e3


if __name__ == "__main__":
    seconds_with(4)  # the imports
    alone, (few, many) = seconds_with(1), map(milliseconds_for_each_first_probe, (50, 1000))
    print(f"a first probe takes {few:.1f} ms at n = 50, and {many:.1f} ms at n = 1,000")
    finish(
        *[at_most(f"time with {count} workers over one", seconds_with(count) / alone, 1.5) for count in (300, 1000)],
        at_most("n = 1,000 over n = 50", many / few, 100),
    )
