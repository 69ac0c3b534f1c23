"""This plugin runs any evaluator on the workers of a dask.distributed cluster. See docs/dask.md."""

from agps_dask.evaluator import DaskEvaluator

__all__ = ["DaskEvaluator"]
