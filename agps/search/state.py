"""A State holds what the parts of a search may see and do."""

import functools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from agps.problem.aim import Aim
from agps.problem.coordinates.space import Space
from agps.problem.exact import Floats, Vector
from agps.problem.goals.goal import Goal
from agps.problem.precision import Eps, Schedule, Setting
from agps.search.merit import AugmentedLagrangian, Merit
from agps.search.pattern.geometry import Geometry
from agps.search.pattern.mesh import Mesh
from agps.search.priors import PriorSample
from agps.search.protocol import Answer, Ask, Outputs, Steps, T, Trial


@dataclass(slots=True, eq=False)
class Sample:
    """A Sample is a point that was tried. Its cost is its merit. A failed one has no outputs, and an infinite cost."""

    point: Vector
    trial: Trial
    outputs: Outputs | None
    cost: float


class Pair(NamedTuple):
    """A Pair holds the outputs of one point at two precisions."""

    coarse: Outputs
    fine: Outputs
    finer_setting: Setting


@dataclass(eq=False)
class Level:
    """A Level is one precision, with the samples taken at it. Only samples of one level are ever compared."""

    setting: Setting
    error: float  # nominal: the square of its mesh size
    samples: dict[tuple[float, ...], Sample] = field(default_factory=dict)
    champion: Sample | None = None  # the best feasible sample, or else the least infeasible
    paired_outputs: list[Pair] = field(default_factory=list)  # in which this is the coarser precision


class Refine(NamedTuple):
    """A global search returns a Refine to go on to a finer mesh or precision with no poll."""

    sample: Sample  # the one to go on from
    divisions: int  # of the mesh


class AccuracyMet:
    """A global search returns an AccuracyMet when it has evidence that less than the accuracy is left to gain."""


