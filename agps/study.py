"""A study is an optimization whose simulations you carry out yourself, by ask and tell. See docs/by-hand.md."""

import contextlib
import tempfile
import threading
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, Self

from anyio.from_thread import start_blocking_portal

from agps.errors import ProblemError
from agps.evaluator import Request
from agps.optimization import OPTIONS, optimize, plan_for
from agps.options import MAX_WORKERS, refuse_unknown
from agps.problem.reading import checks
from agps.result import Result
from agps.runtime.hand_run import ByHand, HandRun
from agps.runtime.own_points import read_own_point

NOT_BY_HAND = "timeout", "max_time", "max_work", "stop", "verify", "depends_on", "retry_failed"


class Study:
    """A Study is an optimization whose simulations you carry out yourself: you `ask` for points and `tell` outputs.

    It takes the arguments of `optimize`, except the cost. With a `cache`, it goes on in any later process.
    Use it in a `with` block. Its methods block, so an async app calls them in a thread. Threads take turns.
    """

    def __init__(self, x0: Any, bounds: Any = None, constraints: Any = (), **options: Any) -> None:
        refuse_unknown(optimize, {name: None for name in options if name not in OPTIONS or name == "cost"}, OPTIONS)
        for name in (name for name in NOT_BY_HAND if options.get(name)):
            raise ProblemError(f"{name} is given, but a study runs no simulation itself; leave it out")
        self._plan = plan_for(x0, bounds=bounds, constraints=constraints, **options | {"verify": False})
        self._plan.is_by_hand = True
        self._plan.search()  # which refuses what it cannot solve
        self._stack: contextlib.ExitStack | None = None
        self._was_opened, self._lock = False, threading.RLock()

    def __enter__(self) -> Self:
        if self._was_opened:
            raise ProblemError("this Study has been opened before; make a new one, with the same cache to go on")
        with contextlib.ExitStack() as stack:
            if self._plan.options.cache is None:  # a correction is carried out by reading the journal again
                self._plan.options = self._plan.options.but(cache=stack.enter_context(tempfile.TemporaryDirectory()))
            self._portal = stack.enter_context(start_blocking_portal())
            self._opening = stack.enter_context(contextlib.ExitStack())
            self._open_anew()
            self._stack, self._was_opened = stack.pop_all(), True
        return self

    def _open_anew(self) -> None:
        while True:
            self._opening.close()
            run = self._portal.call(HandRun, ByHand(), self._plan, self._plan.search(), lambda event: None)
            self._opening.enter_context(self._portal.wrap_async_context_manager(run.opened()))
            if not run.is_outdated:
                self._run = run
                return

    def __exit__(self, *error: object) -> None:
        with self._lock:
            stack, self._stack = self._stack, None
            if stack:
                stack.close()

    @property
    def done(self) -> bool:
        """Tell whether the search has ended."""
        return self._opened.is_done

    @property
    def result(self) -> Result:
        """Return the answer, or until the study is done the best so far."""
        if result := self._opened.result:
            return result
        with self._in_turn() as run:
            return run.result or self._portal.call(run.so_far)

    @property
    def pending(self) -> list[Request]:
        """Return the requests that were asked and not told, also by earlier processes."""
        return self._opened.pending

    def ask(self, count: int = 1) -> list[Request]:
        """Return up to `count` new requests: fewer, or none, while the search needs answers to the pending ones."""
        count, requests = checks.whole("count", count, least=1, most=MAX_WORKERS), None
        while requests is None:
            with self._in_turn() as run:
                requests = self._portal.call(run.ask, count)
        return requests

    def tell(self, id: str, outputs: Any) -> None:
        """Enter a request's result, which is a number or a dict of outputs. None or an exception is a failure.

        Requests may be told in any order, and further outputs may be told under the same id later.

        Raises:
            ProblemError: The id is unknown, it has another answer already, or the goal cannot use these outputs.
        """
        self.tell_all({_id_of(id): outputs})

    def tell_all(self, answers: Mapping[str, Any]) -> int:
        """Enter several results by their ids, and return how many were new. If one is wrong, none is entered."""
        return self._enter(answers.items())

    def correct(self, id: str, outputs: Any) -> None:
        """Replace outputs that were told under this id. The journal keeps both, and the search goes on from the new."""
        self._enter([(_id_of(id), outputs)], may_correct=True)

    def add(self, point: Mapping[str, Any], outputs: Any, *, eps: Any = None, case: str | None = None) -> str:
        """Enter the outputs at a point of your own, which has each variable's value by name, and return its id.

        `eps` is needed if the study has several precisions, and `case` if it has cases.
        """
        with self._lock:
            self._enter([(trial := read_own_point(self._plan, point, eps, case), outputs)])
            return self._run.id_at(trial)

    def _enter(self, answers: Iterable[tuple[Any, Any]], may_correct: bool = False) -> int:
        with self._in_turn() as run:
            self._portal.call(run.tell, replies := run.check(answers, may_correct))
        return len(replies)

    def request(self, id: str) -> Request:
        """Return the request that was handed out under this id."""
        return self._opened.request_of(id)

    @property
    def _opened(self) -> HandRun:
        if not self._was_opened:
            raise ProblemError("the study has not been opened; use it as in `with agps.Study(...) as study:`")
        return self._run

    @contextlib.contextmanager
    def _in_turn(self) -> Iterator[HandRun]:
        """Yield the run, for one thread at a time. Before and after, it agrees with its journal."""
        with self._lock:
            if self._opened and self._stack is None:
                raise ProblemError("the study is closed; make a new one with the same cache, in a `with` block")
            if self._run.is_outdated:
                self._open_anew()
            yield self._run
            if self._run.is_outdated:
                self._open_anew()


def _id_of(given: Any) -> str:
    return given.id if isinstance(given, Request) else checks.text("id", given)
