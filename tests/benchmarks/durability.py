"""The price of a durable evaluation beside an Optuna trial on SQLite, and of opening a long run."""

import subprocess
import sys
import tempfile
import time

import anyio
import numpy as np

import agps
from tests.benchmarks.overhead import N, valley
from tests.benchmarks.targets import at_most, finish

RESUME = "from tests.benchmarks.durability import run; assert run(%r, %d).nfev == 0"
WATCH = "from agps.cli.main import main; main(['watch', '--once', %r])"
MEASURED = """
import resource, sys, time, agps.cli.main, tests.benchmarks.durability
began = time.perf_counter()
%s
print(time.perf_counter() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3, file=sys.stderr)
"""


def run(cache, evaluations):
    async def cost(x):
        return valley(x)

    options = {"method": "hooke-jeeves", "tol": 1e-14, "max_evaluations": evaluations, "cache": cache}
    return anyio.run(lambda: agps.optimize(cost, np.full(N, -1.2), progress=False, **options))


def optuna_trials(folder, trials):
    import optuna

    optuna.logging.disable_default_handler()
    study = optuna.create_study(storage=f"sqlite:///{folder}/optuna.db", sampler=optuna.samplers.RandomSampler(0))
    began = time.perf_counter()
    study.optimize(lambda trial: valley(np.array([trial.suggest_float(f"x{i}", -5, 5) for i in range(N)])), trials)
    return (time.perf_counter() - began) / trials


def in_new_process(code):
    """Seconds and peak megabytes."""
    done = subprocess.run([sys.executable, "-c", MEASURED % code], capture_output=True, text=True, check=True)
    return [float(word) for word in done.stderr.split()[-2:]]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        theirs, began = optuna_trials(folder, 200), time.perf_counter()
        evaluations = run(folder, 10_000).nfev
        ours = (time.perf_counter() - began) / evaluations
        print(f"a durable evaluation: agps {ours * 1e3:.2f} ms, Optuna {theirs * 1e3:.1f} ms")
        met = [at_most("over Optuna's", ours / theirs, 0.1)]
        short = [in_new_process(code) for code in (WATCH % folder, RESUME % (folder, 10_000))]
        in_new_process(f"from tests.benchmarks.durability import run; run({folder!r}, 100_000)")
        long = [in_new_process(code) for code in (WATCH % folder, RESUME % (folder, 100_000))]
    for name, (brief, _), (seconds, megabytes) in zip(("watch", "resume"), short, long, strict=True):
        print(f"{name}: {brief:.2f} s for 10,000 evaluations, {seconds:.2f} s for 100,000")
        met += [at_most("time for tenfold, over ten", seconds / brief / 10, 1.3), at_most("MB", megabytes, 500)]
    finish(*met)
