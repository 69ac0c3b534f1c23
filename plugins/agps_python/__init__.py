"""This plugin runs a Python function in worker processes that can be killed. See docs/python.md."""

from agps_python.evaluator import PythonEvaluator

__all__ = ["PythonEvaluator"]
