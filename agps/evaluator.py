"""The interface between agps and a simulator."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

import numpy as np

from agps.errors import EvaluationError
from agps.problem import checks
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
    - `depends_on()`: files and folders that the fingerprint leaves out, but that might change its results.
    """

    async def evaluate(self, request: Request) -> float | Mapping[str, float]: ...


def read_outputs(reply: object) -> dict[str, float]:
    """An evaluator's reply as named floats. A bare number is the output "cost"."""
    if isinstance(reply, Mapping):
        return {str(name): _read_number(f"output {name!r}", value) for name, value in reply.items()}
    return {"cost": _read_number("the cost", reply)}


def _read_number(label: str, value: Any) -> float:
    if isinstance(value, WithUnit):
        return value
    if hasattr(value, "__array__") and np.size(value) == 1:
        value = np.asarray(value).item()
    if not isinstance(value, bool | complex) and hasattr(value, "__float__"):
        try:
            return float(value)
        except (TypeError, ValueError, OverflowError):
            pass
    raise EvaluationError(f"{label} is {checks.shown(value)}, not a number")
