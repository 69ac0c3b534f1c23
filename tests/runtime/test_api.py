import asyncio
import functools
import signal
import subprocess
import sys

import anyio
import pytest

import agps
from agps.events import Iteration, RunEnded, RunStarted
from tests.helpers import ALL_METHODS, Events, bowl, rough_bowl, solve


async def async_bowl(x):
    return bowl(x)


class Plugin:
    async def evaluate(self, request):
        return {"cost": bowl(request.x), "first": request.variables["x0"]}


class AsyncCallable:
    async def __call__(self, x):
        return bowl(x)


@pytest.mark.anyio
@pytest.mark.parametrize(
    "cost", [bowl, async_bowl, lambda x: async_bowl(x), functools.partial(async_bowl), AsyncCallable(), Plugin()]
)
async def test_every_kind_of_cost(cost):
    result = await agps.optimize(cost, [0, 0], tol=1e-3)
    assert result.x == pytest.approx([0.7, -0.3], abs=1e-3)
    assert result.variables == {"x0": result.x[0], "x1": result.x[1]}
    assert result.outputs["cost"] == result.fun


def test_the_cost_gets_its_own_copies():
    def vandal(x, eps):
        cost = bowl(x) + eps.pop("a")
        x[:] = 99
        return cost

    assert solve(vandal, [0, 0], precision={"a": 1}).x == pytest.approx([0.7, -0.3], abs=1e-3)


@pytest.mark.anyio
async def test_optimize_sync_inside_a_running_loop():
    assert agps.optimize_sync(lambda x: bowl(x), [0], tol=1e-2).success


def test_ctrl_c_in_optimize_sync_raises_with_the_best_point():
    script = """
import anyio, agps
async def cost(x):
    if x[0] != 5:
        print("waiting", flush=True)
        await anyio.sleep(60)
    return 1.5
agps.optimize_sync(cost, [5])
"""
    with subprocess.Popen([sys.executable, "-c", script], stdout=-1, stderr=-1, text=True) as process:
        process.stdout.readline()
        process.send_signal(signal.SIGINT)
        assert "KeyboardInterrupt\nbest so far: 1.5 at {'x0': 5.0}" in process.stderr.read()


@pytest.mark.anyio
async def test_two_runs_in_one_loop_do_not_disturb_each_other():
    alone, results = await agps.optimize(async_bowl, [2, 2]), []

    async def run():
        results.append(await agps.optimize(async_bowl, [2, 2]))

    async with anyio.create_task_group() as tasks:
        tasks.start_soon(run)
        tasks.start_soon(run)
    assert [(each.x.tolist(), each.nfev) for each in results] == [(alone.x.tolist(), alone.nfev)] * 2


@pytest.mark.anyio
async def test_events_can_be_read_with_async_for():
    called = Events()
    async with agps.running(async_bowl, [2, 2], tol=0.1, callback=called) as run:
        events = [event async for event in run]
    assert events == called
    assert (type(events[0]), type(events[-1])) == (RunStarted, RunEnded)
    assert (await run.result()).fun == events[-1].cost


@pytest.mark.anyio
async def test_leaving_the_block_stops_the_run():
    async def endless(x):
        return x[0]

    async with agps.running(endless, [0]) as run:
        async for event in run:
            if isinstance(event, Iteration):
                break
    result = await run.result()
    assert (result.status, result.fun < 0) == ("stopped", True)


@pytest.mark.anyio
async def test_errors_come_bare():
    async def callback(event):
        if isinstance(event, Iteration):
            raise LookupError

    with pytest.raises(LookupError):
        await agps.optimize(async_bowl, [2, 2], workers=4, callback=callback)
    with pytest.raises(agps.ProblemError):
        async with agps.running(async_bowl, []) as run:
            await run.result()


def test_asyncios_own_time_out_works():
    async def main():
        async with asyncio.timeout(0.2):
            await agps.optimize(lambda x: anyio.sleep(60), [0])

    with pytest.raises(TimeoutError):
        asyncio.run(main())


@pytest.mark.parametrize("method", ALL_METHODS)
def test_a_target_counts_only_at_the_final_precision(method):
    def too_rosy(x, eps):
        return rough_bowl(x, eps) - 100 * eps

    options = {"precision": agps.Precision(1e-2, 1e-8), "method": method}
    result = solve(too_rosy, [2, 2], target=0.01, **options)
    assert (result.success, result.status, result.eps) == (True, "target_met", 1e-8)
    assert result.fun <= 0.01
    assert result.nfev < solve(too_rosy, [2, 2], **options).nfev
