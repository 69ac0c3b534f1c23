"""A Landscape holds the costs seen so far, and says where to start a descent and whether two points share a basin."""

import math
from collections.abc import Iterator

import numpy as np

from agps.problem.coordinates.space import CELLS, Space, spread_starts
from agps.problem.exact import Floats, Vector
from agps.problem.goals.goal import Goal
from agps.problem.precision import Setting
from agps.search import constants as c
from agps.search.protocol import Answer, Ask, Outputs, Steps, Trial


class Landscape:
    def __init__(self, space: Space, goal: Goal, coarsest: Setting, seed: int) -> None:
        self.space, self.goal, self.coarsest, self._seed = space, goal, coarsest, seed
        self.outputs: dict[Trial, Outputs | None] = {}
        self.spread = self._penalty = 0.0
        """The spread is the way from the sample's least cost to its median."""
        self._lower, upper = space.box
        self._widths = np.maximum(upper - self._lower, 1e-300)
        self._random = np.random.default_rng(seed)
        self._sample: list[Trial] = []
        self._unused: list[Trial] = []  # of those, in the order in which they fill the box
        self._promising: list[Trial] = []  # the same, best first, but for those that have a better neighbour
        self._places, self._scores = list[Floats](), list[float]()  # of the sample and of all iterates

    @property
    def size(self) -> int:
        return len(self._sample)

    def trial(self, point: Vector) -> Trial:
        return Trial(self.space.x(point), self.coarsest)

    def place(self, trial: Trial) -> Floats:
        """Return the trial's coordinates in the unit cube. Two different choices are always far apart."""
        z = self.space.locate(trial.x).floats()
        place: Floats = (z - self._lower) / self._widths
        for axis, count in self.space.lattice.unordered.items():
            place[axis] *= count
        return place

    def score(self, trial: Trial | None) -> float:
        """Return the trial's cost, plus a penalty for the limits that it breaks. Lower is better."""
        if trial is None or not (outputs := self.outputs.get(trial)):
            return math.inf
        return self.goal.cost(outputs) + self._penalty * self.goal.violation(outputs)

    def simulate(self, trials: list[Trial]) -> Steps[None]:
        while trials := [each for each in dict.fromkeys(trials) if each not in self.outputs]:
            self.take((yield Ask(trials)))

    def take(self, answer: Answer) -> None:
        self.outputs[answer.trial] = answer.outputs

    def grow(self, count: int, suggested: list[Vector]) -> Steps[None]:
        """Grow the sample to `count` points, and simulate the new ones and the `suggested` ones."""
        points = [*suggested, *spread_starts(self.space, count, self._seed)]
        known = set(self._sample)
        new = [each for each in dict.fromkeys(map(self.trial, points)) if each not in known]
        yield from self.simulate(new)
        self._sample += new
        if not known:
            self._take_the_scale()
        new = [each for each in new if self.outputs[each]]
        self._unused += new
        self._promising = sorted([*self._promising, *new], key=self.score)
        for trial in new:
            self.note(trial)

    def vary(self, optimum: Trial) -> Steps[None]:
        """Offer starts that differ from a good optimum in one variable, since good optima often share the others."""
        centre, trials = self.space.locate(optimum.x).floats(), []
        for axis in self._random.permutation(len(centre))[: c.MOST_VARIED]:
            for share in (np.arange(c.VARIANTS) + self._random.random()) / c.VARIANTS:
                z = np.where(np.arange(len(centre)) == axis, self._lower + share * self._widths, centre)
                trials += [self.trial(point)] if (point := self.space.lattice.place(z, CELLS)) else []
        trials = [each for each in trials if each not in self.outputs and self.distance(each, optimum) > c.LEAST_VARIED]
        yield from self.simulate(trials)
        self._promising = sorted([*self._promising, *(each for each in trials if self.outputs[each])], key=self.score)

    def _take_the_scale(self) -> None:
        ranks = np.array(
            [self.goal.rank(outputs) for each in self._sample if (outputs := self.outputs[each])] or [(0, 0)]
        )
        violations, costs = ranks.T
        self.spread = float(np.median(costs) - costs.min() or np.ptp(costs) or abs(costs[0]) or 1)
        self._penalty = (
            c.EXPLORING_PENALTY * self.spread / float(np.median(violations[violations > 0]) if violations.any() else 1)
        )

    def note(self, trial: Trial) -> None:
        """Enter a point that may be the better neighbour of a start."""
        self._places.append(self.place(trial))
        self._scores.append(self.score(trial))

    def promising_starts(self) -> Iterator[Trial]:
        """Yield the best points of the sample that have no better neighbour, as in Törn's topographical method."""
        while self._promising:
            trial = self._promising.pop(0)
            distances = np.linalg.norm(np.array(self._places) - self.place(trial), axis=1)
            nearest = np.argsort(np.where(distances > 0, distances, np.inf))[: c.BETTER_NEIGHBOURS]
            if all(self._scores[at] >= self.score(trial) for at in nearest):
                yield self.use(trial)

    def any_start(self) -> Trial | None:
        """Return an unused point of the sample whatever its cost, as a user's own further start would be."""
        return self.use(self._unused[0]) if self._unused else None

    def use(self, trial: Trial) -> Trial:
        self._unused, self._promising = (
            [each for each in part if each != trial] for part in (self._unused, self._promising)
        )
        return trial

    def distance(self, one: Trial, other: Trial) -> float:
        return float(np.abs(self.place(one) - self.place(other)).max(initial=0))

    def leads_down(self, higher: Trial, lower: Trial) -> Steps[bool]:
        """Tell whether the cost falls from `higher` to `lower` with no hill or hollow, by one point between them."""
        if self.distance(higher, lower) < c.SAME_OPTIMUM:
            return True
        ends = [self.space.locate(each.x).floats() for each in (higher, lower)]
        point = self.space.lattice.place(ends[0] + c.BETWEEN * (ends[1] - ends[0]), CELLS**2)
        if point is None:
            return False
        trials = [self.trial(point), *(each._replace(setting=self.coarsest) for each in (higher, lower))]
        yield from self.simulate(trials)
        between, high, low = map(self.score, trials)
        slack = c.POLISHED * self.spread
        return low - slack <= between <= high + c.BETWEEN / 2 * (low - high) + slack
