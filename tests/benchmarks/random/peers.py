"""SimOpt's solvers, with their defaults, on our problems. They work in units of agps's first step."""

import numpy as np
from simopt import base
from simopt.experiment.run_solver import run_solver
from simopt.models.example import ExampleProblem
from simopt.solvers.astrodf import ASTRODF
from simopt.solvers.neldmd import NelderMead
from simopt.solvers.strong import STRONG

SOLVERS = {"ASTRO-DF": (ASTRODF, {"use_gradients": False}), "Nelder-Mead": (NelderMead, {}), "STRONG": (STRONG, {})}


def solve(name, problem, budget, run):
    try:
        return _solve(name, problem, budget, run, knows_bounds=True)
    except ValueError:  # STRONG's differences can fail on a bound, so its points are only clipped
        return _solve(name, problem, budget, run, knows_bounds=False)


def _solve(name, problem, budget, run, knows_bounds):
    (lower, upper), count = problem.bounds, len(problem.x0)
    step = (upper - lower) / 10
    least, most = (lower / step, upper / step) if knows_bounds else (-np.inf, np.inf)

    class Wrapped(ExampleProblem):
        dim, lower_bounds, upper_bounds = count, (least,) * count, (most,) * count
        gradient_available, constraint_type = False, base.ConstraintType.BOX

        def before_replicate(self, rng_list):
            self.replication = rng_list[0].s_ss_sss_index[2]  # the solver gives equal ones to the points it compares

        def replicate(self, x):
            cost = problem.replicate(np.clip(step * np.array(x), lower, upper), 10**6 * run + self.replication)
            return base.RepResult([base.Objective(cost)])

    solver, factors = SOLVERS[name]
    wrapped = Wrapped(fixed_factors={"initial_solution": tuple(np.divide(problem.x0, step)), "budget": budget})
    found = run_solver(solver(fixed_factors=factors), wrapped, 1, n_jobs=1)[0]
    return np.clip(step * np.array(found["solution"].iloc[-1]), lower, upper)
