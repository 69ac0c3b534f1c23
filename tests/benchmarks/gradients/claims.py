"""How often a success with gradients is false, on the CUTEst problems with 2 to 12 variables and no equality.

python -m tests.benchmarks.gradients.claims [--tuned-on] [--reuse] [PROBLEM ...]

The search is judged on every third problem, and was tuned on the others. The accuracy is a millionth of
what SciPy gains from the start. A claim is false if SciPy, started at the answer, gains more than that.
"""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import multiprocessing
import sys
import warnings
from collections import Counter

import numpy as np
from optiprofiler.problem_libs.s2mpj import s2mpj_load, s2mpj_select
from scipy.optimize import Bounds, LinearConstraint, minimize

import agps
from agps.optimization import plan_for
from tests.benchmarks.peer_runs import peer_run
from tests.benchmarks.targets import at_least, at_most, finish

SHARE = 1e-6
SMALL = {"ptype": "ubln", "mindim": 2, "maxdim": 12, "maxcon": 12}


def polished(problem, x):
    """The least feasible cost that SLSQP meets from x, and L-BFGS-B too where there are only bounds."""
    seen = [np.inf]

    def cost(x):
        value = problem.fun(x)
        seen.extend([value] * bool(np.isfinite(value) and problem.maxcv(x) < 1e-11))
        return value

    rows = [LinearConstraint(problem.aub, ub=problem.bub)] * bool(problem.bub.size)
    limits = {"type": "ineq", "fun": lambda x: -1e-10 - problem.cub(x), "jac": lambda x: -problem.jcub(x)}
    rows += [limits] * bool(problem.m_nonlinear_ub)
    given = {"jac": problem.grad, "bounds": Bounds(problem.xl, problem.xu), "constraints": rows, "tol": 1e-15}
    for method in ["SLSQP"] if rows else ["SLSQP", "L-BFGS-B"]:
        minimize(cost, x, method=method, options={"maxiter": 200}, **given)
    return float(min(seen))


def claim(name):
    """The status, and what is left in accuracies. None if the problem does not suit."""
    problem = s2mpj_load(name)
    if (
        problem.beq.size
        or problem.m_nonlinear_eq
        or problem.fun(problem.x0) == 0 == np.abs(problem.grad(problem.x0)).max()
    ):
        return None
    rows = [LinearConstraint(problem.aub, -np.inf, problem.bub)] * bool(problem.bub.size)
    given = {"bounds": Bounds(problem.xl, problem.xu), "constraints": rows}
    try:
        x0 = np.array(plan_for(np.clip(problem.x0, problem.xl, problem.xu), **given).start.x)
    except agps.ProblemError:  # no point meets its linear constraints
        return None
    accuracy = SHARE * abs(problem.fun(x0) - peer_run(f"claims-{name}", lambda: polished(problem, x0)))
    if not 0 < accuracy < np.inf:
        return None

    async def simulate(x):
        limits = {"c": problem.cub(x), "dc": problem.jcub(x)} if problem.m_nonlinear_ub else {}
        return {"cost": problem.fun(x), "df": problem.grad(x), **limits}

    given["constraints"] = rows + [agps.OutputConstraint("c", upper=0)] * bool(problem.m_nonlinear_ub)
    given |= {"gradients": {"cost": "df", "c": "dc"}, "accuracy": accuracy, "max_evaluations": 600, "progress": False}
    result = agps.optimize_sync(simulate, x0, **given)
    left = (result.fun - polished(problem, result.x)) / accuracy if result.success else np.nan
    print(
        f"{name:12}{result.status:17}{result.nfev:4} simulations, {max(left, 0):8.2g} left",
        "FALSE" * (left > 1),
        flush=True,
    )
    return str(result.status), left


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    names = sorted(s2mpj_select(SMALL))
    names = [word for word in sys.argv if word in names] or [
        name for at, name in enumerate(names) if (at % 3 < 2) == ("--tuned-on" in sys.argv)
    ]
    with multiprocessing.get_context("fork").Pool() as pool:
        rows = [row for row in pool.imap_unordered(claim, names) if row]
    claims = [left for status, left in rows if status == "accuracy_met"]
    print(dict(Counter(status for status, _ in rows)))
    finish(
        at_most("false, of 100 claims", 100 * np.mean(np.array(claims) > 1), 2),
        at_least("share that ends in a claim", len(claims) / len(rows), 0.8),
    )
