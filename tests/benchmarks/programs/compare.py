"""The jobs, the solvers, and the measure of a whole run.

Each solver runs until it stops by itself. The point that it returns is simulated again at the final precision, and its
distance from the best known cost is given in units of the job's accuracy. Above 1, or infeasible, is a miss.
"""

from dataclasses import asdict, dataclass
from functools import partial
from importlib import import_module

import anyio
import numpy as np
from scipy.optimize import Bounds, NonlinearConstraint, minimize

import agps
from tests.benchmarks.peer_runs import peer_run
from tests.benchmarks.solvers import dfols_descent

JUDGED = ["ignition", "yagi", "bracket_zones", "battery", "ponds"]
TUNING = [*JUDGED, "bracket", "heat_spreader", "marimba", "snubber", "packed_bed"]
HELD_OUT = ["afterburner", "moxon", "end_quench", "crane"]
SLACK = 1e-4  # the share by which an output may exceed its limit


@dataclass(frozen=True)
class Row:
    work: float  # in the job's own count; `job.final_work` is that of one run at the final precision
    evaluations: int
    final_evaluations: int
    distance: float  # (cost - best) / accuracy
    feasible: bool
    status: str

    @property
    def solved(self):
        return self.feasible and self.distance <= 1


class OverBudget(Exception):
    """Ends a peer's run."""


class Meter:
    """The simulator that solvers call. A (point, eps) is paid for once, and 200 (n + 1) are allowed."""

    def __init__(self, job):
        self.job, self.budget = job, 200 * (len(job.x0) + 1)
        self.work, self.answers, self._last_work = 0.0, {}, {}

    def __call__(self, x, eps):
        return self.job.outputs(self.answer(x, eps))

    def answer(self, x, eps):
        key = tuple(map(float, x)), eps
        if key not in self.answers:
            try:
                self.answers[key], self._last_work[eps] = self.job.simulate(np.array(x, float), eps)
            finally:  # a failure costs as much as the last run at that precision
                self.work += self._last_work.get(eps, 0)
        return self.answers[key]


def problem_of(job):
    limits = [agps.OutputConstraint(name, upper=limit) for name, limit in job.limits.items()]
    return {"x0": job.x0, "bounds": job.bounds, "step": job.step, "constraints": limits, "precision": job.precision}


def is_feasible(job, outputs):
    return all(outputs[name] <= limit * (1 + SLACK) for name, limit in job.limits.items())


def ours(job, meter, **options):
    async def cost(x, eps):
        return meter.answer(x, eps) if "objective" in options else meter(x, eps)

    options |= problem_of(job) | {"workers": 1, "progress": False, "max_evaluations": meter.budget}
    result = anyio.run(lambda: agps.optimize(cost, **options))
    return result.x, str(result.status)


def ours_told(job, meter, **options):
    return ours(job, meter, accuracy=job.accuracy, speedup=job.speedup, **options)


def cobyqa(job, meter, first_radius=1, last_radius=1e-3):
    """At the final precision throughout, in units of the first step, down to a thousandth of it."""

    def outputs(z):
        if len(meter.answers) >= meter.budget:
            raise OverBudget
        return meter(job.x0 + job.step * z, job.eps_final)

    def loads(z):
        return [outputs(z)[name] / limit for name, limit in job.limits.items()]

    radii = {"initial_tr_radius": first_radius, "final_tr_radius": last_radius}
    try:
        result = minimize(
            lambda z: outputs(z)["cost"],
            np.zeros(len(job.x0)),
            method="COBYQA",
            bounds=Bounds(*(job.bounds.T - job.x0) / job.step),
            constraints=[NonlinearConstraint(loads, -np.inf, 1)] if job.limits else [],
            options={**radii, "feasibility_tol": SLACK, "maxfev": 10**5},
        )
    except OverBudget:
        return job.x0, "max_evaluations"
    return job.x0 + job.step * result.x, "converged" if result.success else "failed"


def dfols(job, meter):
    """Likewise, with the residuals of a calibration in view."""
    box, start = (job.bounds.T - job.x0) / job.step, np.zeros(len(job.x0))
    z = dfols_descent(lambda z: meter.answer(job.x0 + job.step * z, job.eps_final), start, box, 1.0, 1e-3)
    return job.x0 + job.step * z, "converged"


SOLVERS = {
    "cobyqa": cobyqa,
    "default": ours,
    "told": ours_told,
    "dfols": dfols,
    "fit default": partial(ours, objective=agps.LeastSquares()),
    "fit told": partial(ours_told, objective=agps.LeastSquares()),
}
PEERS = {"cobyqa": "COBYQA", "dfols": "DFO-LS"}


def load(name):
    """Only this job's simulator is imported."""
    module, attribute = ("bracket", "BY_ZONE") if name == "bracket_zones" else (name, "JOB")
    return getattr(import_module(f"{__package__}.{module}"), attribute)


def run(solver, job):
    """`solver` is a key of SOLVERS, or a function like them: (job, meter) -> its point, its status."""
    meter = Meter(job)
    x, status = (solver if callable(solver) else SOLVERS[solver])(job, meter)
    outputs = job.outputs(job.simulate(np.array(x, float), job.eps_final)[0])
    return Row(
        work=meter.work,
        evaluations=len(meter.answers),
        final_evaluations=sum(eps == job.eps_final for _, eps in meter.answers),
        distance=round((outputs["cost"] - job.best) / job.accuracy, 4),
        feasible=is_feasible(job, outputs),
        status=status,
    )


def peer_row(job, peer="cobyqa"):
    return Row(**peer_run(f"programs {job.name} {PEERS[peer]}", lambda: asdict(run(peer, job))))
