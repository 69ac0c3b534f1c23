"""The first moves of a model search that has lessons: it skips as much of the way as the simulator confirms.

A rehearsal fits the usual model to the lessons alone, in a state of its own, and names a best point. That point is
simulated at finer and finer precision, until a precision's error is well under the rehearsal's doubt and its
miss. The search begins there. It inherits the curvature only if a step along each axis confirms that too.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from agps.problem.exact import Floats, Vector
from agps.search.findings.discretization import PrecisionErrors
from agps.search.lessons import Lesson
from agps.search.model.ladder import rungs_ahead
from agps.search.model.local_model import CANNOT_FIT
from agps.search.model.progress.outlook import Outlook
from agps.search.model.progress.resolution import NOISE_MARGIN, SAFETY, accuracy_at
from agps.search.model.search import ModelSearch
from agps.search.protocol import Answer, Steps
from agps.search.state import Sample, State

WORTH_A_STAY = 1 / 4  # a precision is worth a stay if its error is under this share of what may be left
CONFIRMED = 0.5  # how far the steps along the axes may miss the changes that were foretold, as a share of those


class Rehearsal(NamedTuple):
    search: ModelSearch
    outlook: Outlook

    @property
    def point(self) -> Vector:
        return self.outlook.model.around.place(self.outlook.step)

    @property
    def doubt(self) -> float:
        """What may be left to gain at its point, even if the lessons are right."""
        return self.outlook.left - self.outlook.expected + self.outlook.misfit

    def foretold(self, sample: Sample) -> Floats:
        """The cost, and each limit's excess."""
        model = self.outlook.model
        return np.asarray(model.observed + model.changes(model.around.locate(sample.point)[None])[0])

    def terms(self, sample: Sample) -> Floats:
        return self.outlook.model.state.merit.terms(sample.outputs or {})

    def size(self, changes: Floats) -> float:
        """In the cost's units."""
        return float(np.hypot.reduce(np.ravel(self.outlook.model.weighting * changes), initial=0.0))

    def miss(self, sample: Sample) -> float:
        return self.size(self.terms(sample) - self.foretold(sample))


def open_with_lessons(state: State, search: ModelSearch) -> Steps[None]:
    lessons, state.lessons = state.lessons, ()
    try:
        if rehearsal := _rehearse(state, type(search), lessons):
            yield from _follow(state, search, rehearsal)
    except CANNOT_FIT:
        return


def _rehearse(state: State, kind: type[ModelSearch], lessons: Sequence[Lesson]) -> Rehearsal | None:
    """At the finest precision that has enough lessons for a slope. Coarser ones help, as in a run."""
    if fit := state.merit.goal.fit:  # a table may be of other measurements
        count = len(fit.softened(state.incumbent.outputs or {}))
        lessons = [each for each in lessons if len(fit.softened(each.outputs)) == count]
    mesh = state.mesh
    while not state.schedule.is_last(mesh.ratio):  # so that it keeps no margin to the limits
        mesh = mesh.refined(1)
    stage = State(state.space, state.schedule, mesh, state.merit.goal, state.geometry.pinned)
    for point, trial, outputs in lessons:
        stage.record(point, Answer(trial, outputs))
    levels = [each for each in stage.levels.values() if len(each.samples) > state.space.dimension + 1]
    if not levels:
        return None
    stage.enter_level(min(levels, key=lambda level: level.error).setting)
    assert stage.level.champion is not None
    stage.best, stage.iterates = stage.level.champion, [stage.level.champion]
    outlook = (search := kind(stage)).rehearse()
    return Rehearsal(search, outlook) if outlook else None


def _follow(state: State, search: ModelSearch, rehearsal: Rehearsal) -> Steps[None]:
    model, rival = rehearsal.outlook.model, state.incumbent
    first = next(iter((yield from state.evaluate([rehearsal.point]))), None)
    if first is None or first.outputs is None:
        return
    sample, divisions, error = yield from _climb(state, rehearsal, first)
    doubt = max(rehearsal.doubt + rehearsal.miss(sample), error, _small_enough(state, sample))
    reach = math.sqrt(NOISE_MARGIN * doubt / rehearsal.outlook.curvature)  # in the rehearsal's radii
    merit, luck = model.state.merit, 2 * rehearsal.size(rehearsal.terms(first) - rehearsal.terms(sample))
    if not (reach < 1 or divisions) or merit(first.outputs) > merit(rival.outputs) + luck + doubt:
        return

    radius = min(reach, 1) * model.around.radius
    state.merit, state.mesh = merit, state.mesh.refined(divisions)
    while not (state.racing or rungs_ahead(state) or state.schedule.is_last(state.mesh.ratio)):
        if state.mesh.refined(1).size < radius:
            break
        state.mesh = state.mesh.refined(1)
    radius = max(radius, float(state.mesh.size) / NOISE_MARGIN)
    state.enter_level(sample.trial.setting)
    yield from state.evaluate([sample.point] if divisions else [sample.point, rival.point])
    around = [each for each in (yield from state.evaluate(_survey(rehearsal, radius))) if each.outputs]
    seen = np.array([rehearsal.terms(each) - rehearsal.terms(sample) for each in around])
    foretold = np.array([rehearsal.foretold(each) - rehearsal.foretold(sample) for each in around])
    confirmed = bool(around) and rehearsal.size(seen - foretold) <= CONFIRMED * rehearsal.size(foretold)
    search.take_over(rehearsal.search if confirmed else None, radius)


def _climb(state: State, rehearsal: Rehearsal, sample: Sample) -> Steps[tuple[Sample, int, float]]:
    """To the first precision that could improve on the lessons: its sample, divisions of the mesh, and error."""
    divisions = 0
    for rung in [] if state.racing else rungs_ahead(state)[:-1]:  # the final is too dear to learn the curvature at
        finer = yield from state.sample(sample.point, rung.setting)
        if finer.outputs is None:
            break
        error = rehearsal.size(rehearsal.terms(sample) - rehearsal.terms(finer))
        if error <= max(WORTH_A_STAY * (rehearsal.doubt + rehearsal.miss(finer)), _small_enough(state, finer)):
            break
        sample, divisions = finer, rung.divisions
    errors = PrecisionErrors(state, rehearsal.outlook.model.weighting)
    return sample, divisions, errors(state.levels[sample.trial.setting].error) if errors.measured else 0.0


def _small_enough(state: State, sample: Sample) -> float:
    """An error that the user's accuracy can bear."""
    return accuracy_at(state, state.rank(sample)[1]) / SAFETY


def _survey(rehearsal: Rehearsal, radius: float) -> list[Vector]:
    """A step along each axis of its region, to the side that has more room."""
    around, centre = rehearsal.outlook.model.around, rehearsal.outlook.step
    steps = np.eye(len(centre)) * radius / around.radius
    sides = ([around.project(centre + sign * step) for sign in (1, -1)] for step in steps)
    return [
        around.place(max(pair, key=lambda u: round(np.linalg.norm((u - centre) / steps[0, 0]), 1))) for pair in sides
    ]
