"""This module finds the results that a study has gathered through its edits, in the terms of today's problem.

A stored simulation has one list of variables, and one state of the files that its cases and levels name. An edit of
those begins another, which inherits from its relatives each result that would be simulated just as it was.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from agps.events import Evaluation, EvaluationStarted, RunStarted
from agps.problem.cases import key_of
from agps.problem.precision import Setting
from agps.runtime.named_files import NamedFiles
from agps.runtime.plan import Plan
from agps.search.protocol import Trial
from agps.store.journal import JournalReader, by_date, is_held
from agps.store.past import Past
from agps.store.simulations import StoredSimulation

# The parts that a run adds to its evaluator's fingerprint.
NAMES, DERIVED, WITHHELD = "the variables' names or order", "the derived values that it is given", "what is withheld"
CHOICES = "the choices"


class EarlierRun(NamedTuple):
    journal: Path
    past: Past
    is_inherited: bool
    translate: Callable[[Evaluation | EvaluationStarted], Trial | None]
    """This function returns the same simulation in today's problem, or None if the problem has no such one."""

    def results(self) -> Iterator[tuple[Trial, Evaluation]]:
        """Yield the run's results, but not a relative's copy of an older one, which rests on that relative's `was`."""
        for each in self.past.evaluations.values():
            is_original = each.status == "finished" or not self.is_inherited
            if each.cost is not None and is_original and (trial := self.translate(each)):
                yield trial, each


class Lineage:
    """A Lineage relates today's problem to the simulations that the cache has stored. Every method blocks."""

    def __init__(
        self,
        evaluator: Any,
        plan: Plan,
        given: Sequence[str],
        fingerprint: Mapping[str, str],
        stored: list[StoredSimulation],
    ) -> None:
        """`given` are the derived values that the evaluator reads, and `stored` has the latest simulation first."""
        self.stored = stored
        self.files = NamedFiles(evaluator, plan, stored)
        self._plan, self._fingerprint = plan, fingerprint
        self._definitions = dict(each.split(" = ", 1) for each in plan.definitions(given))
        self._own_setting = functools.cache(plan.schedule.own)

    def fits(self, stored: StoredSimulation) -> bool:
        """Tell whether a simulation with today's fingerprint can take today's results as they are."""
        space = self._plan.space
        if self.files.changed_since(stored) or not space.was.items() <= stored.was.items():
            return False
        listed = [start.choices or ((),) * len(start.names) for start in stored.starts]
        pairs = (pair for each in listed for pair in zip(each, space.choices, strict=False))
        return space.choices in listed or all(then[: len(now)] == now[: len(then)] for then, now in pairs)

    def relatives(self) -> list[StoredSimulation]:
        """Return the stored simulations that should give today's results, by their fingerprint or the user's `was`."""
        return [each for each in self.stored if each.starts and self._is_related(each) and each.has_results]

    def _is_related(self, stored: StoredSimulation) -> bool:
        names, today = {*stored.starts[-1].names}, {*self._plan.space.names}
        if names == today:
            return not self._redefines(stored) and not self._other_parts(stored)
        if not (names < today and today - names <= self._plan.space.was.keys()):
            return False
        # The word was given for the edit that brought the variable, and does not cover later edits of the simulator.
        heirs = (each for each in self.stored if stored.name in each.inherits and self._other_parts(each))
        return stored is self.stored[0] or all(each.starts and {*each.starts[-1].names} <= names for each in heirs)

    def _other_parts(self, stored: StoredSimulation) -> set[str]:
        """Return the parts of the fingerprint that differ, except those that say what a simulation is given."""
        named = tuple(f" {name}" for name in {*self.files.digests, *(stored.files or ())})
        differing = {part for part, _ in self._fingerprint.items() ^ stored.fingerprint.items()}
        return {part for part in differing - {NAMES, DERIVED, WITHHELD} if not part.endswith(named)}

    def _redefines(self, stored: StoredSimulation) -> bool:
        then = (each.split(" = ", 1) for each in stored.starts[-1].derived)
        return any(self._definitions.get(name, formula) != formula for name, formula in then)

    def differences(self, stored: StoredSimulation) -> list[str]:
        """Return what has changed since that simulation, in words."""
        parts = {part for part, _ in self._fingerprint.items() ^ stored.fingerprint.items()}
        files = (name for name in self.files.changed_since(stored) if not any(each.endswith(name) for each in parts))
        space, start = self._plan.space, stored.starts[-1] if stored.starts else None
        has_moved = start and start.names == space.names and start.choices not in ((), space.choices)
        return sorted([*parts, *files]) + [CHOICES] * bool(has_moved)

    def kin(self, base: StoredSimulation) -> list[StoredSimulation]:
        """Return the simulations that were shown to agree with this one, under no other `was` than today's."""
        revised = {name for name, value in self._plan.space.was.items() if base.was.get(name, value) != value}
        related = (each for each in self.stored if each.name in base.inherits or base.name in each.inherits)
        return [each for each in related if each.starts and revised <= {*each.starts[-1].names}]

    def runs(self, base: StoredSimulation, is_own: bool = True, kin_only: bool = False) -> Iterator[EarlierRun]:
        """Yield the runs of a simulation's kin, and then its own runs, the earliest first."""
        for simulation in (*reversed(self.kin(base)), *[base] * (not kin_only)):
            changed, was = self.files.changed_since(simulation), base.was | self._plan.space.was
            for path in simulation.journals:
                if (past := _read(path)).last_start:
                    translate = functools.partial(self._translate, past.last_start, was, changed)
                    yield EarlierRun(path, past, not (is_own and simulation is base), translate)

    def _translate(
        self, start: RunStarted, was: dict[str, Any], changed: set[str], each: Evaluation | EvaluationStarted
    ) -> Trial | None:
        plan, values = self._plan, start.named(each.x)
        settings = {name: value for name, value in (each.settings or {}).items() if name not in plan.withheld}
        x, case = plan.space.numbered(was | values), None if each.case is None else key_of(settings)
        if x is None or values.keys() - plan.space.names or case not in (plan.cases.by_key or [None]):
            return None
        trial = Trial(x, self._own_setting(Setting.of(each.eps)), case, each.seed)
        is_void = bool(each.seed) != bool(plan.replications) or (changed and changed & self.files.of(trial).keys())
        return None if is_void else trial

    def left_in_flight(self, own: StoredSimulation, journal: Path) -> dict[str, Trial | None]:
        """Return the unsettled jobs that other runs have left running, by id, with their trials in today's problem.

        A job that this problem lacks has None. Sweeps and optimizations leave each other's jobs alone.
        """
        left: dict[str, Trial | None] = {}
        for path in by_date([path for each in self.stored for path in each.journals]):
            past = _read(path)
            left = {id: trial for id, trial in left.items() if id not in past.starts and id not in past.abandoned}
            start = past.last_start
            if start and path != journal and bool(start.points) == bool(self._plan.points) and not is_held(path):
                is_own = path in own.journals
                left |= {
                    each.id: self._translate(start, {}, set(), each) if is_own else None for each in past.in_flight
                }
        return left


def _read(journal: Path) -> Past:
    with contextlib.suppress(OSError):  # another run's results would only have saved time
        return Past(JournalReader(journal).read())
    return Past()
