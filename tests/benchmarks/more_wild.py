"""The 53 least-squares problems of Moré and Wild (2009), loaded from optimagic, in three forms."""

import hashlib

import numpy as np
from optimagic.benchmarking.more_wild import MORE_WILD_PROBLEMS
from scipy.optimize import least_squares, minimize

from tests.benchmarks.meter import Problem

HUGE = 1e100
SOURCES = {name: source for name, source in MORE_WILD_PROBLEMS.items() if len(source["start_x"]) <= 12}


def with_synthetic_error():
    """The error jumps with x, and is at most eps times the start's gap. Work grows like eps ** -0.5."""

    def roughened(smooth):
        def simulate(x, eps):
            digest = hashlib.blake2b(x.tobytes() + repr(eps).encode(), digest_size=8).digest()
            return smooth.exact(x) + eps * smooth.gap * (int.from_bytes(digest) / 2**63 - 1), eps**-0.5

        return Problem(smooth.name, simulate, smooth.exact, smooth.x0, smooth.least)

    return [roughened(problem) for problem in exact()]


def exact():
    return [_problem(name, np.square, source["solution_criterion"]) for name, source in SOURCES.items()]


def kinked(least):
    """Sums of absolute residuals. `least` gives each one's least value by name."""
    return [_problem(name, np.abs, least[name]) for name in SOURCES]


def least_absolute_sums():
    """By SLSQP on the smooth form, min Σt with −t <= r <= t, from the start and from the least-squares point."""

    def least(name):
        residuals, x0 = SOURCES[name]["fun"], np.array(SOURCES[name]["start_x"], float)
        n, found = len(x0), []
        limits = {"type": "ineq", "fun": lambda v: np.r_[v[n:] - residuals(v[:n]), v[n:] + residuals(v[:n])]}
        for x in (x0, least_squares(residuals, x0).x):
            start = np.r_[x, np.abs(residuals(x))]
            found += [x, minimize(lambda v: v[n:].sum(), start, constraints=limits, tol=1e-13).x[:n]]
        return min(map(_problem(name, np.abs, 0).exact, found))

    return {name: least(name) for name in SOURCES}


def _problem(name, loss, least):
    def cost(x):
        with np.errstate(all="ignore"):
            total = float(np.sum(loss(SOURCES[name]["fun"](np.array(x, float)))))
        return total if total < HUGE else HUGE

    return Problem(name, lambda x, eps: (cost(x), 1.0), cost, np.array(SOURCES[name]["start_x"], float), least)
