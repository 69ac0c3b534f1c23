"""This module reads what a simulator returns, in any library's types, as floats and arrays of floats."""

from collections.abc import Mapping, Sized
from typing import Any

import numpy as np

from agps.errors import EvaluationError
from agps.outputs import MAX_NUMBERS
from agps.problem.reading import checks
from agps.problem.reading.foreign import ArrayWithUnit, WithUnit, has_unit, plain, pure_number

GRADIENT = "gradient"


def read_outputs(reply: object) -> dict[str, Any]:
    """Return an evaluator's reply as named floats and flat arrays. A bare number or array is the output "cost".

    A pair of a cost and an array with one more axis gives the outputs "cost" and "gradient".
    """
    if isinstance(reply, tuple | list) and len(reply) == 2 and _depth(reply[1]) == _depth(reply[0]) + 1:
        reply = {"cost": reply[0], GRADIENT: reply[1]}
    if not (isinstance(reply, Mapping) or _has_labels(reply)):
        return {"cost": read_output("the cost", reply)}
    named: Any = reply
    outputs, count = {}, 0
    for name, value in named.items():
        outputs[str(name)] = output = read_output(f"output {name!r}", value)
        _check_count("the outputs together", count := count + getattr(output, "size", 1))
    return outputs


def read_output(label: str, value: Any) -> Any:
    if isinstance(value, WithUnit) or type(value) is float:
        return value
    try:
        if isinstance(value, list | tuple | range) or (hasattr(value, "shape") and np.prod(value.shape) != 1):
            return _read_array(label, value)
        if np.ma.is_masked(value):
            raise EvaluationError(f"{label} is masked, so it has no value")
        if has_unit(value) or hasattr(value, "units"):
            number, unit = _split_quantity(value)
            return WithUnit(np.asarray(number).item(), unit) if unit else float(np.asarray(number).item())
        number = plain(value)
        number = np.asarray(number).item() if hasattr(number, "__array__") else number
        if not isinstance(number, bool | complex) and hasattr(number, "__float__"):
            return float(number)
    except (TypeError, ValueError, OverflowError):
        pass
    raise EvaluationError(f"{label} is {checks.shown(value)}, not a number or an array of real numbers")


def _depth(value: Any) -> int:
    return 1 + _depth(value[0]) if isinstance(value, list | tuple) and value else getattr(value, "ndim", 0)


def _has_labels(reply: Any) -> bool:
    """Tell whether a reply is a pandas Series of several outputs by name, or a DataFrame with a column for each."""
    if hasattr(reply, "to_dict") and hasattr(reply, "columns"):
        return all(isinstance(name, str) for name in reply.columns)
    return hasattr(reply, "to_dict") and np.ndim(reply) == 1 and len(reply) > 1 and isinstance(reply.index[0], str)


def _read_array(label: str, value: Any) -> Any:
    """Return a flat, read-only copy of an array, since a model may use its buffer again. Masked elements become NaN."""
    _check_count(label, int(np.prod(value.shape)) if hasattr(value, "shape") else _length(value))
    unit = getattr(value, "unit", "") if isinstance(value, ArrayWithUnit) else ""
    if has_unit(value):
        value, unit = _split_quantity(value)
    elif isinstance(value, list | tuple) and not set(map(type, value)) <= {float, int, np.float64}:
        value = [read_output(f"an element of {label}", each) for each in value]
        if len(units := {getattr(each, "unit", "") for each in value}) > 1:
            raise EvaluationError(f"{label} mixes units; give each part its own name")
        unit = units.pop()
    given: Any = np.ma.asarray(np.asanyarray(plain(value)))  # np.ma is slow with lists
    if given.dtype.kind not in "iuf":
        raise TypeError
    _check_count(label, given.size)
    array = np.asarray(given.astype(float).filled(np.nan)).ravel()
    array.flags.writeable = False
    return ArrayWithUnit(array, unit) if unit else array


def _length(value: Sized) -> int:
    first = next(iter(value), None)  # type: ignore[call-overload]
    return len(value) * (_length(first) if isinstance(first, list | tuple) else getattr(first, "size", 1))


def _check_count(label: str, count: int) -> None:
    if count > MAX_NUMBERS:
        raise EvaluationError(
            f"{label}: {count:,} numbers are more than the {MAX_NUMBERS:,} that one simulation may give; "
            "report fewer, such as only the part that matters"
        )


def _split_quantity(quantity: Any) -> tuple[Any, str]:
    """Return a quantity's magnitude and unit, so that a change of unit is noticed. 5 mm/m becomes a pure number."""
    if not has_unit(quantity):
        return float(quantity), ""
    if (number := pure_number(quantity)) is not None:
        return number, ""
    quantity = quantity.data if hasattr(type(quantity), "dims") else quantity
    magnitude = quantity.magnitude if hasattr(quantity, "m_as") else quantity.value
    return magnitude, str(getattr(quantity, "units", None) or quantity.unit)
