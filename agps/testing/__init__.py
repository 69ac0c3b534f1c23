"""Contract tests for evaluator plugins. They need pytest; see docs/plugins.md."""

import pytest

pytest.register_assert_rewrite(
    "agps.testing.arrays", "agps.testing.cases", "agps.testing.contract", "agps.testing.lasting"
)

from agps.testing.arrays import ArrayContract  # noqa: E402
from agps.testing.cases import CaseContract, SeedContract  # noqa: E402
from agps.testing.contract import EvaluatorContract  # noqa: E402
from agps.testing.lasting import LastingContract  # noqa: E402
from agps.testing.simulator import simulate, simulate_arrays  # noqa: E402

__all__ = [
    "ArrayContract",
    "CaseContract",
    "EvaluatorContract",
    "LastingContract",
    "SeedContract",
    "simulate",
    "simulate_arrays",
]
