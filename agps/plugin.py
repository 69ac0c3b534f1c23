"""This module and `agps.processes` hold the helpers for evaluator plugins. The built-in plugins use no others."""

from agps import disk
from agps.console.wording import printable
from agps.errors import asks_to_stop
from agps.evaluator import placeholder_values, read_outputs
from agps.identity.contents import Contents, contents_of
from agps.identity.fingerprint import fingerprint_of
from agps.identity.footprint import Footprint
from agps.identity.system import own_modules
from agps.outputs import MAX_NUMBERS
from agps.problem.goals.expressions import Expression
from agps.problem.reading import checks
from agps.problem.reading.foreign import ArrayWithUnit, WithUnit
from agps.runtime.callables import as_evaluator, call_arguments, check_signature
from agps.runtime.stopwatch import leaving, took, waiting
from agps.tables import PAGE_MARK, Dialect, Table, TableError, TableTooLongError, scan_table
from agps.tables.read import read_table
from agps.tables.units import states_another_unit
from agps.text import as_latin_1, detect_encoding

__all__ = [
    "MAX_NUMBERS",
    "PAGE_MARK",
    "ArrayWithUnit",
    "Contents",
    "Dialect",
    "Expression",
    "Footprint",
    "Table",
    "TableError",
    "TableTooLongError",
    "WithUnit",
    "as_evaluator",
    "as_latin_1",
    "asks_to_stop",
    "call_arguments",
    "check_signature",
    "checks",
    "contents_of",
    "detect_encoding",
    "disk",
    "fingerprint_of",
    "leaving",
    "own_modules",
    "placeholder_values",
    "printable",
    "read_outputs",
    "read_table",
    "scan_table",
    "states_another_unit",
    "took",
    "waiting",
]
