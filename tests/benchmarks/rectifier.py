"""The ngspice example's wall time, beside the same run at its final precision throughout."""

import time

import agps
from agps.cli import problem_file
from tests.benchmarks.targets import at_most, finish
from tests.helpers import ROOT


def seconds(label, problem, **changes):
    began = time.perf_counter()
    result = agps.optimize_sync(problem.evaluator, **problem.arguments | changes, progress=False)
    took = time.perf_counter() - began
    print(f"{label}: {took:.0f} s, {result.nfev} simulations, {result.status}, cost {result.fun:.6f} at {result.x}")
    assert result.success
    return took


if __name__ == "__main__":
    with problem_file.opened(ROOT / "examples/rectifier/problem.toml") as problem:
        schedule = problem.plan.schedule
        adaptive = seconds("adaptive", problem)
        fixed = seconds("fixed", problem, precision=schedule.final.value, tol=schedule.last_mesh_size)
    finish(at_most("adaptive over fixed", adaptive / fixed, 1), at_most("seconds", adaptive, 120))
