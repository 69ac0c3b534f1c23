"""These tests check what agps relies on in every evaluator, and in one with arrays, cases, seeds or lasting jobs."""

import array
import contextlib
import math
import time
from collections.abc import AsyncIterator, Callable
from pathlib import Path
from typing import Any

import anyio
import anyio.to_thread
import pytest

import agps
from agps.plugin import MAX_NUMBERS, fingerprint_of, read_outputs
from agps.testing.simulator import simulate_arrays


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


class ArrayContract:
    """Subclass this as `TestMyArrays`, with a fixture `evaluator` that runs `simulate_arrays(a, eps)`."""

    def test_arrays_of_any_length_travel_without_loss(self, evaluator: agps.Evaluator) -> None:
        lengths = [2, 50, 1_000_000]
        for length, outputs in zip(lengths, anyio.run(_simulate, evaluator, lengths), strict=True):
            curve, expected = outputs["curve"], array.array("d", simulate_arrays(0.1, length)["curve"][1:])
            assert (outputs["cost"], curve.shape, math.isnan(curve[0])) == (0.1, (length,), True)
            exact = curve[1:].tobytes() == expected.tobytes()  # apart, or pytest would list a million differences
            assert exact, f"bits were lost in an array that should begin {expected[:9]}, and begins {curve[1:10]}"

    def test_too_many_numbers_fail_the_point(self, evaluator: agps.Evaluator) -> None:
        with pytest.raises(agps.EvaluationError, match=f"{MAX_NUMBERS:,}"):
            anyio.run(_simulate, evaluator, [MAX_NUMBERS + 1])


async def _simulate(evaluator: agps.Evaluator, lengths: list[int]) -> list[dict[str, Any]]:
    async with ready(evaluator):
        return [read_outputs(await evaluator.evaluate(agps.Request.of({"a": 0.1}, length))) for length in lengths]


@pytest.mark.anyio
class CaseContract:
    """Subclass this as `TestMyCases`, with a fixture `evaluator` that runs `simulate(a, b, eps, tmp_path)`.

    Here `b` is a setting of the case, and no variable.
    """

    async def test_each_case_gets_its_own_settings_without_loss(self, evaluator: agps.Evaluator) -> None:
        settings, costs = {"one": -2 - 1e-7, "two": 1 / 3, "three": 4}, {}

        async def ask(name: str) -> None:
            request = agps.Request.of({"a": 1.0}, 0.5, case=agps.Case(name, {"b": settings[name]}))
            costs[name] = read_outputs(await evaluator.evaluate(request))["cost"]

        async with ready(evaluator), anyio.create_task_group() as tasks:
            for name in settings:
                tasks.start_soon(ask, name)
        assert costs == {name: (b + 2) ** 2 + 0.5 for name, b in settings.items()}

    async def test_a_new_or_changed_case_alone_is_simulated(self, evaluator: agps.Evaluator, tmp_path: Path) -> None:
        async def sweep(**settings: float) -> tuple[list[float], int]:
            events: list[agps.events.Event] = []
            cases = {name: {"b": b} for name, b in settings.items()}
            table = await agps.sweep(
                evaluator,
                {"a": 1.0},
                points=[[1.0]],
                eps=0.5,
                cases=cases,
                cache=tmp_path / "run",
                verify=False,
                callback=events.append,
            )
            started = sum(isinstance(each, agps.events.EvaluationStarted) for each in events)
            return table[0].outputs["cost"].tolist(), started

        assert await sweep(one=-2, two=-1) == ([0.5, 1.5], 2), "the cases were mixed up; see that `uses` names b"
        assert await sweep(one=-2, two=0, three=1) == ([0.5, 4.5, 9.5], 2)


@pytest.mark.anyio
class SeedContract:
    """Subclass this as `TestMySeeds`, with a fixture `evaluator` that runs `simulate(a, seed, eps, tmp_path)`."""

    async def test_each_replication_gets_its_own_seed(self, evaluator: agps.Evaluator) -> None:
        seeds, costs = [1, 77, 2**31 - 1], {}

        async def ask(seed: int) -> None:
            costs[seed] = read_outputs(await evaluator.evaluate(agps.Request.of({"a": 1.0}, 0.5, seed=seed)))["cost"]

        async with ready(evaluator), anyio.create_task_group() as tasks:
            for seed in seeds:
                tasks.start_soon(ask, seed)
        assert costs == {seed: pytest.approx((seed + 2) ** 2 + 0.5, rel=1e-12) for seed in seeds}


@pytest.mark.anyio
class LastingContract:
    """Subclass this as `TestMyJobs`, with a fixture `make_evaluator`.

    That is a function that gives a new evaluator each time, which runs `simulate(a, b, eps, tmp_path)` and keeps its
    simulations running while agps is `leaving()`.
    """

    async def _sweep(self, evaluator: Any, a: float, folder: Path, until: str | None = None) -> tuple[list[str], Any]:
        """Sweep one point, stopping once the file `until` exists. Return the ids that were started, and the table."""
        events: list[agps.events.Event] = []
        stop = anyio.Event()

        async def stop_when_running() -> None:
            while not await anyio.Path(folder, until or "never").exists():  # noqa: ASYNC110
                await anyio.sleep(0.02)
            stop.set()

        options: dict[str, Any] = {"cache": folder / "run", "verify": False, "stop": stop, "callback": events.append}
        with anyio.fail_after(50):
            async with anyio.create_task_group() as tasks:
                tasks.start_soon(stop_when_running)
                table = await agps.sweep(evaluator, {"a": a, "b": -2.0}, points=[[a, -2.0]], eps=0.5, **options)
                tasks.cancel_scope.cancel()
        return [each.id for each in events if isinstance(each, agps.events.EvaluationStarted)], table

    async def test_a_simulation_is_taken_up_under_its_id(
        self, make_evaluator: Callable[[], Any], tmp_path: Path
    ) -> None:
        left, _ = await self._sweep(make_evaluator(), 50.0, tmp_path, until="starts")
        await anyio.Path(tmp_path, "go").touch()
        taken, table = await self._sweep(make_evaluator(), 50.0, tmp_path)
        assert (taken, table[0].cost) == (left, 49**2 + 0.5)
        assert await anyio.Path(tmp_path, "starts").read_text() == "start\n", "it was started a second time"

    async def test_abandoning_ends_the_work(self, make_evaluator: Callable[[], Any], tmp_path: Path) -> None:
        (left,), _ = await self._sweep(make_evaluator(), 1000.0, tmp_path, until="heartbeat")
        heartbeat = anyio.Path(tmp_path, "heartbeat")
        size = (await heartbeat.stat()).st_size
        await anyio.sleep(1)
        assert (await heartbeat.stat()).st_size > size, "the simulation has ended with the run"
        async with ready(evaluator := make_evaluator()):
            await evaluator.abandon(left)
            await evaluator.abandon("r0123456789")  # one that a crash has kept from starting
        assert await falls_silent(heartbeat), "the simulation runs on"
