"""A study that is opened anew for each ask and each tell, against `optimize` with as many workers.

python -m tests.benchmarks.by_hand

By hand, a whole batch is measured before any of it is told. For `optimize`, the run times scatter, in simulated time.
"""

import tempfile
import warnings
from statistics import geometric_mean

import trio

import agps
from tests.benchmarks import more_wild
from tests.benchmarks.targets import at_most, finish
from tests.benchmarks.workers import SPREAD, seconds
from tests.helpers import simulate

WORKERS = 4
MOST = 250  # simulations: nobody runs a longer study by hand


def arguments(problem):
    precision = agps.Precision(problem.coarsest, problem.finest)
    return {"x0": problem.x0, "step": problem.step, "precision": precision, "accuracy": 1e-3 * problem.gap}


def by_hand(problem):
    count = 0
    with tempfile.TemporaryDirectory() as cache:
        while True:
            with agps.Study(cache=cache, **arguments(problem)) as study:
                if not (requests := study.ask(WORKERS)):
                    assert study.done
                    return count
            with agps.Study(cache=cache, **arguments(problem)) as study:
                study.tell_all({each.id: problem.simulate(each.x, each.eps)[0] for each in requests})
            count += len(requests)


def with_optimize(problem):
    async def cost(x, eps):
        await trio.sleep(seconds(problem, x, eps, SPREAD))
        return problem.simulate(x, eps)[0]

    return simulate(cost, workers=WORKERS, max_evaluations=MOST + 1, **arguments(problem)).nfev


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    ratios = []
    for problem in (each for each in more_wild.with_synthetic_error() if len(each.x0) <= 5 and "bad" not in each.name):
        if (automatic := with_optimize(problem)) > MOST:
            continue
        counts = by_hand(problem), automatic
        print("{:34} by hand {:4}, optimize {:4}".format(problem.name, *counts), flush=True)
        ratios.append(counts[0] / counts[1])
    finish(
        at_most(f"simulations by hand over those of optimize, on {len(ratios)} problems", geometric_mean(ratios), 1.3)
    )
