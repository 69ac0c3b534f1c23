"""agps optimizes expensive simulations by adaptive-precision generalized pattern search."""

from agps import events
from agps.api import RunHandle, optimize_sync, running
from agps.curve import Curve
from agps.errors import (
    AgpsError,
    AgpsWarning,
    EvaluationError,
    EvaluatorUnavailableError,
    ProblemError,
    ProgramNotFoundError,
    Stop,
    StoreError,
)
from agps.evaluator import Evaluator, Request
from agps.optimization import optimize
from agps.problem.cases import Case
from agps.problem.constraints import LinearConstraint, OutputConstraint
from agps.problem.goals.least_squares import LeastSquares
from agps.problem.precision import Levels, Precision
from agps.problem.replications import Replications
from agps.problem.variables import Variable
from agps.result import Result
from agps.runtime.callables import by_name
from agps.search.method import PatternSearch
from agps.search.protocol import Status
from agps.store.stored import StoredRun, load
from agps.study import Study
from agps.sweeps import SweepTable, sweep, sweep_sync

__all__ = [
    "AgpsError",
    "AgpsWarning",
    "Case",
    "Curve",
    "EvaluationError",
    "Evaluator",
    "EvaluatorUnavailableError",
    "LeastSquares",
    "Levels",
    "LinearConstraint",
    "OutputConstraint",
    "PatternSearch",
    "Precision",
    "ProblemError",
    "ProgramNotFoundError",
    "Replications",
    "Request",
    "Result",
    "RunHandle",
    "Status",
    "Stop",
    "StoreError",
    "StoredRun",
    "Study",
    "SweepTable",
    "Variable",
    "by_name",
    "events",
    "load",
    "optimize",
    "optimize_sync",
    "running",
    "sweep",
    "sweep_sync",
]
