"""This module does what comes before a run's search: it makes the evaluator ready, and finds its stored results."""

import contextlib
import functools
import warnings
from collections.abc import AsyncIterator

import anyio
from anyio.abc import TaskGroup

from agps.errors import AgpsWarning
from agps.evaluator import Evaluator
from agps.identity.fingerprint import fingerprint_of
from agps.runtime import summary
from agps.runtime.halting import Halt
from agps.runtime.ledger import Ledger
from agps.runtime.lineage import DERIVED, NAMES, WITHHELD
from agps.runtime.plan import Plan
from agps.runtime.scheduler import Job, simulate_alone
from agps.runtime.simulator import Simulator
from agps.runtime.stopwatch import LongWaits, waiting
from agps.runtime.threads import detached
from agps.runtime.verification import Verifier
from agps.search.protocol import Trial

LONG_WAIT = 5.0  # seconds, which is long while there is no display yet
LEARNING_GAP = 4  # the surroundings are looked at after the first simulation, the fourth, the sixteenth...
LAST_LOOK_SECONDS = 10.0


class SetUp:
    def __init__(self, evaluator: Evaluator, plan: Plan, ledger: Ledger, halt: Halt) -> None:
        self.simulator = Simulator(evaluator, plan, ledger.notice)
        self.announced = False
        self.left_in_flight: dict[str, Trial | None] = {}
        """These are the jobs that other runs have left in flight, by id."""
        self._evaluator, self._plan, self._ledger, self._halt = evaluator, plan, ledger, halt
        self._verifier: Verifier | None = None
        self._learned_from: Job | None = None
        self._due = 1

    @contextlib.asynccontextmanager
    async def ready(self, tasks: TaskGroup) -> AsyncIterator[None]:
        """Make the evaluator ready and open the cache, for the length of the block. Any step can be cancelled."""
        await detached(self.simulator.prepare)
        fingerprint = None if self._plan.options.cache is None else await detached(self._fingerprint)
        long_waits = LongWaits(tasks, LONG_WAIT, lambda message: warnings.warn(message, AgpsWarning, stacklevel=1))
        async with contextlib.AsyncExitStack() as stack:
            with long_waits.stopwatch().current():
                if isinstance(self._evaluator, contextlib.AbstractAsyncContextManager):
                    await stack.enter_async_context(self._evaluator)
                if fingerprint is None:
                    self.announce()
                else:
                    await self._open_cache(fingerprint)
            yield

    def announce(self) -> None:
        if not self.announced:
            self.announced = True
            summary.announce(self._plan, self._ledger)

    async def learn(self, last: Job | None, at_end: bool = False) -> None:
        """Keep the record of the surroundings up to date, at ever longer intervals."""
        finished = self._ledger.counts["finished"]
        if self._verifier and last and last is not self._learned_from and (at_end or finished >= self._due):
            self._learned_from, self._due = last, LEARNING_GAP * finished
            with anyio.move_on_after(LAST_LOOK_SECONDS if at_end else None, shield=at_end):
                await detached(self._verifier.learn, last.began)

    async def record_units(self) -> None:
        if self._verifier:
            await detached(self._verifier.learn, None)

    def _fingerprint(self) -> dict[str, str]:
        given = "; ".join(self._plan.definitions(self.simulator.given))
        withheld = " ".join(sorted(each for each in self._plan.cases.settings if each in self._plan.withheld))
        fingerprint = {**fingerprint_of(self._evaluator), NAMES: repr(self._plan.space.names)}
        return fingerprint | {part: text for part, text in ((DERIVED, given), (WITHHELD, withheld)) if text}

    async def _open_cache(self, fingerprint: dict[str, str]) -> None:
        ledger, units = self._ledger, self.simulator.units
        verifier = Verifier(self.simulator, self._plan, fingerprint)
        with waiting("the check of its cache, which may simulate two stored points again"):
            await verifier.identify(functools.partial(simulate_alone, self.simulator, self._plan, self._halt))
        self._halt.set_up_ended()
        units.units = verifier.simulation.units = units.units | verifier.simulation.units
        await ledger.open(fingerprint, verifier.simulation, verifier.lineage)
        if hasattr(self._evaluator, "abandon") and (journal := ledger.journal):
            self.left_in_flight = await detached(verifier.lineage.left_in_flight, verifier.simulation, journal)
        self.announce()
        for message in verifier.notices:
            ledger.notice(message)
        for trial, evaluation in verifier.probes:
            await ledger.record_check(evaluation, trial)
        await detached(verifier.learn, None)
        self._verifier = verifier
