"""One evaluation of a trivial shell simulator, beside a bare launch of it.

python -m tests.benchmarks.launch
"""

import contextlib
import statistics
import subprocess
import tempfile
import time
from pathlib import Path

import agps
from agps_subprocess import SubprocessEvaluator
from tests.benchmarks.targets import at_most, finish

RUNS = 300


def bare():
    began = time.perf_counter()
    for _ in range(RUNS):
        subprocess.run(["sh", "simulator.sh"], check=True)
    return (time.perf_counter() - began) / RUNS


def through_agps():
    evaluator = SubprocessEvaluator(["sh", "simulator.sh"], {"deck": "deck.in"}, "result", "cost =")
    began = time.perf_counter()
    result = agps.optimize_sync(
        evaluator, [agps.Variable("a", 0)], method="hooke-jeeves", max_evaluations=RUNS, progress=False
    )
    assert (result.nfev, result.failed) == (RUNS, 0)
    return (time.perf_counter() - began) / RUNS


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        Path("simulator.sh").write_text("cat deck > result\n")
        Path("deck.in").write_text("cost = {{a}}\n")
        Path("deck").write_text("cost = 1\n")
        theirs, ours = map(statistics.median, zip(*[(bare(), through_agps()) for _ in range(5)], strict=True))
    print(f"bare launch {theirs * 1e3:.2f} ms; whole run, per evaluation, {ours * 1e3:.2f} ms")
    finish(at_most("an evaluation, over a bare launch", ours / theirs, 3))
