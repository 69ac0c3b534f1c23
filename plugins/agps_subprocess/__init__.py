"""This plugin runs a program as the simulator. See docs/subprocess.md, and docs/plugins.md for the other names."""

from agps_subprocess.evaluator import AnyPath, Section, SubprocessEvaluator
from agps_subprocess.failures import require_program
from agps_subprocess.inputs import as_word
from agps_subprocess.scanning import Value
from agps_subprocess.simulation import Step

__all__ = ["AnyPath", "Section", "Step", "SubprocessEvaluator", "Value", "as_word", "require_program"]
