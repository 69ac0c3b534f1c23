"""A run of one-second simulations on a Dask cluster, beside the same run on local workers."""

import time

import agps
from agps_dask import DaskEvaluator
from agps_subprocess import SubprocessEvaluator
from tests.benchmarks.targets import at_most, finish
from tests.plugins.clusters import local_cluster

WORKERS = 4
SCRIPT = 'sleep 1; awk "BEGIN { printf \\"%.17g\\", ($0 - 1.3) ^ 2 + 3 * ($1 - ($0)) ^ 2 + ($2 + 0.4) ^ 2 }"'


def seconds(evaluator):
    """The iterates are deterministic, so both runs take one path."""
    options = {"step": 1, "tol": 0.02, "method": "hooke-jeeves", "workers": WORKERS, "deterministic": True}
    began = time.perf_counter()
    result = agps.optimize_sync(evaluator, [0, 0, 0], progress=False, **options)
    took = time.perf_counter() - began
    print(f"{type(evaluator).__name__}: {took:.1f} s, {result.nfev} simulations, {result.cancelled} cancelled")
    return took


if __name__ == "__main__":
    simulator = SubprocessEvaluator(["sh", "-c", SCRIPT, "{{x0}}", "{{x1}}", "{{x2}}"])
    local = seconds(simulator)
    with local_cluster(WORKERS) as client:
        finish(at_most("wall time, cluster over local", seconds(DaskEvaluator(simulator, client)) / local, 1.1))
