"""The families of problems. Each yields the name of a run, and its solvers: `told`, `default` and the peers."""

import contextlib
from dataclasses import replace
from functools import partial
from importlib import import_module
from itertools import count, islice

import numpy as np

import agps
from tests.benchmarks import designs, simulations
from tests.benchmarks.fits.problems import calibrations
from tests.benchmarks.job import Job
from tests.benchmarks.scoreboard import costs
from tests.benchmarks.scoreboard.costs import posed
from tests.benchmarks.scoreboard.runs import Row, solvers_for

LOSSES = {"max": lambda residuals: np.abs(residuals).max(), "sum": lambda residuals: np.abs(residuals).sum()}
LEAST_LOSSES = {  # the greatest and the sum of the residuals' sizes, by SLSQP on the smooth form with -t <= r <= t
    "food_chain": (0.11983086, 1.4305909),
    "isomerization": (0.01438393, 0.25768984),
    "drug_dose": (0.13182107, 1.4987035),
    "aquifer": (0.0086745676, 0.10718584),
    "fermenter": (0.46185264, 9.2288562),
}


def nearby_starts(job):
    """The job, and then the same from random starts within a first step, at which the simulator does not fail."""
    yield job
    for seed in count(1):
        x = np.clip(job.x0 + job.step * np.random.default_rng(seed).uniform(-1, 1, len(job.x0)), *job.bounds.T)
        x[list(job.whole)] = x[list(job.whole)].round()
        with contextlib.suppress(Exception):
            moved = job.started_at(x)
            if moved.speedup:
                yield moved


def from_starts(jobs, starts, **more):
    for job in jobs:
        for start, moved in enumerate(islice(nearby_starts(job), starts)):
            yield f"{job.name} #{start}", solvers_for(moved, **more)


def as_job(problem, share, **more):
    """A problem of `simulations`, `fits` or `more_wild`, whose accuracy is this share of the start's gap."""
    bounds = [(-np.inf, np.inf)] * len(problem.x0) if problem.bounds is None else problem.bounds
    rows = zip(problem.x0, *np.transpose(bounds), problem.step, strict=True)
    job = {"name": problem.name, "best": problem.least, "accuracy": share * problem.gap, "simulate": problem.simulate}
    job |= {"precision": agps.Precision(problem.coarsest, problem.finest)}
    return Job(variables={f"x{at}": row for at, row in enumerate(rows)}, **job | more)


def as_fit(job):
    return replace(job, calibration=True, options={"objective": agps.LeastSquares()})


def _simulations(*names):
    return [as_job(each, 1e-3) for each in simulations.problems() if each.name in names]


def _valleys(error, share=1e-4):
    yield posed(costs.ellipsoid, [-3, 3, -2, 4, -1], (-5, 5), error, share)
    yield posed(costs.rosenbrock, [0.3] * 4, (-1, 2), error, share)
    yield posed(costs.exponentials, [2, -1, 1.5, -2, 1, 0.5], (-3, 3), error, share)
    yield posed(costs.zakharov, [1, 1, -0.5], (-2, 2), error, share)
    yield posed(costs.log_sum_exp, [2, -2, 1, 2, -1], (-3, 3), error, share)


def _designs(*names):
    for design in (each for each in designs.ENGINEERING if each.name in names):

        def simulate(x, eps, design=design):
            return {name: value + (name != "cost") for name, value in design.outputs(x).items()}, 1.0

        yield Job(
            name=design.name,
            variables={each.name: (each.start, each.lower, each.upper, each.step) for each in design.variables},
            precision=None,
            simulate=simulate,
            best=design.least,
            accuracy=design.least / 100,
            limits={each.name: 1.0 for each in design.limits},
            whole=tuple(at for at, each in enumerate(design.variables) if each.integer),
        )


def smooth():
    return from_starts([*_valleys("mesh", 1e-3), *_simulations("heated_rod", "batch_reactor")], 3)


def noisy():
    return from_starts([*_valleys("noise"), *_simulations("predator_prey", "pid_tuning", "office")], 3)


def exact():
    return from_starts(_valleys(None, 1e-6), 3)


def linear():
    return ((job.name, solvers_for(job)) for seed in (1, 2, 3) for job in costs.on_faces(seed))


