"""This module takes a maximum, which has a kink wherever its leader changes, apart into smooth pieces.

A piece is given by its gap: how far it lies below the value, to first order, so that the leader's gap is zero.
"""

import ast
from collections.abc import Mapping
from typing import Any

import numpy as np

from agps.errors import EvaluationError
from agps.outputs import Outputs
from agps.problem.cases import CASE
from agps.problem.exact import Floats
from agps.problem.goals.derived import Derived
from agps.problem.goals.expressions import Expression, work_out

Gaps = list[Floats]
"""Gaps have a part for each array or number in the maximum. The lengths may change from one precision to the next.

A sum of maxima, such as that of absolute values, has too many pieces to list. Its part has a row for each rival and a
column for each element, and a piece is the sum of one entry from each column.
"""

MOST_PARTS = 128
LONGEST = 2048  # of a part; in a longer one, neighbouring elements are merged
SMOOTH: Gaps = [np.zeros(1)]
MONOTONE = {"sqrt", "cbrt", "exp", "log", "log2", "log10", "degrees", "radians", "float", "tanh", "atan"}


class Kinks:
    def __init__(self, derived: Derived, inputs: Mapping[str, Any], outputs: Outputs, prefix: str = "") -> None:
        """Take the variables and the precision as `inputs`. The outputs, derived ones too, are named after `prefix`."""
        self._derived, self._inputs, self._outputs, self._prefix = derived, inputs, outputs, prefix
        self._values = {**derived.constants, **inputs}
        self._known: dict[tuple[str, int], Gaps] = {}

    def gaps(self, name: str, sign: int) -> Gaps:
        """Return the gaps of sign · the named output. Each element of an array is a rival."""
        if (name, sign) not in self._known:
            formula = self._derived.formulas.get(name)
            try:
                gaps = self._of(formula.tree, sign) if isinstance(formula, Expression) else self._in_cases(name, sign)
            except (EvaluationError, KeyError):  # a slope is not defined, or a known result lacks a source
                gaps = None
            self._known[name, sign] = gaps or _elementwise(sign * self._value(ast.Name(name)))
        return self._known[name, sign]

    def _in_cases(self, joined: str, sign: int) -> Gaps | None:
        """Return the gaps of a value that is derived per case. Each case is a rival, with pieces of its own."""
        cases, per_case = self._derived.cases, self._derived.per_case
        only, name = cases.split(joined)
        if not per_case or name not in per_case.formulas:
            return None
        chosen = [cases.by_name[only]] if only else list(cases)
        inner = [Kinks(per_case, {**self._inputs, **c, CASE: c.name}, self._outputs, f"{c.name}.") for c in chosen]
        rivals = [each.gaps(name, sign) for each in inner]
        if all(each is SMOOTH for each in rivals):
            return None
        return _ranked(rivals, [float(np.max(sign * each._value(ast.Name(name)))) for each in inner])

    def _of(self, node: ast.expr, sign: int) -> Gaps:
        match node:
            case ast.Name(name) if self._prefix + name in self._outputs:
                return self.gaps(name, sign)
            case ast.Call(ast.Name("abs"), [argument]) if sign > 0:
                return self._greatest([(argument, 1), (argument, -1)])
            case ast.Call(ast.Name("max" | "min" as name), arguments) if (name == "max") == (sign > 0):
                return self._greatest([(argument, sign) for argument in arguments])
            case ast.Call(ast.Name("sum" | "mean" as name), [argument]) if rivals := self._rivals(argument, sign):
                table = np.array([np.ravel(each) for each in np.broadcast_arrays(*rivals)], float)
                if 0 < table.shape[1] <= LONGEST:
                    return [(table - table.max(axis=0)) / (table.shape[1] if name == "mean" else 1)]
            case ast.List(parts) if parts:
                return self._greatest([(part, sign) for part in parts])
            case ast.IfExp(test, body, otherwise) if not np.ndim(self._value(test)):
                return self._of(body if self._value(test) else otherwise, sign)
        if np.ndim(value := self._value(node)):
            return _elementwise(sign * value)
        gaps = SMOOTH
        for operand, slope in self._operands(node):
            if slope:
                gaps = _added(gaps, [abs(slope) * part for part in self._of(operand, sign if slope > 0 else -sign)])
        return gaps

    def _greatest(self, rivals: list[tuple[ast.expr, int]]) -> Gaps:
        tops = [float(np.max(sign * self._value(node))) for node, sign in rivals]
        return _ranked([self._of(*rival) for rival in rivals], tops)

    def _rivals(self, node: ast.expr, sign: int) -> list[Any]:
        """Return arrays whose elementwise maximum is sign · the node, or [] if the node has no such form."""
        match node:
            case ast.Name(name) if isinstance(formula := self._derived.formulas.get(name), Expression):
                return self._rivals(formula.tree, sign)
            case ast.Call(ast.Name("abs"), [argument]) if sign > 0:
                return [self._value(argument), -self._value(argument)]
            case ast.Call(ast.Name("max" | "min" as name), [first, second]) if (name == "max") == (sign > 0):
                return [sign * self._value(first), sign * self._value(second)]
            case ast.BinOp(left, ast.Mult() | ast.Div() as op, right):
                for kinked, factor in [(left, right)] + [(right, left)] * isinstance(op, ast.Mult):
                    if (rivals := self._rivals(kinked, sign)) and np.all((weight := self._value(factor)) >= 0):
                        return [each * weight if isinstance(op, ast.Mult) else each / weight for each in rivals]
        return []

    def _operands(self, node: ast.expr) -> list[tuple[ast.expr, float]]:
        """Return each operand of a node, with the derivative of the node's value with respect to it."""
        match node:
            case ast.UnaryOp(ast.USub() | ast.UAdd() as op, operand):
                return [(operand, -1 if isinstance(op, ast.USub) else 1)]
            case ast.BinOp(left, ast.Add() | ast.Sub() as op, right):
                return [(left, 1), (right, -1 if isinstance(op, ast.Sub) else 1)]
            case ast.BinOp(left, ast.Mult(), right):
                return [(left, self._value(right)), (right, self._value(left))]
            case ast.BinOp(left, ast.Div(), right):
                return [(left, 1 / self._value(right)), (right, -self._value(node) / self._value(right))]
            case ast.BinOp(left, ast.Pow(), right) if base := self._value(left):
                return [(left, self._value(right) * self._value(node) / base)]
            case ast.Call(ast.Name(name) as function, [operand]) if name in MONOTONE and (at := self._value(operand)):
                ends = at * (1 - 1e-6), at * (1 + 1e-6)
                low, high = (self._value(ast.Call(function, [ast.Constant(end)], [])) for end in ends)
                return [(operand, (high - low) / (ends[1] - ends[0]))]
        return []

    def _value(self, node: ast.expr) -> Any:
        names = {each.id for each in ast.walk(node) if isinstance(each, ast.Name)}
        for name in names - self._values.keys():
            if self._prefix + name in self._outputs:
                self._values[name] = self._outputs[self._prefix + name]
        return work_out(node, {name: self._values[name] for name in names if name in self._values})


