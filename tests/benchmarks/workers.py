"""Time to a good point against the number of workers, in simulated time. See docs/benchmarks.md.

python -m tests.benchmarks.workers [WORKERS ...]

A simulation takes its work times a log-normal factor, whose logarithm has the standard deviation SPREAD.
"""

import math
import sys
import warnings
from statistics import NormalDist, geometric_mean

import trio

import agps
from tests.benchmarks import more_wild, solvers
from tests.benchmarks.meter import Meter, saving
from tests.benchmarks.targets import at_least, finish
from tests.helpers import Events, scatter, simulate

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


def seconds(problem, x, eps, spread):
    return problem.simulate(x, eps)[1] * math.exp(NormalDist(0, spread).inv_cdf(scatter(x, eps) + 2**-33))


def time_to_target(problem, workers):
    meter, ends = Meter(problem), [0.0]
    meter.budget *= workers

    async def cost(x, eps):
        began = trio.current_time()
        await trio.sleep(seconds(problem, x, eps, SPREAD))
        if not meter.over:
            ends[:] = [min(ends[0] or began, began), trio.current_time()]
        return meter(x, eps)

    simulate(cost, workers=workers, **solvers.arguments(meter))
    return ends[1] - ends[0] if meter.hit else None


def gain_of_cancelling(problems, spread):
    """For the same 100 iterations of coordinate search on 8 workers, over a run that cancels nothing.

    That run either waits for what is pending before its next poll, or polls on with the workers that are left.
    """

    def iterations(problem, cancels=False, waits=False):
        events, ends = Events(), [0.0]

        async def cost(x, eps):
            ends.append(trio.current_time() + seconds(problem, x, eps, spread))
            with trio.CancelScope(shield=not cancels):
                await trio.sleep_until(ends[-1])
            return problem.simulate(x, eps)[0]

        async def note(event):
            events(event)
            if waits and isinstance(event, agps.events.Iteration):
                await trio.sleep_until(max(ends))
            return isinstance(event, agps.events.Iteration) and event.number == 100

        options = {"method": "coordinate", "workers": 8, "deterministic": True, "callback": note}
        simulate(cost, **solvers.arguments(Meter(problem)) | options | {"max_evaluations": None})
        return events.iterates, events.of(agps.events.Iteration)[-1].time

    gains = {"waiting": [], "polling on": []}
    for problem in problems:
        path, fast = iterations(problem, cancels=True)
        for name, found in gains.items():
            same_path, slow = iterations(problem, waits=name == "waiting")
            assert path == same_path
            found.append(slow / fast)
    for name, found in gains.items():
        print(
            f"cancelling over {name}, σ = {spread}: {geometric_mean(found):.2f}, {min(found):.2f} to {max(found):.2f}"
        )
    return geometric_mean(gains["waiting"])


def speed_up(label, slow, fast):
    ratio = saving(fast, slow)
    each = " ".join(f"{slow[name] / fast[name]:5.1f}" if slow[name] and fast[name] else "    -" for name in NAMES)
    print(f"{label:22} {ratio:5.2f}   {each}", flush=True)
    return ratio


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    problems = {each.name: each for each in more_wild.with_synthetic_error()}

    def times(workers):
        return {name: time_to_target(problems[name], workers) for name in NAMES}

    print(f"{'speed-up':22} {'mean':>5}  ", *(f"n={len(problems[name].x0):<3}" for name in NAMES))
    alone, counts = times(1), sorted({8, *map(int, sys.argv[1:])})
    gains = {count: speed_up(f"{count} workers over one", alone, times(count)) for count in counts}
    cancelling = [gain_of_cancelling([problems[name] for name in NAMES], spread) for spread in (SPREAD, 3 * SPREAD)]
    finish(at_least("speed-up of 8 workers", gains[8], 3), at_least("gain of cancelling", min(cancelling), 1.2))
