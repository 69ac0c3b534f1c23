"""Calibrations: the work against DFO-LS, how often the standard errors hold the truth, and our own time.

python -m tests.benchmarks.fits [--reuse] [work | coverage | time ...]
"""

import sys
import time
import warnings
from functools import partial

import numpy as np

import agps
from tests.benchmarks import solvers
from tests.benchmarks.fits import problems
from tests.benchmarks.meter import count_solved, saving
from tests.benchmarks.peer_runs import peer_run
from tests.benchmarks.targets import at_least, at_most, finish
from tests.benchmarks.work import works
from tests.helpers import solve

PEERS = {"DFO-LS": solvers.dfols, "DFO-LS ladder": partial(solvers.dfols, ladder=True)}
TARGETS = {  # by set, and whether agps is told the accuracy: how many to solve, and each peer's work over ours
    ("calibrations", True): (6, {"DFO-LS": 3.5, "DFO-LS ladder": 2.5}),
    ("calibrations", False): (6, {"DFO-LS": 1.5, "DFO-LS ladder": 1}),
    ("more_wild", True): (47, {"DFO-LS": 1, "DFO-LS ladder": 1}),
}


def work():
    for (name, told), (to_solve, savings) in TARGETS.items():
        print(f"\n{name}, whole runs, {'told the accuracy' if told else 'default options'}")
        chosen = getattr(problems, name)()
        ours = works(partial(solvers.ours_fit, told=told), chosen, whole=True)
        yield at_least("solved", count_solved(ours), to_solve)
        for peer, target in savings.items():
            theirs = peer_run(f"fits {name} {peer}", partial(works, PEERS[peer], chosen, whole=True))
            label, figure = f"{peer} solves {count_solved(theirs)}; its work over ours", saving(ours, theirs)
            yield at_least(label, figure, target)
            ratios = {key: spent / ours[key] if ours[key] else 0 for key, spent in theirs.items() if spent}
            print("         we lose on:", {key: round(ratio, 2) for key, ratio in ratios.items() if ratio < 1})


def coverage():
    print("\nthe share of 200 noisy data sets whose 95% interval holds the truth")
    truth, sigma, held = np.array([1.1, 1.0, 1.2, 0.8]), 0.05, []
    clean = problems.food_chain(truth, 1e-10)[0].ravel()
    for seed in range(200):
        data = clean + sigma * np.random.default_rng(seed).normal(size=len(clean))
        result = solve(
            lambda x, eps: problems.food_chain(x, eps)[0].ravel(),
            [0.7, 0.9, 0.8, 0.7],
            bounds=[(0.2, 2.2)] * 4,
            objective=agps.LeastSquares(data, sigma if seed % 2 else None),
            precision=agps.Precision(1e-2, 1e-6),
            accuracy="1%",
        )
        errors = np.array(list(result.fit.standard_errors.values()))
        held.append((np.abs(result.x - truth) < 1.96 * errors) & np.isfinite(errors))
    shares = np.mean(held, axis=0)
    yield at_least(f"the least of {shares}", shares.min(), 0.9)
    yield at_most("the greatest", shares.max(), 0.99)


def own_time():
    print("\nour own time for each evaluation, with 10 parameters")
    few, many = _seconds_each(10_000), _seconds_each(100_000)
    yield at_most("seconds with 10,000 residuals", few, 0.1)
    yield at_most("with 100,000, over that", many / few, 10)


def _seconds_each(count):
    times, simulating = np.linspace(0, 1, count), []

    def peaks(x, eps):
        began = time.perf_counter()
        curve = sum(x[at] * np.exp(-(((times - 0.1 - at / 5) / (0.05 * x[5 + at])) ** 2)) for at in range(5))
        curve += eps * np.sin(40 * times * x[0])
        simulating.append(time.perf_counter() - began)
        return curve

    data = peaks(np.linspace(1.2, 2, 10), 0) + 0.01 * np.random.default_rng(0).normal(size=count)
    options = {"bounds": [(0.2, 4)] * 10, "precision": agps.Precision(1e-2, 1e-6)}
    began = time.perf_counter()
    result = solve(peaks, np.ones(10), objective=agps.LeastSquares(data, 0.01), **options)
    assert result.success
    return (time.perf_counter() - began - sum(simulating[1:])) / result.nfev


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parts = {"work": work, "coverage": coverage, "time": own_time}
    names = [name for name in sys.argv[1:] if not name.startswith("-")] or parts
    finish(*[met for name in names for met in parts[name]()])
