"""The linearly constrained CUTEst problems with n <= 12, beside SciPy's COBYQA.

python -m tests.benchmarks.cutest [--reuse] [METHOD or PROBLEM ...]

All solvers start from one feasible point, and have 200 (n + 1) evaluations. f* is the least feasible value that any
of them finds, SLSQP with exact gradients included.
"""

import sys
import warnings

import numpy as np
from optiprofiler.problem_libs.s2mpj import s2mpj_load, s2mpj_select
from scipy.optimize import Bounds, LinearConstraint, minimize

import agps
from agps.optimization import plan_for
from tests.benchmarks.peer_runs import peer_run
from tests.benchmarks.targets import at_least, at_most, finish
from tests.helpers import ALL_METHODS, solve

TAU = 1e-5
ROUNDING = 1e-12  # of a row's terms
LENIENT = 1e-6  # how far outside a point of COBYQA's may be and still solve the problem


class Case:
    def __init__(self, name):
        self.source = p = s2mpj_load(name)
        self.bounds, self.budget = Bounds(p.xl, p.xu), 200 * (p.n + 1)
        self.rows = [LinearConstraint(p.aub, -np.inf, p.bub)] if p.bub.size else []
        self.rows += [LinearConstraint(p.aeq, p.beq, p.beq)] if p.beq.size else []
        self.x0 = np.array(plan_for(np.clip(p.x0, p.xl, p.xu), bounds=self.bounds, constraints=self.rows).start.x)

    def violation(self, x):
        worst = [np.max(np.maximum(self.bounds.lb - x, x - self.bounds.ub))]
        for row in self.rows:
            values = row.A @ x
            worst.append(np.max(np.maximum(row.lb - values, values - row.ub) / (1 + np.abs(row.A) @ np.abs(x))))
        return float(max(worst))

    def trace(self, solver):
        """The cost and violation of every point that the solver tries."""
        seen = []

        def cost(x):
            seen.append((float(self.source.fun(x)), self.violation(x)))
            return seen[-1][0]

        solver(cost)
        return seen

    def ours(self, method):
        options = {"bounds": self.bounds, "constraints": self.rows, "max_evaluations": self.budget}
        return self.trace(lambda cost: solve(cost, self.x0, method=method, **options))

    def scipy(self, method, **options):
        options |= {"method": method, "bounds": self.bounds, "constraints": self.rows}
        return self.trace(lambda cost: minimize(cost, self.x0, **options))

    def peers(self):
        return {
            "cobyqa": self.scipy("COBYQA", options={"maxfev": self.budget}),
            "slsqp": self.scipy("SLSQP", jac=self.source.grad, tol=1e-14, options={"maxiter": 500}),
            "convex": self.looks_convex(),
        }

    def looks_convex(self):
        """Whether the Hessian is positive semi-definite at the start and at twenty points round it."""
        random, p = np.random.default_rng(0), self.source
        moves = np.vstack([np.zeros(p.n), random.normal(size=(20, p.n))]) * (1 + np.abs(self.x0))
        hessians = (p.hess(np.clip(self.x0 + move, p.xl, p.xu)) for move in moves)
        spectra = [np.linalg.eigvalsh(each) for each in hessians if np.isfinite(each).all()]
        return all(spectrum[0] >= -1e-9 * np.abs(spectrum).max() for spectrum in spectra)


def least(trace, tolerance):
    return min((cost for cost, violation in trace if violation <= tolerance and np.isfinite(cost)), default=np.inf)


def score(name, methods):
    case = Case(name)
    traces = peer_run(f"cutest-{name}", case.peers) | {method: case.ours(method) for method in methods}
    convex = traces.pop("convex")
    best = min(least(trace, 1e-10) for trace in traces.values())
    good = best + TAU * (case.source.fun(case.x0) - best) + 1e-14 * abs(best)
    solved = {solver: least(traces[solver], LENIENT) <= good for solver in (*methods, "cobyqa")}
    outside = {solver: sum(violation > ROUNDING for _, violation in traces[solver]) for solver in solved}
    shown = (f"{solver} {'solved' if solved[solver] else 'MISSED'} in {len(traces[solver]):4}" for solver in solved)
    print(f"{name:9} {'convex' * convex:6}", *shown, sep="  ", flush=True)
    return {"convex": convex, "solved": solved, "outside": outside, "calls": {key: len(traces[key]) for key in solved}}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    methods = [word for word in sys.argv if word in ALL_METHODS] or ["model", "hooke-jeeves"]
    names = sorted(s2mpj_select({"ptype": "l", "maxdim": 12}))
    scores = []
    for name in [word for word in sys.argv if word in names] or names:
        try:
            scores.append(score(name, methods))
        except agps.ProblemError as error:
            print(f"{name:9} left out: {error}")
    convex = [each for each in scores if each["convex"]]

    def total(figure, solver, among=scores):
        return sum(each[figure][solver] for each in among)

    for solver in (*methods, "cobyqa"):
        print(
            f"{solver}: {total('solved', solver)} of {len(scores)}, {total('solved', solver, convex)} of {len(convex)} "
            f"convex; {total('outside', solver)} of {total('calls', solver)} evaluations outside"
        )
    finish(
        at_least("solved", total("solved", methods[0]), total("solved", "cobyqa")),
        at_least("share of convex solved", total("solved", methods[0], convex) / len(convex), 0.95),
        at_most("evaluations over COBYQA's", total("calls", methods[0]) / total("calls", "cobyqa"), 1.1),
        at_most("evaluations outside", sum(total("outside", method) for method in methods), 0),
    )
