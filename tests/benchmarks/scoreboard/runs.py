"""One whole run of agps or of a peer on a job. Each solver runs until it stops by itself."""

import contextlib
import math
from functools import partial
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
import trio
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, differential_evolution, minimize

import agps
from tests import helpers
from tests.benchmarks.job import SLACK

SPREAD = 0.3  # the standard deviation of the logarithm of a simulation's duration
FINAL = [(False, 1.0, 1e-3)]  # for each descent of a peer: whether it is coarse, and its first and last radius
LADDER = [(True, 1.0, 1e-2), (False, 0.1, 1e-2)]  # coarse and then fine, as an engineer would do by hand


class Row(NamedTuple):
    score: float  # less is better: the work in runs at the final precision, unless the family says otherwise
    left: float  # in accuracies
    vouched: bool = False  # whether the run has reported success with no caveat

    @property
    def solved(self):
        return self.left <= 1

    @property
    def false(self):
        return self.vouched and not self.solved


def vouches(result):
    """The caveat of a thin margin excuses nothing, since runs are judged at the final precision."""
    return result.success and all("error at the final precision, about" in each for each in result.caveats)


class OverBudget(Exception):
    """Ends a peer's run."""


class Meter:
    """The simulator that solvers call. A (point, eps) is paid for once, and 300 (n + 1) are allowed."""

    def __init__(self, job):
        self.job, self.budget = job, 300 * (len(job.x0) + 1) * job.options.get("starts", 1)
        self.work, self.answers, self.last_work = 0.0, {}, {}

    def __call__(self, x, eps):
        key = tuple(map(float, x)), eps
        if key not in self.answers:
            try:
                self.answers[key], work = self.job.simulate(np.array(x, float), eps)
                self.last_work[eps] = work / self.job.final_work
            finally:  # a failure costs as much as the last run at that precision
                self.work += self.last_work.get(eps, 0)
        return self.answers[key]

    def in_steps(self, z, coarse=False):
        """For peers, which work in units of the first step. Where a simulation fails, they get the worst answer yet."""
        job = self.job
        if len(self.answers) >= self.budget:
            raise OverBudget
        try:
            return self(job.x0 + job.step * z, job.eps_first if coarse else job.eps_final)
        except Exception:
            return max(self.answers.values(), key=lambda answer: job.outputs(answer)["cost"])

    def best_so_far(self):
        """The best feasible point, from the final precision if there is one."""
        job = self.job
        known = [(x, eps, job.outputs(answer)) for (x, eps), answer in self.answers.items()]
        ranks = [(eps != job.eps_final, each["cost"], x) for x, eps, each in known if job.is_feasible(x, each)]
        return np.array(min(ranks)[-1]) if ranks else job.x0


def solve(job, told, meter=None):
    """The result of agps, and its work. On several workers it is the wait, in simulated time."""
    meter, workers, events = meter or Meter(job), job.options.get("workers", 1), helpers.Events()
    sees_residuals = "objective" in job.options or "derived" in job.options

    async def cost(x, eps=None):
        try:
            answer = meter(x, eps)
        finally:
            if workers > 1:
                luck = math.exp(NormalDist(-(SPREAD**2) / 2, SPREAD).inv_cdf(helpers.scatter(x, eps) + 2**-33))
                await trio.sleep(meter.last_work.get(eps, 0) * luck)
        return job.outputs(answer) if not sees_residuals else {"r": answer} if "derived" in job.options else answer

    variables = [
        agps.Variable(name, start, lower, upper, step=step, integer=at in job.whole)
        for at, (name, (start, lower, upper, step)) in enumerate(job.variables.items())
    ]
    constraints = [agps.OutputConstraint(name, upper=limit) for name, limit in job.limits.items()]
    constraints += [LinearConstraint(job.rows[0], -np.inf, job.rows[1])] if job.rows else []
    options = {"constraints": constraints, "precision": job.precision, "max_evaluations": meter.budget * workers}
    options |= {"accuracy": job.accuracy, "speedup": max(job.speedup, 1)} if told else {}
    result = helpers.simulate(cost, variables, callback=events, **options, **job.options)
    wait = events[-1].time - events.of(agps.events.EvaluationStarted)[0].time
    return result, wait if workers > 1 else meter.work


def ours(job, told):
    result, score = solve(job, told)
    return Row(score, job.left(result.x), vouches(result))


def peer(descend, rungs, job):
    """With several starts, it descends from as many random points."""
    meter, random = Meter(job), np.random.default_rng(0)
    box = (job.bounds.T - job.x0) / job.step
    with contextlib.suppress(OverBudget):
        for start in range(job.options.get("starts", 1)):
            z = random.uniform(*box) if start else np.zeros(len(job.x0))
            for coarse, first, last in rungs:
                z = descend(job, partial(meter.in_steps, coarse=coarse), z, box, first, last)
    return Row(meter.work, job.left(meter.best_so_far()))


def cobyqa(job, simulate, z, box, first, last):
    def loads(z):
        return [job.outputs(simulate(z))[name] / limit for name, limit in job.limits.items()]

    constraints = [NonlinearConstraint(loads, -np.inf, 1)] if job.limits else []
    if job.rows:
        constraints.append(LinearConstraint(job.rows[0] * job.step, -np.inf, job.rows[1] - job.rows[0] @ job.x0))
    options = {"initial_tr_radius": first, "final_tr_radius": last, "maxfev": 10**5}
    options |= {"feasibility_tol": SLACK} if job.limits else {}
    problem = {"bounds": Bounds(*box), "constraints": constraints, "options": options}
    return minimize(lambda z: job.outputs(simulate(z))["cost"], z, method="COBYQA", **problem).x


def dfols(job, simulate, z, box, first, last):
    import dfols

    return dfols.solve(simulate, z, bounds=tuple(box), rhobeg=first, rhoend=last, maxfun=10**5, do_logging=False).x


def cma_es(job, simulate, z, box, first, last):
    import cma

    options = {"bounds": list(box), "tolfun": job.accuracy, "seed": 1, "verbose": -9}
    return cma.fmin2(lambda z: job.outputs(simulate(z))["cost"], z, first, options)[0]


def evolution(job, simulate, z, box, first, last):
    """SciPy's differential evolution. It works in the job's own units, in which the whole numbers are whole."""

    def outputs(x):
        return job.outputs(simulate((x - job.x0) / job.step))

    def loads(x):
        return [outputs(x)[name] / limit for name, limit in job.limits.items()]

    options = {"integrality": np.isin(np.arange(len(z)), job.whole), "popsize": 5, "polish": False, "rng": 0}
    options |= {"constraints": NonlinearConstraint(loads, -np.inf, 1)} if job.limits else {}
    differential_evolution(lambda x: outputs(x)["cost"], job.bounds, x0=job.x0, tol=0, atol=job.accuracy, **options)
    return z


def solvers_for(job, kinked=False):
    """By name, what runs agps on this job, and each peer that suits it."""
    name, descend = ("DFO-LS", dfols) if "objective" in job.options else ("COBYQA", cobyqa)
    peers = {name: (descend, FINAL if job.precision else [(False, 1.0, 1e-6)])}  # our own last step, on exact costs
    peers |= {f"{name} ladder": (descend, LADDER)} if job.precision else {}
    peers |= {"CMA-ES": (cma_es, FINAL)} if kinked and not job.limits else {}
    peers = {"differential evolution": (evolution, FINAL)} if job.whole else peers
    own = {"told": partial(ours, job, True), "default": partial(ours, job, False)}
    return own | {name: partial(peer, *each, job) for name, each in peers.items()}
