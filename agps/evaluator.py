"""The interface between agps and a simulator."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

import numpy as np

from agps.errors import EvaluationError
from agps.problem import arrays, checks
from agps.problem.exact import Floats
from agps.problem.precision import Eps
from agps.problem.units import WithUnit


@dataclass(frozen=True, eq=False)
class Request:
    """One point to simulate. It is the evaluator's own copy."""

    x: Floats
    eps: Eps
    variables: Mapping[str, float]
    """The same values by name, in the same order. Those of integer variables are ints."""

    @classmethod
    def of(cls, variables: Mapping[str, float], eps: Eps = None) -> "Request":
        return cls(np.array(list(variables.values()), float), eps, dict(variables))


@runtime_checkable
class Evaluator(Protocol):
    """One method, which may be running several times at once, and is often cancelled.

    An evaluator may also be an async context manager, and may have:

    - `fingerprint`: text, or a dict of texts, that changes whenever its results would;
    - `validate(request)`: raises ProblemError if it cannot work with such requests; called before any evaluation;
    - `async note_best(request)`: called when an evaluated point becomes the best one;
    - `review(request)`: texts that the user should read about the answer, such as that its values were rounded;
    - `depends_on()`: files and folders that the fingerprint leaves out, but that might change its results;
    - `writes()`: files and folders that it writes itself, so that a change in them is no doubt;
    - `async surroundings()`: texts by name that stand for such files on other machines.
    """

    async def evaluate(self, request: Request) -> float | Mapping[str, float]: ...


def read_outputs(reply: object) -> dict[str, float]:
    """An evaluator's reply as named floats. A bare number is the output "cost"."""
    if isinstance(reply, Mapping) or _has_labels(reply):
        named: Any = reply
        return {str(name): _read_number(f"output {name!r}", value) for name, value in named.items()}
    return {"cost": _read_number("the cost", reply)}


def _has_labels(reply: Any) -> bool:
    """A pandas Series of several outputs by name."""
    return hasattr(reply, "to_dict") and np.ndim(reply) == 1 and len(reply) > 1 and isinstance(reply.index[0], str)


def _read_number(label: str, value: Any) -> float:
    if isinstance(value, WithUnit) or type(value) is float:
        return value
    if np.ma.is_masked(value):
        raise EvaluationError(f"{label} is masked, so it has no value")
    try:
        if (arrays.has_unit(value) or hasattr(value, "units")) and np.size(value) == 1:
            return _read_quantity(value)
        number: Any = arrays.plain(value)
        if hasattr(number, "__array__") and np.size(number) == 1:
            number = np.asarray(number).item()
        if not isinstance(number, bool | complex) and hasattr(number, "__float__"):
            return float(number)
    except (TypeError, ValueError, OverflowError):
        pass
    raise EvaluationError(f"{label} is {checks.shown(value)}, not a number")


def _read_quantity(quantity: Any) -> float:
    """A pure number such as 5 mm/m is converted. Any other keeps its unit, so that a change of it is noticed."""
    if not arrays.has_unit(quantity):
        return float(quantity)
    if (number := arrays.pure_number(quantity)) is not None:
        return float(np.asarray(number).item())
    quantity = quantity.data if hasattr(type(quantity), "dims") else quantity
    magnitude = quantity.magnitude if hasattr(quantity, "m_as") else quantity.value
    return WithUnit(np.asarray(magnitude).item(), str(getattr(quantity, "units", None) or quantity.unit))
