"""This module begins a model search that has priors, and skips as much of the way as the simulator confirms.

The usual model is fitted to the priors alone, in a state of its own, and names a best point. That point is
simulated at finer and finer precision, until a precision's error is well under the warm model's uncertainty and its
miss. The search begins there. It inherits the curvature only if a step along each axis confirms that too.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from agps.problem.exact import Floats, Vector
from agps.search import constants as c
from agps.search.discretization import PrecisionErrors
from agps.search.model.fidelity import levels_ahead
from agps.search.model.gap import GapEstimate
from agps.search.model.local_model import CANNOT_FIT
from agps.search.model.loop import ModelSearch
from agps.search.priors import PriorSample
from agps.search.protocol import Answer, Steps
from agps.search.state import Sample, State


class WarmStartModel(NamedTuple):
    search: ModelSearch
    gap: GapEstimate

    @property
    def point(self) -> Vector:
        return self.gap.model.around.place(self.gap.step)

    @property
    def uncertainty(self) -> float:
        """Return what may be left to gain at the model's best point, even if the priors are right."""
        return self.gap.total - self.gap.expected + self.gap.misfit

    def forecast(self, sample: Sample) -> Floats:
        """Return the cost and each limit's excess that the model expects at a sample's point."""
        model = self.gap.model
        return np.asarray(model.observed + model.changes(model.around.locate(sample.point)[None])[0])

    def terms(self, sample: Sample) -> Floats:
        return self.gap.model.state.merit.terms(sample.outputs or {})

    def size(self, changes: Floats) -> float:
        """Return the size of these changes of the terms, in the cost's units."""
        return float(np.hypot.reduce(np.ravel(self.gap.model.weighting * changes), initial=0.0))

    def miss(self, sample: Sample) -> float:
        return self.size(self.terms(sample) - self.forecast(sample))


def warm_start(state: State, search: ModelSearch) -> Steps[None]:
    priors, state.priors = state.priors, ()
    try:
        if warm := _model_of(state, priors):
            yield from _follow(state, search, warm)
    except CANNOT_FIT:
        return


def _model_of(state: State, priors: Sequence[PriorSample]) -> WarmStartModel | None:
    """Fit a model at the finest precision that has enough priors for a gradient. Coarser ones help, as in a run."""
    if fit := state.merit.goal.fit:  # a table may be of other measurements
        count = len(fit.softened(state.incumbent.outputs or {}))
        priors = [each for each in priors if len(fit.softened(each.outputs)) == count]
    mesh = state.last_mesh  # on which the model keeps no margin to the limits
    stage = State(state.space, state.schedule, mesh, state.merit.goal, state.geometry.pinned)
    for point, trial, outputs in priors:
        stage.record(point, Answer(trial, outputs))
    levels = [each for each in stage.levels.values() if len(each.samples) > state.space.dimension + 1]
    if not levels:
        return None
    stage.enter_level(min(levels, key=lambda level: level.error).setting)
    assert stage.level.champion is not None
    stage.best, stage.iterates = stage.level.champion, [stage.level.champion]
    gap = (search := ModelSearch(stage)).fit_to_priors()
    return WarmStartModel(search, gap) if gap else None


def _follow(state: State, search: ModelSearch, warm: WarmStartModel) -> Steps[None]:
    model, rival = warm.gap.model, state.incumbent
    first = next(iter((yield from state.evaluate([warm.point]))), None)
    if first is None or first.outputs is None:
        return
    sample, divisions, error = yield from _climb(state, warm, first)
    uncertainty = max(warm.uncertainty + warm.miss(sample), error, _small_enough(state, sample))
    reach = math.sqrt(c.NOISE_MARGIN * uncertainty / warm.gap.curvature)  # in the warm model's radii
    merit, luck = model.state.merit, 2 * warm.size(warm.terms(first) - warm.terms(sample))
    if not (reach < 1 or divisions) or merit(first.outputs) > merit(rival.outputs) + luck + uncertainty:
        return

    radius = min(reach, 1) * model.around.radius
    state.merit, state.mesh = merit, state.mesh.refined(divisions)
    while not (state.racing or levels_ahead(state) or state.schedule.is_last(state.mesh.ratio)):
        if state.mesh.refined(1).size < radius:
            break
        state.mesh = state.mesh.refined(1)
    radius = max(radius, float(state.mesh.size) / c.NOISE_MARGIN)
    state.enter_level(sample.trial.setting)
    yield from state.evaluate([sample.point] if divisions else [sample.point, rival.point])
    around = [each for each in (yield from state.evaluate(_survey(warm, radius))) if each.outputs]
    seen = np.array([warm.terms(each) - warm.terms(sample) for each in around])
    forecast = np.array([warm.forecast(each) - warm.forecast(sample) for each in around])
    confirmed = bool(around) and warm.size(seen - forecast) <= c.CONFIRMED * warm.size(forecast)
    search.take_over(warm.search if confirmed else None, radius)


def _climb(state: State, warm: WarmStartModel, sample: Sample) -> Steps[tuple[Sample, int, float]]:
    """Go to the first precision that could improve on the priors. Return its sample, mesh divisions and error."""
    divisions = 0
    for level in [] if state.racing else levels_ahead(state)[:-1]:  # the final is too dear to learn the curvature at
        finer = yield from state.sample(sample.point, level.setting)
        if finer.outputs is None:
            break
        error = warm.size(warm.terms(sample) - warm.terms(finer))
        if error <= max(c.WORTH_A_STAY * (warm.uncertainty + warm.miss(finer)), _small_enough(state, finer)):
            break
        sample, divisions = finer, level.divisions
    errors = PrecisionErrors(state, warm.gap.model.weighting)
    return sample, divisions, errors(state.levels[sample.trial.setting].error) if errors.measured else 0.0


def _small_enough(state: State, sample: Sample) -> float:
    """Return an error that the user's accuracy can bear."""
    return state.accuracy_at(state.rank(sample)[1]) / c.SAFETY


def _survey(warm: WarmStartModel, radius: float) -> list[Vector]:
    """Return a step along each axis of the warm model's region, to the side that has more room."""
    around, centre = warm.gap.model.around, warm.gap.step
    steps = np.eye(len(centre)) * radius / around.radius
    sides = ([around.project(centre + sign * step) for sign in (1, -1)] for step in steps)
    return [
        around.place(max(pair, key=lambda u: round(np.linalg.norm((u - centre) / steps[0, 0]), 1))) for pair in sides
    ]
