"""Helpers for evaluator plugins, beside `agps.processes`. The built-in plugins use nothing else."""

from agps.console.wording import printable
from agps.evaluator import read_outputs
from agps.fingerprint import fingerprint_of
from agps.problem import checks
from agps.problem.units import WithUnit
from agps.runtime.callables import as_evaluator, call_arguments, check_signature
from agps.runtime.stopwatch import waiting
from agps.text import as_latin_1, detect_encoding

__all__ = [
    "WithUnit",
    "as_evaluator",
    "as_latin_1",
    "call_arguments",
    "check_signature",
    "checks",
    "detect_encoding",
    "fingerprint_of",
    "printable",
    "read_outputs",
    "waiting",
]
