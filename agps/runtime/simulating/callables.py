"""Plain and async functions as evaluators."""

import contextlib
import contextvars
import inspect
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

import anyio
import anyio.from_thread
import anyio.lowlevel

from agps.errors import ProblemError
from agps.evaluator import Evaluator, Request
from agps.identity.contents import Contents, contents_of
from agps.identity.fingerprint import fingerprint_of
from agps.problem.reading import checks
from agps.runtime.simulating.by_name import ByName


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
    """What a cost function is called with: (x, eps), or (x,) when there is no precision."""
    point = _named(request, function) if isinstance(function, ByName) else request.x
    return (point,) if request.eps is None else (point, request.eps)


def _named(request: Request, function: ByName) -> dict[str, Any]:
    wanted = function.parameters if request.derived else []
    return {**request.variables, **{name: value for name, value in request.derived.items() if name in wanted}}


def check_signature(function: Callable[..., Any], request: Request) -> None:
    """Raise ProblemError unless a cost function can be called for this request."""
    if isinstance(function, ByName):
        function.check(list(_named(request, function)), request.eps is not None)
    elif _wants_names(function, request):
        raise ProblemError(
            "cost has the variables' names as its parameters, but is called with one array x; "
            "give agps.by_name(cost) instead"
        )
    elif request.eps is None:
        _check_call(function, ("x",), "give `precision` if it needs eps, and defaults to any other parameters")
    else:
        _check_call(function, ("x", "eps"), "add an eps parameter, or leave `precision` out")


def _wants_names(function: Callable[..., Any], request: Request) -> bool:
    """Whether a call by name would work where one with an array cannot."""
    with_eps = ["eps"] * (request.eps is not None)
    try:
        ByName(function).check(list(request.variables), bool(with_eps))
    except ProblemError:
        return False
    try:
        _check_call(function, ("x", *with_eps), "")
    except ProblemError:
        return True
    return False


def _check_call(function: Callable[..., Any], arguments: tuple[str, ...], fix: str) -> None:
    try:
        signature = inspect.signature(function, follow_wrapped=False)
    except (TypeError, ValueError):  # native code need not have one
        return
    try:
        signature.bind(*arguments)
    except TypeError:
        name = getattr(function, "__name__", type(function).__name__)
        raise ProblemError(f"cost is {name}{signature}, but is called with ({', '.join(arguments)}); {fix}") from None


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
        return self._function.parameters if isinstance(self._function, ByName) else []

    async def evaluate(self, request: Request) -> Any:
        return await self._function(*call_arguments(request, self._function))


class ThreadEvaluator(FunctionEvaluator):
    """A thread cannot be killed, so it ignores cancellation and holds its slot until it ends or is abandoned."""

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

        def work() -> None:
            try:
                reply.set_result(self._function(*call_arguments(request, self._function)))
            except BaseException as error:
                reply.set_exception(error)
            with contextlib.suppress(RuntimeError):  # the loop may be gone by now
                anyio.from_thread.run_sync(done.set, token=loop)

        threading.Thread(target=contextvars.copy_context().run, args=(work,), name="agps cost", daemon=True).start()
        with anyio.CancelScope(shield=True) as wait:
            self._waits.add(wait)
            await done.wait()
        self._waits.discard(wait)
        if not reply.done():
            await anyio.sleep_forever()  # abandoned, so the cancellation that is due arrives here
        value = reply.result()
        return await value if inspect.isawaitable(value) else value  # a lambda round an async function
