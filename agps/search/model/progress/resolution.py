"""How small a gain and a radius still mean something, given the mesh, the noise and the user's accuracy."""

import math
from typing import NamedTuple

from agps.search.model.progress.outlook import Outlook
from agps.search.state import State

SAFETY = 3.0  # the accuracy is met when it is this many times the estimate of what is left
RATE, WARY_RATE = 8.0, 30.0  # and from there on, a final run must gain the accuracy over this
FLOOR = 0.25  # the least radius of a poll, in mesh sizes
COARSE_FLOOR = 16  # how much smaller the radius may get where no poll is due
CEILING = 4.0  # the largest radius of a poll, which keeps D̂ finite; what looks like noise may be a kink
NOISY_CEILING = 256.0  # in its place when ε changes, since the noise is then measured
NOISE_MARGIN = 16.0  # the radius stays where curvature * radius ** 2 is this many times the noise
RESOLVED = 0.7  # the least gain that the final precision can show, as a share of its error


class Resolution(NamedTuple):
    accuracy: float  # in the cost's units; zero if none was given
    negligible: float  # a gain that the last mesh or the final precision cannot resolve
    least_radius: float  # that the mesh allows
    floor: float  # the radius under which the noise would hide the curvature


def accuracy_at(state: State, cost: float) -> float:
    return state.aim.accuracy.of(cost) if state.aim.accuracy else 0.0


def resolution_of(outlook: Outlook, progress: float, climbing: bool) -> Resolution:
    """`climbing`: there are finer precisions to come."""
    model, state = outlook.model, outlook.model.state
    size, final, last = float(state.mesh.size), state.schedule.final_mesh_size, state.schedule.last_mesh_size

    last_poll = FLOOR * size * (last / state.mesh.ratio if climbing else 1)
    # Where the cost spans many orders of magnitude, the curvature is no guide to what the mesh can resolve.
    gain = max(abs(progress), abs(state.rank(state.iterates[0])[1] - model.observed[0]))
    negligible = min(outlook.curvature / model.around.radius**2 / 2, 10 * gain or math.inf) * last_poll**2
    if model.errors.measured:
        negligible = max(negligible, RESOLVED * model.error_at(final**2) * (last / final) ** 2)
    if climbing and state.racing and not state.space.lattice.notches:  # starts are only to be ranked
        negligible = max(negligible, model.error)
    if accuracy := accuracy_at(state, model.observed[0]):
        negligible = min(negligible, accuracy / WARY_RATE)

    noise = max(outlook.noise, negligible if model.errors.measured else 0)
    hidden = model.around.radius * min(math.sqrt(NOISE_MARGIN * noise / outlook.curvature), 2)
    ceiling = NOISY_CEILING * max(size, final) if final < 1 else CEILING * size
    least_radius = FLOOR * size / (COARSE_FLOOR if climbing or accuracy else 1)
    return Resolution(accuracy, negligible, least_radius, max(least_radius, min(hidden, ceiling)))
