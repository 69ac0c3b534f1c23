"""This module reads the variables from any of the ways in which x0, bounds and step may describe them."""

import inspect
import math
from collections import Counter
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from agps.errors import ProblemError
from agps.problem.reading import checks
from agps.problem.reading.labels import Order, by_label, labels_of, stand_in_names
from agps.problem.variables import MAX_VARIABLES, Variable

OPEN = -math.inf, math.inf
ENDS = Order(["lower", "upper"], kind="bound")
FIELDS = [name for name in inspect.signature(Variable).parameters if name != "name"]

Key = int | str
"""A Key is how messages point to an entry: by its name if x0 is a dict, else by its position."""


def read_variables(x0: Any, bounds: Any, step: Any) -> tuple[Variable, ...]:
    """Merge x0, bounds and step into one Variable for each entry of x0."""
    starts = _read_starts(by_label("x0", x0) if _gives_names(x0, bounds, step) else x0)
    keys = list(starts)
    names = [
        start.name if isinstance(start, Variable) else key if isinstance(key, str) else stand_in
        for (key, start), stand_in in zip(starts.items(), stand_in_names(len(starts)), strict=True)
    ]
    elements = [each.name for start in starts.values() if _is_array(start) for each in start.elements()]
    name, count = Counter(names + elements).most_common(1)[0]
    if count > 1:
        raise ProblemError(f"x0 has {count} variables named {name!r}; give each its own name")
    order = Order(names, labels_of(x0))
    parts = keys, names, starts.values(), _read_bounds(bounds, order, keys), _read_steps(step, order, keys)
    return tuple(_merge(*each) for each in zip(*parts, strict=True))


def variable_labels(x0: Any, bounds: Any, step: Any) -> list[Hashable] | None:
    """Return the labels that the variables came with. They order a constraint's coefficients if there are no names."""
    across = ENDS.knows(labels_of(bounds))
    return labels_of(x0) or labels_of(bounds, axis=int(across)) or labels_of(step)


def _gives_names(x0: Any, bounds: Any, step: Any) -> bool:
    """Tell whether the labels of x0 name the variables.

    A pandas Series among plain lists counts as a plain list: scripts and their caches know its entries as x0, x1.
    """
    is_series = hasattr(type(x0), "iloc")
    return not is_series or any(isinstance(each, Mapping) or hasattr(each, "columns") for each in (bounds, step))


def _merge(key: Key, name: str, start: Any, limits: tuple[float, float], step: float | None) -> Variable:
    lower, upper = limits
    if not isinstance(start, Variable):
        value = checks.number(f"x0[{key!r}]", start)
        inside = min(max(value, lower), upper)
        if inside != value and not _differ_by_single_precision(inside, value):
            raise ProblemError(
                f"x0[{key!r}] is {value}, outside its bounds [{lower}, {upper}]; move the start or widen the bounds"
            )
        return Variable(name, inside, lower, upper, step=step)
    if limits != OPEN:
        for own in {each.given_bounds for each in start.elements()} - {limits, OPEN}:
            raise ProblemError(f"bounds[{key!r}] is {limits} but variable {name!r} has {own}; give them in one place")
        start = replace(start, lower=lower, upper=upper)
    variable: Variable = start
    return variable if variable.step is not None or variable.choices else replace(variable, step=step)


def _differ_by_single_precision(a: float, b: float) -> bool:
    """Tell whether one number is the other in 32 bits, as JAX and PyTorch round. That can move 0.1 beyond a bound."""
    with np.errstate(over="ignore", under="ignore"):
        return any(one and float(np.float32(other)) == one for one, other in ((a, b), (b, a)))


