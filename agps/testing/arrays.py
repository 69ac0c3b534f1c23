"""What agps relies on in an evaluator that returns arrays."""

from typing import Any

import anyio
import numpy as np
import pytest

import agps
from agps.plugin import MAX_NUMBERS, read_outputs
from agps.testing.contract import ready
from agps.testing.simulator import simulate_arrays


class ArrayContract:
    """Subclass this as `TestMyArrays`, with a fixture `evaluator` that runs `simulate_arrays(a, eps)`."""

    def test_arrays_of_any_length_travel_without_loss(self, evaluator: agps.Evaluator) -> None:
        lengths = [2, 50, 1_000_000]
        for length, outputs in zip(lengths, anyio.run(_simulate, evaluator, lengths), strict=True):
            curve, expected = outputs["curve"], np.array(simulate_arrays(0.1, length)["curve"])
            assert (outputs["cost"], curve.shape, np.isnan(curve[0])) == (0.1, (length,), True)
            changed = np.flatnonzero(curve[1:].view(np.uint64) != expected[1:].view(np.uint64))
            assert changed.size == 0, f"{expected[1:][changed[0]]!r} came as {curve[1:][changed[0]]!r}"

    def test_too_many_numbers_fail_the_point(self, evaluator: agps.Evaluator) -> None:
        with pytest.raises(agps.EvaluationError, match=f"{MAX_NUMBERS:,}"):
            anyio.run(_simulate, evaluator, [MAX_NUMBERS + 1])


async def _simulate(evaluator: agps.Evaluator, lengths: list[int]) -> list[dict[str, Any]]:
    async with ready(evaluator):
        return [read_outputs(await evaluator.evaluate(agps.Request.of({"a": 0.1}, length))) for length in lengths]
