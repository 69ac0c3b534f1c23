"""Costs that take their variables as named parameters, not as one array."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from agps.errors import ProblemError
from agps.evaluator import Request
from agps.identity.contents import Contents, contents_of
from agps.identity.fingerprint import fingerprint_of
from agps.problem.cases import ALL, CASE
from agps.problem.reading import checks
from agps.problem.replications import SEED


class ByName:
    """It is called with a dict in place of x."""

    takes_names = True

    def __init__(self, function: Callable[..., Any]) -> None:
        if not callable(function):
            fix = "give a function"
            if hasattr(function, "evaluate"):
                fix = "wrap the function inside it instead, as in PythonEvaluator(agps.by_name(function))"
            raise ProblemError(f"by_name was given {checks.shown(function)}; {fix}")
        self.function = function

    def __call__(self, variables: Mapping[str, Any], *eps: Any) -> Any:
        if not isinstance(variables, Mapping):
            raise ProblemError("a by_name function was called with an array; let by_name be its outermost wrapper")
        return self.function(**variables, **({"eps": eps[0]} if eps else {}))

    @property
    def parameters(self) -> list[str]:
        return list(signature.parameters) if (signature := self._signature()) else []

    def keywords(self, request: Request) -> dict[str, Any]:
        """The variables, and what else it names. One that takes any keyword gets all the case's settings."""
        offered = {**request.derived, **({} if request.case is None else {**request.case, CASE: request.case})}
        wanted = {*self.parameters, *((request.case or ()) if self._takes_any else ())} if offered else ()
        seed = {} if request.seed is None else {SEED: request.seed}
        named = {**request.variables, **{name: value for name, value in offered.items() if name in wanted}, **seed}
        return named | {"worker": request.worker} if self._needs_a_worker and "worker" not in named else named

    @property
    def _needs_a_worker(self) -> bool:
        parameter = signature.parameters.get("worker") if (signature := self._signature()) else None
        return parameter is not None and parameter.default is parameter.empty

    def uses(self) -> list[str]:
        return self.parameters + [ALL] * (self._takes_any or CASE in self.parameters)

    @property
    def _takes_any(self) -> bool:
        signature = self._signature()
        return signature is not None and any(each.kind is each.VAR_KEYWORD for each in signature.parameters.values())

    def check(self, names: Sequence[str], with_eps: bool) -> None:
        """Raise ProblemError unless the function takes just these."""
        if with_eps and "eps" in names:
            raise ProblemError("a variable is named 'eps', which by_name keeps for the precision; rename it")
        if (signature := self._signature()) is None:
            return
        given, parameters = [*names, *["eps"] * with_eps], signature.parameters
        try:
            signature.bind(**dict.fromkeys(given))
        except TypeError as error:
            takes_any = self._takes_any
            unknown = [name for name in names if name not in parameters and not takes_any]
            if with_eps and "eps" not in parameters and not takes_any:
                fix = "give it a parameter named eps for the precision, or leave `precision` out"
            elif not with_eps and "'eps'" in str(error):
                fix = "give `precision`, which sets eps"
            else:
                fix = "give it a parameter for each variable, and defaults to any others"
            cause = (
                f"it has no {unknown[0]!r}; {checks.suggestion(unknown[0], parameters)}"
                if unknown
                else f"{error}; {fix}"
            )
            name = getattr(self.function, "__name__", type(self.function).__name__)
            raise ProblemError(
                f"cost is {name}{signature}, and is called with ({', '.join(given)}), but {cause}"
            ) from None

    @property
    def fingerprint(self) -> dict[str, str]:
        return fingerprint_of(self.function) | self._parameter_names()

    @property
    def contents(self) -> Contents:
        if (contents := contents_of(self.function)).digests:
            contents.digests |= self._parameter_names()
        return contents

    def _parameter_names(self) -> dict[str, str]:
        """Compiled code knows its parameters by position only, so swapping two names would go unseen."""
        return {"the parameters' names": " ".join(self.parameters)}

    def _signature(self) -> inspect.Signature | None:
        try:
            return inspect.signature(self.function)
        except (TypeError, ValueError):  # native code need not have one
            return None


def by_name(function: Callable[..., Any]) -> ByName:
    """Make a cost of `function(width, ribs, ..., eps)`, whose parameters have the names of the variables.

    Integer variables arrive as ints, and choices as text. It may also name derived values, a case's settings, and
    `case`. `eps` is passed only if the run has a precision, and `seed` only with replications.
    """
    return ByName(function)
