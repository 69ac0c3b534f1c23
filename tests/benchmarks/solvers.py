"""agps and NOMAD, each as a function of a Meter that returns its best point."""

import numpy as np

import agps
from tests.helpers import solve


def arguments(meter, exact=False):
    problem = meter.problem
    return {
        "x0": problem.x0,
        "bounds": problem.bounds,
        "step": problem.step,
        "precision": None if exact else agps.Precision(problem.coarsest, problem.finest),
        "tol": None if meter.whole else 1e-9,
        "max_evaluations": meter.budget,
        "callback": lambda _: meter.over,
    }


def ours(meter, exact=False, method="model"):
    return solve(meter, method=method, **arguments(meter, exact)).x


def nomad(meter):
    import PyNomad

    problem, n = meter.problem, len(meter.problem.x0)

    def blackbox(point):
        z = np.array([point.get_coord(index) for index in range(n)])
        point.setBBO(repr(-1e200 if meter.over else meter(problem.x0 + z * problem.step)).encode())
        return 1

    def stop(_):
        return meter.over

    PyNomad.setCustomMegaIterEndCallback(stop)
    settings = ["BB_OUTPUT_TYPE OBJ", f"MAX_BB_EVAL {meter.budget}", "DISPLAY_DEGREE 0", "INITIAL_FRAME_SIZE * 1"]
    settings += ["MIN_FRAME_SIZE * 0.001"] if meter.whole else []
    box = ([], []) if problem.bounds is None else _box(problem).tolist()
    return problem.x0 + problem.step * PyNomad.optimize(blackbox, [0.0] * n, *box, settings)["x_single_best"]


def _box(problem):
    bounds = np.array([(-np.inf, np.inf)] * len(problem.x0)) if problem.bounds is None else problem.bounds
    return (bounds.T - problem.x0) / problem.step
