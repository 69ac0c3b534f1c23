"""In a Race, several searches share the workers, and compete at coarse precision for the right to go on.

The field is the starts, and the discrete neighbours of whichever leads: moving an integer often pays only once the
continuous variables follow, so each neighbour gets a search of its own with the discrete variables pinned.
All run to the same mesh size, the hopeless ones drop out, and the rest run on to the next.
"""

import math
from collections.abc import Iterator, Sequence
from fractions import Fraction
from itertools import chain, zip_longest

import numpy as np

from agps.problem.aim import Aim
from agps.problem.exact import Vector
from agps.problem.precision import Setting
from agps.search import constants as c
from agps.search.algorithm import Search, Task
from agps.search.optima import chance_of_another
from agps.search.pattern.mesh import Mesh
from agps.search.priors import PriorSample
from agps.search.protocol import Answer, Ask, Basin, Findings, Iterate, Memory, Searcher, Status, Trial
from agps.search.state import Sample, State


class Race(Searcher):
    def __init__(self, task: Task, starts: Sequence[Vector]) -> None:
        self.reports: list[Iterate] = []
        self.ask = Ask(())
        self.status: Status | None = None
        self._task = task
        self._entrants = [Search(task, start) for start in starts]
        self._field, self._starts = self._entrants.copy(), len(starts)
        self._joined: dict[Search, Search] = {}  # those that were dropped for a better one in their basin
        self._running: list[Search] = []
        self._stage = 1  # the refinements that all are to reach
        self._records: dict[Setting, float] = {}  # the least feasible cost so far
        self._visited: set[tuple[Fraction, ...]] = set()
        self._last_centre: Vector | None = None
        self._workers, self._deterministic, self._aim = 1, False, Aim()
        self._plan()

    @property
    def best(self) -> Sample | None:
        return self._favourite.best

    @property
    def leader(self) -> Trial | None:
        return self.best.trial if self.best else None

    @property
    def _favourite(self) -> Search:
        """Return the winner; until there is one, whichever leads at the last precision that all have reached."""
        rivals = [each for each in self._field if each.best and not each.state.geometry.pinned]
        if self.status or not rivals:
            return self._field[0]
        for setting in reversed(rivals[0].state.levels):
            levels = [each.state.levels.get(setting) for each in rivals]
            if all(level and level.champion for level in levels):
                return min(rivals, key=lambda each: each.state.rank(each.state.levels[setting].champion))
        return rivals[0]

    @property
    def reused(self) -> int:
        return sum(each.reused for each in self._entrants)

    @property
    def state(self) -> State:
        """Return the state of the search whose point is `best`."""
        return self._favourite.state

    def findings(self, status: Status, memory: Memory) -> Findings:
        favourite = self._favourite
        found = favourite.findings_as_leader(status, memory, has_ended=self.status is not None)
        if self._starts == 1 or not found.outputs:
            return found
        hits = {favourite: 0}
        for search in sorted(filter(_can_be_judged, self._entrants[: self._starts]), key=_standing):
            if search.best:
                known = self._joined.get(search, search)
                known = next((each for each in hits if each is known or _in_one_basin(known, each)), known)
                hits[known] = hits.get(known, 0) + 1
        optima = [Basin(found.trial, found.outputs, max(hits.pop(favourite), 1))]
        optima += [Basin(each.best.trial, each.best.outputs or {}, count) for each, count in hits.items() if each.best]
        return found._replace(optima=optima, unseen=chance_of_another([each.hits for each in optima]))

    def first_moves(self) -> Iterator[Trial]:
        return self._entrants[0].first_moves()

    def last_checks(self) -> list[Trial]:
        return self._favourite.last_checks()

    def set_workers(self, workers: int, deterministic: bool) -> None:
        self._workers, self._deterministic = workers, deterministic

    def warm_start(self, priors: Sequence[PriorSample]) -> None:
        """Give the priors to the first start only, since the others are there to look elsewhere."""
        self._entrants[0].warm_start(priors)

    def aim_at(self, aim: Aim) -> None:
        self._aim = aim
        for search in self._field:
            search.aim_at(aim)
        if not all(search.status for search in self._field):
            self.status = None
            self._plan()

    def tell_late(self, answer: Answer) -> None:
        if not self.state.geometry.pinned:
            self._favourite.tell_late(answer)

    def tell(self, answer: Answer) -> None:
        search = next(each for each in self._running if answer.trial in each.ask.needed)
        search.set_workers(math.ceil(self._workers / len(self._running)), self._deterministic)
        search.state.racing = len(self._field) > 1 or bool(search.state.space.lattice.grid_spacing)
        search.tell(answer)
        self.reports += [report._replace(start=self._entrants.index(search)) for report in search.reports]
        search.reports.clear()
        goal, setting = search.state.merit.goal, answer.trial.setting
        if answer.outputs and not goal.violation(answer.outputs):
            self._records[setting] = min(self._records.get(setting, math.inf), goal.cost(answer.outputs))
        self._running.remove(search)
        self._running.append(search)  # they take turns, so that one with a fixed order does not hold up the others
        if search.status is Status.TARGET_MET or (search.status is Status.START_FAILED and search is self._entrants[0]):
            self._field, self.status = [search], search.status
        else:
            self._plan()

    def rejoin(self, x: Sequence[float], mesh_size: float, missed: Sequence[Answer]) -> None:
        min(self._field, key=_standing).rejoin(x, mesh_size, missed)
        self.status = None
        self._plan()

    def _plan(self) -> None:
        while True:
            self._field = [each for each in self._field if not self._is_hopeless(each)] or self._field[:1]
            behind = [each for each in self._field if self._is_behind(each)]
            self._running = [each for each in dict.fromkeys(self._running + behind) if each in behind]
            if self._running:
                asks = [each.ask for each in self._running]
                needed = filter(None, chain(*zip_longest(*(ask.needed for ask in asks))))
                self.ask = Ask(list(needed), [trial for ask in asks for trial in ask.ahead])
                return
            self._field.sort(key=_standing)
            over = all(each.status for each in self._field)
            if (self._stage >= c.NEIGHBOURS_FROM or over) and self._enter_a_neighbour():
                continue
            if over:
                self.status = self._field[0].status
                return
            if all(map(_can_be_judged, self._field)):
                self._halve()
            self._stage = 1 + min(
                (each.state.mesh.refinements for each in self._field if not each.status), default=self._stage
            )

    def _is_behind(self, search: Search) -> bool:
        """Tell whether a search has yet to reach this stage's mesh, or to get its value at the new precision."""
        return not search.status and (search.state.mesh.refinements < self._stage or not search.state.best)

    def _is_hopeless(self, search: Search) -> bool:
        """Tell whether another search has done better than this one can still expect to."""
        state = search.state
        if state.best is None:
            return search.status is not None and not state.iterates
        record = self._records.get(state.level.setting, math.inf)
        return (
            _can_be_judged(search) and state.best.cost - search.slack > record and state.rank(search.best) > (0, record)
        )

    def _halve(self) -> None:
        """Keep the better half of the field, and of the searches in one basin only the best."""
        kept: list[Search] = []
        for search in self._field:
            if better := next((other for other in kept if _in_one_basin(search, other)), None):
                self._joined[search] = better
            else:
                kept.append(search)
        self._field = kept[: math.ceil(len(self._field) / 2)]

    def _enter_a_neighbour(self) -> bool:
        leader = self._field[0]
        state, lattice = leader.state, leader.state.space.lattice
        if leader.best is None or not (lattice.grid_spacing and lattice.continuous):
            return False
        state.geometry.pinned = False
        self._visited.add(lattice.choice(leader.best.point))
        for point in filter(None, self._round_the_leader(leader.best.point, state.mesh)):
            if lattice.choice(point) not in self._visited:
                self._visited.add(lattice.choice(point))
                self._entrants.append(Search(self._task, point, pinned=True))
                self._entrants[-1].aim_at(self._aim)
                self._field.append(self._entrants[-1])
                self._stage = max(self._stage, state.mesh.refinements + bool(leader.status))
                return True
        return False

    def _round_the_leader(self, centre: Vector, mesh: Mesh) -> Iterator[Vector | None]:
        """Yield the leader's discrete neighbours: twice its last move on, then each notch that the mesh resolves.

        The doubled move lets a long way take few searches.
        """
        lattice = self._task.space.lattice
        before, self._last_centre = self._last_centre, centre
        coarse = [axis for axis, notch in lattice.grid_spacing.items() if 2 * notch >= mesh.size]
        if before and (moved := {axis for axis in coarse if before[axis] != centre[axis]}):
            onwards = centre + (centre - before) * 2
            yield None if moved & lattice.unordered.keys() else lattice.place(onwards.floats(), mesh.cells)
        for axis in coarse:
            yield from lattice.neighbours(centre, axis, 1, mesh.cells)


def _can_be_judged(search: Search) -> bool:
    state = search.state
    dearest = state.schedule.is_dearest(state.level.setting)
    return bool(search.status) or state.geometry.pinned or state.mesh.refinements >= c.GRACE or dearest


def _standing(search: Search) -> tuple[object, ...]:
    """Return a search's sort key, of which lower is better."""
    state, best = search.state, search.best
    if best is None:
        return (math.inf,)
    violation, cost = state.rank(best)
    stranded = search.status is Status.PRECISION_FAILED
    if search.status or not state.best:
        return stranded, violation, cost
    return stranded, violation, min(cost, state.best.cost)


def _in_one_basin(search: Search, other: Search) -> bool:
    ours, theirs, lattice = search.best, other.best, search.state.space.lattice
    if not ours or not theirs or lattice.choice(ours.point) != lattice.choice(theirs.point):
        return False
    return bool(np.abs((ours.point - theirs.point).floats()).max(initial=0) <= 2 * search.state.mesh.size)
