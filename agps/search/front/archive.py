"""An Archive holds the samples of a front's search at all precisions, and knows which places may be simulated."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from agps.problem.coordinates.region import least_point
from agps.problem.coordinates.space import Space
from agps.problem.exact import Floats, Vector
from agps.problem.goals.derived import precision_names
from agps.problem.goals.trade_off import TradeOff
from agps.problem.precision import Setting
from agps.search import constants as c
from agps.search.front.volume import Frame, best_subset
from agps.search.model.pieces import Reading
from agps.search.protocol import Answer, Outputs, Trial


@dataclass(slots=True, eq=False)
class Sample:
    point: Vector
    z: Floats
    trial: Trial
    outputs: Outputs | None  # None: it failed
    reading: Reading  # its terms are the objectives, then each limit's excess
    violation: float
    radius: float = c.FRONT_FIRST_RADIUS  # within which the model round it is trusted


class Archive:
    def __init__(self, space: Space, goal: TradeOff) -> None:
        self.space, self.goal, self.objectives = space, goal, len(goal.objectives)
        self.samples: dict[Trial, Sample] = {}
        self.errors: dict[Setting, float] = {}
        """The nominal error of each precision that was entered, from coarse to fine."""
        self.lower, self.upper = np.full(space.dimension, -np.inf), np.full(space.dimension, np.inf)
        for normal, limit, axis in zip(
            space.region.normals, space.region.limits, space.region.axis_of_row, strict=True
        ):
            if axis is not None:
                (self.upper if normal[axis] > 0 else self.lower)[axis] = limit * normal[axis]

    def record(self, point: Vector, answer: Answer) -> Sample:
        (trial, outputs), goal = answer, self.goal
        reading, violation = Reading(np.full(self.objectives + len(goal.limits), np.nan)), np.inf
        if outputs:
            variables, eps = self.space.named(trial.x), trial.setting.value
            inputs = precision_names(eps) | variables | goal.derived.of_inputs(variables, eps)
            reading = Reading(np.array(goal.terms(outputs)), goal.gaps(outputs, inputs))
            violation = goal.violation(outputs)
        sample = self.samples[trial] = Sample(point, point.floats(), trial, outputs or None, reading, violation)
        return sample

    def at(self, setting: Setting) -> list[Sample]:
        """Return the samples at this precision that did not fail."""
        return [each for each in self.samples.values() if each.outputs and each.trial.setting == setting]

    def knows(self, point: Vector, setting: Setting) -> bool:
        return Trial(self.space.x(point), setting) in self.samples

    def costs(self, samples: Sequence[Sample]) -> Floats:
        return np.reshape([each.reading.terms[: self.objectives] for each in samples], (-1, self.objectives))

    def front(self, setting: Setting) -> tuple[list[Sample], Frame]:
        """Return the best feasible samples at a precision, which must have some sample, and their frame."""
        samples = self.at(setting)
        feasible, everywhere = [each for each in samples if not each.violation], self.costs(samples)
        spreads = np.mean(np.abs(everywhere - np.median(everywhere, axis=0)), axis=0)
        frame = Frame.of(self.costs(feasible or samples), np.where(spreads > 0, spreads, 1.0))
        chosen = best_subset(frame(self.costs(feasible)), self.goal.front_size) if feasible else []
        return [feasible[index] for index in chosen], frame

    def sites(self, places: Floats) -> Floats:
        """Return the places as a model sees them, where each unordered choice has an axis of its own."""
        lattice = self.space.lattice
        if not lattice.unordered:
            return places
        ordered, marks = places.copy(), []
        ordered[:, list(lattice.unordered)] = 0
        for axis, count in lattice.unordered.items():
            marks.append(
                c.FRONT_APART
                * np.eye(count)[np.round(places[:, axis] / float(lattice.grid_spacing[axis])).astype(int) % count]
            )
        return np.hstack([ordered, *marks])

    def within(self, centre: Floats, places: Floats) -> Floats:
        """Return each place, moved onto the bounds that it breaks, then towards the centre, then onto its notches."""
        region, steps = self.space.region, np.clip(places, self.lower, self.upper) - centre
        if not region.is_box:
            rates = steps @ region.normals.T
            shares = np.maximum(region.slack(centre), 0) / np.maximum(rates, 1e-12)
            steps *= np.min(shares, axis=1, where=rates > 1e-9, initial=1.0)[:, None]
        places = centre + steps
        for axis, notch in self.space.lattice.grid_spacing.items():
            places[:, axis] = np.round(places[:, axis] / float(notch)) * float(notch)
        return places

    def place(self, z: Floats) -> Vector | None:
        """Return the nearest point that may be simulated."""
        region = self.space.region
        if not region.is_box and (slack := region.slack(z)).min() < 0:
            shift = least_point(region.normals, slack)
            z = z if shift is None else z + shift
        return self.space.lattice.place(z, c.FRONT_CELLS)

    def neighbours(self, point: Vector) -> list[Vector]:
        """Return the points that are one notch away in one discrete variable."""
        lattice = self.space.lattice
        return [each for axis in lattice.grid_spacing for each in lattice.neighbours(point, axis, 1, c.FRONT_CELLS)]
