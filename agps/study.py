"""Ask and tell: an optimization whose simulations you carry out yourself. See docs/by-hand.md."""

import contextlib
from collections.abc import Mapping
from typing import Any, Self

from anyio.from_thread import start_blocking_portal

from agps.errors import ProblemError
from agps.evaluator import Request
from agps.optimization import OPTIONS, optimize, plan_for
from agps.options import MAX_WORKERS, refuse_unknown
from agps.problem.reading import checks
from agps.result import Result
from agps.runtime.hand_run import ByHand, HandRun

NOT_BY_HAND = "timeout", "max_time", "stop", "verify", "depends_on", "retry_failed"


class Study:
    """It takes the arguments of `optimize`, but for the cost. With a `cache`, it goes on in any later process.

    Use it in a `with` block. Its methods block, so an async app calls them in a thread.
    """

    def __init__(self, x0: Any, bounds: Any = None, constraints: Any = (), **options: Any) -> None:
        refuse_unknown(optimize, {name: None for name in options if name not in OPTIONS or name == "cost"}, OPTIONS)
        for name in (name for name in NOT_BY_HAND if options.get(name)):
            raise ProblemError(f"{name} is given, but a study runs no simulation itself; leave it out")
        self._plan = plan_for(x0, bounds=bounds, constraints=constraints, **options | {"verify": False})
        self._plan.is_by_hand = True
        self._search = self._plan.search()
        self._stack: contextlib.ExitStack | None = None
        self._was_opened = False

    def __enter__(self) -> Self:
        if self._was_opened:
            raise ProblemError("this Study has been opened before; make a new one, with the same cache to go on")
        with contextlib.ExitStack() as stack:
            self._portal = stack.enter_context(start_blocking_portal())
            self._run = self._portal.call(HandRun, ByHand(), self._plan, self._search, lambda event: None)
            stack.enter_context(self._portal.wrap_async_context_manager(self._run.opened()))
            self._stack, self._was_opened = stack.pop_all(), True
        return self

    def __exit__(self, *error: object) -> None:
        stack, self._stack = self._stack, None
        if stack:
            stack.close()

    @property
    def done(self) -> bool:
        """Whether the search has ended."""
        return self._opened.is_done

    @property
    def result(self) -> Result:
        """The answer, or until the study is done the best so far."""
        return self._opened.result or self._portal.call(self._opened.so_far)

    @property
    def pending(self) -> list[Request]:
        """The requests that were asked and not told, also by earlier processes."""
        return self._opened.pending

    def ask(self, count: int = 1) -> list[Request]:
        """Up to so many new requests. They are fewer, or none, while the search needs answers to those pending."""
        run = self._open
        return self._portal.call(run.ask, checks.whole("count", count, least=1, most=MAX_WORKERS))

    def tell(self, id: str, outputs: Any) -> None:
        """Give a request's number or its dict of outputs, in any order. None or an exception is a failure.

        Raises:
            ProblemError: The id is unknown, it has another answer already, or the goal cannot use these outputs.
        """
        self.tell_all({id.id if isinstance(id, Request) else checks.text("id", id): outputs})

    def tell_all(self, answers: Mapping[str, Any]) -> int:
        """Tell several by their ids: all, or if one is wrong, none. Returns how many were new."""
        replies = list(filter(None, [self._open.check(id, outputs) for id, outputs in answers.items()]))
        self._portal.call(self._open.tell, replies)
        return len(replies)

    def request(self, id: str) -> Request:
        """The one that was handed out under this id."""
        return self._opened.request_of(id)

    @property
    def _opened(self) -> HandRun:
        if not self._was_opened:
            raise ProblemError("the study has not been opened; use it as in `with agps.Study(...) as study:`")
        return self._run

    @property
    def _open(self) -> HandRun:
        if self._opened and self._stack is None:
            raise ProblemError("the study is closed; make a new one with the same cache, in a `with` block")
        return self._run
