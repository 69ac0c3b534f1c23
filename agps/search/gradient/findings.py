"""This module makes the caveats about a descent's gradients, and a fit's sensitivity from those gradients."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from agps.problem.coordinates.space import Space
from agps.problem.goals.goal import Goal
from agps.search import constants as c
from agps.search.gradient.comparison import Comparison
from agps.search.gradient.descent import Descent
from agps.search.gradient.terms import by_output
from agps.search.model.sensitivity import ROUNDING, Sensitivity, along
from agps.search.protocol import Caveat, Status
from agps.search.state import Sample

MOST_NAMED = 8  # variables


def caveats(descent: Descent, status: Status) -> Iterator[Caveat]:
    course, found = descent.course, descent.comparison
    if found is None:
        return
    is_wrong = status is Status.GRADIENT_WRONG
    blamed = found.wrong(c.SUSPECT_SHARE) if is_wrong and found.wrong().any() else found.worst
    texts = list(disagreements(course.state.space, course.goal, descent.here.trial.x, found, blamed))
    if texts and is_wrong:
        yield Caveat(f"{'; '.join(texts)}. Check its sign, its order and its units with `agps check`", alarming=True)
    elif texts:
        yield Caveat(
            f"the gradients are inexact, and differences of the values had to correct them: {'; '.join(texts)}"
        )


def output_names(goal: Goal) -> list[str]:
    return ["residuals" if goal.fit else goal.objective, *(limit.output for limit in goal.limits)]


def derivatives(
    space: Space, goal: Goal, x: Sequence[float], found: Comparison, number: int, axes: Iterable[int]
) -> Iterator[tuple[str, float, float]]:
    """For each axis of one output, yield its variable, and the given and measured derivative in the user's units."""
    slopes = space.slopes(x)[:, space.lattice.continuous]
    owners = np.argmax((slopes != 0) / np.maximum(np.count_nonzero(slopes, axis=1, keepdims=True), 1), axis=0)
    sign = [goal.sign, *(limit.sign for limit in goal.limits)][number]
    given, measured = (by_output(each, found.counts)[number] for each in (found.given, found.measured))
    for axis in axes:
        term, unit = np.abs(given - measured)[:, axis].argmax(), sign / slopes[owners[axis], axis]
        yield space.names[owners[axis]], given[term, axis] * unit + 0.0, measured[term, axis] * unit + 0.0


def disagreements(space: Space, goal: Goal, x: Sequence[float], found: Comparison, blamed: np.ndarray) -> Iterator[str]:
    """For each output, name the variables that are blamed, and give both derivatives for the worst."""
    for name, at in {name: at for at, name in enumerate(output_names(goal)) if blamed[at].any()}.items():
        rows = list(derivatives(space, goal, x, found, at, axes := np.flatnonzero(blamed[at])))
        worst, given, measured = rows[found.errors[at, axes].argmax()]
        yield (
            f"the gradient of {name!r} disagrees with the values for "
            + ", ".join(repr(variable) for variable, *_ in rows[:MOST_NAMED])
            + f" and {len(rows) - MOST_NAMED} more" * (len(rows) > MOST_NAMED)
            + f" (for {worst!r} it is {given:.4g}, and they give {measured:.4g})"
        )


def sensitivity(descent: Descent) -> Sensitivity:
    """Return a fit's sensitivity along the directions that no bound or limit holds.

    Each direction is scaled so that a derivative which is lost in rounding counts as unsure.
    """
    course, part, point, step = descent.course, descent.part, descent.here, descent.last_step
    n, count = len(point.z), point.counts[0]
    faces = np.vstack([part.normals, np.eye(n), np.eye(n)])
    free = along(np.vstack([faces[step.held], point.pieces[1][1:][step.weights[1:] > 0]]) if step else faces[:0])
    _, sizes, turn = np.linalg.svd(np.vstack([point.jacobian[:count] @ free, 0 * free]), full_matrices=False)
    units = np.zeros((course.state.space.dimension, free.shape[1]))
    units[course.axes] = free @ turn.T
    scale = 1 / (ROUNDING * sizes.max(initial=0) + 1e-150)
    moved = (course.chain_rule.moved(point.trial, point.outputs, c.SHORT * way) for way in units.T)
    samples = [Sample(part.start, point.trial, outputs, 0.0) for outputs in moved]
    jacobian = point.jacobian[:count] @ units[course.axes] * scale
    return Sensitivity(units * scale, jacobian, samples, np.eye(len(samples)) * scale / c.SHORT, None)
