import os
import threading
import time

import anyio
import numpy as np
import pytest

import agps
from agps.identity.footprint import Footprint
from agps.runtime.sharing import Sharing


@pytest.mark.anyio
async def test_a_result_that_is_cancelled_as_its_turn_comes_blocks_no_later_one(monkeypatch):
    remembered, retested, waiting = {"x": 0.0}, anyio.Event(), anyio.CancelScope()
    sharing = Sharing(lambda x: remembered["x"], {"cost"}, Footprint(), print)
    remembered["x"] = 1.0

    async def slow_look(function):  # as with a large model
        await anyio.lowlevel.checkpoint()
        return function()

    monkeypatch.setattr("agps.runtime.sharing.detached", slow_look)

    async def repeat():
        if not retested.is_set():
            retested.set()
            await anyio.wait_all_tasks_blocked()

    async def queue_up():
        await retested.wait()
        with waiting:
            await sharing.verify_result({"cost": 2.0}, repeat)

    async with anyio.create_task_group() as tasks:
        tasks.start_soon(queue_up)
        assert await sharing.verify_result({"cost": 1.0}, repeat)
        waiting.cancel()
    with anyio.fail_after(10):
        for cost in range(3, 9):
            assert await sharing.verify_result({"cost": float(cost)}, repeat)


def from_the_global_generator(x):
    np.random.seed(7)
    return x[0] + sum(np.random.normal() + 0 * (time.sleep(0.003) or 0) for _ in range(4))


def through_the_environment(x):
    os.environ["PLATE_WIDTH"] = str(x[0])
    time.sleep(0.02)
    return float(os.getenv("PLATE_WIDTH"))


@pytest.mark.parametrize(
    ("cost", "shared"),
    [(from_the_global_generator, "generator of numpy.random"), (through_the_environment, "variable PLATE_WIDTH")],
)
def test_threads_that_share_the_state_of_the_process_are_noticed(monkeypatch, cost, shared):
    monkeypatch.setenv("PLATE_WIDTH", "0")
    with pytest.warns(agps.AgpsWarning, match=f"disturb each other.*{shared}"):
        table = agps.sweep_sync(cost, [1.0], [(1, 12)], grid={"x0": 12}, workers=4)
    assert [each.cost for each in table[4:]] == [cost(each.x) for each in table[4:]]


@pytest.mark.anyio
async def test_a_token_is_held_until_the_thread_of_a_stopped_run_ends():
    began, released, licences = threading.Event(), threading.Event(), anyio.CapacityLimiter(1)
    async with anyio.create_task_group() as tasks:
        tasks.start_soon(lambda: agps.optimize(lambda x: began.set() or released.wait(20), [1.0], workers=licences))
        await anyio.to_thread.run_sync(began.wait)
        tasks.cancel_scope.cancel()
    assert licences.borrowed_tokens == 1
    released.set()
    assert (await agps.optimize(lambda x: x[0] ** 2, [1.0], workers=licences, max_evaluations=2)).nfev == 2
