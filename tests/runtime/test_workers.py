"""Workers that are shared between runs, or changed while one goes on."""

import math
import subprocess
import sys
from collections import Counter
from unittest import mock

import anyio
import pytest
import trio
import trio.testing

import agps
from agps.events import WorkersChanged
from tests.helpers import Events, Inline, bowl, command, scatter, wait_until, write


class Licences:
    """An evaluator that notes who holds which."""

    def __init__(self):
        self.held, self.most, self.ends = set(), 0, []

    def cost(self, name):
        @agps.by_name
        async def simulate(a, b, worker):
            assert worker not in self.held
            self.held.add(worker)
            self.most = max(self.most, len(self.held), worker + 1)
            try:
                await anyio.sleep(0.002 + scatter(a, b) / 500)
            finally:
                self.held.remove(worker)
            self.ends.append(name)
            return bowl([a, b])

        return simulate


def in_simulated_time(main):
    with (
        mock.patch("agps.runtime.run.SideThread", Inline),
        mock.patch("agps.runtime.threads.BRIEF", 1.0),
        mock.patch("agps.runtime.set_up.LONG_WAIT", math.inf),
    ):
        return trio.run(main, clock=trio.testing.MockClock(autojump_threshold=0))


@pytest.mark.parametrize("run", [anyio.run, in_simulated_time])
def test_two_runs_on_one_limiter_never_exceed_it_and_neither_starves(run):
    licences, results = Licences(), {}

    async def main():
        limiter = anyio.CapacityLimiter(4)

        async def sweep():
            grid = {"a": 30, "b": 30}
            results["sweep"] = await agps.sweep(
                licences.cost("sweep"), {"a": 0, "b": 0}, [(0, 1)] * 2, grid=grid, workers=limiter
            )

        async with anyio.create_task_group() as tasks:
            tasks.start_soon(sweep)
            results["search"] = await agps.optimize(
                licences.cost("search"), {"a": 3, "b": 3}, workers=limiter, method="coordinate", tol=0.01
            )
        return limiter.borrowed_tokens

    assert run(main) == 0
    assert (licences.most, results["search"].success, results["sweep"].status) == (4, True, "completed")
    assert not any(each.error for each in (*results["sweep"], *results["search"].history))
    first, last = licences.ends.index("search"), len(licences.ends) - licences.ends[::-1].index("search")
    assert min(Counter(licences.ends[first:last]).values()) > (last - first) / 8
    assert last < len(licences.ends)


def test_a_limiter_may_change_in_mid_run_and_the_run_resumes_as_it_went(tmp_path):
    licences, events, peaks = Licences(), Events(), []

    async def main(**more):
        limiter = anyio.CapacityLimiter(1)

        def change(event):
            events(event)
            if isinstance(event, agps.events.Iteration) and event.number == 3:
                peaks.append(licences.most)
                limiter.total_tokens = 3

        return await agps.optimize(
            licences.cost(""), {"a": 3, "b": 3}, workers=limiter, callback=change, cache=tmp_path, verify=False, **more
        )

    with mock.patch("agps.runtime.set_up.fingerprint_of", return_value={"": ""}):
        anyio.run(lambda: main(max_evaluations=25))
        assert (peaks, licences.most, [each.workers for each in events.of(WorkersChanged)]) == ([1], 3, [3])
        assert anyio.run(main).success  # a path that it could not follow would be a warning


def test_a_run_that_waits_for_a_token_can_be_stopped():
    async def main():
        limiter = anyio.CapacityLimiter(1)
        async with limiter:
            result = await agps.optimize(bowl, [1], workers=limiter, max_time=0.2)
        return result.status, result.nfev, limiter.borrowed_tokens, limiter.statistics().tasks_waiting

    assert anyio.run(main) == ("max_time", 0, 0, 0)


PROBLEM = """
    variables.a = { start = 0, lower = 0, upper = 1 }
    [evaluator]
    kind = "subprocess"
    command = ["sh", "-c", '''
        echo {{worker}} >> LOG
        until [ -e LOG.$(wc -l < LOG) -o -e LOG.all ]; do sleep 0.02; done
        echo {{a}}''']
"""


@pytest.mark.slow
def test_a_run_is_steered_from_another_terminal(tmp_path):
    log, folder = (
        tmp_path / "log",
        write(tmp_path / "project", {"p.toml": PROBLEM.replace("LOG", str(tmp_path / "log"))}),
    )

    def steer(*words):
        return command(folder, "steer", "p.toml", *words)

    def ended():
        return sum(each.status == "finished" for each in agps.load(folder / "p.agps").history)

    words = [sys.executable, "-m", "agps", "sweep", "p.toml", "--grid", "a=20"]
    with subprocess.Popen(words, cwd=folder, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        try:
            wait_until(log.exists)
            assert "now has 3 workers" in steer("--workers", "3").stdout
            wait_until(lambda: sorted(log.read_text().split()) == ["0", "1", "2"])
            assert steer("--workers", "0").returncode == 0
            (tmp_path / "log.3").touch()
            wait_until(lambda: ended() == 3)
            assert "paused" in command(folder, "watch", "p.toml", "--once").stdout
            assert len(log.read_text().split()) == 3
            (tmp_path / "log.3").unlink()
            steer("--workers", "2")
            wait_until(lambda: len(log.read_text().split()) == 5)
            assert "will end" in steer("--stop").stdout
        finally:
            (tmp_path / "log.all").touch()
        assert "swept 5 of 20 points: stopped on request; 5 simulations (0 cancelled" in process.communicate()[1]
    assert "no run is going on" in steer("--stop").stderr
