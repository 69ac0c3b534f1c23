"""This plugin holds the evaluators for simulations behind HTTP. See docs/http.md."""

from agps_http.evaluator import HttpEvaluator
from agps_http.umbridge import UMBridgeEvaluator

__all__ = ["HttpEvaluator", "UMBridgeEvaluator"]
