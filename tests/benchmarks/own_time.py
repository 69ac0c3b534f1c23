"""The model search's own time for each evaluation of a cost that takes none, beside NOMAD's."""

import time

import numpy as np
from scipy.optimize import rosen

from tests.benchmarks import solvers
from tests.benchmarks.meter import Meter, Problem
from tests.benchmarks.targets import at_most, finish


def milliseconds(solver, n, evaluations):
    """Between successive evaluations. A valley too long for any solver to finish keeps them all at work."""
    moments = []

    def simulate(x, eps):
        moments.append(time.perf_counter())
        return float(rosen(x) + 1e6 * np.sum((x[1:] - x[:-1] ** 2) ** 2)), 1.0

    meter = Meter(Problem("valley", simulate, rosen, np.full(n, -1.2), -1.0))
    meter.budget = evaluations
    solver(meter)
    assert meter.over
    return np.diff(moments) * 1e3


def model(meter):
    return solvers.ours(meter, exact=True)


if __name__ == "__main__":
    ours, theirs = milliseconds(model, 10, 3300), milliseconds(solvers.nomad, 10, 1000)
    print(f"n = 10: agps {ours[:1000].mean():.1f} ms, NOMAD {theirs.mean():.1f} ms")
    finish(
        at_most("over NOMAD's at n = 10", ours[:1000].mean() / theirs.mean(), 3),
        at_most("after 3,000 evaluations over after 300", ours[2999:].mean() / ours[299:599].mean(), 1.3),
        at_most("ms at n = 50", milliseconds(model, 50, 1000)[500:].mean(), 500),
    )