def limits():
    jobs = [posed(costs.cantilever, [8] * 5, (1, 10), error, 3e-3, name=f"beam, {error}") for error in costs.ERRORS]
    jobs += [posed(costs.ball, [0.1] * 4, (-2, 2), error, 1e-3, name=f"ball, {error}") for error in costs.ERRORS]
    return from_starts([*jobs, *_designs("welded_beam")], 3)


def _kinked_fits():
    for problem in (each for each in calibrations() if each.name in LEAST_LOSSES):
        for (name, loss), best in zip(LOSSES.items(), LEAST_LOSSES[problem.name], strict=True):
            accuracy = (loss(problem.simulate(problem.x0, problem.finest)[0]) - best) / 100
            more = {"calibration": True, "loss": loss, "best": best, "accuracy": accuracy}
            yield name, as_job(problem, 0, name=f"{problem.name} {name}", **more)


def kinked():
    """The simulator returns only the greatest misfit of a calibration, or the sum of their sizes."""
    return from_starts([job for _, job in _kinked_fits()], 3, kinked=True)


def derived():
    """The same, but it returns each misfit, and the cost is derived from them."""
    jobs = [replace(job, options={"derived": {"cost": f"{name}(abs(r))"}}) for name, job in _kinked_fits()]
    return from_starts(jobs, 1, kinked=True)


def fits():
    return from_starts([as_fit(as_job(each, 1e-4)) for each in calibrations()], 4)


def large():
    jobs = [
        posed(costs.ellipsoid, [3] * 15, (-5, 5), "mesh", 1e-3),
        posed(costs.cantilever, [25] * 15, (1, 30), "mesh", 3e-3),
        posed(costs.broyden, [-1.5] * 20, (-2, 0), "noise", 1e-3),
        posed(costs.exponentials, [0.5] * 30, (-2, 2), "mesh", 1e-3),
    ]
    return from_starts(jobs, 2)


def whole():
    def ribs(x):
        return costs.ellipsoid((x - [7, 3, 0, 0]) / [3, 3, 1, 1] + np.sin([1, 2, 3, 4]))

    bounds, best = [(0, 20), (0, 12), (-5, 5), (-5, 5)], [7, 3, 0, 0]
    jobs = [
        posed(ribs, [15, 9, 3, -3], bounds, each, 1e-3, best, f"ribs, {each}", whole=(0, 1)) for each in ("noise", None)
    ]
    return from_starts([*jobs, *_designs("pressure_vessel", "speed_reducer")], 3)


def _with_tables(misleading):
    """Sixty results from a box round the optimum, a fifth of each range wide. A misleading table has them shuffled."""
    for error in ("noise", None):
        jobs = [posed(costs.bowl, [3] * 5, (-5, 5), error), *islice(_valleys(error), 3)]
        for job, seed in ((job, seed) for job in jobs for seed in range(1 if misleading else 2)):
            random = np.random.default_rng(seed)
            centre = job.best_x + job.step * random.uniform(-0.5, 0.5, len(job.x0))
            places = random.uniform(*np.clip([centre - job.step, centre + job.step], *job.bounds.T), (60, len(centre)))
            said = [job.simulate(x, job.eps_final)[0] for x in (random.permutation(places) if misleading else places)]
            known = [dict(zip(job.variables, x, strict=True)) | each for x, each in zip(places, said, strict=True)]
            yield f"{job.name}, {error} #{seed}", solvers_for(replace(job, options={"known": known}))


def starts():
    """A race of eight. Solved means the global minimum."""
    problems = [
        (costs.six_hump_camel, [(-3, 3), (-2, 2)], [0.089842, -0.712656]),
        (costs.rastrigin, [(-4, 5.12)] * 2, [0, 0]),
        (costs.styblinski_tang, [(-5, 5)] * 3, [-2.903534] * 3),
        (costs.hartmann, [(0, 1)] * 3, [0.114614, 0.555649, 0.852547]),
    ]
    for cost, bounds, best in problems:
        job = posed(cost, np.dot(bounds, [0.9, 0.1]), bounds, "noise", 1e-3, best)
        for seed in range(4):
            yield f"{job.name} #{seed}", solvers_for(replace(job, options={"starts": 8, "seed": seed}))


def workers():
    """On eight. The score is the wait."""
    jobs = [*islice(_valleys("mesh", 1e-3), 3), *_simulations("predator_prey"), as_fit(as_job(calibrations()[1], 1e-4))]
    jobs.append(posed(costs.cantilever, [8] * 5, (1, 10), "mesh", 3e-3))
    return from_starts([replace(job, options=job.options | {"workers": 8}) for job in jobs], 2)


