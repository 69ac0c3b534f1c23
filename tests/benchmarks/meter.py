"""Counts the simulation work that a solver spends on a problem, and judges its points on the exact cost."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

TAU = 1e-5


@dataclass(frozen=True, eq=False)
class Problem:
    name: str
    simulate: Callable  # (x, eps) -> (cost, work); for a fit, the residuals in place of the cost
    exact: Callable
    x0: np.ndarray
    least: float
    coarsest: float = 1e-2
    finest: float = 1e-6  # the loosest decade whose error at the optimum is under a tenth of TAU * gap
    bounds: np.ndarray | None = None

    @cached_property
    def gap(self):
        return self.exact(self.x0) - self.least

    @property
    def step(self):
        """The first step of every solver."""
        if self.bounds is None:
            return np.full(len(self.x0), 0.1 * max(1.0, *np.abs(self.x0)))
        return 0.1 * np.ptp(self.bounds, axis=1)

    def is_solved_by(self, x):
        return bool(self.exact(x) - self.least <= TAU * self.gap)


class Meter:
    """The cost that solvers call. It counts up to the first good point or, for a `whole` run, to the end."""

    def __init__(self, problem, whole=False):
        self.problem, self.whole = problem, whole
        self.budget = 200 * (len(problem.x0) + 1)
        self.work, self.calls, self.hit = 0.0, 0, False

    @property
    def over(self):
        return self.hit or self.calls >= self.budget

    def __call__(self, x, eps=None):
        problem, x = self.problem, np.array(x, float)
        eps = float(eps or problem.finest)
        cost, work = problem.simulate(x, eps)
        if self.over:
            return cost
        self.calls += 1
        self.work += work
        if not self.whole:
            # The exact cost is dear, so only points that look good are judged.
            hopeful = cost - problem.least < problem.gap * (0.05 if eps > problem.finest else 10 * TAU)
            self.hit = hopeful and problem.is_solved_by(x)
        return cost


def work_of(solver, problem, whole=False):
    """None if the problem was not solved."""
    meter = Meter(problem, whole)
    x = solver(meter)
    return meter.work if (not meter.over and problem.is_solved_by(x) if whole else meter.hit) else None


def saving(ours, theirs):
    """Their work over ours: the geometric mean on the problems that both solved."""
    ratios = [theirs[name] / work for name, work in ours.items() if work and theirs[name]]
    return float(np.exp(np.log(ratios).mean()))
