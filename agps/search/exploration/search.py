"""An Exploration takes a sample, descends briefly at the coarsest precision, and races the best optima onwards.

The descents are ordinary searches, so all that those can solve is explored too. Each is told its outcomes only while
it asks for precisions that it is allowed.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property

from agps.problem.aim import Aim
from agps.problem.exact import Vector
from agps.problem.precision import Setting
from agps.search import constants as c
from agps.search.algorithm import Task
from agps.search.exploration.entrant import Entrant, Lanes, side_by_side
from agps.search.exploration.landscape import Landscape
from agps.search.model.fidelity import levels_ahead
from agps.search.optima import chance_of_another, rival_of_a_fit, tie_of
from agps.search.pattern.mesh import Mesh
from agps.search.priors import PriorSample
from agps.search.protocol import (
    OPTIMAL,
    SPENT,
    Answer,
    Ask,
    Basin,
    Caveat,
    Findings,
    Iterate,
    Left,
    Memory,
    Outputs,
    Searcher,
    Status,
    Steps,
    Trial,
)
from agps.search.state import State

DECISIVE = Status.TARGET_MET, Status.GRADIENT_WRONG  # with which any descent ends the run


class Exploration(Searcher):
    def __init__(self, task: Task, search_from: Callable[[Vector], Searcher], seed: int) -> None:
        self.reports: list[Iterate] = []
        self.ask = Ask(())
        self.status: Status | None = None
        self._task, self._search_from = task, search_from
        self._map = Landscape(task.space, task.goal, task.schedule.first, seed)
        self._entrants: list[Entrant] = []
        self._first, self._priors = task.space.origin, list[PriorSample]()
        self._aim, self._workers, self._deterministic, self._lanes = Aim(), 1, False, Lanes()
        self._steps: Steps[Status] | None = None
        self._is_exploring, self._begun = True, set[Vector]()
        self._reserve: Left | None = None  # for the race, once the exploring was ended for its sake
        self._decided_by: Entrant | None = None

    # What is known

    @property
    def _optima(self) -> list[Entrant]:
        """List the optima, the best first. Those that were simulated at a finer precision go before the others."""
        own = (each for each in self._entrants if each.hits and self._map.score(each.best) < math.inf)
        return sorted(own, key=lambda each: (each is not self._decided_by, -each.rung, self._standing(each)))

    def _standing(self, entrant: Entrant) -> tuple[bool, float]:
        """Return an entrant's sort key. Once its search has ended, only a feasible point can win."""
        outputs = self._map.outputs.get(entrant.best)
        is_over = entrant.search.status is not None and outputs is not None
        return is_over and bool(self._task.goal.violation(outputs or {})), self._map.score(entrant.best)

    @property
    def _unseen(self) -> float:
        return chance_of_another([each.hits for each in self._optima if not (each.is_running and each.hits == 1)])

    @property
    def leader(self) -> Trial | None:
        return next((each.best for each in self._optima), None)

    @property
    def reused(self) -> int:
        return sum(each.search.reused for each in self._entrants)

    @cached_property
    def _ladder(self) -> list[Setting]:
        state = State(self._task.space, self._task.schedule, Mesh((), 2, 0), self._task.goal)
        state.aim = self._aim
        return [self._task.schedule.first, *(each.setting for each in levels_ahead(state))]

    def _price(self, setting: Setting) -> float:
        return self._task.schedule.price(setting, self._aim.speedup)

    def _accuracy(self, entrant: Entrant) -> float:
        accuracy, outputs = self._aim.accuracy, self._map.outputs.get(entrant.best)
        return accuracy.of(self._task.goal.cost(outputs)) if accuracy and outputs else 0.0

    def findings(self, status: Status, memory: Memory) -> Findings:
        if not (optima := self._optima):
            return Findings(*memory.best_known(None), unseen=1.0)
        own, unseen = optima[0].search.status, self._unseen
        is_confirmed = own in OPTIMAL and status in (*OPTIMAL, *SPENT)
        found = optima[0].search.findings(own if own and is_confirmed else status, memory)
        others = sorted(optima[1:], key=self._standing)
        basins = [Basin(found.trial, found.outputs, optima[0].hits)]
        basins += [Basin(each.best, self._map.outputs[each.best] or {}, each.hits) for each in others]
        starts = sum(each.hits for each in optima)
        remark = f"all {starts} starts led to this one optimum" if len(optima) == 1 < starts else ""
        remark = remark or f"{starts} starts have found {len(optima)} optima" * (starts > 1)
        if remark and unseen >= c.FEW_UNSEEN:
            remark += (
                f", and one more would find a new one with a chance of about {unseen:.0%}; a larger budget goes on"
            )
        return found._replace(
            caveats=[
                *found.caveats,
                *rival_of_a_fit(self._task.goal, self._task.space, basins, self._accuracy(optima[0])),
            ],
            remarks=[*found.remarks, *[Caveat(remark)] * bool(remark)],
            success=is_confirmed or found.success,
            optima=basins,
            unseen=unseen,
        )

    def last_checks(self) -> list[Trial]:
        return self._optima[0].search.last_checks() if self._optima else []

    # What the runtime says

    def set_workers(self, workers: int, deterministic: bool) -> None:
        self._workers, self._deterministic = workers, deterministic
        self._lanes.count = c.FIXED_LANES if deterministic else workers

    def warm_start(self, priors: Sequence[PriorSample]) -> None:
        self._priors = list(priors)

    def aim_at(self, aim: Aim) -> None:
        """Set the aim, and begin. With a larger budget it explores on, and with another accuracy it races again."""
        if aim.accuracy:
            aim = aim._replace(accuracy=aim.accuracy._replace(amount=c.DESCENT_SHARE * aim.accuracy.amount))
        earlier, self._aim = self._aim, aim
        for each in self._entrants:
            each.search.aim_at(aim)
        has_more = self._reserve and any(new > old for new, old in zip(aim.limits, earlier.limits, strict=True))
        if has_more:
            self._is_exploring, self._reserve = True, None
        if not self._steps or has_more or aim.accuracy != earlier.accuracy:
            self._begin()

    def rejoin(self, x: Sequence[float], mesh_size: float, missed: Sequence[Answer]) -> None:
        """Go on from an earlier run: keep the optima so far, and take x as one more start."""
        self._first, self._priors = self._task.space.locate(x), []
        self._map.outputs |= dict(missed)
        self._is_exploring, self._reserve = True, None
        self._begin()

    def _begin(self) -> None:
        for each in self._entrants:
            each.is_running = False
        self._steps, self.status, self._decided_by = self._run(), None, None
        self._advance(None)

    def tell(self, answer: Answer) -> None:
        self._map.take(answer)
        self._advance(answer)
        if self._decided_by:
            self.status = self._decided_by.search.status

    def _advance(self, answer: Answer | None) -> None:
        assert self._steps is not None
        try:
            self.ask = self._steps.send(answer) if answer else next(self._steps)
        except StopIteration as end:
            self.status = end.value

    def must_wind_up(self, left: Left) -> bool:
        if not (self._is_exploring and self._entrants):
            return False
        return left.points < self._fair_need().points or left.work < self._fair_need().work

    def wind_up(self) -> None:
        self._is_exploring, self._reserve = False, self._fair_need()

    def _need(self) -> Left:
        """Estimate the points and the work that the race will take."""
        n, (_, *between) = self._task.space.dimension, self._ladder[:-1] or self._ladder
        counts = [(c.LOOKS + c.CONTENDERS * c.POLISHING * n) / 2**at for at in range(len(between))]
        last = c.LAST_RUNS + (not self._aim.accuracy) * (n + 1) + (not between) * c.POLISHING * n / 2
        work = sum(count * self._price(each) for count, each in zip(counts, between, strict=True)) + last
        return Left(sum(counts) + last, work, 0)

    def _fair_need(self) -> Left:
        """Return the points and the work that the race needs, but no more than the exploring has had."""
        need, count = self._need(), len(self._map.outputs)
        return Left(min(need.points, count), min(need.work, count * self._price(self._ladder[0])), 0)

    # The search

    def _run(self) -> Steps[Status]:
        landscape, first = self._map, self._map.trial(self._first)
        yield from landscape.simulate([first])
        if landscape.outputs[first] is None and not self._entrants:
            return Status.START_FAILED
        if not landscape.size:
            yield from landscape.grow(self._sample_size(), [self._first])
        while self._is_exploring or not self._entrants:
            yield from side_by_side(self._descents(), self._lanes)
            if not self._is_exploring or self._unseen < c.FEW_UNSEEN:
                break
            size = landscape.size
            yield from landscape.grow(size + max(size // 2, 2), [])
            if landscape.size == size:  # a space of whole numbers has no more points
                break
        self._is_exploring = False
        yield from self._race()
        return (self._optima[0].search.status if self._optima else None) or Status.PRECISION_FAILED

    def _sample_size(self) -> int:
        n, (points, work, _) = self._task.space.dimension, self._aim.limits
        affordable = min(points, work / self._price(self._ladder[0]))
        return max(round(min(c.SAMPLE_SHARE * affordable, c.SAMPLE_EACH[affordable < math.inf] * n)), 2)

    def _descents(self) -> Iterator[Steps[None] | None]:
        """Yield descents: from x0, from promising points, to the very bottom of each basin, then from any point."""
        if self._first not in self._begun:
            self._begun.add(self._first)
            yield self._explore(self._enter(self._map.use(self._map.trial(self._first)), self._priors))
        while self._is_exploring:
            rough = (each for each in self._optima if not (each.is_polished or each.is_running))
            if start := next(self._map.promising_starts(), None):
                yield self._explore(self._enter(start))
            elif entrant := next(rough, None):
                entrant.is_polished = True
                yield self._explore(entrant)
            elif self._starts_wanted() and (start := self._map.any_start()):
                yield self._explore(self._enter(start))
            else:
                yield None

    def _starts_wanted(self) -> bool:
        """Tell whether `unseen` would be too large, even if all running descents ended in known optima."""
        hits = [each.hits for each in self._optima if not (each.is_running and each.hits == 1)] or [0]
        running = sum(each.hits for each in self._optima) - sum(hits)
        is_rich = len(self._entrants) > c.STARTS_A_SAMPLE * self._map.size  # a larger sample finds new basins sooner
        return not is_rich and chance_of_another([*hits[:-1], hits[-1] + running]) >= c.FEW_UNSEEN

    def _enter(self, start: Trial, priors: Sequence[PriorSample] = ()) -> Entrant:
        search = self._search_from(self._task.space.locate(start.x))
        search.warm_start(priors)
        search.aim_at(self._aim)
        self._entrants.append(Entrant(search, start, len(self._entrants)))
        return self._entrants[-1]

    def _explore(self, entrant: Entrant) -> Steps[None]:
        """Descend at the coarsest precision, until it is clear where this ends and whether that could be the best."""

        def is_done() -> bool:
            lead = self._map.score(entrant.best) - min(
                self._map.score(each.best) for each in self._entrants if not each.rung
            )
            enough = c.POLISHED * self._map.spread
            return entrant.left < (enough if entrant.is_polished else max(c.BRIEF * enough, lead / c.HOPE))

        entrant.is_polished |= entrant.rung > 0
        if not entrant.rung:
            yield from self._descend(entrant, is_done)
        if self._is_exploring and not entrant.is_varied and entrant in self._optima[: c.LOOKS]:
            yield from self._vary_if_good(entrant)

    def _vary_if_good(self, entrant: Entrant) -> Steps[None]:
        """Offer variants of an optimum as starts, if it is among the best at the second precision.

        The coarsest precision may have false optima, and a final run is too dear for this.
        """
        rivals = [each for each in self._optima if not each.is_running][: c.LOOKS]
        second = self._ladder[len(self._ladder) > 2]
        yield from self._map.simulate([entrant.best._replace(setting=second)])
        rivals.sort(key=lambda each: self._map.score(each.best._replace(setting=second)))
        if entrant in rivals[: c.VARIED]:
            entrant.is_varied = True
            yield from self._map.vary(entrant.best)

    def _descend(self, entrant: Entrant, is_done: Callable[[], bool]) -> Steps[None]:
        search, landscape = entrant.search, self._map
        entrant.is_running, most = True, self._price(self._ladder[entrant.rung])

        def allowed(trials: Sequence[Trial]) -> list[Trial]:
            return [each for each in trials if self._price(each.setting) <= most]

        while entrant.hits and not search.status:
            ask, outputs = search.ask, landscape.outputs.get(entrant.best)
            if not (outputs and self._meets_the_target(outputs)):
                if is_done():
                    break
                if self._price(ask.needed[0].setting) > most:
                    entrant.is_polished, entrant.left = True, min(entrant.left, c.BRIEF * c.POLISHED * landscape.spread)
                    break
                ask = Ask(allowed(ask.needed), allowed(ask.ahead))
            known = [Answer(each, landscape.outputs[each]) for each in ask.needed[:1] if each in landscape.outputs]
            answer = known[0] if known else (yield ask)
            search.set_workers(max(self._workers // self._lanes.busy, 1), self._deterministic)
            if reports := entrant.take(answer):
                self._note(entrant, reports)
                yield from self._join_a_known_basin(entrant)
        entrant.is_running = False
        if search.status in DECISIVE:
            self._decided_by = entrant
        if search.status and search.leader:
            entrant.best, entrant.left = search.leader, 0.0
            entrant.rung = len(self._ladder) - 1 if entrant.best.setting == self._ladder[-1] else entrant.rung
        elif entrant.hits:
            yield from self._join_a_known_basin(entrant, has_arrived=True)

    def _meets_the_target(self, outputs: Outputs) -> bool:
        goal, target = self._task.goal, self._task.target
        return target is not None and goal.rank(outputs) <= (0, goal.sign * target)

    def _note(self, entrant: Entrant, reports: list[Iterate]) -> None:
        last, leader = reports[-1], entrant.search.leader
        if leader and (self._price(leader.setting), -self._map.score(leader)) >= (
            self._price(entrant.best.setting),
            -self._map.score(entrant.best),
        ):
            entrant.best = leader
            self._map.note(leader)
        has_settled = last.found_by is None and last.mesh_size <= c.SETTLED_MESH
        entrant.left = (0.0 if has_settled else math.inf) if last.left_to_gain is None else last.left_to_gain
        self.reports += [each._replace(optima=len(self._optima), unseen=self._unseen) for each in reports]

    def _join_a_known_basin(self, entrant: Entrant, has_arrived: bool = False) -> Steps[None]:
        """Merge an entrant and its nearest optimum into the lower of the two, if the cost falls all the way there."""
        landscape = self._map
        peers = (each for each in self._optima if each is not entrant and each.rung >= entrant.rung)
        other = min(peers, key=lambda each: landscape.distance(entrant.best, each.best), default=None)
        if other is None or (distance := landscape.distance(entrant.best, other.best)) > c.BASIN_REACH:
            return
        is_lower = other.rung == entrant.rung and landscape.score(entrant.best) < landscape.score(other.best)
        higher, lower = (other, entrant) if is_lower else (entrant, other)
        if distance < entrant.tested.get(other.number, math.inf) / (1 if has_arrived else 2):
            entrant.tested[other.number] = distance
            if (yield from landscape.leads_down(higher.best, lower.best)) and lower.hits and higher.hits:
                higher.join(lower)

    def _race(self) -> Steps[None]:
        """At each finer precision, look at the best optima, and descend on from those that could still win."""
        top, need, reserve = len(self._ladder) - 1, self._need(), self._reserve or self._need()
        share = min(reserve.points / need.points, reserve.work / need.work)
        for rung in range(1, top + 1):
            count = c.LAST_LOOKS if rung == top else c.LOOKS / 2 ** (rung - 1)
            yield from self._look(rung, math.ceil(share * count))
            if rung < top:
                field = [each for each in self._optima if each.rung == rung]
                field = [each for each in field if self._may_win(each, field[0])]
                field = field[: math.ceil(share * c.CONTENDERS / 2 ** (rung - 1))]
                for each in field if rung == 1 else ():
                    self._begin_afresh(each)
                yield from side_by_side((self._contend(each) for each in field), self._lanes)
        self._lanes.busy = 1
        for each in [each for each in self._optima if each.rung == top]:
            if each.hits and (each is self._optima[0] or self._may_win(each, self._optima[0])):
                yield from self._contend(each)
        while self._optima and not (leader := self._optima[0]).search.status:
            leader.rung = top
            yield from self._descend(leader, lambda: False)

    def _begin_afresh(self, entrant: Entrant) -> None:
        """Give an entrant a new search, since one that has closed in on a coarse optimum takes too short steps."""
        entrant.search = self._search_from(self._task.space.locate(entrant.best.x))
        entrant.search.aim_at(self._aim)
        entrant.search.rejoin(entrant.best.x, self._task.schedule.mesh_size_of(entrant.best.setting) or 1, [])

    def _look(self, rung: int, count: int) -> Steps[None]:
        """Simulate the best optima at this precision. The changes of the first show how far behind a winner may be."""
        field, score = [each for each in self._optima if each.rung == rung - 1][:count], self._map.score
        first = 1 if rung == len(self._ladder) - 1 else c.FIRST_LOOKS
        least, shifts = score(field[0].best) if field else 0.0, list[float]()
        for batch in (field[:first], field[first:]):
            reach = 2 * max(shifts, default=math.inf)
            batch = [each for each in batch if score(each.best) - c.HOPE * each.left - reach - self._tie(each) <= least]
            yield from self._map.simulate([each.best._replace(setting=self._ladder[rung]) for each in batch])
            for each in batch:
                if score(finer := each.best._replace(setting=self._ladder[rung])) < math.inf:
                    each.shift, each.best, each.rung = abs(score(finer) - score(each.best)), finer, rung
                    each.left = each.left + each.shift / c.HOPE
                    shifts.append(each.shift)

    def _tie(self, entrant: Entrant) -> float:
        """Return by how much a rival may be worse than this entrant, and still go on.

        A fit goes on with a rival that is only a little worse, to be able to say so. Other goals need a real gain.
        """
        outputs = self._map.outputs[entrant.best] or {}
        return (
            tie_of(self._task.goal, self._task.space, outputs, self._accuracy(entrant)) or -self._accuracy(entrant) / 2
        )

    def _may_win(self, entrant: Entrant, leader: Entrant) -> bool:
        is_beaten = self._standing(leader) < (True, -math.inf) and leader is not entrant
        hope = self._map.score(entrant.best) - c.HOPE * entrant.left
        return not is_beaten or hope <= self._map.score(leader.best) + self._tie(leader)

    def _contend(self, entrant: Entrant) -> Steps[None]:
        yield from self._descend(entrant, lambda: not self._may_win(entrant, self._optima[0]))
