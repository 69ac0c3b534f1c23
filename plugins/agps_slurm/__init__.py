"""The SLURM evaluator under its first name. It lives in `agps_queue`."""

from agps_queue import SlurmEvaluator

__all__ = ["SlurmEvaluator"]
