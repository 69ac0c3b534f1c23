"""A budget is what a run may still spend: simulations, work and time. It keeps back a final run for the answer."""

import functools
import math
import statistics
from collections.abc import Sequence

from agps.events import Evaluation
from agps.problem.precision import Setting
from agps.runtime.ledger import Ledger
from agps.runtime.plan import Plan
from agps.search.protocol import Left, Status, Trial

ROUNDING = 1e-9  # of a sum of prices
TIME_MARGIN = 2.0  # the answer is simulated when so many of its durations are left
MOST_KEPT_TIME = 2 / 3  # of `max_time`; a longer margin is not worth keeping


class Budget:
    def __init__(self, plan: Plan, ledger: Ledger, is_unlimited: bool = False) -> None:
        options, self._plan, self._ledger = plan.options, plan, ledger
        self._most_work = math.inf if is_unlimited else options.max_work or math.inf
        self.simulations_left = math.inf if is_unlimited else options.max_evaluations or math.inf
        self.simulations_left -= ledger.past.spent + ledger.counts.total()
        self.work = self._earlier_work = work_of(plan, ledger)
        """This is the work of all calls, including the simulations that are running."""
        self.keeps_back = False
        """This says whether the best point has yet to be simulated at the final precision."""
        self.refused: Status | None = None
        """This names the budget that was last found too small for a simulation."""
        self._price = functools.cache(plan.price)

    def allows(self, trial: Trial, spare: float = 0) -> bool:
        """Tell whether one more simulation would leave enough for what is kept back, and for `spare` further ones."""
        kept = self.keeps_back and trial.setting != self._plan.schedule.final
        count, price = self._plan.simulations_per_point, self._price(trial.setting)
        if self.simulations_left - 1 < kept * count + spare:
            self.refused = Status.MAX_EVALUATIONS
        elif self.work + price * (1 + spare) / count + kept > self._most_work + ROUNDING:
            self.refused = Status.MAX_WORK
        else:
            return True
        return False

    def charge(self, trial: Trial) -> None:
        self.simulations_left -= 1
        self.work += self._price(trial.setting) / self._plan.simulations_per_point

    @property
    def left(self) -> Left:
        """Return what is left of the budgets. Time is turned into work at the pace of this call."""
        options, now = self._plan.options, self._ledger.now
        seconds = (options.max_time or math.inf) - now
        work = min(self._most_work - self.work, (self.work - self._earlier_work or math.inf) * seconds / (now or 1e-9))
        points = self.simulations_left // self._plan.simulations_per_point if options.max_evaluations else math.inf
        shares = 1 - now / (options.max_time or math.inf), 1 - self.work / self._most_work
        return Left(points, work, min(shares))

    def is_time_for_the_answer(self, history: Sequence[Evaluation], workers: int) -> bool:
        """Tell whether `max_time` leaves time for one point at the final precision, but not for much more."""
        if (most := self._plan.options.max_time or math.inf) == math.inf:
            return False
        finished = [each for each in history[-50:] if each.cost is not None]
        if not finished:
            return False
        finest = max((Setting.of(each.eps) for each in finished), key=self._price)
        usual = statistics.median(each.duration for each in finished if Setting.of(each.eps) == finest)
        seconds = usual / self._price(finest) * math.ceil(self._plan.simulations_per_point / max(workers, 1))
        return seconds < most - self._ledger.now < TIME_MARGIN * seconds < MOST_KEPT_TIME * most


def work_of(plan: Plan, ledger: Ledger) -> float:
    """Return the work of all calls so far, in runs at the final precision. A cancelled simulation counts in full."""
    price = functools.cache(plan.price)
    started = (each for each in ledger.evaluations if each.status != "cached")
    return math.fsum(price(Setting.of(each.eps)) for each in started) / plan.simulations_per_point
