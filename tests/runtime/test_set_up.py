"""Each wait before or during a search yields to `stop` and `max_time`."""

import threading

import anyio
import pytest

import agps

POLL = {"step": 1, "method": "coordinate", "tol": 1}


class Stuck:
    """An evaluator that hangs at one stage."""

    def __init__(self, stage, stop):
        self.stage, self.stop, self.over = stage, stop, threading.Event()

    def block(self, stage):
        if stage == self.stage:
            self.stop.set()
            self.over.wait()

    async def wait(self, stage):
        if stage == self.stage:
            self.stop.set()
            await anyio.sleep_forever()

    def validate(self, request):
        self.block("validate")

    @property
    def fingerprint(self):
        self.block("fingerprint")
        return "stuck"

    async def __aenter__(self):
        await self.wait("enter")

    async def __aexit__(self, *error):
        pass

    async def surroundings(self):
        await self.wait("surroundings")
        return {}

    async def evaluate(self, request):
        await self.wait("check")
        return abs(request.x[0])


@pytest.mark.parametrize("status", ["stopped", "max_time"])
@pytest.mark.parametrize("stage", ["validate", "fingerprint", "enter", "surroundings", "check"])
def test_a_set_up_that_hangs_can_be_ended(stage, status, tmp_path, monkeypatch):
    stop, options = threading.Event(), POLL | {"cache": tmp_path, "verify": True}
    agps.optimize_sync(Stuck(None, stop), [0], **options)
    monkeypatch.setattr("agps.runtime.halting.SET_UP_GRACE", 0.01)
    evaluator, limit = Stuck(stage, stop), {"stop": stop} if status == "stopped" else {"max_time": 0.1}
    try:
        result = agps.optimize_sync(evaluator, [0], **options, **limit)
    finally:
        evaluator.over.set()
    assert (result.status, result.failed) == (status, 0)
    assert agps.optimize_sync(Stuck(None, stop), [0], **POLL, cache=tmp_path).nfev == 0


@pytest.mark.parametrize("event", [anyio.Event, threading.Event])
def test_stop_can_be_set_from_another_thread_during_a_long_simulation(event):
    stop = event()

    async def cost(x):
        if x[0] != 1:
            threading.Timer(0.05, stop.set).start()
            await anyio.sleep_forever()
        return 4

    result = agps.optimize_sync(cost, [1], stop=stop, **POLL)
    assert (result.status, result.fun) == ("stopped", 4)
