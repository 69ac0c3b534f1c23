"""Random simulators: the gap left against SimOpt's solvers, how often the intervals and claims hold, and our own time.

python -m tests.benchmarks.random [gap | skewed | peers | claims | limits | time ...]
"""

import os
import sys
import time
import warnings
from statistics import geometric_mean, median

import numpy as np

import agps
from tests.benchmarks.random.problems import HELD_OUT, LIMITED, SKEWED
from tests.benchmarks.targets import at_least, at_most, finish
from tests.helpers import solve

RUNS = 15
RESOLVED = 1e-4  # of the gap: the large samples tell no less


def _shares_left(name, solver):
    """The median of the runs, at a fifth of each budget and at all of it."""
    shares = []
    for problem in HELD_OUT:
        for budget in (problem.budget // 5, problem.budget):
            lefts = (problem.mean(solver(problem, budget, run)) - problem.least for run in range(RUNS))
            shares.append(max(median(lefts) / problem.gap, RESOLVED))
        print(f"{name:12} {problem.name:22} {100 * shares[-2]:6.3g}% {100 * shares[-1]:6.3g}%", flush=True)
    print(f"{name}: {100 * geometric_mean(shares):.3g}% of the gap is left, in geometric mean")
    return shares


def gap():
    covered = []

    def solver(problem, budget, run):
        result = problem.solve(budget, run)
        covered.append(result.interval[0] <= problem.mean(result.x) <= result.interval[1])
        return result.x

    _shares_left("agps", solver)
    yield at_least(f"the share of {len(covered)} intervals that hold the mean", np.mean(covered), 0.92)
    yield at_most("the same", np.mean(covered), 0.98)


def skewed():
    covered = []
    for problem in SKEWED:
        results = [problem.solve(problem.budget, run) for run in range(1000, 1000 + 3 * RUNS)]
        covered += (own := [each.interval[0] <= problem.mean(each.x) <= each.interval[1] for each in results])
        print(f"{problem.name:22} {sum(own)} of {len(own)} intervals hold the mean", flush=True)
    yield at_least(f"the share of all {len(covered)}", np.mean(covered), 0.92)


def peers():
    os.environ["MRG32K3A_BACKEND"] = "rust"
    from tests.benchmarks.random import peers

    rows = [_shares_left(name, lambda *given, name=name: peers.solve(name, *given)) for name in peers.SOLVERS]
    print(f"the best peer of each cell: {100 * geometric_mean(np.min(rows, axis=0)):.3g}%")
    return []


def claims():
    lefts, count = [], 0
    for problem, share in ((problem, share) for problem in HELD_OUT for share in (0.1, 0.02)):
        results = [problem.solve(3 * problem.budget, run, accuracy=share * problem.gap) for run in range(RUNS // 2)]
        met = [each for each in results if each.status == "accuracy_met"]
        own = [(problem.mean(each.x) - problem.least) / (share * problem.gap) for each in met]
        spent = median(each.nfev for each in results)
        print(f"{problem.name:22} {share:4} {len(met)} claims, {spent:5} runs, at most {max(own, default=0):.2f} left")
        lefts, count = lefts + own, count + len(results)
    yield at_least(f"of {len(lefts)} claims in {count} runs, the share that is true", np.mean(np.less(lefts, 1)), 0.9)


def limits():
    holding, count = [], 0
    for problem in LIMITED:
        results = [
            problem.solve(budget, run) for budget in (problem.budget // 4, problem.budget) for run in range(RUNS)
        ]
        own = [problem.means(each.x)[1] <= problem.limit for each in results if each.success]
        left = median(problem.mean(each.x) - problem.least for each in results[RUNS:]) / problem.gap
        print(f"{problem.name:22} {len(own)} successes, {sum(own)} true; {100 * left:.2g}% of the gap left", flush=True)
        holding, count = holding + own, count + len(results)
    yield at_least(f"of {len(holding)} successes in {count} runs, the share within the limit", np.mean(holding), 0.9)


def own_time():
    def milliseconds_each(budget):
        def cost(x, seed):
            return float(x @ x) + seed * 2654435761 % 2**32 / 2**32 * (1 + x[0])

        began = time.process_time()
        solve(cost, [1.0] * 10, replications=agps.Replications(), max_evaluations=budget)
        return 1000 * (time.process_time() - began) / budget

    milliseconds_each(200)  # the imports
    few, many = milliseconds_each(2_000), milliseconds_each(20_000)
    yield at_most("milliseconds for each of 20,000 replications, n = 10", many, 2)
    yield at_most("over that for each of 2,000", many / few, 1.1)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parts = {"gap": gap, "skewed": skewed, "peers": peers, "claims": claims, "limits": limits, "time": own_time}
    finish(*[met for name in sys.argv[1:] or parts for met in parts[name]()])
