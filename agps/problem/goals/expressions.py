"""This module evaluates formulas such as `2 * width`. They are data, never code, and their work is bounded."""

import ast
import functools
import math
import operator
import re
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np

from agps.errors import EvaluationError, ProblemError
from agps.problem.reading import checks

MAX_CHARACTERS = 2000
MAX_DEPTH = 100
ROUNDING = 1e-9  # the share of a curve's range by which a place may lie outside it
MAX_BITS = 1024  # whole numbers end where floats do


def _power(base: Any, exponent: Any) -> Any:
    if isinstance(base, int) and isinstance(exponent, int) and (base.bit_length() - 1) * exponent > MAX_BITS:
        raise OverflowError
    return base**exponent


def _elementwise(on_number: Callable[..., Any], on_array: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *given: (on_array if isinstance(given[0], np.ndarray) else on_number)(*given)


def _extreme(of_array: Callable[..., Any], of_pair: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *given: of_array(given[0]) if len(given) == 1 else functools.reduce(of_pair, given)


def _round(value: Any, digits: int | None = None) -> Any:
    if digits is not None and abs(digits) > 400:  # Python would work out 10 ** digits
        raise OverflowError
    return np.round(value, digits or 0) if isinstance(value, np.ndarray) else round(value, digits)


def _mean(values: Any) -> Any:
    return np.sum(values).item() / np.size(values)


def _interp(at: Any, x: Any, y: Any) -> Any:
    x, y = np.atleast_1d(x, y)
    if np.any(np.diff(x) < 0):
        raise ValueError("interp(at, x, y) needs x in rising order")
    slack = ROUNDING * (x[-1] - x[0])
    if len(outside := np.extract((at < x[0] - slack) | (at > x[-1] + slack), at)):
        raise ValueError(
            f"interp is asked for {outside[0]:.9g}, outside its curve from {x[0]:.9g} to {x[-1]:.9g}; to take the "
            "value at the end there, write interp(min(max(at, x[0]), x[-1]), x, y)"
        )
    return np.interp(at, x, y)


def _integral(y: Any, x: Any) -> Any:
    x, y = np.atleast_1d(x, y)
    if len(x) != len(y):
        raise ValueError(f"integral(y, x) has {len(y)} values of y but {len(x)} of x")
    return np.sum(np.diff(x) * (y[1:] + y[:-1])) / 2


def _on_floats(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *given: function(*(np.asarray(each, float) for each in given))


_OF_ONE_FLOAT = {name: name for name in ("sqrt", "cbrt", "exp", "log", "log2", "log10", "degrees", "radians")}
_OF_ONE_FLOAT |= {name + h: name + h for name in ("sin", "cos", "tan") for h in ("", "h")}
_OF_ONE_FLOAT |= {f"a{name}{h}": f"arc{name}{h}" for name in ("sin", "cos", "tan") for h in ("", "h")}

# Each with the fewest and the most arguments that it takes.
FUNCTIONS: dict[str, tuple[Callable[..., Any], int, float]] = {
    **{name: (_on_floats(getattr(np, numpy_name)), 1, 1) for name, numpy_name in _OF_ONE_FLOAT.items()},
    "atan2": (_on_floats(np.arctan2), 2, 2),
    "hypot": (_on_floats(np.hypot), 2, 2),
    "abs": (abs, 1, 1),
    "sign": (np.sign, 1, 1),
    "floor": (_elementwise(math.floor, np.floor), 1, 1),
    "ceil": (_elementwise(math.ceil, np.ceil), 1, 1),
    "int": (_elementwise(int, np.trunc), 1, 1),
    "float": (_on_floats(np.asarray), 1, 1),
    "round": (_round, 1, 2),
    "min": (_extreme(np.min, np.minimum), 1, math.inf),
    "max": (_extreme(np.max, np.maximum), 1, math.inf),
    "len": (np.size, 1, 1),
    "sum": (np.sum, 1, 1),
    "mean": (_mean, 1, 1),
    "rms": (_on_floats(lambda values: math.sqrt(_mean(values**2))), 1, 1),
    "interp": (_interp, 3, 3),
    "integral": (_integral, 2, 2),
}
CONSTANTS = {"pi": math.pi, "e": math.e}
_ARITHMETIC: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: _power,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    ast.Not: np.logical_not,
}
_COMPARISONS: dict[type, Callable[[Any, Any], Any]] = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
_NUMERAL = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"


class Expression:
    """An Expression is a checked formula. `known` holds the names that it may use, which need not be identifiers.

    `names` are those that it does use. In its `tree`, each of them is an `ast.Name`, spelled as in `known`.
    """

    def __init__(self, text: str, known: Collection[str]) -> None:
        """Parse and check the text. A ProblemError is worded to follow the place of the formula and a colon."""
        if len(text) > MAX_CHARACTERS:
            raise ProblemError(f"it is over {MAX_CHARACTERS} characters long; split it")
        self.text = text.strip()
        self.tree = _parse(self.text, known)
        self.names = frozenset(_check(self.tree, known, MAX_DEPTH))

    @staticmethod
    def words(text: str, known: Collection[str]) -> list[str]:
        """Return all that looks like a name in any text, with each known name in one piece."""
        return [token["name"] for token in _tokens(frozenset(known)).finditer(text) if token["name"]]

    def evaluate(self, values: Mapping[str, Any]) -> Any:
        """Return the formula's value, which is an int, a float, a text or an array.

        A comparison gives 0 or 1. An arithmetic fault raises EvaluationError.
        """
        try:
            return work_out(self.tree, {name: values[name] for name in self.names})
        except EvaluationError as fault:
            given = ", ".join(f"{name} = {checks.shown(values[name])}" for name in sorted(self.names))
            raise EvaluationError(f"{self.text} has no value for {given}: {fault}") from None

    def __repr__(self) -> str:
        return f"Expression({self.text!r})"


@functools.lru_cache(16)
def _tokens(known: frozenset[str]) -> re.Pattern[str]:
    odd = [name for name in known if not name.isidentifier() and not re.fullmatch(rf"{_NUMERAL}|\W*", name)]
    spelled = "".join(rf"{re.escape(name)}(?!\w|\.\w)|" for name in sorted(odd, key=len, reverse=True))
    return re.compile(rf""""[^"]*"|'[^']*'|(?P<name>{spelled}[^\W\d]\w*(?:(?:\[[0-9,]+\])*\.\w+)*)|{_NUMERAL}""")


def _parse(text: str, known: Collection[str]) -> ast.expr:
    """Parse a formula with stand-in names, as Python would split `wall.height`, refuse `lambda` and respell `µ`."""
    names: dict[str, str] = {}

    def stand_in(token: re.Match[str]) -> str:
        name = token["name"]
        if not name or (name in ("if", "else", "and", "or", "not") and name not in known):
            return f" {token[0]} "
        names[alias := f"_{len(names)}"] = name
        return f" {alias} "

    if "\\" in text or "#" in _tokens(frozenset(known)).sub("", text):
        raise ProblemError("it holds \\ or #, which mean nothing in an expression")
    try:
        source = _tokens(frozenset(known)).sub(stand_in, text.replace("\n", " ")).strip()
        tree = ast.parse(source, mode="eval").body
    except (SyntaxError, ValueError):
        raise ProblemError("it is no expression; write one such as 2 * (a + 1)") from None
    except (RecursionError, MemoryError):
        raise ProblemError("it is nested too deeply; split it") from None
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = names.get(node.id, node.id)
    return tree


def _check(node: ast.expr, known: Collection[str], depth: int) -> set[str]:
    """Return the known names under a node. A part without any is worked out now, so that its faults show at once."""
    if not depth:
        raise ProblemError("it is nested too deeply; split it")
    if isinstance(node, ast.Name):
        if node.id not in known and node.id not in CONSTANTS:
            raise ProblemError(f"{node.id!r} is unknown; {checks.suggestion(node.id, known)}")
        return {node.id} if node.id in known else set()
    names = {name for part in _parts(node) for name in _check(part, known, depth - 1)}
    if not names:
        try:
            work_out(node, {})
        except EvaluationError as fault:
            raise ProblemError(f"{ast.unparse(node)} has no value: {fault}") from None
    return names


def _parts(node: ast.expr) -> list[ast.expr]:
    """Return what a node is made from. Whatever is not listed here is refused."""
    match node:
        case ast.Constant(int() | float() | str()):
            return []
        case ast.BinOp(op=ast.BitXor()):
            raise ProblemError("^ is no power; write ** instead")
        case ast.BinOp(left=ast.Constant(str())) | ast.BinOp(right=ast.Constant(str())):
            raise ProblemError("text can be compared, but takes no arithmetic")
        case ast.BinOp(left, op, right) if type(op) in _ARITHMETIC:
            return [left, right]
        case ast.UnaryOp(op, operand) if type(op) in _ARITHMETIC:
            return [operand]
        case ast.Compare(left, ops, others) if all(type(op) in _COMPARISONS for op in ops):
            return [left, *others]
        case ast.BoolOp(_, parts) | ast.List(parts):
            return parts
        case ast.IfExp(test, body, otherwise):
            return [test, body, otherwise]
        case ast.Subscript(array, ast.Slice(lower, upper, step)):
            return [part for part in (array, lower, upper, step) if part]
        case ast.Subscript(array, index):
            return [array, index]
        case ast.Call(ast.Name(name), arguments, []):
            if name not in FUNCTIONS:
                raise ProblemError(f"{name!r} is no function; {checks.suggestion(name, FUNCTIONS)}")
            _, fewest, most = FUNCTIONS[name]
            if not fewest <= len(arguments) <= most:
                wanted = f"{fewest}{' or more' if most == math.inf else f' or {most}' * (most > fewest)}"
                raise ProblemError(f"{name} has {len(arguments)} arguments; give it {wanted}")
            return arguments
    raise ProblemError("it may hold only arithmetic, comparisons, `a if c else b`, indexing and maths functions")


def work_out(tree: ast.expr, values: Mapping[str, Any]) -> Any:
    try:
        with np.errstate(all="raise", under="ignore"):
            return _value(tree, CONSTANTS | {name: _operand(value) for name, value in values.items()})
    except OverflowError:
        raise EvaluationError("a number gets too large") from None
    except (ArithmeticError, ValueError, TypeError, IndexError) as fault:
        raise EvaluationError(str(fault)) from None


def _value(node: ast.expr, values: Mapping[str, Any]) -> Any:
    def of(part: ast.expr) -> Any:
        return _value(part, values)

    def number(part: ast.expr) -> Any:
        if np.asarray(value := of(part)).dtype.kind not in "iuf" and not isinstance(value, int):
            raise TypeError(f"{checks.shown(value)} is not a number")
        return value

    def listed(part: ast.expr) -> Any:
        """Return a part's value, with a float as an array of one, since a table of one row gives a number."""
        return np.array([value]) if isinstance(value := of(part), float) else value

    match node:
        case ast.Name(name):
            return values[name]
        case ast.Constant(constant):
            return _checked(constant)
        case ast.BinOp(left, op, right):
            return _checked(_ARITHMETIC[type(op)](number(left), number(right)))
        case ast.UnaryOp(op, operand):
            return _checked(_ARITHMETIC[type(op)](number(operand)))
        case ast.Call(ast.Name(name), arguments):
            return _checked(FUNCTIONS[name][0](*map(number, arguments)))
        case ast.Compare(first, ops, others):
            holds, before = 1, of(first)
            for comparison, other in zip(ops, others, strict=True):
                holds = _checked(holds * _COMPARISONS[type(comparison)](before, before := of(other)))
                if not np.ndim(holds) and not holds:
                    break
            return holds
        case ast.BoolOp(junction, parts):
            is_and = isinstance(junction, ast.And)
            holds = int(is_and)
            for part in parts:
                holds = _checked((np.logical_and if is_and else np.logical_or)(holds, _truth(of(part))))
                if not np.ndim(holds) and holds != is_and:
                    break
            return holds
        case ast.IfExp(test, body, otherwise):
            if not np.ndim(holds := _truth(of(test))):
                return of(body if holds else otherwise)
            with np.errstate(all="ignore"):  # each branch may have no value where the other counts
                chosen = np.where(holds, number(body), number(otherwise))
            if not np.isfinite(chosen).all():
                raise ValueError("an element is not finite")
            return _checked(chosen)
        case ast.List(parts):
            items = [of(part) for part in parts]
            if any(map(np.ndim, items)) or len({isinstance(item, str) for item in items}) > 1:
                raise TypeError("a list holds either single numbers or texts")
            return np.array(items)
        case ast.Subscript(array, ast.Slice(lower, upper, step)):
            return listed(array)[slice(*(number(part) if part else None for part in (lower, upper, step)))]
        case ast.Subscript(array, index):
            return _operand(listed(array)[operator.index(of(index))])
    raise AssertionError("_parts lets nothing else through")


def _truth(value: Any) -> Any:
    """Return the truth of a value, or of each element of an array."""
    return value.astype(bool) if isinstance(value, np.ndarray) else bool(value)


def _operand(value: Any) -> Any:
    """Return a value as an array of floats or as a Python number, which neither wraps round nor prints its type."""
    if isinstance(value, np.generic | np.ndarray) and not value.ndim:
        value = value.item()
    if isinstance(value, np.ndarray | list | tuple):
        array = np.asarray(value)
        return array.astype(float) if array.dtype.kind in "biu" else array
    return int(value) if isinstance(value, bool) else value


def _checked(result: Any) -> Any:
    value = _operand(result)
    if isinstance(value, complex):
        raise ValueError("a negative number has no real root")
    if isinstance(value, float) and not math.isfinite(value):
        raise ValueError("the result is not finite")
    if isinstance(value, int) and value.bit_length() > MAX_BITS:
        raise OverflowError
    return value
