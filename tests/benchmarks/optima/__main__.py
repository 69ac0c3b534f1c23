"""What `starts="auto"` promises beside the best basin: a true `unseen`, a kept budget, and busy workers.

python -m tests.benchmarks.optima
"""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import math
import multiprocessing
import warnings
from itertools import product
from statistics import NormalDist, geometric_mean

import numpy as np
import trio
from scipy.optimize import minimize

from tests.benchmarks.optima.designs import DESIGNS, Design
from tests.benchmarks.optima.runs import BUDGET, options_for
from tests.benchmarks.scoreboard import costs
from tests.benchmarks.targets import at_least, at_most, finish
from tests.helpers import Events, scatter, simulate

SEEDS, TRIES, SAME = 3, 20, 0.02


def textbook(cost, lower, upper, accuracy):
    """It has few optima, so that a run can see nearly all of them."""

    def on_a_mesh(u, cells):
        return cost(lower + u * np.subtract(upper, lower)) + 100 * accuracy * np.sin(5 * u.sum()) / cells**2

    return Design(on_a_mesh, len(lower), (4, 16, 64), math.nan, accuracy)


FEW = [
    textbook(costs.six_hump_camel, [-2, -1.2], [2, 1.2], 0.01),
    textbook(costs.styblinski_tang, [-5] * 3, [5] * 3, 0.1),
    textbook(costs.hartmann, [0] * 3, [1] * 3, 0.003),
    textbook(costs.rastrigin, [-1.4, -1.3], [1.3, 2.4], 0.1),
]


def solve(design, seed, **more):
    """Return the result and the wait. A simulation takes its work times a log-normal factor, in simulated time."""

    async def cost(x, eps):
        await trio.sleep(design.price(eps) * math.exp(NormalDist(0, 0.5).inv_cdf(scatter(x, eps) + 2**-33)))
        return design.cost(x, eps)

    result = simulate(cost, **options_for(design, seed) | more, callback=(events := Events()))
    return result, events[-1].time


def new_optima(at, seed):
    """For each further run from a random start, whether it ends in an optimum that the exploration had not listed."""
    design = [*FEW, *DESIGNS][at]

    def bottom(x):  # a rough optimum is followed down in short steps, so that it stays in its basin
        box, steps = [(0, 1)] * design.size, {"initial_tr_radius": 0.01, "final_tr_radius": 1e-4}
        return minimize(design.cost, x, (design.levels[-1],), "COBYQA", bounds=box, options=steps).x

    result, _ = solve(design, seed)
    if result.unseen >= 0.05:
        return []
    known = np.array([bottom(each.x) for each in result.optima])
    starts = np.random.default_rng([seed, 1]).random((TRIES, design.size))
    ends = (bottom(solve(design, seed, x0=x0, starts=1)[0].x) for x0 in starts)
    return [np.abs(known - end).max(axis=1).min() > SAME for end in ends]


def on_workers(at, seed):
    (_, alone), (result, together) = (solve(DESIGNS[at], seed, workers=count) for count in (1, 16))
    return alone / together, DESIGNS[at].left(result.x) <= 1, result.work <= BUDGET


def with_a_tenth(at, seed):
    result, _ = solve(DESIGNS[at], seed, max_work=BUDGET / 10)
    return result.work <= BUDGET / 10 and result.eps == DESIGNS[at].levels[-1]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    runs = list(product(range(len(DESIGNS)), range(SEEDS)))
    with multiprocessing.get_context("fork").Pool() as pool:
        tries = [each for each in pool.starmap(new_optima, product(range(len(FEW + DESIGNS)), range(SEEDS)), 1) if each]
        gains, found, within = zip(*pool.starmap(on_workers, runs, 1), strict=True)
        kept = pool.starmap(with_a_tenth, runs, 1)
    print(f"{len(tries)} runs had `unseen` under 5%. Of {TRIES} further starts, these were new: {np.sum(tries, 1)}")
    print(
        f"On 16 workers, {sum(found)} of {len(runs)} runs found the best basin, {min(gains):.1f} times sooner at least"
    )
    finish(
        at_most("percent of further starts that found a new optimum", 100 * np.mean(tries), 10),
        at_least("times sooner on 16 workers", geometric_mean(gains), 8),
        at_most("runs beyond their budget or without a final point", [*within, *kept].count(False), 0),
    )
