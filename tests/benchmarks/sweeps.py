"""A sweep of 100,000 cheap points beside one of 10,000, and one that is killed. See docs/benchmarks.md."""

import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import agps
from tests.benchmarks.targets import at_most, finish
from tests.helpers import wait_until

CUBE = [agps.Variable(name, 0.5, 0, 1) for name in "abc"]
SMALL, LARGE, KILLS = 10_000, 100_000, 5


class Cheap:
    fingerprint = "cheap"

    def __init__(self, log):
        self._log = os.open(log, os.O_WRONLY | os.O_APPEND | os.O_CREAT)

    async def evaluate(self, request):
        os.write(self._log, f"{request.x.tolist()}\n".encode())
        return {"mass": request.x.sum(), "sag": request.x.prod()}


def child(kind, count, folder):
    """Prints the processor's seconds and the megabytes that the sweep and its summary add."""
    design = {"sample": count} if kind == "sample" else {"grid": {"a": count // 100, "b": 10, "c": 10}}
    cost, cache = Cheap(Path(folder, "calls.log")), Path(folder, "cache") if kind == "cached grid" else None
    agps.sweep_sync(Cheap(os.devnull), CUBE, sample=20).summary()  # the imports
    seconds, megabytes = time.process_time(), peak()
    table = agps.sweep_sync(cost, CUBE, cache=cache, verify=False, **design)
    assert len(table) == count
    assert table.summary()
    print(time.process_time() - seconds, peak() - megabytes)


def peak():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1000


def command(kind, count, folder):
    return [sys.executable, "-m", "tests.benchmarks.sweeps", kind, str(count), folder]


def growth(kind):
    figures = []
    for count in (SMALL, LARGE):
        with tempfile.TemporaryDirectory() as folder:
            figures.append([float(word) for word in subprocess.check_output(command(kind, count, folder)).split()])
        print(f"{kind}, {count:,} points: {figures[-1][0]:.1f} s, {figures[-1][1]:.0f} MB", flush=True)
    ratios = (large / small for small, large in zip(*figures, strict=True))
    return [
        at_most(f"{name}, large over small", ratio, 13) for name, ratio in zip(("time", "memory"), ratios, strict=True)
    ]


def repeats_after_kills():
    """Of points whose results were in the journal at the kill."""
    with tempfile.TemporaryDirectory() as folder:
        log, finished = Path(folder, "calls.log"), []
        log.touch()
        for _ in range(KILLS):
            size = log.stat().st_size
            with subprocess.Popen(command("cached grid", SMALL, folder), stderr=subprocess.DEVNULL) as process:
                wait_until(lambda size=size: log.stat().st_size > size + 40_000, seconds=300)
                process.kill()
            done = {str(list(each.x)) for each in agps.load(Path(folder, "cache")).history}
            finished.append((len(log.read_text().splitlines()), done))
        subprocess.run(command("cached grid", SMALL, folder), check=True, capture_output=True)
        calls = log.read_text().splitlines()
    print(f"{len(calls):,} simulations for {SMALL:,} points, with {KILLS} kills")
    return at_most("finished points repeated", sum(len(done & {*calls[made:]}) for made, done in finished), 0)


if __name__ == "__main__":
    if len(sys.argv) > 1:
        child(sys.argv[1], int(sys.argv[2]), sys.argv[3])
    else:
        finish(*growth("grid"), *growth("sample"), *growth("cached grid"), repeats_after_kills())
