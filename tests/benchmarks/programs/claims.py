"""Whether `accuracy_met` is true, over several starts on each job.

python -m tests.benchmarks.programs.claims [STARTS] [JOB ...]

The first start is the job's own, and the others lie within a first step of it. A claim is false if COBYQA, begun at the
answer with small steps at the final precision, gains more than the accuracy. So another valley's bottom is no miss.
"""

import contextlib
import sys
import warnings
from dataclasses import replace
from itertools import count, islice
from statistics import geometric_mean

import numpy as np

from tests.benchmarks.programs.compare import JUDGED, Meter, cobyqa, is_feasible, load, ours_told
from tests.benchmarks.targets import at_least, at_most, finish


def started_at(job, x):
    rows = zip(x, job.variables.items(), strict=True)
    return replace(job, variables={name: (float(start), *row[1:]) for start, (name, row) in rows})


def nearby_starts(job):
    """The job, and then the same from random starts at which the simulator does not fail."""
    yield job
    for seed in count(1):
        x = job.x0 + job.step * np.random.default_rng(seed).uniform(-1, 1, len(job.x0))
        with contextlib.suppress(Exception):
            if (moved := started_at(job, np.clip(x, *job.bounds.T))).speedup:
                yield moved


def left_to_gain(job, x):
    """In accuracies."""
    meter = Meter(job)
    outputs, least = meter(x, job.eps_final), job.best
    if not is_feasible(job, outputs):
        return np.inf
    if outputs["cost"] - least > job.accuracy:
        cobyqa(started_at(job, x), meter, first_radius=0.2, last_radius=1e-2)
        least = min(each["cost"] for each in map(job.outputs, meter.answers.values()) if is_feasible(job, each))
    return (outputs["cost"] - least) / job.accuracy


def claim(job):
    """What is left if the run claims its accuracy, else NaN; and its work."""
    x, status = ours_told(job, meter := Meter(job))
    left, work = left_to_gain(job, x), meter.work / job.final_work
    print(f"{job.name:14} work {work:5.1f}  left {left:5.2f}  {status}", flush=True)
    return left if status == "accuracy_met" else np.nan, work


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    starts, names = int(sys.argv[1]) if sys.argv[1:] else 8, sys.argv[2:] or JUDGED
    left, work = np.array([claim(job) for name in names for job in islice(nearby_starts(load(name)), starts)]).T
    claimed = left[~np.isnan(left)]
    print(f"{len(claimed)} claims in {len(left)} runs, {np.sum(claimed > 1)} false; work {geometric_mean(work):.1f}")
    finish(
        at_least("share of the runs that claim", len(claimed) / len(left), 0.85),
        at_most("share of the claims that are false", np.mean(claimed > 1), 1 / 30),
        at_most("the most that a claim leaves, in accuracies", claimed.max(), 2),
    )
