"""Hypervolumes, from moocore. Objectives are scaled so that the true front spans 0 to 1 in each."""

import moocore
import numpy as np
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.optimize import minimize as evolve
from scipy.optimize import minimize

from agps.search.front.volume import NondominatedBoxes

SIZE = 15
REFERENCE = 1.1


def volume(values):
    return moocore.hypervolume(values, ref=REFERENCE) if len(values) else 0.0


def best_few(values):
    """The indices of the 15 with the greatest hypervolume: chosen greedily, then swapped while that helps."""
    pool = np.flatnonzero(moocore.is_nondominated(values) & np.all(values < REFERENCE, axis=1))
    if len(pool) <= SIZE:
        return pool

    def best_beside(others):  # ours only picks candidates, a hundred times as fast; every figure is moocore's
        return pool[NondominatedBoxes(values[others], values.shape[1]).gains(values[pool]).argmax()]

    chosen, before = [], 0
    while len(chosen) < SIZE:
        chosen.append(best_beside(chosen))
    while volume(values[chosen]) > before * (1 + 1e-5):
        before = volume(values[chosen])
        for _ in range(SIZE):
            chosen = [*chosen[1:], best_beside(chosen[1:])]
    return np.array(chosen)


def best_front(case):
    """Of the exact problem: 90,000 evaluations of NSGA-II, then SLSQP on each point, then on the best 15 in turn."""
    m = case.objectives
    points = evolve(case.problem, NSGA2(300), ("n_gen", 300), seed=0).X
    unit = np.ptp(case.exact(points)[:, :m], axis=0)
    points = np.array([_polished(case, x, lambda f: np.sum(f / unit), ceiling=case.exact(x)[:m]) for x in points])
    points = points[moocore.is_nondominated(np.round(case.exact(points)[:, :m] / unit, 6))]
    values = case.exact(points)[:, :m]
    ideal, ranges = values.min(axis=0), np.ptp(values, axis=0)
    few = list(points[best_few((values - ideal) / ranges)])
    for _ in range(6 * len(few)):
        others = case.exact(few[1:])[:, :m]
        few = [
            *few[1:],
            _polished(case, few[0], lambda f, rest=others: -volume((np.vstack([rest, f]) - ideal) / ranges)),
        ]
    return {"ideal": list(ideal), "ranges": list(ranges), "volume": volume((case.exact(few)[:, :m] - ideal) / ranges)}


def _polished(case, x, cost, ceiling=None):
    m, width = case.objectives, case.upper - case.lower
    upper = np.append(np.full(m, 1e9) if ceiling is None else ceiling, np.zeros(case.limits))

    def values(u):
        return np.nan_to_num(case.exact(case.lower + np.clip(u, 0, 1) * width), nan=1e12, posinf=1e12)

    start, slack = (x - case.lower) / width, {"type": "ineq", "fun": lambda u: upper - values(u)}
    u = minimize(lambda u: cost(values(u)[:m]), start, bounds=[(0, 1)] * len(x), constraints=slack, tol=1e-9).x
    better = np.all(values(u) <= upper + 1e-6) and cost(values(u)[:m]) < cost(values(start)[:m])
    return case.lower + np.clip(u, 0, 1) * width if better else x
