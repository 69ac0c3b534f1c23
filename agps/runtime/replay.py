"""Resuming: the search is run again from its start, and told the recorded outcomes in the recorded order."""

from agps.problem.precision import Setting
from agps.runtime.ledger import Ledger, trial_of
from agps.runtime.plan import Plan
from agps.search.protocol import Ask, Trial
from agps.store.past import Take
from agps.store.records import Rejoined

_RECOVERED = "a point that had failed has turned out better than the others"
_DIVERGED = "the stored run cannot be followed further (other options, another machine's rounding or another agps)"


class Replay:
    def __init__(self, plan: Plan, ledger: Ledger) -> None:
        self._plan, self._ledger = plan, ledger
        self._path = ledger.past.path

    def __bool__(self) -> bool:
        return bool(self._path)

    def next(self, ask: Ask | None) -> tuple[Trial, Take] | Rejoined | None:
        """The next recorded step that applies, if any. `ask` is None once the search has ended."""
        step = self._path.popleft()
        if isinstance(step, Rejoined):
            return step
        if ask and step.evaluation and (trial := trial_of(step.evaluation)) in ask.needed:
            return trial, step
        while self._path:  # an earlier call may have left the path here too
            if isinstance(step := self._path.popleft(), Rejoined):
                return step
        return self.leave() if ask else None

    def leave(self, afresh: bool = False) -> Rejoined | None:
        """Give up the recorded path for the best known point; `afresh`, at the first mesh size."""
        self._path.clear()
        last = self._ledger.past.last_iteration
        if last is None:
            return None
        known = self._ledger.finished_at(Setting.of(last.eps))
        best = min(known, key=lambda each: self._plan.goal.rank(each.outputs), default=last)
        jump = Rejoined(best.x, 1.0 if afresh else last.mesh_size)
        self._ledger.note(jump)
        self._ledger.notice(f"{_RECOVERED if afresh else _DIVERGED}, so the search goes on from the best known point")
        return jump
