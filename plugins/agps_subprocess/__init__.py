"""Runs an external program as the simulator. See docs/subprocess.md."""

from agps_subprocess.evaluator import SubprocessEvaluator

__all__ = ["SubprocessEvaluator"]
