"""The ways to start a run. This is where the runtime meets the console."""

import concurrent.futures
import contextlib
import inspect
import math
import os
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ParamSpec, TypeVar

import anyio
import anyio.from_thread
import anyio.to_thread
from anyio.streams.memory import MemoryObjectReceiveStream

from agps.console import displayed
from agps.errors import lone_error
from agps.evaluator import Evaluator
from agps.events import Event
from agps.result import Result
from agps.runtime.planning.plan import Plan
from agps.runtime.run import Run
from agps.runtime.simulating.callables import as_evaluator
from agps.search.method import PatternSearch

if TYPE_CHECKING:
    from rich.console import Console

P = ParamSpec("P")
T = TypeVar("T")


async def optimize(
    cost: Callable[..., Any] | Evaluator,
    x0: Any,
    bounds: Any = None,
    constraints: Any = (),
    *,
    step: Any = None,
    precision: Any = None,
    method: str | PatternSearch = "model",
    tol: float | None = None,
    objective: Any = "cost",
    maximize: bool | Sequence[bool] = False,
    starts: int = 1,
    seed: int = 0,
    workers: int = 1,
    deterministic: bool = False,
    cache: str | os.PathLike[str] | None = None,
    max_evaluations: int | None = None,
    max_time: float | None = None,
    target: float | None = None,
    timeout: float | None = None,
    retries: int = 0,
    retry_failed: bool = False,
    callback: Callable[[Event], Any] | None = None,
    stop: anyio.Event | None = None,
    progress: "bool | Console | None" = None,
    accuracy: float | str | None = None,
    speedup: float | None = None,
    verify: bool | None = None,
    depends_on: Iterable[str | os.PathLike[str]] = (),
    derived: Mapping[str, str | Callable[..., Any]] | None = None,
    front_size: int = 15,
    known: Any = None,
) -> Result:
    """Minimize a simulated cost, starting at a coarse precision and tightening it as the search closes in.

    Args:
        cost: `cost(x, eps)`, async or not, or an Evaluator. Called as `cost(x)` when `precision` is None.
        x0: Numbers, or a Variable each.
        bounds: A (lower, upper) pair for each variable, None being open; or SciPy's Bounds.
        constraints: One or several of LinearConstraint, ours or SciPy's, and OutputConstraint.
        step: The first step, one or one each. Default: a tenth of the range, else of the start.
        precision: Precision, Levels, a fixed number, a function of Δ/Δ₀, or a dict of those.
        method: The name of a built-in method, or a PatternSearch.
        tol: The last mesh size as a share of the first. Default: from the precision.
        objective: The name of the output to optimize. A bare number is the output "cost". Or a LeastSquares.
            A list of two to four names gives the trade-offs between them, as `result.front`.
        maximize: Seek the greatest value of it. With several objectives, one flag for all or a list.
        starts: How many start points race each other: x0, and others that fill the feasible set.
        seed: Chooses those other points.
        workers: Evaluations in flight.
        deterministic: Make the iterates independent of `workers` and of which evaluation ends first.
        cache: A directory for results and the journal. The same call on it resumes the run.
        max_evaluations: The most evaluations to start, over all calls of a resumed run.
        max_time: Seconds that this call may take.
        target: Stop at a cost this good at the final precision.
        timeout: Seconds after which one evaluation has failed.
        retries: How often a failed point is tried again.
        retry_failed: On resuming, first try again the points that failed before.
        callback: Called with each event, and awaited if need be. A true return stops the run.
        stop: Set this event to stop the run, which then returns its best point.
        progress: None for a live display on a terminal only, True for plain lines elsewhere too, False for nothing,
            or a rich Console to draw on.
        accuracy: End once less than this is left to gain: a number in the cost's units, or a text such as "0.1%".
        speedup: How many times cheaper the coarsest precision is than the final. `agps check` measures it.
        verify: Check the cache by simulating two stored points again: None when in doubt, True always, False never.
        depends_on: Files and folders that the simulation may read. A change in them is such a doubt.
        derived: Values that follow from the variables, the precision and the outputs, by name. Each is an expression
            such as "max(stress) / width", or a function whose parameters are such names.
        front_size: With several objectives, the most points that the front may have.
        known: Results from elsewhere, which save work and may be wrong: a table's path, a DataFrame, or a list of dicts
            or Evaluations. False also keeps the run from learning from other runs in its cache.

    Raises:
        ProblemError: An argument is wrong. Nothing was evaluated.
        EvaluationError: The start point failed.
        StoreError: The cache directory cannot be used.
    """
    evaluator = as_evaluator(cost)

    def prepare() -> tuple[Plan, Any]:
        plan = Plan(
            x0,
            bounds=bounds,
            constraints=constraints,
            step=step,
            precision=precision,
            method=method,
            tol=tol,
            objective=objective,
            maximize=maximize,
            starts=starts,
            seed=seed,
            workers=workers,
            deterministic=deterministic,
            cache=cache,
            max_evaluations=max_evaluations,
            max_time=max_time,
            target=target,
            timeout=timeout,
            retries=retries,
            retry_failed=retry_failed,
            callback=callback,
            accuracy=accuracy,
            speedup=speedup,
            verify=verify,
            depends_on=depends_on,
            derived=derived,
            front_size=front_size,
            known=known,
        )
        return plan, plan.search()

    plan, search = await anyio.to_thread.run_sync(prepare)  # it may import SciPy and solve linear programs
    with displayed(progress) as show:
        return await Run(evaluator, plan, search, show).execute(stop)


