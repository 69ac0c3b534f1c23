"""This module reads constraints, as users give them, into named rows and limits on outputs."""

import math
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

from agps.errors import ProblemError
from agps.problem.goals.goal import OutputLimit
from agps.problem.reading import checks
from agps.problem.reading.labels import Order, labels_of, stand_in_names
from agps.problem.variables import by_element

MAX_ROWS = 10_000
MAX_COEFFICIENTS = 1_000_000


@dataclass(frozen=True, eq=False)
class LinearConstraint:
    """A LinearConstraint demands that lower <= A x <= upper. No point that breaks it is ever simulated.

    A is a matrix, one row, or a dict of coefficients by variable name. A limit is one number, or one for each row.
    """

    A: Any
    lower: Any = None
    upper: Any = None
    _: KW_ONLY
    name: str | None = None


@dataclass(frozen=True)
class OutputConstraint:
    """An OutputConstraint demands that lower <= output <= upper at the result, for the output of this `name`.

    Points that break it may be simulated, and the start may be one. For an array, it applies to every element.
    """

    name: str
    lower: float | None = None
    upper: float | None = None

    def __post_init__(self) -> None:
        label = f"the constraint on the output {checks.text('the name of an output', self.name)!r}"
        checks.bare_fields(self, label, "lower", "upper")
        lower, upper = checks.interval(label, self.lower, self.upper)
        if math.isinf(lower) and math.isinf(upper):
            raise ProblemError(f"{label} has no limit; give lower, upper or both")
        if lower == upper:
            raise ProblemError(f"{label} is an equality, which no simulated number will meet exactly; give a band")

    @property
    def limits(self) -> list[OutputLimit]:
        bounds = zip((-1, 1), checks.interval(self.name, self.lower, self.upper), strict=True)
        return [OutputLimit(self.name, sign, bound) for sign, bound in bounds if math.isfinite(bound)]


class NamedRow(NamedTuple):
    label: str
    coefficients: Sequence[float]
    lower: float
    upper: float


def read_constraints(
    constraints: Any,
    names: Sequence[str],
    labels: Sequence[Hashable] | None = None,
    sizes: Mapping[str, int] | None = None,
) -> tuple[list[NamedRow], list[OutputLimit]]:
    """Return the rows of the linear constraints, and the limits on outputs.

    `labels` are those that x0, bounds or step came with. They stand for the names of variables that have none.
    """
    alone = isinstance(constraints, LinearConstraint | OutputConstraint | Mapping) or hasattr(constraints, "lb")
    wanted = "an agps.LinearConstraint or OutputConstraint, or a list of them"
    listed = (
        [] if constraints is None else [constraints] if alone else checks.sequence("constraints", constraints, wanted)
    )
    rows: list[NamedRow] = []
    limits = [limit for each in listed if isinstance(each, OutputConstraint) for limit in each.limits]
    _check_room(limits)
    order = Order(names, labels)
    for index, constraint in enumerate(listed):
        if isinstance(constraint, OutputConstraint):
            continue
        if not _is_linear(constraint):
            raise ProblemError(
                f"constraints[{index}] is {checks.shown(constraint)}; give an agps.LinearConstraint or SciPy's, "
                "or an agps.OutputConstraint for a limit that is not linear"
            )
        label = getattr(constraint, "name", None) or f"constraints[{index}]"
        rows += _read_rows(checks.text("the name of a constraint", label), constraint, order, len(rows), sizes or {})
    return rows, limits


def _check_room(limits: Sequence[OutputLimit]) -> None:
    highest_lower = {limit.output: limit for limit in sorted(limits) if limit.sign < 0}
    for high in limits:
        if high.sign > 0 and (low := highest_lower.get(high.output)) and low.bound >= high.bound:
            raise ProblemError(f"{low} and {high} leave no room between them; loosen one")


def _is_linear(constraint: object) -> bool:
    return isinstance(constraint, LinearConstraint) or all(hasattr(constraint, name) for name in ("A", "lb", "ub"))


