"""How long a whole run that is told its accuracy takes on several workers, in simulated time.

python -m tests.benchmarks.programs.elapsed [WORKERS,...] [STARTS] [JOB ...]

A simulation lasts its work times a log-normal factor, and the search's thinking takes no time. Both the wait and the
work are in runs at the final precision. A cancelled simulation adds to the work what it had used.
"""

import math
import sys
import warnings
from itertools import filterfalse, islice
from statistics import NormalDist, geometric_mean

import trio

import agps
from tests.benchmarks.programs.claims import left_to_gain, nearby_starts
from tests.benchmarks.programs.compare import JUDGED, load, problem_of
from tests.benchmarks.targets import at_least, at_most, finish
from tests.helpers import Events, scatter, simulate

SPREAD = 0.3  # the standard deviation of a run time's logarithm
TARGETS = {4: (2, 2), 16: (4, 3)}  # how many times sooner than on one worker, and for how many times the work


def wait_and_work(job, workers):
    last_work = {}

    async def cost(x, eps):
        try:
            answer, last_work[eps] = job.simulate(x, eps)
        finally:  # a failure lasts as long as the last run at that precision
            luck = math.exp(NormalDist(-(SPREAD**2) / 2, SPREAD).inv_cdf(scatter(x, eps) + 2**-33))
            await trio.sleep(last_work.get(eps, 0) * luck / job.final_work)
        return job.outputs(answer)

    events, told = Events(), {"accuracy": job.accuracy, "speedup": job.speedup}
    result = simulate(cost, workers=workers, callback=events, **told, **problem_of(job))
    wait = events[-1].time - events.of(agps.events.EvaluationStarted)[0].time
    work, left = sum(each.duration for each in result.history), left_to_gain(job, result.x)
    print(f"{job.name:14} {workers:3} workers  wait {wait:5.1f}  work {work:5.1f}  left {left:5.2f}  {result.status}")
    return wait, work, left if result.status == "accuracy_met" else math.nan


def judged(counts, jobs):
    means = {}
    for workers in [1, *counts]:
        waits, works, lefts = zip(*(wait_and_work(job, workers) for job in jobs), strict=True)
        means[workers], claims = (geometric_mean(waits), geometric_mean(works)), [*filterfalse(math.isnan, lefts)]
        print("geometric mean {:3} workers  wait {:5.1f}  work {:5.1f}".format(workers, *means[workers]))
        print(f"{len(claims)} claims in {len(jobs)} runs, {sum(left > 1 for left in claims)} false", flush=True)
        yield at_most(f"{workers} workers: the most that a claim leaves, in accuracies", max(claims, default=0), 2)
    for workers in TARGETS.keys() & means.keys():
        yield at_least(f"{workers} workers: times sooner", means[1][0] / means[workers][0], TARGETS[workers][0])
        yield at_most(f"{workers} workers: times the work", means[workers][1] / means[1][1], TARGETS[workers][1])
    if {16, 256} <= means.keys():
        yield at_most("the wait on 256 workers over that on 16", means[256][0] / means[16][0], 1)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    counts = [int(each) for each in sys.argv[1].split(",")] if sys.argv[1:] else [4, 16, 256]
    starts, names = int(sys.argv[2]) if sys.argv[2:] else 1, sys.argv[3:] or JUDGED
    finish(*judged(counts, [job for name in names for job in islice(nearby_starts(load(name)), starts)]))
