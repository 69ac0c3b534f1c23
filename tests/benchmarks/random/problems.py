"""Random simulators. Each takes x, a generator and a number of replications, so that a large sample gives its mean."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize import minimize

import agps
from tests.helpers import solve

LARGE = 40_000


@dataclass(frozen=True)
class Problem:
    draw: Callable  # the cost; with a limit, the cost and the limited output
    x0: list
    bounds: tuple
    budget: int
    limit: float | None = None
    is_chaotic: bool = False  # any change of x gives unrelated numbers, so equal seeds help nothing

    @property
    def name(self):
        return self.draw.__name__ + ", chaotic" * self.is_chaotic

    def replicate(self, x, seed):
        random = np.random.default_rng([seed, *np.array(x, float).view(np.uint32)] if self.is_chaotic else seed)
        values = np.ravel(self.draw(np.asarray(x, float), random, 1)).tolist()
        return values[0] if self.limit is None else dict(zip(("cost", "limited"), values, strict=True))

    def solve(self, budget, seed, **more):
        return solve(
            self.replicate,
            self.x0,
            bounds=[self.bounds] * len(self.x0),
            constraints=() if self.limit is None else agps.OutputConstraint("limited", upper=self.limit),
            replications=agps.Replications(),
            max_evaluations=budget,
            seed=seed,
            **more,
        )

    def means(self, x):
        return np.atleast_2d(self.draw(np.asarray(x, float), np.random.default_rng(0), LARGE)).mean(axis=1)

    def mean(self, x):
        return self.means(x)[0]

    @cached_property
    def least(self):
        limits = [] if self.limit is None else [{"type": "ineq", "fun": lambda x: self.limit - self.means(x)[1]}]
        x, width = self.x0, self.bounds[1] - self.bounds[0]
        for radius in (width / 10, width / 30):
            options = {"initial_tr_radius": radius, "final_tr_radius": width / 3000}
            x = minimize(
                self.mean, x, method="COBYQA", bounds=[self.bounds] * len(x), constraints=limits, options=options
            ).x
        return self.mean(x)

    @cached_property
    def gap(self):
        return abs(self.mean(self.x0) - self.least)


def bakery(x, random, size):
    """Four goods with a log-normal demand. What is not sold is lost, and a shortfall costs goodwill."""
    demand = random.lognormal([3, 3.5, 2.5, 4], [0.4, 0.3, 0.8, 0.2], (size, 4))
    return np.sum(x - [3, 2, 5, 1.5] * np.minimum(x, demand) + 0.5 * np.maximum(demand - x, 0), axis=1)


def replacement(x, random, size):
    """A part earns while it runs, and a failure before its replacement is dear. One replication is a step in x."""
    life = 10 * random.weibull(3, size)
    return 12 * (life < x[0]) - np.minimum(life, x[0])


def _clinic(gaps, random, size):
    wait = waited = np.zeros(size)
    for gap, visit in zip(gaps, random.lognormal(2.5, 0.5, (len(gaps), size)), strict=True):
        wait = np.maximum(wait + visit - gap, 0)
        waited = waited + wait
    return np.sum(gaps) + wait, waited


def appointments(x, random, size):
    """The minutes between seven patients: the doctor's day, plus half the patients' waits."""
    day, waited = _clinic(x, random, size)
    return day + waited / 2


def epidemic(x, random, size):
    """Distancing in two periods of a chain-binomial outbreak, which may also die out by itself."""
    well, ill = np.full(size, 500), np.full(size, 3)
    for week in range(16):
        ill = random.binomial(well, 1 - np.exp(-2.4 * (1 - x[week // 8]) * ill / 500))
        well = well - ill
    return 500 - well + 260 * np.sum(x**2)


def depots(x, random, size):
    """Two depots on a plane, and the way from each of ten customers to the nearer."""
    customers = random.normal(size=(size, 10, 1, 2)) + 2.5 * (random.random((size, 10, 1, 1)) < 0.35)
    return np.linalg.norm(customers - x.reshape(2, 2), axis=-1).min(axis=-1).sum(axis=-1)


def tolerances(x, random, size):
    """A curved valley whose variables are made only to a tolerance."""
    a, b, c = (x + 0.15 * random.normal(size=(size, 3))).T
    return np.log1p(4 * (b - a**2) ** 2 + (a - 1) ** 2 + 2 * (c - a * b) ** 2)


def claims(x, random, size):
    """Protection against five hazards with Pareto's heavy tail. The noise falls as it grows."""
    return np.sum(x + [4, 6, 9, 12, 20] * np.exp(-x) * 2 * random.pareto(3, (size, 5)), axis=1)


def short_day(x, random, size):
    """The doctor's day, with a limit on the waits."""
    return _clinic(x, random, size)


def safe_beam(x, random, size):
    """The least section that breaks under at most a tenth of the loads."""
    stress = random.lognormal(0, 0.3, size) * 60 / (x[0] * x[1] ** 2)
    return np.full(size, x[0] * x[1] + (x[1] / x[0]) ** 2), stress > random.normal(1, 0.1, size)


def stock(x, random, size):
    """The least stock of three goods for a mean shortfall."""
    demand = random.gamma([2, 4, 9], 5, (size, 3))
    return np.full(size, x @ [1, 2, 1.5]), np.maximum(demand - x, 0).sum(axis=1)


def overruns(x, random, size):
    """A cost that is multiplied by a log-normal overrun."""
    return (1 + np.sum((x - [1, -0.5]) ** 2)) * random.lognormal(0, 1, size)


def breakdowns(x, random, size):
    """A rare and large penalty, which is a little likelier at a higher speed."""
    chance = 0.01 + 0.005 * x[0] ** 2
    return np.sum((x - [1.5, 0.5]) ** 2) + random.normal(0, 0.3, size) + 30 * (random.uniform(size=size) < chance)


def spares(x, random, size):
    """Two stocks, of which a shortfall costs forty times what a spare does."""
    return np.sum(x + 40 * np.maximum(random.lognormal([1, 1.3], 0.5, (size, 2)) - x, 0), axis=1)


SKEWED = [
    Problem(overruns, [-2, 2], (-3, 3), 600),
    Problem(breakdowns, [-2, 2], (-3, 3), 600),
    Problem(spares, [17] * 2, (0, 20), 600),
]
HELD_OUT = [
    Problem(bakery, [70] * 4, (0, 120), 1000),
    Problem(replacement, [12], (0, 20), 1000),
    Problem(appointments, [28] * 6, (0, 40), 2000),
    Problem(appointments, [28] * 6, (0, 40), 2000, is_chaotic=True),
    Problem(epidemic, [0.1, 0.1], (0, 1), 1000),
    Problem(depots, [-2, 0, 0, 3], (-5, 5), 1000),
    Problem(tolerances, [-0.5, 1.5, 1], (-3, 3), 1500),
    Problem(claims, [0.5] * 5, (0, 8), 2000, is_chaotic=True),
]
LIMITED = [
    Problem(short_day, [28] * 4, (0, 40), 2000, limit=10),
    Problem(safe_beam, [6, 6], (1, 10), 2000, limit=0.1),
    Problem(stock, [80] * 3, (0, 100), 1000, limit=3),
    Problem(stock, [10] * 3, (0, 100), 1000, limit=3, is_chaotic=True),
]
