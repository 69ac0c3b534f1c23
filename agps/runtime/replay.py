"""Resuming: the search is run again from its start, and told the recorded outcomes in the recorded order."""

from agps.problem.precision import Setting
from agps.runtime.ledger import Ledger, trial_of
from agps.runtime.plan import Plan
from agps.search.protocol import Ask, Trial
from agps.store.past import Take
from agps.store.records import Rejoined

_RECOVERED = "a point that had failed has turned out better than the others"
_DIVERGED = "the stored run cannot be followed further (other options, another machine's rounding or another agps)"
_GOES_ON = ", so the search goes on from the best known point"


class Replay:
    def __init__(self, plan: Plan, ledger: Ledger) -> None:
        self._plan, self._ledger = plan, ledger
        self._path = ledger.past.path
        self._failed: set[Trial] = set()  # as far as the search knows

    def __bool__(self) -> bool:
        return bool(self._path)

    def next(self, ask: Ask | None) -> tuple[Trial, Take] | Rejoined | None:
        """The next recorded step that applies, if any. `ask` is None once the search has ended."""
        step = self._path.popleft()
        if isinstance(step, Take) and ask and step.evaluation and (trial := trial_of(step.evaluation)) in ask.needed:
            if step.evaluation.cost is None:
                self._failed.add(trial)
            return trial, step
        while isinstance(step, Take) and self._path:  # an earlier call may have left the path here too
            step = self._path.popleft()
        if isinstance(step, Rejoined):
            if step.mesh_size >= 1:
                self._failed.clear()
            return step
        if ask and not self._has_new_ending():
            self._ledger.notice(_DIVERGED + _GOES_ON)
        return self._leave(afresh=False) if ask else None

    def restart_if_recovered(self) -> Rejoined | None:
        """If a retry, in this call or an earlier one, has made a failed point the best at its precision."""
        for setting in {trial.setting for trial in self._failed}:
            if (best := self._ledger.best_at(setting)) and Trial(best.x, setting) in self._failed:
                self._ledger.notice(_RECOVERED + _GOES_ON)
                return self._leave(afresh=True)
        return None

    def _has_new_ending(self) -> bool:
        """A search plans its last levels from the end, so it is meant to take another path then."""
        earlier, schedule = self._ledger.past.last_start, self._plan.schedule
        ending = schedule.final, schedule.last_mesh_size
        return earlier is not None and (Setting.of(earlier.final_eps), earlier.last_mesh_size) != ending

    def _leave(self, afresh: bool) -> Rejoined | None:
        """Give up the recorded path for the best known point; `afresh`, at the first mesh size."""
        last = self._ledger.past.last_iteration
        if last is None:
            return None
        best = self._ledger.best_at(Setting.of(last.eps)) or last
        jump = Rejoined(best.x, 1.0 if afresh else last.mesh_size)
        self._ledger.note(jump)
        return jump
