"""What agps relies on in every evaluator."""

import contextlib
import time
from collections.abc import AsyncIterator
from pathlib import Path

import anyio
import anyio.to_thread
import pytest

import agps
from agps.plugin import fingerprint_of, read_outputs


@contextlib.asynccontextmanager
async def ready(evaluator: agps.Evaluator) -> AsyncIterator[None]:
    async with contextlib.AsyncExitStack() as stack:
        if isinstance(evaluator, contextlib.AbstractAsyncContextManager):
            await stack.enter_async_context(evaluator)
        yield


@pytest.mark.anyio
class EvaluatorContract:
    """Subclass this as `TestMine`, with a fixture `evaluator` that runs `simulate(a, b, eps, tmp_path)`."""

    stops_work = True
    """Set it to False if the simulator cannot be stopped, and say so in the plugin's docs."""

    async def _cost(self, evaluator: agps.Evaluator, a: float, b: float = -2.0, eps: float = 0.5) -> float:
        outputs = read_outputs(await evaluator.evaluate(agps.Request.of({"a": a, "b": b}, eps)))
        return float(outputs["cost"])

    async def test_values_travel_without_loss(self, evaluator: agps.Evaluator) -> None:
        a, b, eps = 1 / 3, -2 - 1e-7, 1.25e-9
        async with ready(evaluator):
            assert await self._cost(evaluator, a, b, eps) == (a - 1) ** 2 + (b + 2) ** 2 + eps

    async def test_concurrent_requests_get_their_own_answers(self, evaluator: agps.Evaluator) -> None:
        costs = {}

        async def ask(a: float) -> None:
            costs[a] = await self._cost(evaluator, a)

        async with ready(evaluator), anyio.create_task_group() as tasks:
            for a in (1.0, 2.0, 3.0):
                tasks.start_soon(ask, a)
        assert costs == {1: 0.5, 2: 1.5, 3: 4.5}

    async def test_a_failure_is_an_evaluation_error_and_harms_no_other_point(self, evaluator: agps.Evaluator) -> None:
        async with ready(evaluator):
            with pytest.raises(agps.EvaluationError, match=r"\w"):
                await self._cost(evaluator, -1000.0)
            assert await self._cost(evaluator, 1.0) == 0.5

    async def test_cancelling_ends_the_work(self, evaluator: agps.Evaluator, tmp_path: Path) -> None:
        heartbeat = anyio.Path(tmp_path, "heartbeat")
        async with ready(evaluator):
            async with anyio.create_task_group() as tasks:
                tasks.start_soon(self._cost, evaluator, 1000.0)
                with anyio.fail_after(30):
                    while not await heartbeat.exists():  # noqa: ASYNC110
                        await anyio.sleep(0.02)
                tasks.cancel_scope.cancel()
                cancelled_at = time.monotonic()
            assert time.monotonic() - cancelled_at < 30, "evaluate waited for the simulation to finish"
            if self.stops_work:
                assert await falls_silent(heartbeat), "the simulation runs on"
                assert await self._cost(evaluator, 1.0) == 0.5

    async def test_a_run_can_be_resumed_with_it(self, evaluator: agps.Evaluator, tmp_path: Path) -> None:
        x0 = [agps.Variable("a", 0, step=1), agps.Variable("b", -2, -2, -2)]
        before = await anyio.to_thread.run_sync(fingerprint_of, evaluator)
        first, second = [
            await agps.optimize(
                evaluator,
                x0,
                precision=0.5,
                method="coordinate",
                tol=1,
                workers=2,
                cache=tmp_path / "run",
                verify=False,
            )
            for _ in range(2)
        ]
        assert (first.success, first.x.tolist(), first.fun) == (True, [1, -2], 0.5)
        assert fingerprint_of(evaluator) == before, "the fingerprint changes with use; define `fingerprint`"
        assert second.nfev == 0


async def falls_silent(heartbeat: anyio.Path) -> bool:
    for _ in range(20):
        size = (await heartbeat.stat()).st_size
        await anyio.sleep(0.25)
        if (await heartbeat.stat()).st_size == size:
            return True
    return False