class State:
    """A State holds the history of a search, and its means to try points."""

    def __init__(self, space: Space, schedule: Schedule, mesh: Mesh, goal: Goal, pinned: bool = False) -> None:
        self.space, self.schedule, self.mesh = space, schedule, mesh
        self.geometry = Geometry(space, pinned)
        self.merit: Merit = AugmentedLagrangian(goal)
        self.levels: dict[Setting, Level] = {}
        self.level = Level(schedule.first, 1.0)
        self.iterates: list[Sample] = []
        """x₀, …, x_k. An iteration that fails repeats its iterate."""
        self.history: list[Sample] = []
        """Every sample, in the order of the answers."""
        self.best: Sample | None = None
        """The best sample of this iteration so far."""
        self.workers = 1
        self.deterministic = False
        self.racing = False
        """Whether rivals may yet prove better, so that no precision is to be skipped."""
        self.aim = Aim()
        self.left_to_gain: float | None = None
        """The global search's latest estimate, if it makes one."""
        self.misfit = 0.0
        """How far the global search's model is from the samples round the best point."""
        self.is_kinked = False
        """Whether the global search has left its model to follow a kink that matters."""
        self.lagrangian: Mapping[Sample, float] | None = None
        """Where a term is the greatest of several pieces: the model's smooth blend of them, at its samples."""
        self.priors: Sequence[PriorSample] = ()
        """Earlier results, the best first. They are no samples, and may be wrong."""
        self.reused = 0
        self._kept: dict[object, Any] = {}

    @property
    def iteration(self) -> int:
        return max(len(self.iterates) - 1, 0)

    @property
    def incumbent(self) -> Sample:
        return self.iterates[-1]

    @property
    def improved(self) -> bool:
        return self.best is not self.incumbent

    @property
    def speculating(self) -> bool:
        """Tell whether idle workers may try guesses. A deterministic run bars them, since they depend on timing."""
        return self.workers > 1 and not self.deterministic

    @property
    def eps(self) -> Eps:
        return self.level.setting.value

    @property
    def last_mesh(self) -> Mesh:
        """Return the mesh on which the run may end."""
        mesh = self.mesh
        while not self.schedule.is_last(mesh.ratio):
            mesh = mesh.refined(1)
        return mesh

    def keep(self, make: Callable[["State"], T]) -> T:
        """Return a part's own memory: `make(state)` on first use, and the same object for the rest of the run."""
        if make not in self._kept:
            self._kept[make] = make(self)
        kept: T = self._kept[make]
        return kept

    def move(self, point: Vector, step: Vector) -> Vector:
        """Return point + step, cut short at the boundary."""
        return self.geometry.move(point, step, self.mesh)

    def nearest(self, x: Iterable[float] | Floats) -> Vector:
        """Return a feasible mesh point near x, which is in the user's units."""
        wanted = self.space.locate(np.fromiter(x, float))
        start = self.incumbent.point
        return self.move(start, self.mesh.round((wanted - start).floats()))

    def known(self, point: Vector) -> Sample | None:
        return self.level.samples.get(self.space.x(point))

    def sample_of(self, trial: Trial) -> Sample | None:
        return self.levels[trial.setting].samples.get(trial.x) if trial.setting in self.levels else None

    def accuracy_at(self, cost: float) -> float:
        """Return the accuracy in the cost's units. Zero if none was asked for."""
        return self.aim.accuracy.of(cost) if self.aim.accuracy else 0.0

    def trial(self, point: Vector) -> Trial:
        return Trial(self.space.x(point), self.level.setting)

    def evaluate(
        self, points: Iterable[Vector], *, below: float | None = None, ahead: Iterable[Vector] = ()
    ) -> Steps[list[Sample]]:
        """Try the feasible ones of these points at the current precision, and return their samples.

        With `below`, stop at the first cost under it, which is then the last sample. Idle workers get `ahead`.
        """
        bar = -math.inf if below is None else below
        queue = ((self.trial(point), point) for point in points if point in self.space)
        later = (self.trial(point) for point in ahead if point in self.space)
        waiting: dict[Trial, Vector] = {}
        spare: list[Trial] = []
        samples: list[Sample] = []
        last_resort: Sample | None = None  # a known decrease, which must wait for the points before it
        known_before: dict[Trial, int] = {}
        known: list[Sample] = []

        while True:
            while last_resort is None and (self.workers > 1 or not waiting) and (item := next(queue, None)):
                sample = self.level.samples.get(item[0].x)
                if sample is None:
                    waiting[item[0]], known_before[item[0]] = item[1], len(known)
                elif sample.cost < bar:
                    last_resort = sample
                else:
                    known.append(sample)
            if not waiting:
                return [*map(self._reuse, known), *samples, *map(self._reuse, filter(None, [last_resort]))]
            if self.workers > 1 and not spare:
                spare = list(islice((trial for trial in later if trial.x not in self.level.samples), 2 * self.workers))
            answer = yield Ask(list(waiting), spare, lambda outputs: self.merit(outputs) < bar)
            samples.append(self.record(waiting.pop(answer.trial), answer))
            if samples[-1].cost < bar:  # the known points after it are those that a lone worker never came to
                return [*map(self._reuse, known[: known_before[answer.trial]]), *samples]

    def sample(self, point: Vector, setting: Setting) -> Steps[Sample]:
        """Try a point at another precision of the schedule. It can teach a model, but is never compared."""
        trial = Trial(self.space.x(point), setting)
        return self.sample_of(trial) or self.record(point, (yield Ask([trial])))

    def record(self, point: Vector, answer: Answer) -> Sample:
        """Take in the answer to an Ask."""
        sample = Sample(point, answer.trial, answer.outputs, self.merit(answer.outputs))
        setting = answer.trial.setting
        level = self.levels.get(setting) or self._add_level(setting, self.schedule.mesh_size_of(setting) or 1.0)
        level.samples[answer.trial.x] = sample
        self.history.append(sample)
        if self.rank(sample) < self.rank(level.champion):
            level.champion = sample
        for other in self.levels.values():
            twin = other.samples.get(answer.trial.x)
            if twin and twin.outputs and sample.outputs and other.error > level.error:
                other.paired_outputs.append(Pair(twin.outputs, sample.outputs, setting))
            elif twin and twin.outputs and sample.outputs and other.error < level.error:
                level.paired_outputs.append(Pair(sample.outputs, twin.outputs, other.setting))
        return self._consider(sample) if level is self.level else sample

    def learn(self, answers: Sequence[Answer]) -> None:
        """Take in outcomes that were never asked for, as far as they lie in the space and on the way to this mesh."""
        if answers:  # what the parts remember is of another path
            self._kept.clear()
        size_of = functools.cache(self.schedule.mesh_size_of)
        for answer in answers:
            if (size_of(answer.trial.setting) or 0) >= self.mesh.ratio:
                point = self.space.locate(answer.trial.x)
                if point in self.space and self.space.x(point) == answer.trial.x:
                    self.record(point, answer)

    def rank(self, sample: Sample | None) -> tuple[float, float]:
        """Return how good a result a sample would be: its violation of the output constraints, then its objective."""
        return self.merit.goal.rank(sample.outputs) if sample and sample.outputs else (math.inf, math.inf)

    def rescore(self) -> None:
        """Follow a change of the merit. The best sample of this precision becomes the incumbent."""
        for sample in self.level.samples.values():
            sample.cost = self.merit(sample.outputs)
        self.best = self.iterates[-1] = min([self.incumbent, *self.level.samples.values()], key=lambda each: each.cost)

    def enter_level(self, setting: Setting) -> None:
        """Change ε. Nothing is best until a point has been evaluated at it."""
        self.level = self.levels.get(setting) or self._add_level(setting, self.mesh.ratio)
        self.best = None
        for sample in self.level.samples.values():  # a start-up phase may come back to a level
            sample.cost = self.merit(sample.outputs)

    def _add_level(self, setting: Setting, mesh_size: float) -> Level:
        self.levels[setting] = Level(setting, max(mesh_size, self.schedule.final_mesh_size) ** 2)
        return self.levels[setting]

    def _reuse(self, sample: Sample) -> Sample:
        self.reused += 1
        return self._consider(sample)

    def _consider(self, sample: Sample) -> Sample:
        if sample.cost < (self.best.cost if self.best else math.inf):
            self.best = sample
        return sample
