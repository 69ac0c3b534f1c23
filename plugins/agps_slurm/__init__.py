"""Runs each simulation as a batch job. See docs/slurm.md."""

from agps_slurm.evaluator import SlurmEvaluator

__all__ = ["SlurmEvaluator"]
