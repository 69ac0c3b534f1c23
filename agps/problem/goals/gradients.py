"""This module reads the outputs that hold the gradients of other outputs. See docs/gradients.md."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from agps.errors import EvaluationError, ProblemError
from agps.outputs import Outputs
from agps.problem.exact import Floats
from agps.problem.reading import checks
from agps.problem.reading.replies import GRADIENT


def read_gradients(name: str, given: Any) -> dict[str, str | None] | None:
    """Return the name of each output's gradient, or None in its place for an output that is constant."""
    if isinstance(given, bool | np.bool_):
        return {"cost": GRADIENT} if given else None
    if not isinstance(given, Mapping) or not given:
        raise ProblemError(
            f"{name} is {checks.shown(given)}; give True for a cost that returns (cost, gradient), or name the output "
            'that holds each gradient, as in {"drag": "d_drag"}'
        )
    return {
        checks.text(f"a name in {name}", output): None
        if checks.is_number(each) and not each
        else checks.text(f"{name}[{output!r}], which names an output or is 0,", each)
        for output, each in given.items()
    }


class Gradients:
    """Gradients knows which output holds each gradient. Without any it is false, and asks nothing of a simulation."""

    def __init__(self, names: Mapping[str, str | None] | None, movable: np.ndarray) -> None:
        """Take each output's gradient by name. `movable` says of each variable whether it is continuous and free."""
        self.names, self._movable = dict(names or {}), movable

    def __bool__(self) -> bool:
        return bool(self.names)

    def require(self, outputs: Collection[str]) -> None:
        for output in sorted({*outputs} - self.names.keys()):
            raise ProblemError(
                f"the goal uses the output {output!r}, but gradients has none for it; have the simulator return one "
                f"and name it there, or give 0 if {output!r} is the same at every point. Else leave gradients out"
            )

    def of(self, output: str, outputs: Outputs, prefix: str = "") -> Floats:
        """Return an output's gradient, with a row for each element and a column for each variable.

        Raise EvaluationError if it is missing, has another size or is not finite.
        """
        rows, columns, name = np.size(outputs[prefix + output]), len(self._movable), self.names.get(output)
        if name is None:
            return np.zeros((rows, columns))
        if prefix + name not in outputs:
            raise EvaluationError(
                f"there is no output {name!r} for the gradient of {output!r}; {checks.suggestion(name, outputs)}"
            )
        if np.size(given := outputs[prefix + name]) != rows * columns:
            each = f" for each of the {rows} elements of {output!r}" * (rows > 1)
            raise EvaluationError(
                f"the gradient {name!r} has {np.size(given)} numbers; give one for each of the {columns} variables"
                f"{each}, also for those that are fixed or discrete"
            )
        if not np.isfinite(gradient := np.where(self._movable, np.reshape(given, (rows, columns)), 0.0)).all():
            raise EvaluationError(f"the gradient {name!r} holds {gradient[~np.isfinite(gradient)][0]}")
        return gradient

    def check(self, outputs: Outputs, needed: Collection[str]) -> None:
        for output in (each for each in self.names if each in needed and each in outputs):
            self.of(output, outputs)
