"""What sixty earlier results save at n = 5, and what sixty wrong ones cost. See docs/benchmarks.md.

python -m tests.benchmarks.known [--kept-aside]

The earlier results are uniform in a box round the optimum, whose centre is off by up to half its half-width.
"""

import sys
import warnings
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

import agps
from tests.benchmarks.targets import at_most, finish
from tests.helpers import scatter, solve

N, COUNT, SEEDS = 5, 60, range(3)
REACH = 0.1  # the box's half-width, as a share of the range
RIGHT = 1e-4  # of the start's gap to the optimum
PRECISION = agps.Precision(1e-2, 1e-6)
SETTINGS = [("synthetic error", True, False), ("that, told the accuracy", True, True), ("exact", False, False)]
INDEX = np.arange(1, N + 1)
TURN = np.linalg.qr(np.random.default_rng(1).normal(size=(N, N)))[0]


class Problem(NamedTuple):
    name: str
    cost: object
    x0: list
    bounds: tuple
    limit: object = None  # an output that must not exceed zero


def ellipsoid(x):
    return np.sum(10 ** np.linspace(0, 2, N) * (TURN @ (x - 0.3 * INDEX)) ** 2)


def rosenbrock(x):
    return np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def exponentials(x):
    return np.sum(INDEX * (np.exp(TURN @ x) - TURN @ x))


def zakharov(x):
    return x @ x + (INDEX @ x / 2) ** 2 + (INDEX @ x / 2) ** 4


def broyden(x):
    padded = np.pad(x, 1)
    return np.sum(((3 - 2 * x) * x - padded[:-2] - 2 * padded[2:] + 1) ** 2)


def trid(x):
    return np.sum((x - 1) ** 2) - x[1:] @ x[:-1]


def dixon_price(x):
    return (x[0] - 1) ** 2 + np.sum(INDEX[1:] * (2 * x[1:] ** 2 - x[:-1]) ** 2)


def log_sum_exp(x):
    return np.log(np.sum(np.exp(np.r_[INDEX * (TURN @ x), -x])))


def boundary_value(x):
    padded, t = np.pad(x, 1), INDEX / (N + 1)
    return np.sum((2 * x - padded[:-2] - padded[2:] + (x + t + 1) ** 3 / (2 * (N + 1) ** 2)) ** 2)


def styblinski_tang(x):
    return np.sum(x**4 - 16 * x**2 + 5 * x) / 2


TUNED_ON = [
    Problem("ellipsoid", ellipsoid, [-3, 3, -2, 4, -1], (-5, 5)),
    Problem("Rosenbrock", rosenbrock, [0, 0, 0, 0, 0], (-2, 2)),
    Problem("exponentials", exponentials, [2, -1, 1.5, -2, 1], (-3, 3)),
    Problem("Zakharov", zakharov, [1, 1, -0.5, 1, 0.5], (-2, 2)),
    Problem("Broyden", broyden, [-1.5] * N, (-2, 0)),
    Problem("cantilever", np.sum, [8] * N, (1, 10), lambda x: np.array([61, 37, 19, 7, 1]) @ x**-3.0 - 1),
]
KEPT_ASIDE = [
    Problem("Trid", trid, [-10, 15, -5, 20, 0], (-25, 25)),
    Problem("Dixon-Price", dixon_price, [2] * N, (0.2, 3)),
    Problem("log-sum-exp", log_sum_exp, [2, -2, 1, 2, -1], (-3, 3)),
    Problem("boundary value", boundary_value, [0.6, -0.7, 0.5, -0.6, 0.7], (-1, 1)),
    Problem("Styblinski-Tang", styblinski_tang, [-1, -4.5, -1.5, -4, -0.5], (-5, 0)),
    Problem("ball", lambda x: INDEX @ x + x[0] * x[1], [0.1] * N, (-2, 2), lambda x: x @ x - 2),
]


