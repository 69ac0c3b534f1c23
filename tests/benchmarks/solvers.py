"""agps and its peers, each as a function of a Meter that returns its best point.

Peers work in units of the first step. In a whole run they stop at a thousandth of it, and agps by its default rule.
"""

import contextlib
from functools import partial

import numpy as np
from scipy.optimize import Bounds, minimize

import agps
from tests.benchmarks.meter import TAU
from tests.helpers import solve


class Over(Exception):
    """The meter has seen enough."""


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


def ours_told(meter):
    return solve(meter, accuracy=TAU * meter.problem.gap, **arguments(meter)).x


def ours_fit(meter, told):
    accuracy = TAU * meter.problem.gap if told else None
    return solve(meter, objective=agps.LeastSquares(), accuracy=accuracy, **arguments(meter)).x


def cobyqa_descent(cost, z, box, first_radius, last_radius):
    options = {"initial_tr_radius": first_radius, "final_tr_radius": last_radius, "maxfev": 10**5, "maxiter": 10**6}
    return minimize(cost, z, method="COBYQA", bounds=Bounds(*box), options=options).x


def dfols_descent(residuals, z, box, first_radius, last_radius):
    from dfols import solve

    bounds = tuple(box) if np.isfinite(box).any() else None
    return solve(residuals, z, bounds=bounds, rhobeg=first_radius, rhoend=last_radius, maxfun=10**5, do_logging=False).x


def _trust_region_peer(descend, meter, ladder=False):
    """At the finest precision throughout, or on a ladder: restarted at each hundredfold tighter one."""
    problem = meter.problem
    z, eps, radius = np.zeros(len(problem.x0)), problem.coarsest if ladder else problem.finest, 1.0

    def cost(z):
        if meter.over:
            raise Over
        return meter(problem.x0 + z * problem.step, eps)

    with contextlib.suppress(Over):
        while eps > 1.01 * problem.finest:
            z = descend(cost, z, _box(problem), radius, radius / 10)
            eps, radius = max(eps / 100, problem.finest), radius / 10
        z = descend(cost, z, _box(problem), radius, min(1e-3 if meter.whole else 1e-10, radius / 2))
    return problem.x0 + z * problem.step


cobyqa, dfols = partial(_trust_region_peer, cobyqa_descent), partial(_trust_region_peer, dfols_descent)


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
