"""The time that a search with gradients takes for each simulation, beside SciPy's SLSQP, and its memory."""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import resource
import time

import numpy as np
from scipy.optimize import minimize

import agps
from tests.benchmarks.targets import at_most, finish

STEPS = 60


def milliseconds(n, solver):
    """Between simulations, of a cost that takes no time, with a limit and with a third of the bounds active."""
    weights, centre, moments = np.geomspace(1e-3, 1, n), 1.5 * np.sin(np.arange(n)), []

    def simulate(x):
        moments.append(time.perf_counter())
        away = x - centre
        return {"cost": weights @ np.cosh(away), "d": weights * np.sinh(away), "size": x @ x / n, "d_size": 2 * x / n}

    steps = solver(simulate, np.zeros(n), [(-1, 1)] * n)
    return (moments[-1] - moments[0]) * 1e3 / (steps or len(moments) - 1)


def ours(simulate, x0, bounds):
    async def cost(x):
        return simulate(x)

    options = {"gradients": {"cost": "d", "size": "d_size"}, "constraints": agps.OutputConstraint("size", upper=0.6)}
    agps.optimize_sync(cost, x0, bounds, max_evaluations=STEPS, progress=False, **options)


def slsqp(simulate, x0, bounds):
    limit = {"type": "ineq", "fun": lambda x: 0.6 - simulate(x)["size"], "jac": lambda x: -simulate(x)["d_size"]}
    given = {"jac": lambda x: simulate(x)["d"], "bounds": bounds, "constraints": limit, "tol": 1e-14}
    return minimize(lambda x: simulate(x)["cost"], x0, method="SLSQP", options={"maxiter": STEPS}, **given).nit


if __name__ == "__main__":
    milliseconds(10, ours)  # so that SciPy is imported
    times = {(n, ours): milliseconds(n, ours) for n in (100, 1000)}
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    times |= {(n, slsqp): milliseconds(n, slsqp) for n in (100, 1000)}
    for n in (100, 1000):
        print(f"n = {n}: agps {times[n, ours]:.1f} ms, SLSQP {times[n, slsqp]:.1f} ms")
    finish(
        *(at_most(f"over SLSQP's at n = {n}", times[n, ours] / times[n, slsqp], 2) for n in (100, 1000)),
        at_most("MB of memory", memory, 500),
    )
