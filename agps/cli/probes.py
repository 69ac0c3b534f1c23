"""Simulates a problem's start at one precision after another, with an evaluator that is set up only once."""

import concurrent.futures
import contextlib
import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import anyio
from anyio.abc import TaskGroup, TaskStatus
from anyio.from_thread import BlockingPortal, start_blocking_portal

from agps.api import optimize
from agps.cli.advice import Probe
from agps.cli.problem_file import ProblemFile
from agps.errors import EvaluationError, lone_error
from agps.evaluator import Evaluator
from agps.problem.constraints import OutputConstraint
from agps.problem.precision import Eps, Levels
from agps.result import Result
from agps.runtime.callables import FunctionEvaluator

Prober = Callable[[Eps, Eps], Probe]
"""Of one knob's setting, and the whole ε that has it."""


@contextlib.contextmanager
def probing(problem: ProblemFile) -> Iterator[Prober]:
    with start_blocking_portal() as portal:
        kept = portal.call(_KeptOpen, problem.evaluator)
        closed, _ = portal.start_task(kept.keep)
        # A plain function has nothing to set up, and a run must see that it is one to abandon its threads.
        evaluator = problem.evaluator if isinstance(problem.evaluator, FunctionEvaluator) else kept
        try:
            yield functools.partial(_probe, portal, evaluator, _one_point(problem))
        finally:
            portal.call(kept.done.set)
            closed.result()


class _KeptOpen:
    """An evaluator that was validated already. The first run enters it, and no run leaves it."""

    def __init__(self, evaluator: Evaluator) -> None:
        self.evaluate, self.done = evaluator.evaluate, anyio.Event()
        self._unopened = evaluator if isinstance(evaluator, contextlib.AbstractAsyncContextManager) else None
        self._tasks: TaskGroup

    async def keep(self, *, task_status: TaskStatus[None]) -> None:
        with lone_error():
            async with anyio.create_task_group() as self._tasks:
                task_status.started()
                await self.done.wait()

    async def __aenter__(self) -> None:
        if self._unopened is not None:
            await self._tasks.start(self._hold, self._unopened)
            self._unopened = None

    async def __aexit__(self, *_: object) -> None:
        pass

    async def _hold(self, evaluator: Any, *, task_status: TaskStatus[None]) -> None:
        async with evaluator:
            task_status.started()
            await self.done.wait()


def _one_point(problem: ProblemFile) -> dict[str, Any]:
    """A run with every variable fixed is one evaluation, with the file's own time-out and retries."""
    given, starts = problem.arguments, zip(problem.plan.space.variables, problem.plan.start.x, strict=True)
    return {name: given[name] for name in ("timeout", "retries", "objective") if name in given} | {
        "x0": [replace(variable, start=value, lower=value, upper=value) for variable, value in starts],
        "constraints": [each for each in given["constraints"] if isinstance(each, OutputConstraint)],
        "progress": False,
    }


def _probe(portal: BlockingPortal, evaluator: Any, arguments: dict[str, Any], setting: Eps, eps: Eps) -> Probe:
    precision, stop = None if eps is None else Levels([eps]), portal.call(anyio.Event)
    run: concurrent.futures.Future[Result] = portal.start_task_soon(
        lambda: optimize(evaluator, precision=precision, stop=stop, **arguments)
    )
    try:
        while not concurrent.futures.wait([run], 0.2).done:  # an endless wait cannot be interrupted on Windows
            pass
        result = run.result()
    except KeyboardInterrupt:
        portal.call(stop.set)
        concurrent.futures.wait([run])
        raise
    except EvaluationError as error:
        return Probe(setting, {}, math.nan, str(error).partition(": ")[2] or str(error))
    if not result.outputs:
        return Probe(setting, {}, math.nan, "the cost asked to stop the run")
    return Probe(setting, result.outputs, result.history[-1].duration, None)
