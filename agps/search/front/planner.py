"""A Planner plans one round: the points that the models expect to be the best front. The new ones are simulated."""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import cycle

import numpy as np

from agps.problem.exact import Floats, Vector
from agps.search import constants as c
from agps.search.front.archive import Archive, Sample
from agps.search.front.patch import Patch, Score, distance
from agps.search.front.volume import Frame, NondominatedBoxes, end_weights, ends_of, undominated
from agps.search.model.local_model import CANNOT_FIT


@dataclass(eq=False)
class Slot:
    """A Slot is a point of the planned front."""

    point: Vector
    costs: Floats  # simulated, or else expected
    parent: Sample  # the centre of the patch that it comes from
    score: Score | None = None  # what a step was to raise
    to_beat: float = 0.0  # and the score that there was without it

    def judge(self, sample: Sample, objectives: int) -> None:
        """Adapt the trust radii to what the simulation said."""
        radius, length = self.parent.radius, float(np.linalg.norm(sample.z - self.parent.z))
        assert self.score is not None
        promised = self.score(self.costs)[0] - self.to_beat
        kept = sample.outputs and self.score(sample.reading.terms[:objectives])[0] - self.to_beat > promised / 4
        if sample.violation < self.parent.violation / 2 or (kept and not sample.violation):
            sample.radius = min(max(radius, 2 * min(length, radius)), c.FRONT_WIDEST)
        else:
            sample.radius = self.parent.radius = float(np.clip(length, radius / 2, radius)) / 2


