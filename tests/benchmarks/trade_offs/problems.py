"""Standard problems with several objectives, as pymoo defines them, and with a synthetic error."""

from functools import cached_property

import numpy as np
from pymoo.problems import get_problem
from pymoo.problems.functional import FunctionalProblem

import agps
from tests.benchmarks.peer_runs import peer_run
from tests.benchmarks.trade_offs import judging
from tests.helpers import scatter, solve

COARSEST, FINAL = 1e-2, 1e-4


def work_at(eps):
    """In runs at the final precision."""
    return (FINAL / eps) ** 0.5


class Case:
    def __init__(self, name, problem=None, **sizes):
        self.name, self.problem = name, problem or get_problem(name, **sizes)
        self.lower, self.upper = np.array(self.problem.bounds(), float)
        self.objectives, self.limits = self.problem.n_obj, self.problem.n_ieq_constr

    def exact(self, x):
        """The objectives, then what must not exceed zero. It takes one point, or a row for each."""
        with np.errstate(all="ignore"):
            return np.concatenate(self.problem.evaluate(np.array(x, float), return_values_of=["F", "G"]), axis=-1)

    def simulate(self, x, eps):
        """The error has two parts of eps times the output's size: a smooth wave, and a hash of the point."""
        outputs = np.arange(len(self._sizes))
        wave = np.sin(self._waves @ ((x - self.lower) / (self.upper - self.lower)) + outputs)
        hashed = np.array([2 * scatter(x, eps, output) - 1 for output in outputs])
        return self.exact(x) + eps * self._sizes * (wave + hashed)

    def start(self, seed):
        return np.random.default_rng(seed).uniform(self.lower, self.upper)

    def solve(self, seed, coarsest=COARSEST):
        """A whole run with default options: its work, its front's share, and whether it succeeded with no caveat."""
        names = [f"f{at}" for at in range(self.objectives)] + [f"g{at}" for at in range(self.limits)]
        result = solve(
            lambda x, eps: dict(zip(names, self.simulate(x, eps), strict=True)),
            self.start(seed),
            bounds=list(zip(self.lower, self.upper, strict=True)),
            constraints=[agps.OutputConstraint(name, upper=0) for name in names[self.objectives :]],
            objective=names[: self.objectives],
            precision=agps.Precision(coarsest, FINAL),
            seed=seed,
        )
        assert len(result.front) <= judging.SIZE
        work = sum(work_at(each.eps) for each in result.history)
        return work, self.share([point.x for point in result.front]), result.success and not result.caveats

    def share(self, points):
        """The hypervolume of the best 15 of these points by their exact values, over that of the best 15 of all."""
        if not len(points):
            return 0.0
        values = (self.exact(points)[:, : self.objectives] - self._best["ideal"]) / self._best["ranges"]
        return judging.volume(values[judging.best_few(values)]) / self._best["volume"]

    @cached_property
    def _best(self):
        return peer_run(f"front {self.name}", lambda: judging.best_front(self))

    @cached_property
    def _sizes(self):
        """Of an objective, its range on the front. Of a limit, its median size within the bounds."""
        anywhere = np.random.default_rng(0).uniform(self.lower, self.upper, (1000, len(self.lower)))
        return np.append(self._best["ranges"], np.median(np.abs(self.exact(anywhere)), axis=0)[self.objectives :])

    @cached_property
    def _waves(self):
        return np.random.default_rng(1).normal(0, 3 / len(self.lower) ** 0.5, (len(self._sizes), len(self.lower)))


def fonseca(n):
    """Fonseca and Fleming (1995). The front is concave, and the objectives are all but flat away from it."""
    bells = [lambda x, side=side: 1 - np.exp(-np.sum((x - side / n**0.5) ** 2)) for side in (1, -1)]
    return FunctionalProblem(n, bells, xl=-2, xu=2)


TUNED_ON = [
    Case("zdt1", n_var=6),
    Case("zdt2", n_var=6),
    Case("zdt3", n_var=6),
    Case("fonseca", fonseca(4)),
    Case("bnh"),
    Case("tnk"),
    Case("osy"),
    Case("truss2d"),
    Case("dtlz2", n_var=6, n_obj=3),
]
HELD_OUT = [
    Case("srn"),
    Case("ctp1"),
    Case("kursawe"),
    Case("welded_beam"),
    Case("carside"),
    Case("dtlz7", n_var=5, n_obj=3),
    Case("convex_dtlz2", n_var=7, n_obj=4),
]
