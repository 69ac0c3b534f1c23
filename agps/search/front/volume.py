"""This module measures hypervolume: how much of the objectives' space some points dominate. All are minimized."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from agps.problem.exact import Floats
from agps.search import constants as c


class Frame(NamedTuple):
    """A Frame is the scale on which the front spans 0 to 1 in each objective."""

    least: Floats
    ranges: Floats

    @classmethod
    def of(cls, costs: Floats, spreads: Floats) -> "Frame":
        """Return the frame of these costs. The `spreads` of all samples stand in while the front is one point."""
        frame = cls(costs.min(axis=0), spreads)
        costs = costs[undominated(costs)]
        for _ in range(3):  # a point that is best in one objective by a hair must not stretch the others
            proper = (
                costs[undominated(frame(costs) @ end_weights(len(spreads)))] if frame.ranges is not spreads else costs
            )
            ranges = np.ptp(proper, axis=0)
            frame = cls(proper.min(axis=0), np.where(ranges > 1e-9 * spreads, ranges, frame.ranges))
        return frame

    def __call__(self, costs: Floats) -> Floats:
        return np.asarray((costs - self.least) / self.ranges)


class NondominatedBoxes:
    """NondominatedBoxes holds the space that a set of points leaves undominated, as boxes that do not overlap."""

    def __init__(self, points: Sequence[Floats] | Floats, objectives: int) -> None:
        self._lower, self._upper = np.full((1, objectives), -np.inf), np.full((1, objectives), c.FRONT_REFERENCE)
        self.volume = 0.0
        """The volume that the points dominate."""
        for point in points:
            self.add(point)

    def add(self, point: Floats) -> None:
        hit = np.all(point < self._upper, axis=1)
        lower, upper = self._lower[hit], self._upper[hit]
        self.volume += float(np.prod(upper - np.maximum(lower, point), axis=1).sum())
        # Part j of a box is better than the point in objective j, and in none before it.
        own, before = np.eye(len(point), dtype=bool)[:, None], np.tri(len(point), k=-1, dtype=bool)[:, None]
        lowers, uppers = np.where(before, np.maximum(lower, point), lower), np.where(own, point, upper)
        real = np.all(lowers < uppers, axis=2)
        self._lower = np.concatenate([self._lower[~hit], lowers[real]])
        self._upper = np.concatenate([self._upper[~hit], uppers[real]])

    def gains(self, points: Floats) -> Floats:
        """Return the volume that each point would add by itself."""
        volumes = np.ones((len(points), len(self._lower)))
        for costs, lower, upper in zip(points.T, self._lower.T, self._upper.T, strict=True):
            volumes *= np.maximum(upper - np.maximum(lower, costs[:, None]), 0)
        return np.asarray(volumes.sum(axis=1))

    def gain(self, point: Floats) -> tuple[float, Floats]:
        """Return the volume that one point would add, and the gradient of that volume."""
        hit = np.all(point < self._upper, axis=1)
        sides = self._upper[hit] - np.maximum(self._lower[hit], point)
        volumes = sides.prod(axis=1)
        return float(volumes.sum()), -volumes @ ((point >= self._lower[hit]) / sides)


def undominated(points: Floats) -> NDArray[np.intp]:
    """Return the indices of the points that no other dominates. Of equal points, only the first counts."""
    left, kept = np.lexsort(points.T[::-1]), []
    while len(left):
        kept.append(left[0])
        left = left[np.any(points[left] < points[left[0]], axis=1)]
    return np.array(kept, np.intp)


def end_weights(objectives: int, side: float = c.FRONT_SIDE_WEIGHT) -> Floats:
    """Return a row of weights for each end of the front. That end is the point with the least weighted sum."""
    return np.where(np.eye(objectives, dtype=bool), 1.0, side)


def ends_of(points: Floats) -> list[int]:
    return list(dict.fromkeys((points @ end_weights(points.shape[1])).argmin(axis=0).tolist()))


def best_subset(points: Floats, size: int) -> list[int]:
    """Return the indices of the ends, then of the points that add most volume: chosen greedily, then swapped."""
    pool, objectives = undominated(points), points.shape[1]
    points = points[pool]
    chosen = ends_of(points)
    ends, boxes = len(chosen), NondominatedBoxes(points[chosen], objectives)
    while len(chosen) < size and (gains := boxes.gains(points)).max() > 0:
        chosen.append(int(gains.argmax()))
        boxes.add(points[chosen[-1]])
    for _ in range(c.FRONT_SWEEPS if size == len(chosen) < len(points) else 0):
        before = chosen.copy()
        for place in range(ends, size):
            gains = NondominatedBoxes(points[chosen[:place] + chosen[place + 1 :]], objectives).gains(points)
            chosen[place] = int(gains.argmax()) if gains.max() > 0 else chosen[place]
        if chosen == before:
            break
    return [int(pool[index]) for index in chosen]
