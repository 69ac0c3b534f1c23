"""A GradientSearch runs a descent for each start, and for each discrete neighbour of the leader."""

import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from agps.problem.aim import Aim
from agps.problem.exact import Vector
from agps.search import constants as c
from agps.search.algorithm import Task
from agps.search.discretization import final_error, final_errors
from agps.search.gradient import findings
from agps.search.gradient.comparison import gross_errors
from agps.search.gradient.course import Course
from agps.search.gradient.descent import Descent
from agps.search.gradient.terms import ChainRule
from agps.search.model import estimates
from agps.search.pattern.mesh import Mesh
from agps.search.priors import PriorSample
from agps.search.protocol import OPTIMAL, Answer, Ask, Findings, Memory, Searcher, Status, Steps, Trial
from agps.search.state import State


class GradientSearch(Searcher):
    def __init__(self, task: Task, chain_rule: ChainRule, starts: Sequence[Vector]) -> None:
        self._state = State(task.space, task.schedule, Mesh((), 2, 0), task.goal)
        self._course, self._target = Course(self._state, chain_rule), task.target
        self.reports, self.ask = self._course.reports, Ask(())
        self.status: Status | None = None
        self._field: list[Descent] = []
        self._visited: set[object] = set()  # the choices of the discrete variables
        self._suggested: list[Vector] = []
        self._begin(self._run(starts))

    @property
    def _leader(self) -> Descent | None:
        """Return the best descent of those at the finest precision so far."""
        begun = (each for each in self._field if each.rung >= 0)
        return min(begun, key=lambda each: (-each.rung, each.expected), default=None)

    @property
    def leader(self) -> Trial | None:
        return self._leader.here.trial if self._leader else None

    def set_workers(self, workers: int, deterministic: bool) -> None:
        self._state.workers, self._state.deterministic = workers, deterministic

    def warm_start(self, priors: Sequence[PriorSample]) -> None:
        self._suggested = [each.point for each in priors[:1]]

    def aim_at(self, aim: Aim) -> None:
        earlier, self._state.aim = self._state.aim, aim
        if self.status in (*OPTIMAL, Status.STALLED) and aim.accuracy != earlier.accuracy:
            self._begin(self._finish())

    def tell(self, answer: Answer) -> None:
        try:
            self.ask = self._steps.send(answer)
        except StopIteration as end:
            self.status = end.value
        goal, leader = self._course.goal, self._leader
        is_final = leader and leader.here.trial.setting == self._state.schedule.final
        if (
            leader
            and is_final
            and self._target is not None
            and goal.rank(leader.here.outputs) <= (0, goal.sign * self._target)
        ):
            self.status = Status.TARGET_MET

    def rejoin(self, x: Sequence[float], mesh_size: float, missed: Sequence[Answer]) -> None:
        """Begin again from x, at the coarsest precision, where the curvature is cheap to learn."""
        self._suggested = []
        self._begin(self._run([self._state.space.locate(x)]))

    def findings(self, status: Status, memory: Memory) -> Findings:
        leader, state = self._leader, self._state
        if leader is None or self.status is None:
            trial, outputs = memory.best_known(Answer(leader.here.trial, leader.here.outputs) if leader else None)
        else:
            trial, outputs = leader.here.trial, leader.here.outputs
        if leader is None or status is Status.ABORTED:
            return Findings(trial, outputs)
        caveats, is_optimal = list(findings.caveats(leader, status)), status in OPTIMAL
        is_there = leader.is_final and status is not Status.GRADIENT_WRONG  # or else its error says nothing
        sensitivity = findings.sensitivity(leader) if leader.here.is_fit and trial == leader.here.trial else None
        fit = estimates.fit_of(state, sensitivity, trial, outputs, is_optimal)
        if fit and (objective := self._course.goal.fit):
            caveats += estimates.caveats_about(objective, fit, outputs, is_optimal)
        found = Findings(trial, outputs, leader.left, final_error(state) if is_there else None, caveats, fit=fit)
        prices = self._course.goal.prices(leader.last_step.prices) if is_optimal and leader.last_step else None
        return found._replace(limit_prices=prices, precision_errors=final_errors(state) if is_there else None)

    def _begin(self, steps: Steps[Status]) -> None:
        self._steps, self.status = steps, None
        try:
            self.ask = next(steps)
        except StopIteration as end:
            self.status = end.value

    def _run(self, starts: Sequence[Vector]) -> Steps[Status]:
        self._field, self._visited = [first := Descent(self._course, starts[0])], set()
        yield from first.begin()
        if first.status:
            return first.status
        if comparison := (yield from gross_errors(first.part, first.here)):
            first.comparison = comparison
            return Status.GRADIENT_WRONG
        for point in self._suggested:
            yield from (suggested := Descent(self._course, point)).begin()
            self._field = [min(first, suggested, key=lambda each: each.expected)]
        self._field += [Descent(self._course, start, number) for number, start in enumerate(starts[1:], 1)]
        yield from self._race(0)
        for rung in range(1, len(self._course.ladder)):
            yield from self._promote(rung)
        return self._verdict()

    def _finish(self) -> Steps[Status]:
        yield from self._race(len(self._course.ladder) - 1)
        return self._verdict()

    def _verdict(self) -> Status:
        assert self._leader is not None
        return self._leader.status or Status.PRECISION_FAILED

    def _promote(self, rung: int) -> Steps[None]:
        """Race the descents that may still win at this rung. The leader's change shows how far behind they may be."""
        field = sorted((each for each in self._field if each.rung == rung - 1), key=lambda each: each.expected)
        kept: list[Descent] = []
        most_violation = most_cost = math.inf
        for each in field:
            violation, cost = each.expected
            if violation > most_violation or cost > most_cost or any(_meet(each, other) for other in kept):
                continue
            yield from each.climb()
            if each.rung == rung and not kept:
                step = each.last_step
                change = (step.merit(each.here.tops()) if step else each.here.tops()[0]) - cost
                most_violation = violation + c.RIVAL_VIOLATION
                most_cost = cost + 2 * abs(change) + each.tolerance(each.here)
            kept += [each] * (each.rung == rung)
        self._field = kept or self._field
        if kept:
            yield from self._race(rung)

    def _race(self, rung: int) -> Steps[None]:
        """Let the field settle, and then each discrete neighbour of its leader, until the leader has no new one."""
        newcomers, stride = self._field, 1
        before = self._leader
        while newcomers:
            yield from _side_by_side(self._reach(each, rung) for each in newcomers)
            leader = self._leader
            assert leader is not None
            stride = 2 * stride if leader is not before and newcomers is not self._field else 1
            before, newcomers = leader, [*self._neighbours(leader, stride)] or [*self._neighbours(leader, 1)]
            self._field = [*self._field, *newcomers]

    def _reach(self, descent: Descent, rung: int) -> Steps[None]:
        if descent.rung < 0:
            yield from descent.begin()
        while descent.status not in (Status.START_FAILED, Status.PRECISION_FAILED):
            yield from descent.settle()
            if descent.rung == rung:
                return
            yield from descent.climb()

    def _neighbours(self, leader: Descent, notches: int) -> Iterator[Descent]:
        space = self._state.space
        lattice = space.lattice
        if not lattice.grid_spacing:
            return
        centre = space.locate(leader.part.trial(leader.next_z, 0).x)
        self._visited.add(lattice.choice(centre))
        for axis in lattice.grid_spacing:
            for point in lattice.neighbours(centre, axis, notches, c.MESH_CELLS**2):
                if lattice.choice(point) not in self._visited:
                    self._visited.add(lattice.choice(point))
                    yield Descent(self._course, point, len(self._field), like=leader)


def _meet(one: Descent, other: Descent) -> bool:
    """Tell whether two descents have come to the same place."""
    choice = one.course.state.space.lattice.choice
    return choice(one.part.start) == choice(other.part.start) and bool(
        np.abs(one.next_z - other.next_z).max() < c.SAME_PLACE
    )


def _side_by_side(pieces: Iterable[Steps[None]]) -> Steps[None]:
    asks = {steps: ask for steps in pieces if (ask := next(steps, None))}
    while asks:
        needed = dict.fromkeys(trial for ask in asks.values() for trial in ask.needed)
        answer = yield Ask(list(needed), [trial for ask in asks.values() for trial in ask.ahead])
        for steps in [steps for steps, ask in asks.items() if answer.trial in ask.needed]:
            try:
                asks[steps] = steps.send(answer)
            except StopIteration:
                del asks[steps]
