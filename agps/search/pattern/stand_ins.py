"""A poll that lets known samples stand in for its points.

A failed poll shows that the cost does not fall along its directions, up to the error and the curvature. So it does
not along a positive combination of them with bounded weights, and that direction need not be polled.
"""

from collections.abc import Iterable, Sequence

import numpy as np

from agps.problem.coordinates.polyhedra import nonnegative_fit
from agps.problem.exact import Floats, Vector
from agps.search import constants as c
from agps.search.pattern.geometry import metric_of
from agps.search.state import State


def with_stand_ins(state: State, points: Iterable[Vector], directions: Sequence[Vector]) -> list[Vector]:
    """The points that are still needed, in their order, then the known ones that stand in for the others."""
    centre, n = state.incumbent, state.space.dimension
    whiten, z = np.linalg.inv(metric_of(directions) * float(state.mesh.size)), centre.point.floats()

    def step_to(point: Vector) -> Floats:
        return np.asarray(whiten @ (point.floats() - z))

    def continuous(point: Vector) -> bool:
        return state.space.lattice.choice(point) == state.space.lattice.choice(centre.point)

    recent = (each for each in state.history[-10 * n - 50 :] if each.trial.setting == centre.trial.setting)
    steps = {each.point: step_to(each.point) for each in recent if each.outputs and each.cost >= centre.cost}
    steps = {
        point: step
        for point, step in steps.items()
        if 0 < np.linalg.norm(step) <= c.STAND_IN_REACH and continuous(point)
    }
    needed, stand_ins = [], []
    for point in points:
        sample, step = state.known(point), step_to(point)
        weights = None if sample or not continuous(point) else _combination(list(steps.values()), step)
        if weights is not None:
            stand_ins += [other for other, weight in zip(steps, weights, strict=True) if weight]
        else:
            needed.append(point)
            if continuous(point) and (sample is None or sample.outputs):
                steps[point] = step
    return list(dict.fromkeys(needed + stand_ins))


def _combination(steps: list[Floats], wanted: Floats) -> Floats | None:
    n, length = len(wanted), float(np.linalg.norm(wanted))
    if not steps or not length:
        return None
    # The last row and column hold the sum of the weights, and its slack.
    matrix = np.vstack([np.column_stack([*steps, np.zeros(n)]), np.full(len(steps) + 1, 1 / (c.STAND_IN_WEIGHT * n))])
    weights, missed = nonnegative_fit(matrix, np.append(wanted / length, 1.0), 100 * len(steps) + 100)
    return weights[:-1] if missed < 1e-7 else None
