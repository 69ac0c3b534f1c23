"""A race of 16 starts, beside 16 separate runs from the same points. See docs/benchmarks.md.

The error is synthetic: a smooth wave that can swap the order of the basins, and a part that jumps with x.
That part ignores the last digits of x, so that a start takes the same path in the race as on its own.
"""

import numpy as np

import agps
from agps.optimization import plan_for
from agps.problem.coordinates.space import spread_starts
from tests.benchmarks.targets import at_most, finish
from tests.helpers import scatter, solve

STARTS, SEEDS = 16, range(10)
PRECISION = agps.Precision(1e-2, 1e-6)


def six_hump_camel(x):
    a, b = x
    return (4 - 2.1 * a**2 + a**4 / 3) * a**2 + a * b + (4 * b**2 - 4) * b**2


def rastrigin(x):
    return np.sum(x**2 + 10 - 10 * np.cos(2 * np.pi * x))


def styblinski_tang(x):
    return np.sum(x**4 - 16 * x**2 + 5 * x) / 2


def shekel(x):
    centres = np.array([[4, 4, 4, 4], [1, 1, 1, 1], [8, 8, 8, 8], [6, 6, 6, 6], [3, 7, 3, 7]])
    return -np.sum(1 / (np.sum((x - centres) ** 2, axis=1) + np.array([0.1, 0.2, 0.2, 0.4, 0.4])))


def hartmann(x):
    widths = np.array([[3, 10, 30], [0.1, 10, 35], [3, 10, 30], [0.1, 10, 35]])
    centres = np.array([[3689, 1170, 2673], [4699, 4387, 7470], [1091, 8732, 5547], [381, 5743, 8828]]) / 1e4
    return -np.array([1, 1.2, 3, 3.2]) @ np.exp(-np.sum(widths * (x - centres) ** 2, axis=1))


def michalewicz(x):
    return -np.sum(np.sin(x) * np.sin(np.arange(1, len(x) + 1) * x**2 / np.pi) ** 20)


PROBLEMS = [  # bounds, the least value, and the size of the cost, to which the error and the target are relative
    (six_hump_camel, [(-3, 3), (-2, 2)], -1.0316285, 5),
    (rastrigin, [(-4, 5.12)] * 2, 0, 40),
    (styblinski_tang, [(-5, 5)] * 4, -156.664663, 150),
    (shekel, [(0, 10)] * 4, -10.1532, 10),
    (hartmann, [(0, 1)] * 3, -3.86278, 4),
    (michalewicz, [(0, np.pi)] * 3, -2.7603947, 3),
]


def compare(function, bounds, least, size, seed):
    """For the race and for the separate runs: whether the global minimum was found, and the work."""

    def cost(x, eps):
        return function(x) + size * eps * (np.sin(np.sum(x) + seed) + scatter(x.round(4), eps) - 0.5)

    def run(x0, **options):
        result = solve(cost, x0, bounds=bounds, precision=PRECISION, **options)
        return result.fun, function(result.x) < least + 1e-3 * size, sum(each.eps**-0.5 for each in result.history)

    x0 = np.random.default_rng(seed).uniform(*np.transpose(bounds))
    space = plan_for(x0, bounds=bounds).space
    separate = [run(space.x(start)) for start in spread_starts(space, STARTS, seed)]
    return *run(x0, starts=STARTS, seed=seed)[1:], min(separate)[1], sum(work for _, _, work in separate)


if __name__ == "__main__":
    means = []
    for problem in PROBLEMS:
        means.append(np.mean([compare(*problem, seed) for seed in SEEDS], axis=0))
        found, work, found_apart, work_apart = means[-1]
        print(
            f"{problem[0].__name__:16} race {found:4.0%}, apart {found_apart:4.0%}; work {work / work_apart:.3f}",
            flush=True,
        )
    found, work, found_apart, work_apart = np.transpose(means)
    finish(
        at_most("most percentage points fewer found", round(100 * (found_apart - found).max()), 10),
        at_most("largest share of the work", (work / work_apart).max(), 1 / 3),
    )