def blocking(run: Callable[P, Coroutine[Any, Any, T]], describe: Callable[[T], str]) -> Callable[P, T]:
    def twin(*args: P.args, **kwargs: P.kwargs) -> T:
        """The same, blocking. It has its own loop in another thread, so it also works inside a running one.

        Ctrl-C ends the simulations, then raises KeyboardInterrupt with what it has so far as its `result`.
        """
        with anyio.from_thread.start_blocking_portal() as portal:
            stop: Any = kwargs.get("stop") or portal.call(anyio.Event)
            kwargs["stop"] = stop
            outcome: concurrent.futures.Future[T] = portal.start_task_soon(lambda: run(*args, **kwargs))
            try:
                while True:  # an endless wait cannot be interrupted on Windows
                    if concurrent.futures.wait([outcome], 0.2).done:
                        return outcome.result()
            except KeyboardInterrupt as interrupt:
                if not outcome.done():
                    portal.call(stop.set)
                    result = outcome.result()
                    interrupt.result = result  # type: ignore[attr-defined]
                    interrupt.add_note(describe(result))
                raise

    twin.__signature__ = inspect.signature(run)  # type: ignore[attr-defined]
    twin.__qualname__ = twin.__name__ = f"{run.__name__}_sync"
    twin.__module__ = run.__module__
    return twin


class RunHandle:
    """A run in the background. Iterate over it for its events."""

    def __init__(self, events: MemoryObjectReceiveStream[Event], stop: anyio.Event) -> None:
        self._events, self._stop = events, stop
        self._ended = anyio.Event()

    def __aiter__(self) -> AsyncIterator[Event]:
        return self._events

    def stop(self) -> None:
        """End the run early. It still has a result."""
        self._stop.set()

    async def result(self) -> Result:
        await self._ended.wait()
        return self._result

    async def _follow(self, run: Callable[[], Awaitable[Result]]) -> None:
        self._result = await run()
        self._ended.set()


def _in_background(
    run: Callable[P, Coroutine[Any, Any, Result]],
) -> Callable[P, contextlib.AbstractAsyncContextManager[RunHandle]]:
    @contextlib.asynccontextmanager
    async def running(*args: P.args, **kwargs: P.kwargs) -> AsyncIterator[RunHandle]:
        """`optimize` in the background of an `async with` block. Leaving the block stops the run."""
        send, events = anyio.create_memory_object_stream[Event](math.inf)  # a slow reader must not idle a cluster
        callback: Any = kwargs.get("callback")
        stop: Any = kwargs.get("stop") or anyio.Event()

        def forward(event: Event) -> object:
            send.send_nowait(event)
            return None if callback is None else callback(event)

        async def run_and_close() -> Result:
            result = await run(*args, **kwargs)
            send.close()
            return result

        kwargs["callback"], kwargs["stop"] = forward, stop
        handle = RunHandle(events, stop)
        with send, events, lone_error():
            async with anyio.create_task_group() as tasks:
                tasks.start_soon(handle._follow, run_and_close)
                yield handle
                handle.stop()

    return running


optimize_sync = blocking(optimize, lambda best: f"best so far: {best.fun} at {best.variables}, eps = {best.eps}")
running = _in_background(optimize)
