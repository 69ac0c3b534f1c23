"""Costs and drivers that many tests share."""

import math
import subprocess
import sys
import textwrap
import time
import zlib
from pathlib import Path
from unittest import mock

import numpy as np
import psutil
import trio
import trio.testing

import agps
from agps.search import METHODS

ROOT = Path(__file__).parent.parent
PYTHON = [sys._base_executable, "-I", "-S"]  # starts quickly, for small simulators
ALL_METHODS = list(METHODS)


def bowl(x, eps=None):
    return float(np.sum((np.asarray(x) - [0.7, -0.3, 0.4, 1.1, -0.6][: len(x)]) ** 2))


def scatter(*key):
    """A repeatable number in [0, 1) that jumps with its arguments."""
    return zlib.crc32(repr([np.asarray(part).tolist() for part in key]).encode()) / 2**32


def rough_bowl(x, eps):
    return bowl(x) + eps * (2 * scatter(x, eps) - 1)


def rough_valley(x, eps):
    """Curved, with its least cost of 0 at (1, 1)."""
    return (x[0] - 1) ** 2 + 10 * (x[1] - x[0] ** 2) ** 2 + eps * (2 * scatter(x, eps) - 1)


class Inline:
    """Stands in for the search's thread."""

    def __init__(self, name):
        pass

    async def call(self, function, *arguments):
        return function(*arguments)

    def close(self):
        pass


def simulate(cost, x0, **options):
    """Run an async cost in simulated time, in which sleeping is free and thinking takes no time."""
    clock = trio.testing.MockClock(autojump_threshold=0)
    with (  # this clock leaps whenever the event loop waits for a thread
        mock.patch("agps.runtime.run.SideThread", Inline),
        mock.patch("agps.runtime.threads.BRIEF", 1.0),
        mock.patch("agps.runtime.set_up.LONG_WAIT", math.inf),
    ):
        return trio.run(lambda: agps.optimize(cost, x0, **options), clock=clock)


def solve(function, x0, **options):
    """Run a plain function without threads."""

    async def cost(*arguments):
        return function(*arguments)

    return trio.run(lambda: agps.optimize(cost, x0, **options))


def points(result):
    return [evaluation.x for evaluation in result.history]


class Events(list):
    """A callback that keeps what it is given."""

    def __call__(self, event):
        self.append(event)

    def of(self, kind):
        return [event for event in self if isinstance(event, kind)]

    @property
    def iterates(self):
        return [(each.x, each.cost, each.eps, each.mesh_size) for each in self.of(agps.events.Iteration)]


def wait_until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.01)


def is_running(pid):
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def write(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(textwrap.dedent(text).lstrip("\n"), "utf-8")
    return folder


def command(folder, *words, **more):
    """The `agps` command, in a process of its own."""
    more = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | more
    return subprocess.run([sys.executable, "-m", "agps", *words], cwd=folder, text=True, **more)
