"""How long a run holds up the other tasks of its event loop, and how long a finished one takes to open."""

import tempfile
import time

import anyio
import numpy as np
from scipy.optimize import rosen

import agps
from tests.benchmarks.targets import at_most, finish

TIMES = np.linspace(0, 1, 10_000)


async def valley(x, eps):
    return rosen(x) + eps * np.sin(1e4 * x.sum())


async def peaks(x, eps):
    return sum(x[at] * np.exp(-(((TIMES - 0.1 - at / 5) / (0.05 * x[5 + at])) ** 2)) for at in range(5)) - 1


async def stalls(cost, x0, **options):
    """In milliseconds: by how much each of another task's short sleeps overran."""
    moments = []

    async def tick():
        while True:
            moments.append(time.perf_counter())
            await anyio.sleep(0.001)

    async with anyio.create_task_group() as tasks:
        tasks.start_soon(tick)
        await anyio.sleep(0.01)
        await agps.optimize(cost, x0, precision=agps.Precision(1e-2, 1e-6), progress=False, **options)
        await anyio.sleep(0.01)
        tasks.cancel_scope.cancel()
    return np.diff(moments) * 1e3 - 1


async def longest_stall(label, cost, x0, **options):
    """The median over three runs, since the machine's other work stalls the loop too."""
    runs = [await stalls(cost, x0, **options) for _ in range(3)]
    print(f"{label}: longest stalls", *(f"{each.max():.1f}" for each in runs), "ms")
    return np.median([each.max() for each in runs])


async def opening_share():
    with tempfile.TemporaryDirectory() as cache:
        seconds = []
        for _ in range(2):
            began = time.perf_counter()
            result = await agps.optimize(valley, np.zeros(10), precision=1e-9, cache=cache, progress=False)
            seconds.append(time.perf_counter() - began)
    print(f"{len(result.history)} results took {seconds[0]:.1f} s to find, and {seconds[1]:.2f} s to open")
    return seconds[1] / seconds[0]


async def main():
    print(f"the first run, which imports SciPy's parts: {(await stalls(valley, [0, 0])).max():.1f} ms")
    fit = {"objective": agps.LeastSquares(), "bounds": [(0.2, 4)] * 10, "max_evaluations": 100}
    return [
        at_most("ms at n = 10", await longest_stall("n = 10", valley, np.zeros(10), max_evaluations=300), 10),
        at_most("ms in a fit", await longest_stall("10,000 residuals", peaks, np.ones(10), **fit), 10),
        at_most("opening a finished run, as a share of its time", await opening_share(), 0.05),
    ]


if __name__ == "__main__":
    finish(*anyio.run(main))
