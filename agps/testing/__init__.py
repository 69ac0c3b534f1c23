"""Contract tests for evaluator plugins. They need pytest; see docs/plugins.md."""

import pytest

pytest.register_assert_rewrite("agps.testing.contract")

from agps.testing.contract import EvaluatorContract  # noqa: E402
from agps.testing.simulator import simulate  # noqa: E402

__all__ = ["EvaluatorContract", "simulate"]
