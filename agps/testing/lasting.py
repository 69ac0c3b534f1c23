"""What agps relies on in an evaluator whose simulations outlive the process."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import anyio
import pytest

import agps
from agps.testing.contract import falls_silent, ready


@pytest.mark.anyio
class LastingContract:
    """Subclass this as `TestMyJobs`, with a fixture `make_evaluator`.

    That is a function that gives a new evaluator each time, which runs `simulate(a, b, eps, tmp_path)` and keeps its
    simulations running while agps is `leaving()`.
    """

    async def _sweep(self, evaluator: Any, a: float, folder: Path, until: str | None = None) -> tuple[list[str], Any]:
        """The ids that were started, and the table. It is stopped once the simulator has written the file `until`."""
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