class Planner:
    def __init__(self, archive: Archive, front: Sequence[Sample], frame: Frame, random: np.random.Generator) -> None:
        self._archive, self._front, self._frame, self._random = archive, front, frame, random
        self._m, self._size = archive.objectives, archive.goal.front_size
        self._slots = [Slot(each.point, each.reading.terms[: self._m], each) for each in front]
        self._patches: dict[Sample, Patch | None] = {}
        self._anchored, self._accuracy, self._bar = True, 0.0, 0.0

    def steps(self, outsiders: Sequence[Sample], accuracy: float) -> list[Slot]:
        """Return the slots of the planned front that are worth simulating.

        `outsiders` break a limit, and may be near good points that do not.
        """
        self._accuracy, self._bar = accuracy, worth_a_run(self._boxes(), accuracy, self._m, self._size)
        if not self._front:
            steps = map(self._lowering, outsiders, cycle(end_weights(self._m)))
            return [step for step in steps if step]
        self._push_the_ends(outsiders)
        self._move_each()
        for sample in outsiders:
            if self._score(self._boxes())(sample.reading.terms[: self._m])[0] > self._bar:
                self._offer(self._step(sample, sample.z, sample.radius, self._score(self._boxes())))
        self._fill_gaps()
        return [slot for slot in self._slots if slot.score]

    def forecast(self) -> list[Slot]:
        """Return the whole front for the next precision, by the models alone, since a lucky error will not repeat."""
        self._anchored = False
        for slot in self._slots:
            if patch := self.patch(slot.parent):
                slot.costs = patch.terms(slot.parent.z[None])[0, : self._m]
        self._push_the_ends(())
        self._move_each()
        self._fill_gaps()
        self._move_each()
        return self._slots

    def patch(self, centre: Sample) -> Patch | None:
        """Return the patch round a sample, or None if no model can be fitted."""
        if centre not in self._patches:
            self._patches[centre] = None
            with contextlib.suppress(*CANNOT_FIT), np.errstate(over="raise", invalid="raise", divide="raise"):
                self._patches[centre] = Patch(self._archive, centre, self._anchored)
        return self._patches[centre]

    def _push_the_ends(self, outsiders: Sequence[Sample]) -> None:
        for end, weights in enumerate(end_weights(self._m)):
            leader = self._slots[int(np.argmin(self._values() @ weights))]
            beyond = (each for each in outsiders if self._frame(each.reading.terms[: self._m]) @ weights < 0)
            parents = [leader.parent, *list(beyond)[:1]]
            steps = [step for parent in parents if (step := self._lowering(parent, weights))]
            step = min(steps, key=lambda each: self._frame(each.costs) @ weights, default=None)
            if step:
                step.to_beat = -float(self._frame(leader.costs) @ weights)
            if step and -step.to_beat - self._frame(step.costs) @ weights > self._accuracy:
                self._slots.append(step)
            elif tidier := self._tidied(leader, end):
                self._slots[self._slots.index(leader)] = tidier
            elif step and not self._anchored and len(self._ends()) == self._m and step.parent is leader.parent:
                self._slots[self._slots.index(leader)] = step
        self._slots = self._trimmed(self._slots)

    def _tidied(self, leader: Slot, end: int) -> Slot | None:
        """Return an end that is better in the other objectives and, by the model, no worse in its own; or None."""
        weights, patch = end_weights(self._m, c.FRONT_TIDYING)[end], self.patch(leader.parent)
        if leader.score or not patch or not (step := self._lowering(leader.parent, weights)):
            return None
        step.to_beat = -float(self._frame(leader.costs) @ weights)
        gains = self._frame(leader.costs) - self._frame(step.costs)
        deviation = patch.standard_deviations(step.point.floats()[None])[0, end] / self._frame.ranges[end]
        no_worse = gains @ end_weights(self._m)[end] > -min(deviation, self._accuracy)
        return step if no_worse and gains.sum() > self._accuracy else None

    def _lowering(self, parent: Sample, weights: Floats) -> Slot | None:
        """Return a step that lowers a weighted sum of the objectives."""
        gradient = -weights / self._frame.ranges
        return self._step(parent, parent.z, parent.radius, lambda f: (-float(self._frame(f) @ weights), gradient))

    def _move_each(self) -> None:
        """Move each point but the ends to where it adds most volume to the others."""
        ends = self._ends()
        for place, slot in enumerate(self._slots):
            if slot not in ends:
                score = self._score(self._boxes(without=slot))
                radius = slot.parent.radius / (2 if slot.score else 1)
                if step := self._step(slot.parent, slot.point.floats(), radius, score):
                    step.to_beat, gain = score(slot.costs)[0], score(step.costs)[0]
                    if gain > (step.to_beat + self._bar if self._anchored else 0):
                        self._slots[place] = step

    def _fill_gaps(self) -> None:
        clouds = [(patch, self._cloud(patch)) for each in self._front if (patch := self.patch(each))]
        if not clouds:
            return
        parents = [patch.centre for patch, places in clouds for _ in places]
        places = np.vstack([places for _, places in clouds])
        values = self._frame(np.vstack([patch.terms(places)[:, : self._m] for patch, places in clouds]))
        # A step can bring a place back inside a limit, but loses some of its gain on the way.
        hope = np.concatenate([0.5 ** (10 * patch.outside(at) / patch.centre.radius) for patch, at in clouds])
        for _ in range(self._size - len(self._slots) + c.FRONT_SWAPS):
            boxes = self._boxes()
            best = int((gains := boxes.gains(values) * hope).argmax())
            if gains[best] <= 0:
                return
            self._offer(self._step(parents[best], places[best], parents[best].radius / 2, self._score(boxes)))
            boxes.add(values[best])
            hope[boxes.gains(values) * hope < gains * 0.7] = 0  # these are in the same gap

    def _cloud(self, patch: Patch) -> Floats:
        centre, archive = patch.centre, self._archive
        away = self._random.normal(size=(c.FRONT_CLOUD, len(centre.z)))
        away *= centre.radius * self._random.random((c.FRONT_CLOUD, 1)) / np.linalg.norm(away, axis=1, keepdims=True)
        away[:, list(archive.space.lattice.unordered)] = 0
        apart = np.linalg.norm(self._frame(archive.costs(self._front)) - self._frame(archive.costs([centre])), axis=1)
        ways = [self._front[index].z - centre.z for index in np.argsort(apart, kind="stable")[1 : 2 * self._m + 1]]
        steps = np.vstack([away, *(np.outer(np.array(c.FRONT_BETWEEN), way) for way in ways)])
        jumps = [each.floats() for each in archive.neighbours(centre.point)]
        return np.vstack([archive.within(centre.z, centre.z + steps), *jumps])

    def _offer(self, step: Slot | None) -> None:
        """Add a point, in the place of the least useful one if the front is full."""
        if step:
            slots = self._trimmed([*self._slots, step])
            gain = NondominatedBoxes(self._values(slots), self._m).volume - self._boxes().volume
            if step in slots and gain > self._bar * (c.FRONT_FILLING if len(slots) > len(self._slots) else 1):
                self._slots = slots

    def _trimmed(self, slots: list[Slot]) -> list[Slot]:
        slots = [slots[index] for index in sorted(undominated(self._values(slots)))]
        while len(slots) > self._size:
            values = self._values(slots)
            spare = sorted(set(range(len(slots))) - set(ends_of(values)))
            del slots[max(spare, key=lambda index: NondominatedBoxes(np.delete(values, index, axis=0), self._m).volume)]
        return slots

    def _step(self, parent: Sample, start: Floats, radius: float, score: Score) -> Slot | None:
        """Return a step that raises the score.

        Return None if the step leads nowhere new, or cannot get inside the limits although other points are.
        """
        archive, patch = self._archive, self.patch(parent)
        point = archive.place(patch.step(start, radius, score)) if patch else None
        if patch is None or point is None or (self._anchored and archive.knows(point, parent.trial.setting)):
            return None
        z = point.floats()[None]
        if self._front and patch.outside(z)[0] > 0:
            return None
        return Slot(point, patch.terms(z)[0, : self._m], parent, score)

    def _score(self, boxes: NondominatedBoxes) -> Score:
        def score(costs: Floats) -> tuple[float, Floats]:
            gain, gradient = boxes.gain(self._frame(costs))
            return gain, gradient / self._frame.ranges

        return score

    def _values(self, slots: Sequence[Slot] | None = None) -> Floats:
        return self._frame(np.reshape([slot.costs for slot in slots or self._slots], (-1, self._m)))

    def _ends(self) -> list[Slot]:
        return [self._slots[index] for index in ends_of(self._values())]

    def _boxes(self, without: Slot | None = None) -> NondominatedBoxes:
        return NondominatedBoxes([self._frame(slot.costs) for slot in self._slots if slot is not without], self._m)


