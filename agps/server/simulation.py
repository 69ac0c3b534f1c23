"""This module holds the evaluator behind the server, with its identity, its workers and its queue."""

import dataclasses
import hashlib
import json
import os
import time
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import anyio
import anyio.to_thread

from agps.errors import AgpsError, EvaluationError, EvaluatorUnavailableError, ProblemError
from agps.evaluator import Evaluator, Request, read_outputs
from agps.identity.contents import contents_of
from agps.identity.files import ABSENT
from agps.identity.fingerprint import fingerprint_of
from agps.identity.footprint import Footprint
from agps.identity.survey import Survey, Surveyor
from agps.runtime.plan import Plan
from agps.runtime.simulator import UnitWatch, validated


class ChangedError(AgpsError):
    """The simulation is not the one that results would be cached under."""


class Simulation:
    def __init__(self, evaluator: Evaluator, plan: Plan, workers: int, queue: int, folder: Path) -> None:
        self.evaluator, self.plan, self.workers = evaluator, plan, workers
        self.choices = {name: each for name, each in zip(plan.space.names, plan.space.choices, strict=True) if each}
        self.given = validated(evaluator, plan)
        """The derived values that the evaluator reads."""
        self.fingerprint = self._digest()
        self.surroundings = ""
        """A digest of the files and libraries here, so that a client doubts its cache when they have changed."""
        self._contents = contents_of(evaluator).digests
        self._lookout = Lookout(evaluator, [folder, *plan.options.depends_on], plan.options.cache_path)
        self._units = UnitWatch(plan.needed_outputs, lambda message: None)
        self._changed = False
        self._room = workers + queue
        self._slots, self._idle = anyio.Semaphore(workers), list(range(workers))[::-1]
        self._inspection = anyio.Lock()

    async def look_for_changes(self) -> None:
        """Survey the surroundings, and raise ChangedError if the simulation has been edited.

        After an edit, warm workers run the old files and new ones the new, so no fingerprint is true any more.
        """
        async with self._inspection:
            self._changed = self._changed or await anyio.to_thread.run_sync(self._differs)
            self.expect(None)
            self.surroundings = await anyio.to_thread.run_sync(self._lookout.digest)

    def expect(self, fingerprint: object) -> None:
        if self._changed:
            raise ChangedError("the simulation's files have changed since the server started; restart `agps serve`")
        if fingerprint not in (None, self.fingerprint):
            raise ChangedError("this is not the simulation that the run began with; run again to use the new one")

    async def evaluate(self, request: Request) -> dict[str, Any]:
        if not self._room:
            raise EvaluatorUnavailableError("the queue is full; use fewer workers, or raise the server's --queue")
        self._room -= 1
        try:
            async with self._slots:
                request = dataclasses.replace(request, worker=self._idle.pop())
                try:
                    with anyio.move_on_after(self.plan.options.timeout):
                        return self._units.strip(read_outputs(await self.evaluator.evaluate(request)))
                finally:
                    self._idle.append(request.worker)
        except EvaluatorUnavailableError:
            await self.look_for_changes()  # if that is the cause, the client's retries are of no use
            raise
        finally:
            self._room += 1
        raise EvaluationError(f"timed out after {self.plan.options.timeout:g} s")

    def _differs(self) -> bool:
        """Tell whether the simulation has changed since the start.

        Both steps passed then, so an error is a change, unless a further server is away.
        """
        try:
            if validated(self.evaluator, self.plan) != self.given:  # which is when evaluators read their files
                return True
        except ProblemError:
            return True
        try:
            if self._digest() == self.fingerprint:
                return False
            return not self._contents or contents_of(self.evaluator).digests != self._contents  # not just an address
        except (AgpsError, OSError):
            return True

    def _digest(self) -> str:
        # The order counts: clients send names and texts, and the simulation may take them by position.
        parts: list[object] = [fingerprint_of(self.evaluator), self.plan.space.names]
        parts += filter(None, [self.choices, self.plan.definitions(self.given)])
        return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:32]


class Lookout:
    def __init__(self, evaluator: Evaluator, depends_on: Sequence[Path], cache: Path | None) -> None:
        self._evaluator, self._depends_on, self._skipped = evaluator, depends_on, [cache] if cache else []
        self._last = Survey()  # with no salt, so that a restart changes nothing
        self._looked_at = 0
        self._digest = ""

    def digest(self) -> str:
        """Return a digest of the surroundings. This blocks.

        The digest stays as it is when the simulation has only written files, or has shown which it reads.
        """
        since, self._looked_at = self._looked_at, time.time_ns()
        surveyor = Surveyor(self._evaluator, self._depends_on, self._skipped, Footprint())
        written = [os.path.abspath(path) for path in getattr(self._evaluator, "writes", list)()]
        earlier = replace(self._last, written=written)
        now = self._last = surveyor.look(earlier)
        edited = any(file.changed >= since for path, file in now.files.items() if path not in earlier.files)
        if not self._digest or edited or surveyor.changes(earlier, now):
            files = sorted((Path(path).name, file.digest) for path, file in now.files.items() if file.digest != ABSENT)
            parts = files, now.libraries, now.contents, now.environment
            self._digest = hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:32]
        return self._digest
