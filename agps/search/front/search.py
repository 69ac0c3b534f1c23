"""A FrontSearch takes rounds of steps at the coarsest precision, and then corrects the front at finer ones.

A round is a batch, whose outcomes are taken in together. The path thus depends neither on workers nor on timing.
"""

from collections.abc import Iterable, Iterator, Sequence
from itertools import compress
from typing import Literal

import numpy as np

from agps.problem.aim import Aim
from agps.problem.coordinates.space import Space, spread_starts
from agps.problem.exact import Floats, Vector
from agps.problem.goals.trade_off import TradeOff, share_of
from agps.problem.precision import Schedule, Setting
from agps.search import constants as c
from agps.search.caveats import unconfirmed
from agps.search.front.archive import Archive, Sample
from agps.search.front.planner import Planner, Slot, probe_beside, probe_leap, probe_onward, worth_a_run
from agps.search.front.volume import Frame, NondominatedBoxes, end_weights
from agps.search.priors import PriorSample
from agps.search.protocol import (
    OPTIMAL,
    Answer,
    Ask,
    Caveat,
    Findings,
    Iterate,
    Memory,
    Outputs,
    Searcher,
    Status,
    Steps,
    Trial,
)


class FrontSearch(Searcher):
    def __init__(self, space: Space, schedule: Schedule, goal: TradeOff, starts: int, seed: int) -> None:
        self.reports: list[Iterate] = []
        self.ask = Ask(())
        self.status: Status | None = None
        self._reused = 0
        self.front: list[Sample] = []
        """The last round's front, sorted by the first objective. All are feasible, and of one precision."""
        self.best: Sample | None = None
        """A balanced point of the front, or else the least infeasible one."""
        self.unsettled = False
        """Whether the last rounds brought nothing, although the models expected more."""
        self.archive = Archive(space, goal)
        self._schedule, self._starts, self._seed, self._aim = schedule, starts, seed, Aim()
        self._random = np.random.default_rng(seed)
        self._setting = schedule.first if space.dimension else schedule.final
        self._frame = Frame(np.zeros(0), np.zeros(0))
        self._suggested: list[Vector] = []
        self._answers: dict[Trial, Answer] = {}  # of the round under way
        self._begin(self._run(space.origin))

    @property
    def leader(self) -> Trial | None:
        return self.best.trial if self.best else None

    @property
    def reused(self) -> int:
        return self._reused

    @property
    def results(self) -> list[tuple[Trial, Outputs]]:
        return [(each.trial, each.outputs) for each in self.front if each.outputs]

    def findings(self, status: Status, memory: Memory) -> Findings:
        if self.status is None and status is not Status.ABORTED:
            known = memory.answers()
            self._cut_short([Answer(trial, known[trial]) for trial in self.ask.needed if known.get(trial)])
        space, best = self.archive.space, self.best
        trial = best.trial if best else Trial(space.x(space.origin), self._schedule.first)
        return Findings(trial, (best and best.outputs) or {}, caveats=list(self._caveats(status)), front=self.results)

    def first_moves(self) -> list[Trial]:
        return [] if self.best else [Trial(self.archive.space.x(each), self._setting) for each in self._first_round()]

    def warm_start(self, priors: Sequence[PriorSample]) -> None:
        """Take in earlier results, before the first `tell`. Their points join the first round."""
        self._suggested = [each.point for each in priors]

    def aim_at(self, aim: Aim) -> None:
        """Set the aim. A search that had ended goes on, if the accuracy is now finer."""
        earlier, self._aim = self._aim, aim
        if self.status in OPTIMAL and share_of(aim) < share_of(earlier):
            self._begin(self._descend([]))

    def tell(self, answer: Answer) -> None:
        try:
            self.ask = self._steps.send(answer)
        except StopIteration as end:
            self.status = end.value

    def rejoin(self, x: Sequence[float], mesh_size: float, missed: Sequence[Answer]) -> None:
        """Go on with outcomes that this search has missed, at the finest precision that has a front's worth of them."""
        archive, schedule, space = self.archive, self._schedule, self.archive.space
        archive.samples = {trial: each for trial, each in archive.samples.items() if each.outputs}
        for answer in missed:
            if (size := schedule.mesh_size_of(answer.trial.setting)) is not None:
                self._enter(answer.trial.setting, size)
                archive.record(space.locate(answer.trial.x), answer)
        reached = (each for each in archive.errors if len(archive.at(each)) >= archive.goal.front_size)
        self._setting = min(reached, key=archive.errors.__getitem__, default=self._setting)
        self._begin(self._run(archive.place(space.locate(x).floats()) or space.origin))

    def _cut_short(self, untold: Sequence[Answer]) -> None:
        """Take in what there is of a round that will not be finished, unless it is the first at its precision."""
        if self.best and self.best.trial.setting == self._setting:
            for answer in (*self._answers.values(), *untold):
                self.archive.record(self.archive.space.locate(answer.trial.x), answer)
            self._take_stock()

    def _caveats(self, status: Status) -> Iterator[Caveat]:
        archive, schedule = self.archive, self._schedule
        if not self.front or self.best is None:
            return
        if self.best.trial.setting != schedule.final:
            yield Caveat("the front was not simulated at the final precision, so its values and limits are only rough")
        if status not in OPTIMAL:
            return
        costs = archive.costs(archive.at(schedule.first))
        flat = [name for (name, _), each in zip(archive.goal.objectives, costs.T, strict=True) if len(set(each)) == 1]
        if flat and len(costs) > 1:
            yield Caveat(
                f"the objective {flat[0]!r} was the same at every point. Check that the simulator reads the variables",
                alarming=True,
            )
        elif len(self.front) == 1 and len(costs) > 1:
            yield Caveat("the front is a single point, so the objectives seem not to conflict. Check `maximize`")
        if self.unsettled and self._aim.accuracy:
            causes = "a kink, failed points, or noise, since the last steps did not gain what was expected"
            yield unconfirmed(self._aim.accuracy, causes)

    def _begin(self, steps: Steps[Status]) -> None:
        self._steps, self.status = steps, None
        try:
            self.ask = next(steps)
        except StopIteration as end:
            self.status = end.value

    def _run(self, start: Vector) -> Steps[Status]:
        archive = self.archive
        self._enter(self._setting, 1.0)
        batch = yield from self._simulate([start])
        if not archive.at(self._setting):
            return Status.PRECISION_FAILED if self.front else Status.START_FAILED
        self._take_stock()
        if self._setting == self._schedule.first:
            batch += yield from self._simulate(self._first_round())
            self._take_stock()
        return (yield from self._descend(batch))

    def _first_round(self) -> list[Vector]:
        space = self.archive.space
        count = max(self._starts, 2 * space.dimension + self.archive.goal.front_size)
        return [*self._round_the_start(), *spread_starts(space, count, self._seed), *self._suggested]

    def _round_the_start(self) -> list[Vector]:
        """Return a step along each axis, so that a good start is of use even if all other points are poor or fail."""
        z, archive = self.archive.space.origin.floats(), self.archive
        steps = np.diag(np.where(archive.upper - z >= z - archive.lower, 1.0, -1.0))
        return list(filter(None, map(archive.place, archive.within(z, z + steps))))

    def _descend(self, batch: list[Sample]) -> Steps[Status]:
        while True:
            if self.archive.space.dimension:
                yield from self._improve(batch)
            if self._setting == self._schedule.final:
                break
            coarser, batch = self._frame, (yield from self._tighten())
            if not self.archive.at(self._setting):
                return Status.PRECISION_FAILED
            self._take_stock()
            batch += yield from self._rescue(batch, coarser)
        if not self.front:
            return Status.INFEASIBLE
        return Status.ACCURACY_MET if self._aim.accuracy and not self.unsettled else Status.CONVERGED

    def _improve(self, batch: list[Sample]) -> Steps[None]:
        """Simulate rounds at the current precision, until they no longer improve the front."""
        archive, idle = self.archive, 0
        first = self._setting == self._schedule.first
        while idle < c.FRONT_PATIENCE * (1 if self.front else 2):
            planner = Planner(archive, self.front, self._frame, self._random)
            steps = planner.steps(self._outsiders(batch), share_of(self._aim))
            spare = archive.goal.front_size - len(steps) if first or not self.front else 0
            points = [step.point for step in steps] + self._probes(planner, spare)
            self.unsettled = bool(steps) and not first
            if not points:
                return
            batch = yield from self._simulate(points)
            for step, sample in zip(steps, batch, strict=False):
                step.judge(sample, archive.objectives)
            idle = 0 if self._take_stock() else idle + 1

    def _outsiders(self, batch: list[Sample]) -> list[Sample]:
        """Return the least infeasible samples of the last round, or of all rounds while none is feasible."""
        samples = batch if self.front else self.archive.at(self._setting)
        outsiders = sorted((each for each in samples if 0 < each.violation < np.inf), key=lambda each: each.violation)
        return outsiders[: self.archive.goal.front_size if self.front else 2 * self.archive.objectives]

    def _probes(self, planner: Planner, count: int) -> list[Vector]:
        archive, random = self.archive, self._random
        places: list[Floats] = []
        centres = self.front or self._outsiders([])
        boxes = NondominatedBoxes(self._frame(archive.costs(self.front)), archive.objectives)
        for turn, index in enumerate(np.resize(random.permutation(len(centres)), max(count, 0))):
            if not (patch := planner.patch(centres[index])):
                continue
            if turn % 4 == 2 and len(self.front) > 1:
                places.append(probe_onward(patch, self.front, places, random))
            elif turn % 2:
                places.append(probe_leap(patch, boxes, self._frame, random))
            else:
                places.append(probe_beside(patch, random))
        return [point for point in map(archive.place, places) if point and not archive.knows(point, self._setting)]

    def _tighten(self) -> Steps[list[Sample]]:
        """Simulate the front that the models expect, at the next precision."""
        planner = Planner(self.archive, self.front, self._frame, self._random)
        slots = planner.forecast() if self.front else []
        slots = slots or [Slot(each.point, self.archive.costs([each])[0], each) for each in self._outsiders([])]
        self._setting, size = self._next_precision()
        self._enter(self._setting, size)
        batch = yield from self._simulate(slot.point for slot in slots)
        for sample, slot in zip(batch, slots, strict=True):
            sample.radius = max(slot.parent.radius, c.FRONT_FRESH_RADIUS)
        for sample in (again := (yield from self._simulate(self._lost(slots, batch)))):
            sample.radius = c.FRONT_FRESH_RADIUS
        return batch + again

    def _rescue(self, batch: list[Sample], frame: Frame) -> Steps[list[Sample]]:
        """Lead a part of the coarser front back inside the limits, if this precision has put all of it outside.

        An ordinary step must end inside, which may be beyond its trust region. `frame` is the coarser front's.
        """
        archive, simulated = self.archive, []
        outside = [each for each in batch if 0 < each.violation < np.inf]
        for _ in range(2 * c.FRONT_PATIENCE if self.front and outside else 0):
            boxes = NondominatedBoxes(frame(archive.costs(self.front)), archive.objectives)
            missed = compress(outside, boxes.gains(frame(archive.costs(outside))) > c.FRONT_MISSED * boxes.volume)
            nearest = sorted(missed, key=lambda each: each.violation)[: archive.objectives]
            if not (steps := Planner(archive, [], frame, self._random).steps(nearest, share_of(self._aim))):
                break
            for step, sample in zip(steps, (yield from self._simulate(step.point for step in steps)), strict=True):
                simulated.append(sample)
                if 0 < sample.violation < step.parent.violation:
                    sample.radius = min(2 * step.parent.radius, c.FRONT_WIDEST)
                    outside = [sample if each is step.parent else each for each in outside]
                else:
                    step.judge(sample, archive.objectives)
            self._take_stock()
        return simulated

    def _lost(self, slots: list[Slot], batch: list[Sample]) -> list[Vector]:
        """Return the points of the coarser front that a model led away from, and that would add much to the new one."""
        archive, frame = self.archive, self._frame
        errors = archive.costs(batch) - [slot.costs for slot in slots]
        errors = errors[[bool(each.outputs) for each in batch]]
        if not (self.front and len(errors)):
            return []
        shift = np.median(errors, axis=0)  # between the precisions, unless the forecast was wild
        wild = np.any(frame(np.array([slot.costs for slot in slots])) < -c.FRONT_WILD, axis=0)
        hoped = frame(archive.costs(self.front) + np.where(wild, 0, shift)).clip(0)
        boxes = NondominatedBoxes(
            frame(archive.costs([each for each in batch if not each.violation])), archive.objectives
        )
        untried = np.array([not archive.knows(each.point, self._setting) for each in self.front])
        lost = []
        while (gains := boxes.gains(hoped) * untried).max() > c.FRONT_MISSED * boxes.volume:
            lost.append(self.front[gains.argmax()].point)
            boxes.add(hoped[gains.argmax()])
        return lost

    def _next_precision(self) -> tuple[Setting, float]:
        """Return the next precision, with its mesh size.

        Between the ends, work is taken to grow as a power of the error.
        """
        schedule, size = self._schedule, self._mesh_size
        speedup, last = self._aim.speedup or schedule.assumed_speedup, schedule.final_mesh_size

        def price(size: float) -> float:
            return float(speedup ** (np.log(size) / np.log(last) - 1))

        while (size := size / 2) > last and c.FRONT_DEARER * price(size) <= 1:
            if price(size) >= c.FRONT_DEARER * price(self._mesh_size) and schedule.at(size) not in self.archive.errors:
                return schedule.at(size), size
        return schedule.final, last

    @property
    def _mesh_size(self) -> float:
        """Return the mesh size at which the other searches have the current precision."""
        return float(self.archive.errors[self._setting] ** 0.5)

    def _enter(self, setting: Setting, mesh_size: float) -> None:
        self.archive.errors.setdefault(setting, max(mesh_size, self._schedule.final_mesh_size) ** 2)

    def _simulate(self, points: Iterable[Vector]) -> Steps[list[Sample]]:
        archive = self.archive
        trials = [(Trial(archive.space.x(point), self._setting), point) for point in points]
        new = {trial: point for trial, point in trials if trial not in archive.samples}
        answers = self._answers = {}
        while waiting := [trial for trial in new if trial not in answers]:
            answer = yield Ask(waiting)
            answers[answer.trial] = answer
        for trial, point in new.items():
            archive.record(point, answers[trial])
        return [archive.samples[trial] for trial, _ in trials]

    def _take_stock(self) -> bool:
        """Choose the front, report it, and tell whether it has gained."""
        archive, before, earlier = self.archive, self.front, self.best
        front, self._frame = archive.front(self._setting)
        self.front = sorted(front, key=lambda each: tuple(each.reading.terms))
        values = self._frame(archive.costs(self.front))
        best = self.best = self.front[values.max(axis=1).argmin()] if front else self._outsiders([])[0]
        if before and front:
            gained = self._has_gained(self._frame(archive.costs(before)), values)
        else:
            gained = earlier is None or best.violation < 0.99 * earlier.violation
        assert best.outputs is not None
        found_by: Literal["global"] | None = "global" if gained else None
        self.reports.append(
            Iterate(best.trial, best.outputs, self._mesh_size, found_by, False, False, None, None, front=self.results)
        )
        return gained

    def _has_gained(self, before: np.ndarray, after: np.ndarray) -> bool:
        m, accuracy = self.archive.objectives, share_of(self._aim)
        boxes, weights = NondominatedBoxes(after, m), end_weights(m)
        further = np.max((before @ weights).min(axis=0) - (after @ weights).min(axis=0))
        gain = boxes.volume - NondominatedBoxes(before, m).volume
        return bool(further > accuracy or gain > worth_a_run(boxes, accuracy, m, self.archive.goal.front_size))