def optimum(problem):
    limits = [{"type": "ineq", "fun": lambda x: -problem.limit(x)}] if problem.limit else []
    bounds, options = [problem.bounds] * N, {"maxiter": 1000}
    return minimize(
        problem.cost, problem.x0, method="SLSQP", bounds=bounds, constraints=limits, tol=1e-12, options=options
    )


def compare(problem, seed, rough, told):
    """For no table, a right one and each wrong one: the evaluations, the work, and whether the answer is right."""
    best, random = optimum(problem), np.random.default_rng(seed)
    gap, reach = problem.cost(np.array(problem.x0, float)) - best.fun, REACH * np.ptp(problem.bounds)

    def simulate(x, eps=0.0):
        outputs = {"cost": problem.cost(x) + eps * gap * (2 * scatter(x, eps, seed) - 1)}
        return outputs | ({"excess": problem.limit(x)} if problem.limit else {})

    def table(places, said):
        names = [f"x{index}" for index in range(N)]
        eps = PRECISION.final if rough else 0.0
        return [dict(zip(names, x, strict=True)) | simulate(y, eps) for x, y in zip(places, said, strict=True)]

    def around(centre):
        lower, upper = np.clip([centre - reach, centre + reach], *problem.bounds)
        return random.uniform(lower, upper, (COUNT, N))

    near, far = around(best.x + reach * random.uniform(-0.5, 0.5, N)), around(random.uniform(*problem.bounds, N))
    tables = {
        "none": None,
        "right": table(near, near),
        "shuffled": table(near, random.permutation(near)),
        "shifted": table(np.clip(near + reach * random.choice([-0.5, 0.5], N), *problem.bounds), near),
        "elsewhere": table(far, near),
    }
    options = {"bounds": [problem.bounds] * N, "precision": PRECISION if rough else None}
    options["constraints"] = [agps.OutputConstraint("excess", upper=0)] if problem.limit else []
    options["accuracy"] = RIGHT * gap if told else None
    figures = {}
    for kind, known in tables.items():
        result = solve(simulate, problem.x0, known=known, **options)
        work = sum((each.eps or 1) ** -0.5 for each in result.history)
        figures[kind] = result.nfev, work, result.success and problem.cost(result.x) - best.fun < RIGHT * gap
    return figures


def report(problems, title, rough, told):
    print(f"\n{title}: the evaluations, then their share with a right, shuffled, shifted and misplaced table")
    shares, wrong_answers = [], 0
    for problem in problems:
        runs = np.array([list(compare(problem, seed, rough, told).values()) for seed in SEEDS], float)
        shares.append(runs[:, 1:, :2] / runs[:, :1, :2])
        wrong_answers += np.sum(runs[:, 1:, 2] < runs[:, :1, 2])
        means = " ".join(f"{share:5.2f}" for share in geometric_mean(shares[-1][..., 0], axis=0))
        print(f"{problem.name:16} {runs[:, 0, 0].mean():5.0f} {means}   right answers {runs[..., 2].sum(axis=0)}")
    every = np.concatenate(shares)
    print(f"work with right ones: {geometric_mean(every[:, 0, 1]):.2f}; evaluations with wrong ones: ", end="")
    print(f"{geometric_mean(every[:, 1:, 0]):.2f}")
    return [
        at_most("share of the evaluations with right ones", geometric_mean(every[:, 0, 0]), 0.6),
        at_most("the largest share with wrong ones", every[:, 1:, 0].max(), 3),
        at_most("answers that a table made wrong", wrong_answers, 0),
    ]


def geometric_mean(values, axis=None):
    return np.exp(np.log(values).mean(axis=axis))


if __name__ == "__main__":
    warnings.simplefilter("ignore", agps.AgpsWarning)
    problems = KEPT_ASIDE if "--kept-aside" in sys.argv else TUNED_ON
    finish(*(met for setting in SETTINGS for met in report(problems, *setting)))
