"""A run inside an app: costs that clean up or wait, and tasks that follow its events."""

import asyncio
import os
import tempfile
import threading
import time
from pathlib import Path

import anyio
import pytest

import agps
from agps.plugin import waiting
from agps.runtime import scheduler
from tests.helpers import Events, bowl

BOUNDS = [(0, 5), (0, 5)]


@pytest.mark.parametrize("how", ["max_time", "timeout", "task", "scope"])
def test_a_cancelled_cost_may_await_its_clean_up(how):
    jobs, went_on = set(), []

    async def cost(x):
        if x.tolist() == [3, 3]:
            return 1.0
        jobs.add(job := tuple(x))
        try:
            async with anyio.create_task_group() as tasks:
                tasks.start_soon(anyio.sleep_forever)
                await asyncio.sleep(60)
            went_on.append(job)
        finally:
            async with anyio.Lock():  # as an HTTP client's request that cancels the job
                await asyncio.sleep(0.01)
            jobs.remove(job)

    async def main():
        events, options = Events(), {"max_time": {"max_time": 1}, "timeout": {"timeout": 0.05, "max_evaluations": 2}}
        async with anyio.create_task_group() as tasks:
            run = agps.optimize(cost, [3, 3], BOUNDS, callback=events, **options.get(how, {}))
            task = asyncio.create_task(run) if how == "task" else tasks.start_soon(lambda: run)
            while how not in options and not jobs:  # noqa: ASYNC110
                await asyncio.sleep(0.01)
            if how == "task":
                task.cancel()
                await asyncio.wait([task])
            elif how == "scope":
                tasks.cancel_scope.cancel()
        return events

    assert len(asyncio.run(main()).of(agps.events.EvaluationStarted)) == 2
    assert (jobs, went_on) == (set(), [])


def test_a_clean_up_that_never_ends_is_cut_off(monkeypatch):
    async def cost(x):
        try:
            await asyncio.sleep(0 if x[0] == 3 else 60)
        except asyncio.CancelledError:
            await asyncio.sleep(60)
        return 1.0

    monkeypatch.setattr(scheduler, "GRACE", 0.05)
    with pytest.warns(agps.AgpsWarning, match="still cleaning up"):
        result = asyncio.run(agps.optimize(cost, [3], timeout=0.05, max_evaluations=3))
    assert result.failed == 2


@pytest.mark.parametrize("restart", [False, True])
def test_a_wait_between_two_stages_leaves_the_first_in_the_duration(restart):
    async def cost(x):
        await anyio.sleep(0.3)
        with waiting("a licence", restart):
            await anyio.sleep(0.6)
        return bowl(x)

    result = agps.optimize_sync(cost, [3, 3], max_evaluations=1, callback=(events := Events()))
    assert (result.history[0].duration >= 0.3) != restart
    assert [each.reason for each in events.of(agps.events.EvaluationWaiting)] == ["a licence", None]


def test_a_plain_function_may_wait_too():
    def cost(x):
        with waiting("a licence"):
            time.sleep(0.7)
        return bowl(x)

    assert agps.optimize_sync(cost, [3, 3], max_evaluations=1, timeout=0.5).failed == 0


def test_a_slow_reader_gets_all_events_of_a_run_that_fails():
    sent = []

    async def forward():
        async with agps.running(lambda x: 1 / 0, [3, 3]) as run:
            async for event in run:
                await asyncio.sleep(0.1)
                sent.append(type(event).__name__)

    with pytest.raises(agps.EvaluationError, match="ZeroDivisionError"):
        asyncio.run(forward())
    assert sent == ["RunStarted", "EvaluationStarted", "EvaluationEnded", "RunEnded"]


def test_each_reader_gets_every_event_and_goes_on_where_it_stopped():
    async def follow(run):
        async for first in run:
            return [first] + [event async for event in run]
        return []

    async def serve():
        async with agps.running(bowl, [3, 3], max_evaluations=12, callback=events) as run:
            return await asyncio.gather(follow(run), follow(run))

    events = Events()
    assert asyncio.run(serve()) == [events, events]


def test_a_stray_stop_iteration_is_named():
    with pytest.raises(agps.EvaluationError, match=r"StopIteration: next\(\) was called"):
        agps.optimize_sync(lambda x: next(iter([])), [1.0])


def test_a_cost_that_changes_the_working_directory_runs_one_at_a_time(here):
    together = threading.Barrier(4)

    def simulate(x):
        folder = Path(tempfile.mkdtemp(dir=here))
        (folder / "input.txt").write_text(str(x[0]))
        os.chdir(folder)
        if len(list(here.iterdir())) <= 4:
            together.wait(10)
        return float(Path("input.txt").read_text()) ** 2

    with pytest.warns(agps.AgpsWarning, match="the working directory"):
        table = agps.sweep_sync(simulate, [1.0], [(1, 12)], grid={"x0": 12}, workers=4)
    assert [each.cost for each in table] == [number**2 for number in range(1, 13)]
