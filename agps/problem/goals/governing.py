"""This module finds which case sets a worst-case objective, and which comes nearest to each limit."""

import ast
import contextlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from agps.errors import EvaluationError, StoreError
from agps.outputs import Outputs, sizes_of
from agps.problem.cases import Cases
from agps.problem.goals.expressions import CONSTANTS, Expression, work_out
from agps.problem.goals.goal import Goal, OutputLimit

ACTIVE = 0.01  # the share of a bound, or else of the output's own size, within which a limit holds the answer


def governing_cases(goal: Goal, cases: Cases, outputs: Outputs, inputs: Mapping[str, Any]) -> dict[str, str]:
    """Return the governing case of each objective and limited output that one case sets.

    Of two limits, the nearer counts.
    """
    nearest_last = sorted(goal.limits, key=lambda limit: limit.excess(outputs))
    signs = {name: -1 if maximize else 1 for name, maximize in goal.objectives}
    signs |= {limit.output: limit.sign for limit in nearest_last}
    finder, found = _Finder(goal, cases, outputs, inputs), {}
    for name, sign in signs.items():
        with contextlib.suppress(EvaluationError, StoreError, KeyError):  # a lost array must not cost the answer
            if len(leaders := finder.leaders(ast.Name(name), sign)) == 1 and (case := leaders.pop()):
                found[name] = case
    return found


def is_active(limit: OutputLimit, outputs: Outputs) -> bool:
    return limit.excess(outputs) >= -ACTIVE * (abs(limit.bound) or np.abs(outputs[limit.output]).max())


class _Finder:
    def __init__(self, goal: Goal, cases: Cases, outputs: Outputs, inputs: Mapping[str, Any]) -> None:
        self._derived, self._cases, self._outputs = goal.derived, cases, outputs
        self._inputs, self._sizes = {**goal.derived.constants, **inputs}, sizes_of(outputs)

    def leaders(self, node: ast.expr, sign: int | None) -> set[str | None]:
        """Return the cases that this value comes from, with None for all together.

        An array counts by its greatest element times `sign`, or as a whole if there is no sign.
        """
        if np.ndim(value := self._value(node)):
            return self._owners(node, len(value), None if sign is None else int(np.argmax(sign * value)))
        match node:
            case ast.Name(name) if isinstance(formula := self._derived.formulas.get(name), Expression):
                return self.leaders(formula.tree, None)
            case ast.Name():
                return self._owners(node, 1, None)
            case ast.Call(ast.Name("max" | "min" as name), arguments):
                sign = 1 if name == "max" else -1
                return self.leaders(max(arguments, key=lambda each: np.max(sign * self._value(each))), sign)
            case ast.Subscript(array, index) if isinstance(at := self._value(index), int):
                return self._owners(array, length := np.size(self._value(array)), at % length)
        parts = node.args if isinstance(node, ast.Call) else ast.iter_child_nodes(node)
        return {case for part in parts if isinstance(part, ast.expr) for case in self.leaders(part, None)}

    def _owners(self, node: ast.expr, length: int, at: int | None) -> set[str | None]:
        """Return the cases behind one element of an array that was worked out element by element, or behind all."""
        owners: set[str | None] = set()
        for source in self._derived.ingredients(_names(node)) - {*self._inputs, *CONSTANTS}:
            case, name = self._cases.split(source)
            if case is None and at is not None and self._sizes.get(name) == length:
                ends = np.cumsum([self._sizes.get(f"{each.name}.{name}", 1) for each in self._cases])
                case = list(self._cases.by_name)[int(np.searchsorted(ends, at, side="right"))]
            owners.add(case)
        return owners

    def _value(self, node: ast.expr) -> Any:
        names = _names(node)
        values = {name: self._outputs[name] for name in names if name in self._outputs}
        return work_out(node, values | {name: self._inputs[name] for name in names & self._inputs.keys()})


def _names(node: ast.expr) -> set[str]:
    functions = [each.func for each in ast.walk(node) if isinstance(each, ast.Call)]
    return {each.id for each in ast.walk(node) if isinstance(each, ast.Name) and each not in functions}
