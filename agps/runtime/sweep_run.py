"""One call of sweep. It is a run whose order does not matter, so it resumes by looking its points up."""

from collections.abc import Callable
from dataclasses import replace

import anyio.lowlevel

from agps.evaluator import Evaluator
from agps.events import Evaluation, Event
from agps.result import Result
from agps.runtime.planning.sweep_plan import SweepPlan
from agps.runtime.results import endings, summary
from agps.runtime.run import Run
from agps.search.protocol import Status
from agps.search.sweep import Sweep

LOOK_UPS = 500  # at a time, between which a stop is heeded


class SweepRun(Run):
    def __init__(self, evaluator: Evaluator, plan: SweepPlan, show: Callable[[Event], None]) -> None:
        self._trials, self._sweep = plan.trials, Sweep(plan.trials)
        super().__init__(evaluator, plan, self._sweep, show)

    def table(self) -> list[Evaluation]:
        """The outcome of each point that has one, in the order of the points."""
        known = filter(None, map(self._ledger.outcomes.get, self._trials))
        return [replace(each.as_a_point, status="failed") if each.error else each for each in known]

    async def _search_to_the_end(self) -> Status:
        status, table = await super()._search_to_the_end(), self.table()
        all_failed = status is Status.COMPLETED and all(each.error for each in table)
        return Status.START_FAILED if all_failed else status

    async def _resume(self) -> None:
        ledger = self._ledger
        if self._options.retry_failed:
            ledger.forget_failures()
        for first in range(0, len(self._trials), LOOK_UPS):
            if not self._halt:
                await ledger.recall(self._trials[first : first + LOOK_UPS])
                await self._deliver()
                await anyio.lowlevel.checkpoint()
        self._sweep.skip(ledger.outcomes)

    def _findings(self, status: Status) -> summary.Findings:
        return summary.Findings(self._plan.start, {}, None, None, [])

    def _conclude(self, findings: summary.Findings, status: Status, message: str) -> Result:
        table, total = self.table(), len(self._trials)
        failed = [each for each in table if each.error]
        if status is Status.START_FAILED:
            message = f"every point failed, so the set-up is probably wrong; {endings.commonest_cause(failed)}"
        elif status is Status.COMPLETED:
            message = f"swept {total:,} point{'s' * (total > 1)}" + f", of which {len(failed):,} failed" * bool(failed)
        else:
            message = f"swept {len(table):,} of {total:,} points: {message}"
        if status in (Status.MAX_EVALUATIONS, Status.MAX_TIME, Status.STORE_FAILED):  # a list does not show it
            self._ledger.notice(message)
        return super()._conclude(findings, status, message)