def _read_starts(x0: Any) -> dict[Key, Any]:
    starts: dict[Key, Any]
    if isinstance(x0, Mapping) and all(isinstance(name, str) for name in x0):
        starts = {name: _named_start(name, start) for name, start in x0.items()}
    elif isinstance(x0 := checks.bare("x0", x0), Variable) or checks.is_number(x0):
        starts = {0: x0}
    else:
        wanted = "a flat list of numbers or of agps.Variable, or a dict of starts by name"
        starts = dict(enumerate(checks.sequence("x0", x0, wanted)))
    if not starts:
        raise ProblemError("x0 is empty; give at least one variable")
    if (count := sum(each.size if _is_array(each) else 1 for each in starts.values())) > MAX_VARIABLES:
        raise ProblemError(f"x0 has {count} variables; agps takes at most {MAX_VARIABLES}")
    return starts


def _is_array(start: Any) -> bool:
    return isinstance(start, Variable) and start.size is not None


def _named_start(name: str, start: Any) -> Any:
    """Return an entry of a dict x0 as a number or a Variable. It may also be an array, or a Variable's fields."""
    if isinstance(start, Variable) and start.name != name:
        raise ProblemError(f"x0[{name!r}] is the variable {start.name!r}; give it one name")
    if not isinstance(start, Mapping):
        return Variable(name, start) if isinstance(start, np.ndarray) and start.ndim else start
    for field in start:
        if field not in FIELDS:
            raise ProblemError(f"x0[{name!r}] has the unknown key {field!r}; {checks.suggestion(field, FIELDS)}")
    if "start" not in start:
        raise ProblemError(f"x0[{name!r}] lacks the key 'start'; add it")
    return Variable(name, **start)


def _read_bounds(bounds: Any, order: Order, keys: list[Key]) -> list[tuple[float, float]]:
    count = len(keys)
    if bounds is None:
        return [OPEN] * count
    if hasattr(bounds, "lb") and hasattr(bounds, "ub") and not hasattr(bounds, "ndim"):  # SciPy's, which broadcasts
        ends = (np.ravel(checks.bare("bounds", end)) for end in (bounds.lb, bounds.ub))
        pairs = list(zip(*np.broadcast_arrays(*ends), strict=True))
        bounds = pairs * count if len(pairs) == 1 else pairs
    if (columns := labels_of(bounds, axis=1)) and (order.knows(columns) or ENDS.knows(labels_of(bounds))):
        bounds = bounds.T  # a table with a column for each variable
    rows = order.entries("bounds", bounds, "one (lower, upper) pair for each variable")
    if len(rows) != count:
        raise ProblemError(f"bounds has {len(rows)} entries but x0 has {count}; give one (lower, upper) pair for each")
    columns = labels_of(bounds, axis=1)
    return [
        OPEN if row is None else _read_pair(f"bounds[{key!r}]", row, columns or labels_of(row), order)
        for key, row in zip(keys, rows, strict=True)
    ]


def _read_pair(name: str, given: Any, labels: Any, order: Order) -> tuple[float, float]:
    wanted = "a (lower, upper) pair"
    if isinstance(given, Mapping):
        return checks.interval(name, *ENDS.entries(name, given, wanted))
    pair = checks.sequence(name, given, wanted)
    if ENDS.knows(labels):
        pair = ENDS.arranged(name, labels, pair, None)
    elif order.knows(labels):
        raise ProblemError(f"{name} is labelled with the variables; give {wanted} for each variable instead")
    if len(pair) != 2:
        raise ProblemError(f"{name} is {checks.shown(given)}; give {wanted}")
    return checks.interval(name, *pair)


def _read_steps(step: Any, order: Order, keys: list[Key]) -> list[float | None]:
    count = len(keys)
    if step is None or checks.is_number(checks.bare("step", step)):
        return [None if step is None else checks.positive("step", step)] * count
    steps = order.entries("step", step, "one number, or one for each variable")
    if len(steps) != count:
        raise ProblemError(f"step has {len(steps)} entries but x0 has {count}; give one number, or one for each")
    return [
        None if value is None else checks.positive(f"step[{key!r}]", value)
        for key, value in zip(keys, steps, strict=True)
    ]
