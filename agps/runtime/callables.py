"""This module makes evaluators of plain and async functions, which take their variables as one array or by name."""

import contextlib
import contextvars
import inspect
import threading
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Future
from typing import Any

import anyio
import anyio.from_thread
import anyio.lowlevel

from agps.errors import ProblemError
from agps.evaluator import Evaluator, Request
from agps.identity.contents import Contents, contents_of
from agps.identity.fingerprint import fingerprint_of
from agps.problem.cases import ALL, CASE
from agps.problem.reading import checks
from agps.problem.replications import SEED
from agps.runtime.stopwatch import hold_the_worker

_FURTHER = "eps", "case", "seed"  # the arguments after x, in their order


def as_evaluator(cost: Any) -> Evaluator:
    if inspect.isclass(cost) and hasattr(cost, "evaluate"):
        raise ProblemError(f"cost is the class {cost.__name__}; give an instance, {cost.__name__}(...)")
    if isinstance(cost, Evaluator) and (_is_async(cost.evaluate) or not callable(cost)):
        if not _is_async(cost.evaluate):
            raise ProblemError(
                f"{type(cost).__name__}.evaluate is not async; write `async def evaluate(self, request)`"
            )
        _check_call(cost.evaluate, ("request",), "it must take one request")
        return cost
    if not callable(cost):
        raise ProblemError(f"cost is {checks.shown(cost)}; give a function, or an object with `async def evaluate`")
    return FunctionEvaluator(cost) if _is_async(cost) else ThreadEvaluator(cost)


def call_arguments(request: Request, function: object = None) -> tuple[Any, ...]:
    """Return what a cost function is called with: x, and then those of eps, case and seed that the run has."""
    if isinstance(function, ByName):
        return function.keywords(request), *([] if request.eps is None else [request.eps])
    return request.x, *_further(request).values()


def _further(request: Request) -> dict[str, Any]:
    return {name: value for name in _FURTHER if (value := getattr(request, name)) is not None}


def check_signature(function: Callable[..., Any], request: Request) -> None:
    """Raise ProblemError unless a cost function can be called for this request."""
    arguments = ("x", *_further(request))
    if isinstance(function, ByName):
        function.check(list(function.keywords(request)), request.eps is not None)
    elif _wants_names(function, request):
        raise ProblemError(
            "cost has the variables' names as its parameters, but is called with one array x; "
            "give agps.by_name(cost) instead"
        )
    elif arguments == ("x",):
        needs = "give `precision` if it needs eps, `cases` for a case, `replications` for a seed"
        _check_call(function, arguments, f"{needs}, and defaults to any other parameters")
    elif arguments == ("x", "eps"):
        _check_call(function, arguments, "add an eps parameter, or leave `precision` out")
    else:
        _check_call(function, arguments, "give it just those, in that order", ordered=True)


def _wants_names(function: Callable[..., Any], request: Request) -> bool:
    """Tell whether a call by name would work where one with an array cannot."""
    try:
        ByName(function).check(list(ByName(function).keywords(request)), request.eps is not None)
    except ProblemError:
        return False
    try:
        _check_call(function, ("x", *_further(request)), "")
    except ProblemError:
        return True
    return False


def _check_call(function: Callable[..., Any], arguments: tuple[str, ...], fix: str, ordered: bool = False) -> None:
    """Raise ProblemError unless the function takes these arguments, and if `ordered`, none under another's name."""
    try:
        signature = inspect.signature(function, follow_wrapped=False)
    except (TypeError, ValueError):  # native code need not have one
        return
    try:
        bound = signature.bind(*arguments).arguments
    except TypeError:
        bound = None
    if bound is None or (ordered and any(bound.get(name, name) != name for name in _FURTHER)):
        name = getattr(function, "__name__", type(function).__name__)
        raise ProblemError(f"cost is {name}{signature}, but is called with ({', '.join(arguments)}); {fix}")


