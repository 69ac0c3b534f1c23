"""This module simulates a problem's start at one precision after another, and sets up the evaluator only once."""

import concurrent.futures
import contextlib
import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, Protocol

import anyio
from anyio.abc import TaskGroup, TaskStatus
from anyio.from_thread import BlockingPortal, start_blocking_portal

from agps.cli.advice import Probe
from agps.cli.problem_file import ProblemFile
from agps.cli.showing import without_notes
from agps.errors import EvaluationError, lone_error
from agps.evaluator import Evaluator, Request
from agps.optimization import optimize
from agps.problem.constraints import OutputConstraint
from agps.problem.goals.trade_off import TradeOff
from agps.problem.precision import Eps, Levels
from agps.result import Result
from agps.runtime.callables import FunctionEvaluator


class Prober(Protocol):
    def __call__(self, setting: Eps, eps: Eps, explains: bool, seed: int | None, x: Sequence[float] = ()) -> Probe:
        """Simulate x, or else the start. `setting` is that of one named precision, and `eps` the whole ε with it."""


@contextlib.contextmanager
def probing(problem: ProblemFile) -> Iterator[Prober]:
    with start_blocking_portal() as portal:
        kept = portal.call(_KeptOpen, problem.evaluator)
        closed, _ = portal.start_task(kept.keep)
        try:
            yield functools.partial(_probe, portal, kept, problem)
        finally:
            portal.call(kept.done.set)
            closed.result()


class _KeptOpen:
    """This wrapper keeps a validated evaluator open: the first run enters it, and no run leaves it."""

    def __init__(self, evaluator: Evaluator) -> None:
        self._evaluator, self.done = evaluator, anyio.Event()
        self.explains = False
        self.seed: int | None = None
        self.sections: Sequence[tuple[str, str]] = ()
        if uses := getattr(evaluator, "uses", None):
            self.uses = uses
        if note_stored := getattr(evaluator, "note_stored", None):
            self.note_stored = note_stored
        self._unopened = evaluator if isinstance(evaluator, contextlib.AbstractAsyncContextManager) else None
        self._tasks: TaskGroup

    async def evaluate(self, request: Request) -> Any:
        request = replace(request, seed=self.seed)
        if self.explains and (explain := getattr(self._evaluator, "explain", None)):
            self.explains = False  # one case shows enough
            reply, sections = await explain(request)
            self.sections = sections if request.case is None else [("case", request.case.name), *sections]
            return reply
        return await self._evaluator.evaluate(request)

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


_KEPT = "timeout", "objective", "derived", "derived_per_case", "workers"


def _one_point(problem: ProblemFile, x: Sequence[float]) -> dict[str, Any]:
    """Return the arguments of a run that simulates only x. Choices cannot be fixed, so its budget is one point."""
    given = problem.arguments
    starts = zip(given["x0"], problem.plan.space.named(x).values(), strict=True)
    return {name: given[name] for name in _KEPT if name in given} | {
        **({"objective": without_notes(fit)} if (fit := problem.plan.goal.fit) else {}),
        "x0": [
            each if each.choices else replace(each, start=value, lower=value, upper=value) for each, value in starts
        ],
        "constraints": [each for each in given["constraints"] if isinstance(each, OutputConstraint)],
        "cases": {case.name: case for case in problem.plan.cases} or None,
        "max_evaluations": problem.plan.simulations_per_point,
        "method": "model" if isinstance(problem.plan.goal, TradeOff) else "coordinate",
        "progress": False,
    }


def _probe(
    portal: BlockingPortal,
    kept: _KeptOpen,
    problem: ProblemFile,
    setting: Eps,
    eps: Eps,
    explains: bool,
    seed: int | None,
    x: Sequence[float] = (),
) -> Probe:
    plan = problem.plan
    kept.sections, kept.seed = (), seed
    # A plain function has nothing to set up, and a run must see that it is one to abandon its threads.
    evaluator = problem.evaluator if isinstance(problem.evaluator, FunctionEvaluator) and not seed else kept
    for _ in range(1 + plan.options.retries):
        kept.explains = explains
        try:
            result = _simulate(portal, evaluator, _one_point(problem, x or plan.start.x), eps)
        except EvaluationError as error:
            head, _, failure = str(error).partition(", so the set-up is probably wrong: ")
            failure = ": ".join(filter(None, [head.removeprefix("the start point failed").strip(), failure]))
            continue
        if not result.outputs:
            return Probe(setting, {}, math.nan, "the cost asked to stop the run")
        given = plan.derived.of_inputs(result.variables, eps)
        return Probe(setting, result.outputs, sum(each.duration for each in result.history), None, kept.sections, given)
    return Probe(setting, {}, math.nan, failure, kept.sections)


def _simulate(portal: BlockingPortal, evaluator: Any, arguments: dict[str, Any], eps: Eps) -> Result:
    precision, stop = None if eps is None else Levels([eps]), portal.call(anyio.Event)
    run: concurrent.futures.Future[Result] = portal.start_task_soon(
        lambda: optimize(evaluator, precision=precision, stop=stop, **arguments)
    )
    try:
        while not concurrent.futures.wait([run], 0.2).done:  # an endless wait cannot be interrupted on Windows
            pass
    except KeyboardInterrupt:
        portal.call(stop.set)
        concurrent.futures.wait([run])
        raise
    return run.result()
