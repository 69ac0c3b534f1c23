"""Whether a run that is told an accuracy stops within it, on Moré-Wild with its synthetic error."""

import warnings

import numpy as np

from tests.benchmarks import more_wild, solvers
from tests.benchmarks.meter import Meter
from tests.benchmarks.targets import at_least, finish
from tests.helpers import solve

SHARES = (1e-2, 1e-4)  # the accuracies, as shares of the start's gap


def distance(problem, share):
    """From the least cost, in units of the accuracy. NaN if the run is no success."""
    meter, accuracy = Meter(problem, whole=True), share * problem.gap
    result = solve(meter, accuracy=accuracy, **solvers.arguments(meter))
    found = (problem.exact(result.x) - problem.least) / accuracy
    if found > 1 or not result.success:
        print(
            f"         {problem.name}: {result.status} at {found:.3g} times the accuracy, {len(result.caveats)} caveats"
        )
    return found if result.success else np.nan


def judge(label, distances):
    successes = distances[~np.isnan(distances)]
    return [
        at_least(f"{label}: share that ends in success", len(successes) / len(distances), 0.9),
        at_least(f"{label}: of those, within the accuracy", np.mean(successes <= 1), 0.9),
        at_least(f"{label}: within ten times it", np.mean(successes <= 10), 0.95),
    ]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    table, met = [], []
    for share in SHARES:
        table.append(np.array([distance(problem, share) for problem in more_wild.with_synthetic_error()]))
        met += judge(f"{share:g} of the gap", table[-1])
    finish(*met, *judge("both", np.concatenate(table)))
