"""The model's step under limits on outputs, which also tunes the penalty that the step is judged by."""

import numpy as np

from agps.problem.exact import Floats
from agps.search import constants as c
from agps.search.model.local_model import LocalModel
from agps.search.model.penalty import ExactPenalty


def limited_step(model: LocalModel) -> Floats:
    """If the penalty changes, another sample may become the state's best."""
    state, slopes, excess = model.state, model.slopes, model.observed[1:]
    if not isinstance(state.merit, ExactPenalty):
        state.merit = ExactPenalty(state.merit.goal)
    merit = state.merit

    inside = c.MARGIN * float(state.mesh.size)  # in first steps
    if accuracy := state.accuracy_at(model.observed[0]):  # the margin may cost a part of it
        pull = max(float(model.weighting[1:] @ slopes[1:]), slopes[0])
        inside = min(c.MARGIN, accuracy / (2 * c.SAFETY * pull))
    if merit.weight:
        slopes = np.append(slopes[0], merit.credible(slopes[1:], excess))
    near = excess + merit.margins + 2 * slopes[1:] * model.around.radius
    rescaled = merit.rescale(slopes[1:], inside * slopes[1:], near)

    # The weight must exceed the multipliers, and make a step towards the limits a decrease.
    step = model.step()
    model.binding(step)
    merit.weighting, change = model.weighting, model.changes(step[None])[0]
    needed = max(float(np.hypot.reduce(merit.weighting[1:] * merit.slopes)), slopes[0] / 4)
    if (restored := float(merit.violation(excess) - merit.violation(excess + change[1:]))) > 0:
        needed = max(needed, min(change[0] / restored, 1e3 * needed))
    if merit.reweigh(needed) or rescaled:
        state.rescore()
    return step
