"""Cases: the wait against a loop in the cost, our own time and memory, and the errors of a fit's outputs.

python -m tests.benchmarks.cases [wait | scale | errors | coverage ...]
"""

import math
import sys
import tempfile
import time
import tracemalloc
import warnings
from statistics import NormalDist, geometric_mean

import numpy as np
import trio
from scipy.integrate import solve_ivp

import agps
from tests.benchmarks.targets import at_least, at_most, finish
from tests.helpers import Events, scatter, simulate, solve

COUNT = 8


def _wait_and_simulations(problem, goal, spread, looped):
    """A robust design: each case moves the point by up to a fifth of a first step."""
    moves = np.random.default_rng(0).uniform(-0.2, 0.2, (COUNT, len(problem.x0))) * problem.step

    async def one(x, eps, case):
        cost, work = problem.simulate(x + moves[case["move"]], eps)
        await trio.sleep(work * math.exp(spread * NormalDist().inv_cdf(scatter(x, eps, case["move"]) + 2**-33)))
        return {"each": cost}

    async def loop(x, eps):
        return {"each": [(await one(x, eps, {"move": move}))["each"] for move in range(COUNT)]}

    events = Events()
    result = simulate(
        loop if looped else one,
        problem.x0,
        step=problem.step,
        precision=agps.Precision(problem.coarsest, problem.finest),
        derived={"cost": f"{goal}(each)"},
        accuracy=1e-3 * problem.gap,
        callback=events,
        **{} if looped else {"cases": [{"move": move} for move in range(COUNT)], "workers": COUNT},
    )
    return events[-1].time, result.nfev * (COUNT if looped else 1)


def wait():
    from tests.benchmarks import more_wild  # the tests use this module without the extra `bench`

    problems = [each for each in more_wild.with_synthetic_error() if len(each.x0) <= 5 and "bad" not in each.name]
    for spread in (0.0, 0.5):
        ratios = [
            np.divide(*(_wait_and_simulations(problem, goal, spread, looped) for looped in (True, False)))
            for problem in problems
            for goal in ("mean", "max")
        ]
        sooner, fewer = map(geometric_mean, zip(*ratios, strict=True))
        yield at_least(f"σ = {spread}, {len(ratios)} runs: times sooner than a loop", sooner, 5)
        yield at_most("times its simulations", 1 / fewer, 1.3)


