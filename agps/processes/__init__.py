"""This package gives plugins process trees that end as a whole, and blocking work that can be cancelled."""

from agps.processes.blocking import Cancellation, run_cancellable
from agps.processes.keep_alive import keep_alive_options
from agps.processes.trees import GuardedEvaluator, ProcessGuard, ProcessTree, describe_exit, find_program, shown_command

__all__ = [
    "Cancellation",
    "GuardedEvaluator",
    "ProcessGuard",
    "ProcessTree",
    "describe_exit",
    "find_program",
    "keep_alive_options",
    "run_cancellable",
    "shown_command",
]
