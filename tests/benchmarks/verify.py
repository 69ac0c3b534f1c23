"""What the look at its surroundings adds to an unchanged, finished run whose folder has 10,000 files.

python -m tests.benchmarks.verify
"""

import contextlib
import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

from tests.benchmarks.targets import at_most, finish

FOLDERS, FILES_IN_EACH, BYTES = 100, 100, 4096
REPEATS = 7
CALL = """
import agps, sys, time
def cost(x): return abs(x[0] - 3)
cache, *folders = sys.argv[1:]
began = time.perf_counter()
result = agps.optimize_sync(cost, [1], method="coordinate", tol=0.1, cache=cache, depends_on=folders)
print(time.perf_counter() - began, result.nfev)
"""


def call(*arguments):
    """Seconds and simulations, in a new process."""
    return [float(word) for word in subprocess.check_output([sys.executable, "-c", CALL, *arguments]).split()]


def again(*arguments):
    seconds, simulations = zip(*(call(*arguments) for _ in range(REPEATS)), strict=True)
    assert not any(simulations)
    return statistics.median(seconds)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as home, contextlib.chdir(home):
        for number in range(FOLDERS * FILES_IN_EACH):
            (folder := Path("data", str(number % FOLDERS))).mkdir(parents=True, exist_ok=True)
            (folder / f"{number}.dat").write_bytes(os.urandom(BYTES))
        first = call("with.agps", "data")[0] - call("without.agps")[0]
        added = again("with.agps", "data") - again("without.agps")
    print(f"the first run, which reads every file, takes {first:.2f} s longer")
    finish(at_most("seconds added to an unchanged, finished run", added, 1))
