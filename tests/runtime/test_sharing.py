import anyio
import pytest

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
