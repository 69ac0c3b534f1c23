"""This package holds contract tests for evaluator plugins. They need pytest; see docs/plugins.md."""

import pytest

pytest.register_assert_rewrite("agps.testing.contract")

from agps.testing.contract import (  # noqa: E402
    ArrayContract,
    CaseContract,
    EvaluatorContract,
    LastingContract,
    SeedContract,
)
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
