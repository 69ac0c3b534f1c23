"""What agps relies on in an evaluator that is given cases, or seeds."""

from pathlib import Path

import anyio
import pytest

import agps
from agps.plugin import read_outputs
from agps.testing.contract import ready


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