def _own_time_and_memory(count, cache):
    def cost(x, case):
        return {"miss": (x[0] - case["load"]) ** 2 + x[1] ** 2, "stress": case["load"] / (3 + x[1])}

    options = {
        "cases": [{"load": load, "share": 1 / count} for load in np.linspace(0, 1, count)],
        "derived_per_case": {"margin": "1 - stress"},
        "derived": {"cost": "sum(share * miss)"},
        "constraints": agps.OutputConstraint("margin", lower=0.7),
        "max_evaluations": 10 * count,
        "workers": 8,
    }
    with tempfile.TemporaryDirectory() as folder:
        began = time.process_time()
        solve(cost, [1, 1], cache=folder if cache else None, **options)
        seconds = time.process_time() - began
    tracemalloc.start()
    with tempfile.TemporaryDirectory() as folder:
        solve(cost, [1, 1], cache=folder if cache else None, **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    print(f"{count} cases, cache {cache}: {100 * seconds / count:.2f} ms and {peak / count / 1e4:.1f} kB a simulation")
    return np.array([seconds, peak])


def scale():
    _own_time_and_memory(10, True)  # the imports
    for cache in (False, True):
        few, many = (_own_time_and_memory(count, cache) for count in (100, 1000))
        yield at_most("own time with 1,000 cases over that with 100", (many / few)[0], 10)
        yield at_most("memory", (many / few)[1], 10)


def _reactor(x, dose, times, eps):
    def rates(t, y):
        return [-x[0] * y[0], x[0] * y[0] - x[1] * y[1] / (x[2] + y[1])]

    return solve_ivp(rates, (0, times[-1]), [dose, 0], t_eval=times, rtol=eps, atol=eps / 100).y[1]


MODELS = {  # each with the truth, the noise, and a derived value
    "decay": (lambda x, dose, t, eps: dose * x[0] * np.exp(-x[1] * t) + x[2], [2, 0.4, 0.5], 0.1, "log(2) / b"),
    "ringing": (
        lambda x, dose, t, eps: dose * x[0] * np.exp(-x[1] * t) * np.cos(x[2] * t),
        [1.5, 0.25, 1.1],
        0.1,
        "c / (2 * b)",
    ),
    "reactor": (_reactor, [0.9, 1.2, 1.5], 0.03, "b / c"),
}
DOSES, TIMES = {"low": 1, "mid": 2, "high": 4}, np.linspace(0, 8, 17)


def curves_of(model, x, eps=1e-10):
    return np.concatenate([model(x, dose, TIMES, eps) for dose in DOSES.values()])


def calibrate(name, seed, sigma=None, **more):
    """The result, and the measurements of all tests in a row."""
    model, truth, noise, formula = MODELS[name]
    measured = curves_of(model, truth) + np.random.default_rng(seed).normal(0, noise, 3 * len(TIMES))
    table = {"test": np.repeat(list(DOSES), len(TIMES)), "t": np.tile(TIMES, 3), "y": measured}
    result = solve(
        lambda x, eps, case: {"t": TIMES, "y": model(x, case["dose"], TIMES, eps)},
        [agps.Variable(each, 0.85 * value, value / 5, 4 * value) for each, value in zip("abc", truth, strict=True)],
        cases={test: {"dose": dose} for test, dose in DOSES.items()},
        objective=agps.LeastSquares(agps.Curve("y", table, "t", sigma=sigma, by="test"), **more),
        derived={"figure": formula},
        precision=agps.Precision(1e-3, 1e-8),
        accuracy="0.01%",
    )
    return result, measured


def _with_lmfit(name, measured):
    import lmfit

    model, truth, _, formula = MODELS[name]
    peer = lmfit.Model(lambda t, a, b, c: curves_of(model, [a, b, c]))
    parameters = peer.make_params(**dict(zip("abc", truth, strict=True)))
    parameters.add("figure", expr=formula)
    fit = peer.fit(measured, parameters, t=TIMES, method="least_squares", fit_kws={"diff_step": 1e-5})
    band = fit.eval_uncertainty(sigma=1, dscale=1e-2)
    return [fit.params[each].value for each in "abc"], [each.stderr for each in fit.params.values()], band


def errors():
    for name in MODELS:
        worst = np.zeros(3)
        for seed in range(10):
            result, measured = calibrate(name, seed)
            fit = result.fit
            ours = result.x, [*fit.standard_errors.values(), fit.output_errors["figure"]], fit.output_errors["y"]
            pairs = zip(ours, _with_lmfit(name, measured), strict=True)
            worst = np.maximum(worst, [np.abs((np.add(a, 1e-9) / np.add(b, 1e-9)) - 1).max() for a, b in pairs])
        for what, share in zip(("estimates", "errors, also of a derived value", "bands"), worst, strict=True):
            yield at_most(f"{name}, 10 data sets: the most that {what} differ from lmfit's", share, 0.05)


def coverage():
    for name, (model, truth, noise, _) in MODELS.items():
        true, held = curves_of(model, truth), []
        for seed in range(200):
            curves = calibrate(name, seed, noise if seed % 2 else None)[0].fit.curves
            simulated, errors = (np.concatenate([getattr(c, part) for c in curves]) for part in ("simulated", "errors"))
            held += list((np.abs(simulated - true) <= 1.96 * errors)[true != 0])
        yield at_least(f"{name}: the share of places where the 95% band holds the truth", np.mean(held), 0.92)
        yield at_most("the same", np.mean(held), 0.98)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parts = {part.__name__: part for part in (wait, scale, errors, coverage)}
    finish(*[met for name in sys.argv[1:] or parts for met in parts[name]()])
