"""The ways in which x0, bounds and step may describe the variables."""

import math
from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np

from agps.errors import ProblemError
from agps.problem import checks
from agps.problem.variables import Variable

MAX_VARIABLES = 1000


def read_variables(x0: Any, bounds: Any, step: Any) -> tuple[Variable, ...]:
    """Merge optimize's three arguments into one Variable each."""
    starts = _read_starts(x0)
    limits = _read_bounds(bounds, len(starts))
    steps = _read_steps(step, len(starts))
    variables = tuple(_merge(index, *parts) for index, parts in enumerate(zip(starts, limits, steps, strict=True)))
    name, count = Counter(variable.name for variable in variables).most_common(1)[0]
    if count > 1:
        raise ProblemError(f"x0 has {count} variables named {name!r}; give each its own name")
    return variables


def _merge(index: int, start: Any, limits: tuple[float, float], step: float | None) -> Variable:
    lower, upper = limits
    if not isinstance(start, Variable):
        value = checks.number(f"x0[{index}]", start)
        if not lower <= value <= upper:
            raise ProblemError(
                f"x0[{index}] is {value}, outside its bounds [{lower}, {upper}]; move the start or widen the bounds"
            )
        return Variable(f"x{index}", value, lower, upper, step=step)
    if limits != (-math.inf, math.inf):
        if start.given_bounds not in (limits, (-math.inf, math.inf)):
            raise ProblemError(
                f"bounds[{index}] is {limits} but variable {start.name!r} has {start.given_bounds}; "
                "give them in one place"
            )
        start = replace(start, lower=lower, upper=upper)
    variable: Variable = start
    return variable if variable.step is not None else replace(variable, step=step)


def _read_starts(x0: Any) -> list[Any]:
    if isinstance(x0, np.ndarray):
        x0 = x0.tolist()
    if isinstance(x0, Variable) or checks.is_number(x0):
        return [x0]
    starts = checks.sequence("x0", x0, "a flat list of numbers or of agps.Variable")
    if not starts:
        raise ProblemError("x0 is empty; give at least one variable")
    if len(starts) > MAX_VARIABLES:
        raise ProblemError(f"x0 has {len(starts)} variables; agps takes at most {MAX_VARIABLES}")
    return starts


def _read_bounds(bounds: Any, count: int) -> list[tuple[float, float]]:
    if bounds is None:
        return [(-math.inf, math.inf)] * count
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):  # scipy.optimize.Bounds, which broadcasts
        pairs = list(zip(*np.broadcast_arrays(np.ravel(bounds.lb), np.ravel(bounds.ub)), strict=True))
        bounds = pairs * count if len(pairs) == 1 else pairs
    rows = checks.sequence("bounds", bounds, "one (lower, upper) pair for each variable")
    if len(rows) != count:
        raise ProblemError(f"bounds has {len(rows)} entries but x0 has {count}; give one (lower, upper) pair for each")
    limits = []
    for index, row in enumerate(rows):
        pair = [None, None] if row is None else checks.sequence(f"bounds[{index}]", row, "a (lower, upper) pair")
        if len(pair) != 2:
            raise ProblemError(f"bounds[{index}] is {checks.shown(row)}; give a (lower, upper) pair")
        limits.append(checks.interval(f"bounds[{index}]", *pair))
    return limits


def _read_steps(step: Any, count: int) -> list[float | None]:
    if isinstance(step, np.ndarray):
        step = step.tolist()
    if step is None or checks.is_number(step):
        return [None if step is None else checks.positive("step", step)] * count
    steps = checks.sequence("step", step, "one number, or one for each variable")
    if len(steps) != count:
        raise ProblemError(f"step has {len(steps)} entries but x0 has {count}; give one number, or one for each")
    return [None if value is None else checks.positive(f"step[{index}]", value) for index, value in enumerate(steps)]