def _is_async(function: Any) -> bool:
    if isinstance(function, ByName):
        return _is_async(function.function)
    return inspect.iscoroutinefunction(function) or inspect.iscoroutinefunction(type(function).__call__)


class FunctionEvaluator:
    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    @property
    def fingerprint(self) -> dict[str, str]:
        return fingerprint_of(self._function)

    @property
    def contents(self) -> Contents:
        return contents_of(self._function)

    def validate(self, request: Request) -> None:
        check_signature(self._function, request)

    def uses(self) -> list[str]:
        return self._function.uses() if isinstance(self._function, ByName) else [ALL]

    async def evaluate(self, request: Request) -> Any:
        return await self._function(*call_arguments(request, self._function))


class ThreadEvaluator(FunctionEvaluator):
    """This calls a plain function in a thread, and ignores cancellation until the thread ends or is abandoned."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._waits: set[anyio.CancelScope] = set()

    def abandon(self) -> None:
        """Stop waiting for the threads. They are daemons, so they do not delay the interpreter's exit."""
        for wait in self._waits:
            wait.cancel()

    async def evaluate(self, request: Request) -> Any:
        await anyio.lowlevel.checkpoint_if_cancelled()
        reply: Future[Any] = Future()
        done, loop = anyio.Event(), anyio.lowlevel.current_token()

        release = hold_the_worker()

        def finish() -> None:
            release()
            done.set()

        def work() -> None:
            try:
                reply.set_result(self._function(*call_arguments(request, self._function)))
            except BaseException as error:
                reply.set_exception(error)
            with contextlib.suppress(RuntimeError):  # the loop may be gone by now
                anyio.from_thread.run_sync(finish, token=loop)

        threading.Thread(target=contextvars.copy_context().run, args=(work,), name="agps cost", daemon=True).start()
        with anyio.CancelScope(shield=True) as wait:
            self._waits.add(wait)
            await done.wait()
        self._waits.discard(wait)
        if not reply.done():
            await anyio.sleep_forever()  # abandoned, so the cancellation that is due arrives here
        value = reply.result()
        return await value if inspect.isawaitable(value) else value  # a lambda round an async function


class ByName:
    """A ByName wraps a function that takes its variables by name. It is itself called with a dict in place of x."""

    takes_names = True

    def __init__(self, function: Callable[..., Any]) -> None:
        if not callable(function):
            fix = "give a function"
            if hasattr(function, "evaluate"):
                fix = "wrap the function inside it instead, as in PythonEvaluator(agps.by_name(function))"
            raise ProblemError(f"by_name was given {checks.shown(function)}; {fix}")
        self.function = function
        self._declared: Any = None

    def __call__(self, variables: Mapping[str, Any], *eps: Any) -> Any:
        if not isinstance(variables, Mapping):
            raise ProblemError("a by_name function was called with an array; let by_name be its outermost wrapper")
        return self.function(**variables, **({"eps": eps[0]} if eps else {}))

    @property
    def parameters(self) -> list[str]:
        return list(signature.parameters) if (signature := self._signature()) else []

    def keywords(self, request: Request) -> dict[str, Any]:
        """Return the variables, and what else the function names. With `**kwargs` it gets all the case's settings."""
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
        """Raise ProblemError unless the function can be called with just these names, and eps if `with_eps`."""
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
    def fingerprint(self) -> Any:
        """Return the function's fingerprint. The user may set it, as on a plain function."""
        return fingerprint_of(self.function) | self._parameter_names() if self._declared is None else self._declared

    @fingerprint.setter
    def fingerprint(self, declared: Any) -> None:
        self._declared = declared

    @property
    def contents(self) -> Contents:
        if self._declared is not None:
            return Contents()
        if (contents := contents_of(self.function)).digests:
            contents.digests |= self._parameter_names()
        return contents

    def _parameter_names(self) -> dict[str, str]:
        """Return the parameters' names as a part of the fingerprint, since compiled code knows only their positions."""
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
