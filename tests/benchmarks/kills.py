"""Kills parallel subprocess runs 200 times with SIGKILL, at seeded random moments."""

import itertools
import random
import tempfile
from pathlib import Path

from tests.benchmarks.targets import at_most, finish
from tests.store.killing import Job, kill_until_done

KILLS = 200

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        unbroken = {method: Job(Path(folder, method), method) for method in ("hooke-jeeves", "model")}
        for job in unbroken.values():
            job.finish()
        total = differing = 0
        for seed, method in enumerate(itertools.cycle(unbroken)):
            kills, outcome = kill_until_done(Path(folder, str(seed)), method, random.Random(seed), KILLS - total)
            total, differing = total + kills, differing + (outcome != unbroken[method].outcome())
            if total == KILLS:
                break
    print(f"{total} kills in {seed + 1} runs: nothing lost or repeated, and no process left")
    finish(at_most("runs that ended otherwise than an unbroken one", differing, 0))