def fronts():
    """Solved means 97% of the hypervolume."""
    from tests.benchmarks.trade_offs import peers, problems

    def row(work, share, vouched=False):
        return Row(work, (1 - share) / (1 - peers.GOOD), vouched)

    for case in (each for each in problems.TUNED_ON if each.name in ("zdt1", "tnk", "osy")):
        case.share([case.start(0)])  # it finds the true front once, and not in each process
        for seed in range(3):
            solvers = {"default": lambda case=case, seed=seed: row(*case.solve(seed))}
            yield (
                f"{case.name} #{seed}",
                solvers | {"NSGA-II": lambda case=case, seed=seed: row(*peers.nsga2(case, seed, 20))},
            )


def random():
    """The score is the share of the gap that the budget leaves or, told a tenth of the gap, the replications."""
    from tests.benchmarks.random.problems import HELD_OUT

    def run(problem, seed, told):
        result = problem.solve(problem.budget * (2 if told else 1), seed, accuracy=problem.gap / 10 if told else None)
        share = (problem.mean(result.x) - problem.least) / problem.gap
        return Row(result.nfev if told else max(share, 1e-3), 10 * share, result.status == "accuracy_met")

    def astro_df(problem, seed):
        from tests.benchmarks.random import peers

        share = (problem.mean(peers.solve("ASTRO-DF", problem, problem.budget, seed)) - problem.least) / problem.gap
        return Row(max(share, 1e-3), 10 * share)

    for problem in (each for each in HELD_OUT if not each.is_chaotic and each.gap):
        for seed in range(3):
            solvers = {mode: partial(run, problem, seed, mode == "told") for mode in ("told", "default")}
            yield f"{problem.name} #{seed}", solvers | {"default ASTRO-DF": partial(astro_df, problem, seed)}


def gradients(held_out=False):
    from tests.benchmarks.gradients import designs, runs

    return runs.family(designs.HELD_OUT if held_out else designs.TUNED_ON)


def optima():
    from tests.benchmarks.optima import designs, runs

    return runs.family(designs.DESIGNS)


def program(name):
    """A job on a third-party simulator. A calibration is posed with its residuals."""
    module, attribute = ("bracket", "BY_ZONE") if name == "bracket_zones" else (name, "JOB")
    job = getattr(import_module(f"tests.benchmarks.programs.{module}"), attribute)
    return as_fit(job) if job.calibration else job


def _programs(*names, starts=4):
    for name in names:  # the snubber's further starts lie in another valley, where any answer would count as false
        yield from from_starts([program(name)], 2 if name == "snubber" else starts)


def _more_wild(form):
    from tests.benchmarks import more_wild
    from tests.benchmarks.fits.problems import more_wild as with_residuals

    if form == "fits":
        return from_starts([as_fit(as_job(each, 1e-5)) for each in with_residuals()], 1)
    if form == "absolute":
        problems = more_wild.kinked(more_wild.least_absolute_sums())
        return from_starts([as_job(each, 1e-5, precision=None) for each in problems], 1, kinked=True)
    return from_starts([as_job(each, 1e-4) for each in more_wild.with_synthetic_error()], 1)


QUICK = {
    **{each.__name__: each for each in (smooth, noisy, exact, linear, limits, kinked, derived, fits, large, whole)},
    "earlier": partial(_with_tables, misleading=False),
    "misled": partial(_with_tables, misleading=True),
    **{each.__name__: each for each in (starts, workers, fronts, random, gradients, optima)},
}
PROGRAMS = {
    "designs": partial(_programs, "yagi", "bracket_zones", "ponds", "heat_spreader", "marimba", "snubber"),
    "calibrations": partial(_programs, "ignition", "battery", "packed_bed"),
    "held-out": partial(_programs, "afterburner", "moxon", "crane", "end_quench"),
    "hidden-peak": partial(_programs, "bracket", starts=2),
}
MORE_WILD = {f"more-wild-{form}": partial(_more_wild, form) for form in ("costs", "fits", "absolute")}
FAMILIES = QUICK | PROGRAMS | MORE_WILD | {"gradients-held-out": partial(gradients, held_out=True)}
