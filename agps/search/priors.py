"""Priors are earlier results that a search may learn from. They only suggest: no verdict ever rests on one."""

import functools
import math
from collections.abc import Iterable, Mapping, Sequence
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from agps.problem.coordinates.space import Space
from agps.problem.exact import Vector
from agps.problem.precision import Schedule, Setting
from agps.problem.reading import checks
from agps.search import constants as c
from agps.search.protocol import Answer, Outputs, Trial


class PriorSample(NamedTuple):
    point: Vector
    trial: Trial
    outputs: Outputs


def place(space: Space, x: tuple[float, ...]) -> Vector | None:
    """Return the point at x in search coordinates, or None if x is not a point of this problem."""
    if any(each.log and value <= 0 for each, value in zip(space.variables, x, strict=True)):
        return None
    point = space.locate(x)
    return point if point in space and np.allclose(space.x(point), x, c.TYPED_ROUNDING, 0) else None


def choose(space: Space, ranks: Mapping[Trial, tuple[float, float]], count: int) -> list[Trial]:
    """Return the best trial in the space, and then those nearest to it: `count` at most."""
    ranked = sorted(ranks, key=ranks.__getitem__)
    best = next((trial for trial in ranked if place(space, trial.x)), None)
    if best is None:
        return []
    places = np.array([trial.x for trial in ranked])
    spans = np.ptp(places, axis=0)
    distances = np.linalg.norm((places - best.x) / np.where(spans > 0, spans, 1), axis=1)
    nearest = (ranked[index] for index in np.argsort(distances, kind="stable"))
    return list(islice((trial for trial in nearest if place(space, trial.x)), count))


def choose_for_a_front(
    space: Space, terms: Mapping[Trial, Sequence[float]], objectives: int, count: int
) -> list[Trial]:
    """Return feasible trials that no other beats, spread over the first objective. The objectives lead the terms."""
    trials = sorted(
        (each for each in terms if max(terms[each][objectives:], default=0) <= 0), key=lambda t: [*terms[t]]
    )
    costs = np.reshape([terms[each][:objectives] for each in trials], (len(trials), objectives))
    left, unbeaten = np.arange(len(trials)), []
    while len(left):
        first, left = left[0], left[1:]
        if place(space, trials[first].x):
            unbeaten.append(trials[first])
            left = left[np.any(costs[left] < costs[first], axis=1)]
    return [unbeaten[round(at)] for at in np.linspace(0, len(unbeaten) - 1, min(count, len(unbeaten)))]


def priors_of(space: Space, schedule: Schedule, results: Iterable[Answer]) -> list[PriorSample]:
    """Turn the usable results into priors, in the same order, each at the most similar of this run's precisions."""
    similar = functools.cache(functools.partial(_most_similar, schedule))
    return [
        PriorSample(point, Trial(space.x(point), similar(trial.setting)), outputs)
        for trial, outputs in results
        if outputs and (point := place(space, trial.x))
    ]


def _most_similar(schedule: Schedule, setting: Setting) -> Setting:
    """Return this run's precision that is most like the setting, or the final one if they cannot be compared."""
    if schedule.mesh_size_of(setting):
        return setting
    own = [schedule.at(0.5**count) for count in range(math.ceil(-math.log2(schedule.final_mesh_size)) + 1)]
    if not all(_is_amount(each.value) for each in (setting, *own)):
        return schedule.final
    return min(own, key=lambda each: abs(math.log(each.value / setting.value)))


def _is_amount(eps: Any) -> bool:
    return checks.is_number(eps) and eps > 0
