"""Time to a good point against the number of workers, in simulated time. See docs/benchmarks.md.

python -m tests.benchmarks.workers [WORKERS ...]

A simulation takes its work times a log-normal factor, whose logarithm has the standard deviation SPREAD.
"""

import math
import sys
import warnings
from dataclasses import replace
from statistics import NormalDist

import trio

from agps.search import METHODS
from tests.benchmarks import more_wild, solvers
from tests.benchmarks.meter import Meter, saving
from tests.benchmarks.targets import at_least, finish
from tests.helpers import scatter, simulate

SPREAD = 0.5
NAMES = (  # one of each family with 5 <= n <= 12 that one worker solves
    "mancino_5_good_start",
    "watson_6_good_start",
    "chebyquad_7",
    "bdqrtic_8",
    "heart_eight_good_start",
    "linear_full_rank_good_start",
    "brown_almost_linear",
    "osborne_two_good_start",
    "mancino_12_good_start",
)


def time_to_target(problem, workers, method):
    meter, ends = Meter(problem), [0.0]
    meter.budget *= workers

    async def cost(x, eps):
        factor = math.exp(NormalDist(0, SPREAD).inv_cdf(scatter(x, eps) + 2**-33))
        began = trio.current_time()
        await trio.sleep(problem.simulate(x, eps)[1] * factor)
        if not meter.over:
            ends[:] = [min(ends[0] or began, began), trio.current_time()]
        return meter(x, eps)

    simulate(cost, workers=workers, method=method, **solvers.arguments(meter))
    return ends[1] - ends[0] if meter.hit else None


def speed_up(label, slow, fast):
    ratio = saving(fast, slow)
    each = " ".join(f"{slow[name] / fast[name]:5.1f}" if slow[name] and fast[name] else "    -" for name in NAMES)
    print(f"{label:22} {ratio:5.2f}   {each}", flush=True)
    return ratio


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    problems = {each.name: each for each in more_wild.with_synthetic_error()}

    def times(workers, method="model", names=NAMES):
        return {name: time_to_target(problems[name], workers, method) for name in names}

    print(f"{'speed-up':22} {'mean':>5}  ", *(f"n={len(problems[name].x0):<3}" for name in NAMES))
    alone, counts = times(1), sorted({8, *map(int, sys.argv[1:])})
    gains = {count: speed_up(f"{count} workers over one", alone, times(count)) for count in counts}
    waiting = replace(METHODS["coordinate"], opportunistic=False)
    middling = [name for name, each in problems.items() if 5 <= len(each.x0) <= 12]
    slow, fast = times(8, waiting, middling), times(8, "coordinate", middling)
    both = sum(bool(slow[name] and fast[name]) for name in middling)
    print(f"coordinate search on 8 workers: cancelling is {saving(fast, slow):.2f} times as fast, on {both} problems")
    finish(at_least("speed-up of 8 workers", gains[8], 3))
