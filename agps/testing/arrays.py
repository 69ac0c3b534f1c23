"""What agps relies on in an evaluator that returns arrays."""

import array
import math
from typing import Any

import anyio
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
