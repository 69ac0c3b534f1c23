"""This plugin runs each simulation as a batch job. See docs/slurm.md."""

from agps_queue.gridengine import GridEngineEvaluator
from agps_queue.lsf import LsfEvaluator
from agps_queue.pbs import PbsEvaluator
from agps_queue.steps import SlurmEvaluator

__all__ = ["GridEngineEvaluator", "LsfEvaluator", "PbsEvaluator", "SlurmEvaluator"]
