import threading
import time

import anyio
import pytest

import agps
from agps.events import Iteration, RunEnded
from tests.helpers import ALL_METHODS, Events, bowl, simulate


@pytest.mark.anyio
@pytest.mark.parametrize("method", ["hooke-jeeves", "coordinate"])
@pytest.mark.parametrize("fast", [(1, 0), (0, -1)])
async def test_a_decrease_cancels_three_evaluations_that_would_take_a_minute(method, fast):
    slow, cancelled = {(1, 0), (-1, 0), (0, 1), (0, -1)} - {fast}, set()
    events = Events()

    async def cost(x):
        if tuple(x) in slow:
            try:
                await anyio.sleep(60)
            except anyio.get_cancelled_exc_class():
                cancelled.add(tuple(x))
                raise
        await anyio.sleep(0.01)
        return -1.0 if tuple(x) == fast else 0.0

    def first_iteration(event):
        events(event)
        return isinstance(event, Iteration)

    with anyio.fail_after(30):
        result = await agps.optimize(cost, [0, 0], step=1, workers=4, method=method, callback=first_iteration)
    assert cancelled == slow
    assert events.iterates[0][0] == fast
    assert (result.cancelled, result.status) == (3, "stopped")


def test_queued_points_never_start_after_a_decrease():
    async def cost(x):
        await anyio.sleep(1 if x[0] == 1 else 5)
        return abs(x[0] - 1)

    result = simulate(cost, [0, 0, 0], step=1, workers=2, method="coordinate", tol=1)
    assert [each.x for each in result.history if each.x[0] != 1 and each.x[0] != 2] == [(0, 0, 0), (-1, 0, 0)]


def test_hooke_jeeves_gains_from_idle_workers():
    async def cost(x):
        await anyio.sleep(1)
        return bowl(x)

    def seconds(workers):
        events = Events()
        simulate(cost, [3] * 4, method="hooke-jeeves", workers=workers, deterministic=True, tol=1e-2, callback=events)
        return events[-1].time

    assert seconds(8) < seconds(1) / 2


def test_8_workers_and_a_budget_of_3():
    async def cost(x):
        await anyio.sleep(1)
        return bowl(x)

    result = simulate(cost, [3] * 5, workers=8, max_evaluations=3)
    assert (result.nfev, result.status, result.success) == (3, "max_evaluations", False)


def test_a_2_second_limit_on_60_second_runs():
    async def cost(x):
        await anyio.sleep(60)

    events = Events()
    result = simulate(cost, [3, 3], max_time=2, callback=events)
    assert events.of(RunEnded)[0].time == pytest.approx(2)
    assert (result.status, result.cancelled, result.x.tolist()) == ("max_time", 1, [3, 3])
    assert result.fun != result.fun


@pytest.mark.anyio
async def test_a_time_limit_does_not_wait_for_a_thread():
    release = threading.Event()
    result = await agps.optimize(lambda x: release.wait(), [1], max_time=0.1)
    release.set()
    assert (result.status, result.cancelled) == ("max_time", 1)


@pytest.mark.anyio
@pytest.mark.parametrize("method", ALL_METHODS)
async def test_a_thread_holds_its_slot_and_its_result_is_kept(method):
    running, crowds = set(), []

    def cost(x):
        running.add(threading.get_ident())
        crowds.append(len(running))
        time.sleep(0.001 if x[0] < 0.8 else 0.01)
        running.remove(threading.get_ident())
        return bowl(x)

    result = await agps.optimize(cost, [1, 0], workers=3, tol=0.1, method=method)
    assert max(crowds) <= 3
    assert not running
    assert (result.cancelled, result.nfev) == (0, len(crowds))


@pytest.mark.anyio
async def test_a_thread_that_hangs_times_out_with_advice():
    release = threading.Event()

    def cost(x):
        return release.wait() if x[0] == 1 else x[0] ** 2

    with pytest.warns(agps.AgpsWarning, match="PythonEvaluator"):
        result = await agps.optimize(cost, [0], step=1, workers=2, timeout=0.5, tol=0.1, method="coordinate")
    release.set()
    assert (result.success, result.failed) == (True, 1)


@pytest.mark.anyio
async def test_outer_cancellation_cleans_up_and_propagates():
    log = []

    class Simulator:
        async def __aenter__(self):
            log.append("set up")

        async def __aexit__(self, *error):
            log.append("cleaned up")

        async def evaluate(self, request):
            try:
                scope.cancel()
                await anyio.sleep_forever()
            finally:
                log.append("ended")

    with anyio.CancelScope() as scope:
        await agps.optimize(Simulator(), [0])
    assert scope.cancelled_caught
    assert log == ["set up", "ended", "cleaned up"]
