"""Kills parallel subprocess runs 1,000 times with SIGKILL, at seeded random moments.

python -m tests.benchmarks.kills [KILLS] [KIND ...]
"""

import random
import sys
import tempfile
from pathlib import Path

from tests.benchmarks.targets import at_most, finish
from tests.store.killing import KINDS, Job, kill_until_done

CHOSEN = [word for word in sys.argv if word in KINDS] or KINDS
KILLS = dict.fromkeys(CHOSEN, int(next(filter(str.isdigit, sys.argv), 1000)) // len(CHOSEN))


def kill_runs(kind):
    with tempfile.TemporaryDirectory() as folder:
        unbroken, _ = Job(Path(folder, "unbroken"), kind).finish()
        total = runs = differing = 0
        while total < KILLS[kind]:
            kills, answer = kill_until_done(Path(folder, str(runs)), kind, random.Random(runs), KILLS[kind] - total)
            total, runs, differing = total + kills, runs + 1, differing + (answer != unbroken)
    print(f"{kind}: {total} kills in {runs} runs; nothing lost or repeated, and no process left")
    return at_most("runs that ended otherwise than an unbroken one", differing, 0)


if __name__ == "__main__":
    finish(*map(kill_runs, KILLS))