def _read_rows(label: str, constraint: Any, order: Order, earlier: int, sizes: Mapping[str, int]) -> Iterator[NamedRow]:
    ours, names = isinstance(constraint, LinearConstraint), order.names
    lower, upper = (constraint.lower, constraint.upper) if ours else (constraint.lb, constraint.ub)
    if lower is None and upper is None:
        raise ProblemError(f"{label} has no limit; give lower, upper or both")
    matrix, columns = _read_matrix(label, constraint.A, len(names), earlier), labels_of(constraint.A, axis=1)
    row_labels = labels_of(constraint.A) if getattr(constraint.A, "ndim", 0) == 2 else None
    row_order = Order(stand_in_names(len(matrix)), row_labels, kind="row")
    limits = zip(
        _each(f"lower of {label}", lower, row_order), _each(f"upper of {label}", upper, row_order), strict=True
    )
    for index, (given, (low, high)) in enumerate(zip(matrix, limits, strict=True)):
        row_label = label if len(matrix) == 1 else f"row {index} of {label}"
        if columns:
            row = order.arranged(label, columns, given, missing=0)
        else:
            spelled = by_element(row_label, given, sizes) if isinstance(given, Mapping) else given
            row = order.entries(row_label, spelled, "a list of coefficients", missing=0)
        if len(row) != len(names):
            raise ProblemError(f"{row_label} has {len(row)} coefficients; give {len(names)}, one for each variable")
        coefficients = [checks.number(f"a coefficient of {row_label}", value) for value in row]
        if checks.is_number(low) and checks.is_number(high) and math.isclose(low, high, rel_tol=1e-15):
            low = high  # 0.1 + 0.2 and 0.3
        low, high = checks.interval(row_label, low, high)
        yield NamedRow(f"{row_label} ({_spelled(coefficients, names, low, high)})", coefficients, low, high)


def _read_matrix(label: str, matrix: Any, width: int, earlier: int) -> list[Any]:
    """Return the rows of a constraint's matrix, each with the labels that it came with."""
    name = f"A of {label}"
    if len(getattr(matrix, "shape", ())) == 2:
        _check_size(earlier + matrix.shape[0], matrix.shape[1])
    if isinstance(matrix, Mapping) or (labels_of(matrix) and matrix.ndim == 1):
        rows = [matrix]
    else:
        rows = checks.sequence(name, matrix.toarray() if hasattr(matrix, "toarray") else matrix, "a matrix")
        rows = [rows] if rows and checks.is_number(checks.bare(name, rows[0])) else rows
    _check_size(earlier + len(rows), width)
    return rows


def _check_size(rows: int, columns: int) -> None:
    if rows > MAX_ROWS or rows * columns > MAX_COEFFICIENTS:
        raise ProblemError(
            f"constraints has {rows} or more rows of {columns} coefficients; "
            f"agps takes at most {MAX_ROWS:,} rows and {MAX_COEFFICIENTS:,} coefficients"
        )


def _each(name: str, limit: Any, rows: Order) -> list[Any]:
    count, alone = len(rows.names), limit is None or checks.is_number(checks.bare(name, limit))
    limits = [checks.bare(name, each) for each in ([limit] if alone else rows.entries(name, limit, "a number"))]
    if len(limits) not in (1, count):
        raise ProblemError(f"{name} has {len(limits)} entries for {count} rows; give one number, or one for each row")
    return limits * count if len(limits) == 1 else limits


def _spelled(coefficients: Sequence[float], names: Sequence[str], lower: float, upper: float) -> str:
    terms = [
        f"{'-' if value < 0 else '+'} {'' if abs(value) == 1 else f'{abs(value):g} '}{name}"
        for value, name in zip(coefficients, names, strict=True)
        if value
    ]
    total = " ".join(terms[:4] + ["+ ..."] * (len(terms) > 4)).removeprefix("+ ") or "0"
    if lower == upper:
        return f"{total} = {upper:g}"
    if math.isinf(upper):
        return f"{total} >= {lower:g}"
    return f"{f'{lower:g} <= ' * math.isfinite(lower)}{total} <= {upper:g}"
