"""This module notices a cost whose calls disturb each other, as when each sets up and runs one shared model.

Shared state is no proof: the cost may only remember its last point. So a result from among others is suspected when
such state has been overwritten, and the point is then simulated again alone.
"""

import contextlib
import math
import pickle
import random
from collections import deque
from collections.abc import Awaitable, Callable, Collection, Iterator
from dataclasses import dataclass
from typing import Any

import anyio
import numpy as np

from agps.identity.contents import Contents, contents_of
from agps.identity.footprint import Footprint
from agps.outputs import Outputs, differing, from_entries
from agps.runtime.threads import detached

WARNING = (
    "calls of the cost that run at the same time disturb each other. They share {}. The run goes on with one call at a "
    "time{}. To use several workers, let each call make its own model and files, or wrap the function in "
    "agps_python.PythonEvaluator"
)


@dataclass(eq=False)
class Call:
    overlapped: bool = False


class Sharing:
    def __init__(
        self, evaluator: Any, needed: Collection[str], footprint: Footprint, notice: Callable[[str], None]
    ) -> None:
        """Record the state that the cost's calls may share. This reads the cost's values, so it blocks."""
        self.is_unsafe = False
        self._evaluator, self._needed, self._footprint, self._notice = evaluator, needed, footprint, notice
        self._contents = contents_of(evaluator)
        self._generators = _generators()
        self._running: set[Call] = set()
        self._quiet = anyio.Event()
        self._inquiry = anyio.Lock(fast_acquire=True)
        self._retesting = False
        self._passed = 0  # results from among others that were believed
        self._due = 1  # which of them is looked at next
        self._recent: deque[Outputs] = deque(maxlen=8)
        self._twins_seen = False

    @property
    def room(self) -> float:
        """Return how many simulations may run at once."""
        return 0 if self._retesting else 1 if self.is_unsafe else math.inf

    @contextlib.contextmanager
    def call(self) -> Iterator[Call]:
        self._running.add(call := Call())
        if len(self._running) > 1:
            for each in self._running:
                each.overlapped = True
        try:
            yield call
        finally:
            self._running.discard(call)
            if not self._running:
                self._quiet.set()

    async def verify_result(self, outputs: Outputs, repeat: Callable[[], Awaitable[Outputs | None]]) -> bool:
        """Tell whether the result of a call that overlapped with another can be trusted.

        Such results wait here while an earlier one is being retested.
        """
        if len(self._footprint.entered) > 1 and not self.is_unsafe:  # a process has only one, so this needs no proof
            self.is_unsafe = True
            self._notice(WARNING.format("the working directory, which the cost changes", ""))
        used = from_entries({name: outputs[name] for name in self._needed or outputs if name in outputs})
        if not self._retesting and not self.is_unsafe and self._passed + 1 < self._due and not self._is_twin(used):
            self._passed += 1
            return True
        with anyio.CancelScope(shield=not self._retesting):  # a finished result is not lost to a mere look
            await self._inquiry.acquire()
        try:
            with anyio.CancelScope(shield=True):
                shared = await detached(self._shared) if not self.is_unsafe and self._passed + 1 >= self._due else []
            if shared:
                await self._retest(used, repeat, shared)
            self._passed += not self.is_unsafe
            self._due = 2 * self._passed if self._passed >= self._due else self._due
        finally:
            self._inquiry.release()
        return not self.is_unsafe

    def _is_twin(self, outputs: Outputs) -> bool:
        """Tell whether a look is due, as at the first two points with one result, which a shared model would give."""
        if outputs in self._recent and not self._twins_seen:
            self._twins_seen, self._due = True, 0
        self._recent.append(outputs)
        return not self._due

    async def _retest(
        self, outputs: Outputs, repeat: Callable[[], Awaitable[Outputs | None]], shared: list[str]
    ) -> None:
        self._retesting = True
        try:
            while self._running:
                self._quiet = anyio.Event()
                await self._quiet.wait()
            if (alone := await repeat()) is None or not differing(outputs, alone):
                return
            again = await repeat()  # a random cost does not repeat itself alone either
            self.is_unsafe = again is None or not differing({name: alone[name] for name in outputs}, again)
        finally:
            self._retesting = False
        if self.is_unsafe:
            earlier = f", but {self._passed} earlier results may be wrong, so start afresh" if self._passed else ""
            self._notice(WARNING.format(", ".join(shared[:3]), earlier))

    def _shared(self) -> list[str]:
        before, now = self._contents, contents_of(self._evaluator)
        overwritten = [path.partition(":")[0] for path in now.digests if _is_overwritten(path, before, now)]
        files = [f"the file {path}" for path, count in [*self._footprint.rewritten.items()] if count > 1]
        exported = [f"the environment variable {name}" for name in sorted(self._footprint.exported.copy())]
        drawn = [f"the global generator of {name}" for name, each in _generators().items() - self._generators.items()]
        return list(dict.fromkeys([*overwritten, *files, *exported, *drawn, *now.unreadable]))


def _generators() -> dict[str, bytes]:
    """Return the states of the random generators that all threads share."""
    states = {"random": random.getstate(), "numpy.random": np.random.get_state()}
    return {name: pickle.dumps(state) for name, state in states.items()}


def _is_overwritten(path: str, before: Contents, now: Contents) -> bool:
    """Tell whether a value of the cost was overwritten. Counters and logs change too, but lose nothing."""
    if before.digests.get(path) == now.digests[path] or now.digests[path] == "passing":
        return False
    if path in now.sizes and path in before.sizes:
        return now.sizes[path] is not None and now.sizes[path] == before.sizes[path]
    return True