def worth_a_run(boxes: NondominatedBoxes, accuracy: float, objectives: int, size: int) -> float:
    """Estimate the volume that one point adds by getting better by the accuracy in every objective."""
    return accuracy * objectives * boxes.volume / size


def probe_beside(patch: Patch, random: np.random.Generator) -> Floats:
    """Return the place nearby that says most about the gradients at the patch's centre."""
    centre = patch.centre
    away = random.normal(size=(c.FRONT_CANDIDATES, len(centre.z)))
    away *= np.clip(centre.radius, c.FRONT_SHORTEST, 1) / np.linalg.norm(away, axis=1, keepdims=True)
    places = patch.archive.within(centre.z, centre.z + away)
    sites = patch.sites(places)
    unsampled = patch.surrogate.unsampled_directions
    if len(unsampled) and (seen := np.linalg.norm(sites @ unsampled.T, axis=1)).max() > 1e-6:
        return np.asarray(places[seen.argmax()])
    joint = patch.surrogate.posterior(np.zeros(sites.shape[1]), sites)
    covariances, variances = joint.with_gradient, joint.variances
    worth = np.sum(covariances**2, axis=0) / (variances + patch.surrogate.nugget + 1e-300)
    return np.asarray(places[worth.argmax()])


def probe_leap(patch: Patch, boxes: NondominatedBoxes, frame: Frame, random: np.random.Generator) -> Floats:
    """Return a long move of one variable, which may find another part of the front: the most hopeful, or else any."""
    archive, centre, m = patch.archive, patch.centre, patch.archive.objectives
    axes = random.integers(len(centre.z), size=c.FRONT_CANDIDATES)
    ends = (
        np.maximum(archive.lower, centre.z - c.FRONT_LEAP)[axes],
        np.minimum(archive.upper, centre.z + c.FRONT_LEAP)[axes],
    )
    places = np.tile(centre.z, (c.FRONT_CANDIDATES, 1))
    places[np.arange(c.FRONT_CANDIDATES), axes] = random.uniform(*ends)
    places = np.vstack(
        [archive.within(centre.z, places), *(each.floats() for each in archive.neighbours(centre.point))]
    )
    hoped = patch.terms(places) - c.FRONT_OPTIMISM * patch.standard_deviations(places)
    possible = np.all(hoped[:, m:] <= 0, axis=1) & (patch.outside(places) < np.inf)
    return np.asarray(places[np.argmax(boxes.gains(frame(hoped[:, :m])) * possible)])


def probe_onward(
    patch: Patch, front: Sequence[Sample], planned: Sequence[Floats], random: np.random.Generator
) -> Floats:
    """Return the least known place on a line through two points of the front, where its other parts often lie."""
    archive, centre = patch.archive, patch.centre
    others = [each for each in front if each is not centre]
    way = others[random.integers(len(others))].z - centre.z
    way[list(archive.space.lattice.unordered)] = 0
    steps = np.outer(random.uniform(-c.FRONT_LEAP, c.FRONT_LEAP, c.FRONT_CANDIDATES), way / (np.linalg.norm(way) or 1))
    places = archive.within(centre.z, centre.z + steps)
    known = np.array([*(each.z for each in archive.samples.values()), *planned])
    return np.asarray(places[distance(places, known).argmax()])
