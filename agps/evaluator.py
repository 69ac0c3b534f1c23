"""This module defines the interface between agps and a simulator."""

import sys
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol, runtime_checkable

import numpy as np

from agps.errors import ProblemError
from agps.problem.cases import Case
from agps.problem.exact import Floats
from agps.problem.precision import Eps
from agps.problem.reading.replies import read_outputs
from agps.problem.variables import flattened

__all__ = ["Evaluator", "Request", "read_outputs"]


@dataclass(frozen=True, eq=False)
class Request:
    """A Request describes one point to simulate. It is the evaluator's own copy."""

    x: Floats
    eps: Eps
    variables: Mapping[str, Any]
    """These are the values of `x` by name, in the same order. An integer variable is an int, a choice is its text,
    and an array variable is a NumPy array."""
    derived: Mapping[str, Any] = field(default_factory=dict)
    """These are the derived values that need no output of the simulation."""
    made_from: Mapping[str, Collection[str]] = field(default_factory=dict)
    """In `validate` only, this names the variables and precisions behind each derived value."""
    case: Case | None = None
    """With `cases`, this holds the settings of this simulation's case, and `case.name` is its name."""
    seed: int | None = None
    """With `replications`, the seed is from 1 to 2³¹ − 1. One seed should give the same random numbers at any point."""
    id: str = ""
    """The id is letters and digits that no other simulation has, and it stays the same after a resume."""
    worker: int = 0
    """Workers count from 0. No two running simulations of a run, or of runs that share a limiter, have the same one."""

    @classmethod
    def of(
        cls,
        variables: Mapping[str, Any],
        eps: Eps = None,
        x: Sequence[float] | None = None,
        derived: Mapping[str, Any] | None = None,
        case: Case | None = None,
        seed: int | None = None,
    ) -> "Request":
        """Make a request from the variables by name. With choices, also give `x`, which holds their indices."""
        values = np.array(list(flattened(variables).values()) if x is None else x, float)
        return cls(values, eps, dict(variables), derived or {}, case=case, seed=seed)


@runtime_checkable
class Evaluator(Protocol):
    """An Evaluator runs simulations. Its one required method may run several times at once, and is often cancelled.

    An evaluator may also be an async context manager, and may have:

    - `fingerprint`: text, or a dict of texts, that changes whenever its results would;
    - `validate(request)`: raises ProblemError if it cannot work with such requests; called before any evaluation;
    - `uses()`: the names in `request.derived` and `request.case` that it reads, after `validate`; "case.name" is the
      case's name, and "case.*" all of it. Without this hook, all count as read;
    - `provides()`: the names of its outputs, so that a misspelt one is refused before any simulation;
    - `async note_best(request)`: called when an evaluated point becomes the best one;
    - `review(request)`: texts that the user should read about the answer, such as that its values were rounded;
    - `depends_on()`: files and folders that the fingerprint leaves out, but that might change its results;
    - `named_files(request)`: by name, the files that only the simulations with this case, precision or choice read;
    - `writes()`: files and folders that it writes itself, so that a change in them is no reason to check the cache;
    - `async surroundings()`: texts by name that stand for such files on other machines;
    - `async abandon(id)`: ends a job that an earlier process left. Having it says that simulations outlive agps;
    - `async has_job(id)`: whether that job is running or has left its result, so that an edited run can take it over;
    - `async note_stored(id)`: called once that simulation's outcome is safe on disk.
    """

    async def evaluate(self, request: Request) -> Any:
        """Simulate the request, and return a number, or a dict of numbers and arrays by name."""


def placeholder_values(request: Request) -> dict[str, Any]:
    """Return all that a placeholder may use, by name. A named precision is there as `name` and as `eps.name`."""
    if isinstance(request.eps, Mapping):
        precisions = {prefix + name: value for name, value in request.eps.items() for prefix in ("", "eps.")}
    else:
        precisions = {} if request.eps is None else {"eps": request.eps}
    for name in precisions.keys() & request.variables.keys():
        raise ProblemError(f"{name!r} names both a variable and a precision; rename one of them")
    case = {} if request.case is None else {**request.case, "case": request.case.name}
    seed = {} if request.seed is None else {"seed": request.seed}
    return {
        "python": sys.executable,
        "worker": request.worker,
        **precisions,
        **case,
        **seed,
        **request.variables,
        **request.derived,
    }
