"""One call of optimize on a random simulator. It sees to it that time and budget are left to measure the answer."""

from agps.runtime.results import means
from agps.runtime.run import Run
from agps.search.replicated import ReplicatedSearch
from agps.store.records import WoundUp


class ReplicatedRun(Run):
    _search: ReplicatedSearch
    _is_seed_checked = False

    async def _resume(self) -> None:
        self._is_seed_checked = means.first_repetition(self._ledger) is not None
        await super()._resume()

    async def _after_an_outcome(self) -> None:
        await super()._after_an_outcome()
        search, scheduler, seconds = self._search, self._scheduler, self._options.max_time
        if not self._is_seed_checked and (last := scheduler.last_finished):
            self._is_seed_checked = scheduler.start_a_check(last.trial)
        # The search plans by the answers that it gets, but retries and cancelled cases spend the budget too.
        is_short = (
            scheduler.left // (len(self._plan.cases.by_key) or 1) < search.reserve and self._options.max_evaluations
        )
        is_late = seconds is not None and self._ledger.now > (1 - search.share) * seconds
        if (is_short or is_late) and not (search.status or search.measurement):
            self._ledger.note(WoundUp())
            await self._think(search.wind_up)