def _ranked(rivals: list[Gaps], tops: list[float]) -> Gaps:
    """Return the pieces of the greatest of several maxima, whose values are `tops`."""
    highest = max(tops)
    gaps = [_shifted(part, top - highest) for rival, top in zip(rivals, tops, strict=True) for part in rival]
    return gaps if len(gaps) <= MOST_PARTS else [_shortened(listed(gaps))]


def _shifted(part: Floats, by: float) -> Floats:
    return part + by / (part.shape[1] if part.ndim > 1 else 1)


def listed(gaps: Gaps) -> Floats:
    """Return all the pieces in one array. A sum gives only its leader, and so keeps its kinks."""
    return np.concatenate([part.max(axis=0).sum(keepdims=True) if part.ndim > 1 else part for part in gaps])


def _elementwise(values: Any) -> Gaps:
    return [_shortened(values - np.max(values))] if np.size(values) > 1 else SMOOTH


def _shortened(part: Floats) -> Floats:
    return part if len(part) <= LONGEST else np.maximum.reduceat(part, np.arange(LONGEST) * len(part) // LONGEST)


def _added(these: Gaps, those: Gaps) -> Gaps:
    """Return the gaps of a sum of two maxima, one for each pair. If those are too many, the smaller keeps its kinks."""
    if [part.ndim for part in these + those] == [2, 2]:
        return [np.hstack(these + those)]
    few, many = sorted((these, those), key=lambda gaps: sum(part.size for part in gaps))
    if len(shifts := listed(few)) * len(many) > MOST_PARTS:
        return many
    return [_shifted(part, shift) for shift in shifts for part in many]
