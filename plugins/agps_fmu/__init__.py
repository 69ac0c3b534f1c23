"""This package is the `fmu` evaluator, which simulates a Functional Mock-up Unit with FMPy."""

from agps_fmu.evaluator import FmuEvaluator

__all__ = ["FmuEvaluator"]
