"""This package offers the SLURM evaluator under its first name. The evaluator lives in `agps_queue`."""

from agps_queue import SlurmEvaluator

__all__ = ["SlurmEvaluator"]
